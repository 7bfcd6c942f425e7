"""Fresh particles for a weighted set: Liu and West's kernel, applied within small cells.

One kernel for the whole set would merge separate modes and fatten curved ridges. So the set is cut
into cells, at gaps where it has any, and each cell's mean and covariance are kept.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import kernel
from metroloop.compiler.problem.model import Belief

_BINS = 32
#: A set with no gaps is cut this many times over.
_DEPTH = 3


@kernel
def _offspring(weights: Array, count: int, shift: float) -> Array:
    """Systematic resampling: how many copies each particle gets."""
    copies = np.empty(len(weights), np.int64)
    total, given = 0.0, 0
    for j in range(len(weights)):
        total += weights[j]
        copies[j] = min(count, int(total * count + shift)) - given
        given += copies[j]
    return copies


@kernel
def _best_cut(values: Array, copies: Array, members: Array) -> tuple[float, float, float]:
    """Otsu's threshold: (the cut, the variance between its two sides, the whole variance).

    The ratio of those variances is 0.64 for a Gaussian, 0.75 if flat, and 1 across a wide gap.
    """
    low, high = np.inf, -np.inf
    for j in members:
        low, high = min(low, values[j]), max(high, values[j])
    if not high > low:
        return 0.0, 0.0, 0.0
    mass, moment = np.zeros(_BINS), np.zeros(_BINS)
    total, first, second, scale = 0.0, 0.0, 0.0, _BINS / (high - low)
    for j in members:
        x = values[j] - low
        place = min(_BINS - 1, int(x * scale))
        mass[place] += copies[j]
        moment[place] += copies[j] * x
        total, first, second = total + copies[j], first + copies[j] * x, second + copies[j] * x * x
    cut, between, left, left_moment = 0.0, 0.0, 0.0, 0.0
    for place in range(_BINS - 1):
        left, left_moment = left + mass[place], left_moment + moment[place]
        spread = (left_moment - left * first / total) ** 2 / (left * (total - left))
        if spread > between:
            cut, between = low + (place + 1) / scale, spread
    return cut, between, second / total - (first / total) ** 2


@kernel
def _cells(points: Array, copies: Array) -> tuple[Array, Array]:
    """Cut (parameters, count) points into cells: an order of the points, and where cells end."""
    size, count = points.shape
    order, ends, cells = np.arange(count), np.empty(count, np.int64), 0
    scales, stack = np.zeros(size), [(0, count, 0)]
    while len(stack):
        start, end, depth = stack.pop()
        axis, cut, merit, members = -1, 0.0, 0.0, end - start
        for a in range(size):
            threshold, between, variance = _best_cut(points[a], copies, order[start:end])
            if depth == 0:
                scales[a] = variance
            if not between > 0 or depth > 40:
                continue
            ratio, worth = between / variance, 0.0
            if (ratio > 0.96 and members >= 12) or (ratio > 0.82 and members >= 80):
                worth = 1 + ratio
            elif depth < _DEPTH and members >= 150 * size:
                worth = between / scales[a]
            if worth > merit:
                axis, cut, merit = a, threshold, worth
        middle = start
        for n in range(start, end if axis >= 0 else start):
            if points[axis, order[n]] < cut:
                order[n], order[middle] = order[middle], order[n]
                middle += 1
        if start < middle < end:
            stack.append((middle, end, depth + 1))
            stack.append((start, middle, depth + 1))
        else:
            ends[cells] = end
            cells += 1
    return order, ends[:cells]


def resample(belief: Belief, count: int, rng: np.random.Generator) -> Array:
    """About `count` equally weighted points, all within the prior's support."""
    model, space = belief.model, belief.model.particle_space
    copies = _offspring(belief.weights, count, rng.random())
    alive = np.flatnonzero(copies)
    parents, copies = belief.points[alive], copies[alive]
    centre = parents[copies.argmax()]
    offsets = np.ascontiguousarray(space.offsets(parents, centre).T)
    order, ends = _cells(offsets, copies)
    size, copies = len(offsets), copies[order]
    family = np.repeat(order, copies)
    moved = offsets.take(family, axis=1)
    last = np.cumsum(copies)[ends - 1]
    cells = np.split(moved, last[:-1], axis=1)
    means = [cell.mean(axis=1, keepdims=True) for cell in cells]
    covariances = np.array(
        [(d := c - m) @ d.T / c.shape[1] for c, m in zip(cells, means, strict=True)]
    )
    # A cell of a few parents knows too little of its own shape, and borrows the others'.
    parents_in = np.diff(ends, prepend=0)
    covariances[parents_in <= 2 * size] += np.average(covariances, axis=0, weights=parents_in)
    widths = np.clip((4 / ((size + 2) * parents_in)) ** (1 / (size + 4)), 0.25, 0.6)
    for cell, mean, root, width in zip(cells, means, _roots(covariances), widths, strict=True):
        cell += (1 - np.sqrt(1 - width**2)) * (mean - cell)
        cell += (width * root) @ rng.standard_normal(cell.shape)
    points = space.displaced(centre, np.ascontiguousarray(moved.T))
    outside = np.flatnonzero(~model.prior.contains(points))
    points[outside] = parents[family[outside]]
    return points


def _roots(covariances: Array) -> Array:
    """R with R Rᵀ = C, through the correlations so that the parameters' units do not matter."""
    scales = np.sqrt(np.einsum("caa->ca", covariances))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh(covariances / scales / scales.swapaxes(1, 2))
    roots: Array = scales * vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return roots
