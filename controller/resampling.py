"""Fresh particles for a weighted set: Liu and West's kernel, applied within small cells.

One kernel for the whole set would merge separate modes, displace faint ones and fatten curved
ridges. So the set is cut into cells, at gaps where it has any, and each cell's mean and covariance
are kept.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import helper, kernel
from metroloop.compiler.problem.model import Belief

_BINS = 32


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


@helper
def _best_cut(values: Array, copies: Array, members: Array) -> tuple[float, float, bool]:
    """Where to cut along one axis, the variance between the sides, and whether it is at a gap.

    Without a wide empty stretch this is Otsu's threshold. The variance between its sides is 0.64
    of the whole for a Gaussian, 0.75 for a flat density, and more for two modes.
    """
    low, high = np.inf, -np.inf
    for j in members:
        low, high = min(low, values[j]), max(high, values[j])
    if not high > low:
        return 0.0, 0.0, False
    mass, moment = np.zeros(_BINS), np.zeros(_BINS)
    total, first, second, scale = 0.0, 0.0, 0.0, _BINS / (high - low)
    for j in members:
        x = values[j] - low
        place = min(_BINS - 1, int(x * scale))
        mass[place] += copies[j]
        moment[place] += copies[j] * x
        total, first, second = total + copies[j], first + copies[j] * x, second + copies[j] * x * x
    variance = second / total - (first / total) ** 2
    cut, between, left, left_moment = 0.0, 0.0, 0.0, 0.0
    empty, widest, gap = 0, 0, 0.0
    for place in range(_BINS - 1):
        left, left_moment = left + mass[place], left_moment + moment[place]
        spread = (left_moment - left * first / total) ** 2 / (left * (total - left))
        empty = 0 if mass[place] else empty + 1
        if spread > between:
            cut, between = low + (place + 1) / scale, spread
        if empty > widest:
            widest, gap = empty, low + (place + 1) / scale
    if (widest / scale) ** 2 > variance * (2 if len(members) >= 60 else 3.2):
        return gap, between, True
    return cut, between, between > 0.82 * variance and len(members) >= 60


@kernel
def _cells(points: Array, copies: Array, smallest: int) -> tuple[Array, Array]:
    """Cut (parameters, count) points into cells: an order of the points, and where cells end.

    A cell is cut if it has a gap, or `smallest` points or more.
    """
    size, count = points.shape
    order, ends, cells = np.arange(count), np.empty(count, np.int64), 0
    scales, stack = np.zeros(size), [(0, count)]
    while len(stack):
        start, end = stack.pop()
        axis, cut, merit = -1, 0.0, 0.0
        for a in range(size if end - start >= 10 else 0):
            threshold, between, at_gap = _best_cut(points[a], copies, order[start:end])
            scales[a] = max(scales[a], between)
            if between > 0 and (at_gap or end - start >= smallest):
                worth = between / scales[a] + at_gap
                if worth > merit:
                    axis, cut, merit = a, threshold, worth
        middle = start
        for n in range(start, end if axis >= 0 else start):
            if points[axis, order[n]] < cut:
                order[n], order[middle] = order[middle], order[n]
                middle += 1
        if start < middle < end:
            stack.append((middle, end))
            stack.append((start, middle))
        else:
            ends[cells] = end
            cells += 1
    return order, ends[:cells]


@kernel
def _moments(points: Array, ends: Array) -> tuple[Array, Array]:
    """The mean and covariance of each run of (count, parameters) points."""
    size = points.shape[1]
    means, covariances = np.zeros((len(ends), size)), np.zeros((len(ends), size, size))
    for cell in range(len(ends)):
        start, mean = ends[cell - 1] if cell else 0, means[cell]
        share = 1 / (ends[cell] - start)
        for j in range(start, ends[cell]):
            for a in range(size):
                mean[a] += share * points[j, a]
        for j in range(start, ends[cell]):
            for a in range(size):
                for b in range(size):
                    covariances[cell, a, b] += (
                        share * (points[j, a] - mean[a]) * (points[j, b] - mean[b])
                    )
    return means, covariances


@kernel
def _shake(
    points: Array, ends: Array, means: Array, roots: Array, widths: Array, noise: Array
) -> None:
    """Pull each point towards its cell's mean by as much as the added noise spreads it."""
    for cell in range(len(ends)):
        pull = 1 - np.sqrt(1 - widths[cell] ** 2)
        for j in range(ends[cell - 1] if cell else 0, ends[cell]):
            for a in range(points.shape[1]):
                points[j, a] += pull * (means[cell, a] - points[j, a])
                for b in range(points.shape[1]):
                    points[j, a] += widths[cell] * roots[cell, a, b] * noise[j, b]


def resample(belief: Belief, count: int, rng: np.random.Generator) -> Array:
    """About `count` equally weighted points, all within the prior's support."""
    model, space, size = belief.model, belief.model.particle_space, belief.points.shape[1]
    copies = _offspring(belief.weights, count, rng.random())
    alive = np.flatnonzero(copies)
    parents, copies = belief.points.take(alive, axis=0), copies[alive]
    centre = parents[copies.argmax()]
    offsets = space.offsets(parents, centre)
    smallest = max(100 * size, len(alive) // 6)
    order, ends = _cells(np.ascontiguousarray(offsets.T), copies, smallest)
    family, parents_in = np.repeat(order, copies[order]), np.diff(ends, prepend=0)
    moved, ends = offsets.take(family, axis=0), np.cumsum(copies[order])[ends - 1]
    means, covariances = _moments(moved, ends)
    # A cell of a few parents knows too little of its own shape, and borrows a typical one.
    typical = np.argsort(np.einsum("caa->c", covariances))
    typical = typical[np.searchsorted(np.cumsum(parents_in[typical]), len(alive) / 2)]
    covariances[parents_in <= 2 * size] += covariances[typical]
    widths = np.clip((4 / ((size + 2) * parents_in)) ** (1 / (size + 4)), 0.25, 0.6)
    _shake(moved, ends, means, _roots(covariances), widths, rng.standard_normal(moved.shape))
    points = space.displaced(centre, moved)
    outside = np.flatnonzero(~model.prior.contains(points))
    points[outside] = parents[family[outside]]
    return points


def _roots(covariances: Array) -> Array:
    """R with R Rᵀ = C, through the correlations so that the parameters' units do not matter."""
    scales = np.sqrt(np.einsum("caa->ca", covariances))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh(covariances / scales / scales.swapaxes(1, 2))
    roots: Array = scales * vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return roots
