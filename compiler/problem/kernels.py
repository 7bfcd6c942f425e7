"""Compiled passes over a belief's points: the part of a round that grows with their number.

Arrays are made and multiplied outside the kernels, since Numba is slow to compile that.
"""

import numpy as np
from scipy.linalg import lapack

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, reordering_kernel

#: Points that are worked on together, few enough to stay in the processor's cache.
_BLOCK = 512
#: Weights that are passed over together if no pick falls among them.
_STRIDE = 16


def weighted_products(left: Array, weights: Array, right: Array) -> Array:
    """Σ_j left[a, j] weights[j] right[m, j], which BLAS is slow at for so few rows."""
    # The kernel writes whole tiles of 2 × 5 sums, so the last ones may overhang.
    sums = np.zeros((len(left) + 1, len(right) + 4))
    add_products(sums, left, weights, right)
    return sums[:-1, :-4].copy()


@reordering_kernel
def add_products(sums: Array, left: Array, weights: Array, right: Array) -> None:
    """Two rows of `left` meet five of `right` at a time, so that the ten sums stay in registers."""
    rows, columns = len(left), len(right)
    for start in range(0, len(weights), _BLOCK):
        block = slice(start, start + _BLOCK)
        w = weights[block]
        for a in range(0, rows, 2):
            upper, lower = left[a, block], left[min(a + 1, rows - 1), block]
            for m in range(0, columns, 5):
                r0, r1 = right[m, block], right[min(m + 1, columns - 1), block]
                r2, r3 = (
                    right[min(m + 2, columns - 1), block],
                    right[min(m + 3, columns - 1), block],
                )
                r4 = right[min(m + 4, columns - 1), block]
                u0 = u1 = u2 = u3 = u4 = v0 = v1 = v2 = v3 = v4 = 0.0
                for j in range(len(w)):
                    u, v = upper[j] * w[j], lower[j] * w[j]
                    u0, u1, u2 = u0 + u * r0[j], u1 + u * r1[j], u2 + u * r2[j]
                    u3, u4, v0 = u3 + u * r3[j], u4 + u * r4[j], v0 + v * r0[j]
                    v1, v2 = v1 + v * r1[j], v2 + v * r2[j]
                    v3, v4 = v3 + v * r3[j], v4 + v * r4[j]
                for n, total in enumerate((u0, u1, u2, u3, u4, v0, v1, v2, v3, v4)):
                    sums[a + n // 5, m + n % 5] += total


@in_place_kernel
def raise_to(values: Array, floor: float) -> None:
    """Raise values below `floor` to it, in place. `np.maximum` takes four times as long."""
    for j in range(len(values)):
        values[j] = floor if values[j] < floor else values[j]


@reordering_kernel
def multiply_weights(out: Array, chances: Array, weights: Array, floor: float) -> float:
    """Fill in the normalised products, each at least `floor`. Returns their sum before that."""
    total = 0.0
    for j in range(len(weights)):
        total += chances[j] * weights[j]
    scale = 1 / total
    for j in range(len(weights)):
        weight = chances[j] * weights[j] * scale
        out[j] = weight if weight > floor else floor
    return total


def evenly_picked(weights: Array, count: int) -> tuple[Array, Array]:
    """Systematic resampling: pick the points at `count` even steps of the cumulated weights.

    Returns the indices of the distinct picks, and the share of the steps that fell on each.
    """
    picks, shares = np.empty(count, np.int64), np.empty(count)
    found = fill_picks(picks, shares, np.ascontiguousarray(weights, dtype=float))
    return picks[:found], shares[:found]


@reordering_kernel
def fill_picks(picks: Array, shares: Array, weights: Array) -> int:
    """The loop of `evenly_picked`. Returns how many entries of `picks` and `shares` it filled."""
    total = 0.0
    count = len(picks)
    for j in range(len(weights)):
        total += weights[j]
    scale = count / total
    cumulated = 0.5
    taken = 0
    found = 0
    for start in range(0, len(weights), _STRIDE):
        stride = weights[start : start + _STRIDE]
        step = 0.0
        for j in range(len(stride)):
            step += stride[j]
        if cumulated + scale * step < taken + 1:
            cumulated += scale * step
            continue
        for j in range(len(stride)):
            cumulated += scale * stride[j]
            if cumulated >= taken + 1 and taken < count:
                reached = min(int(cumulated), count)
                picks[found], shares[found] = start + j, (reached - taken) / count
                taken = reached
                found += 1
    return found


def centre(sums: Array, index: Array, curved: bool) -> tuple[Array, Array, float]:
    """A `Frame`'s `forward` and `backward`, and its loss in the lift's unit.

    `sums` holds the means of the lift's products, and `index` is their `pair_index`.
    """
    moments = sums[index]
    frames = np.zeros((2, *index.shape))
    axes = lapack.dsyevd(moments, lower=1)[1].T if curved else moments
    return frames[0], frames[1], fill_frames(frames, moments, axes, curved)


@in_place_kernel
def fill_frames(frames: Array, moments: Array, axes: Array, curved: bool) -> float:
    """Write `forward` and `backward` into the zeros of (2, size, size) `frames`; return the loss.

    If `curved`, the rows of `axes` are the moments' eigenvectors, by rising eigenvalue.
    """
    size = len(moments)
    forward = frames[0]
    backward = frames[1]
    for a in range(size):
        if curved:
            for b in range(size):
                forward[a, b] = backward[b, a] = axes[size - 1 - a, b]
        else:
            backward[a, 0] = moments[0, a] / moments[0, 0]
            forward[a, 0] = -backward[a, 0]
            forward[a, a] = backward[a, a] = 1.0
    loss = 0.0
    for a in range(1, size):
        for b in range(size):
            for c in range(size):
                loss += forward[a, b] * moments[b, c] * forward[a, c]
    return max(loss, 0.0)


def recombine(recipe: Array, forward: Array, index: Array, unit: float, moments: Array) -> Array:
    """Combine the lift's `moments`, (pairs, columns), into (len(recipe), columns) others.

    Row n is unit · Σ_ab recipe[n, a, b] M[a, b], where M are the moments in the coordinates of the
    frame's `forward`. `index` is the lift's `pair_index`.
    """
    mixing = np.zeros((len(recipe), len(moments)))
    add_mixing(mixing, recipe, forward, index, unit)
    combined: Array = mixing.dot(moments)
    return combined


@in_place_kernel
def add_mixing(mixing: Array, recipe: Array, forward: Array, index: Array, unit: float) -> None:
    """Add to `mixing` the matrix by which `recombine` multiplies the moments."""
    size = len(index)
    for n in range(len(recipe)):
        for a in range(size):
            for b in range(size):
                for c in range(size if recipe[n, a, b] else 0):
                    for d in range(size):
                        share = recipe[n, a, b] * forward[a, c] * forward[b, d]
                        mixing[n, index[c, d]] += unit * share
