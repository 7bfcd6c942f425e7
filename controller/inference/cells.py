"""Cuts a cloud of points into the fewest cells that Gaussians describe well.

The cloud is halved again and again, and a cut is kept if the best Gaussians below it have less
entropy than one Gaussian above it. So one Gaussian stays whole, while separate modes, curved ridges
and flat stretches come apart.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import helper, kernel

_BINS = 32
#: In nats a point. Halving a flat density changes nothing, and halving a Gaussian costs 0.19.
_FAVOUR_CUTS = 0.06


@helper
def _best_cut(values: Array, copies: Array) -> tuple[float, float, float]:
    """Where to cut along one axis, how clear that cut is, and the variance.

    The cut is at an empty stretch wider than the spread, or else at Otsu's threshold. The share of
    the variance between its sides is 0.64 for a Gaussian, 0.75 if flat, and up to 1 for two modes.
    """
    low, high = np.inf, -np.inf
    for j in range(len(values)):
        low, high = values[j] if values[j] < low else low, values[j] if values[j] > high else high
    if not high > low:
        return 0.0, 0.0, 0.0
    mass, moment = np.zeros(_BINS), np.zeros(_BINS)
    total, first, second, scale = 0.0, 0.0, 0.0, _BINS / (high - low)
    for j in range(len(values)):
        x = values[j] - low
        slot = np.uint32(min(_BINS - 1, x * scale))
        mass[slot] += copies[j]
        moment[slot] += copies[j] * x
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
    if (widest / scale) ** 2 > 3 * variance:
        return gap, 1.0, variance
    return cut, between / variance, variance


@helper
def _describe(
    points: Array, copies: Array, start: int, end: int, mean: Array, covariance: Array
) -> float:
    """Fill in a cell's mean and covariance, and return its weight."""
    weight = 0.0
    for j in range(start, end):
        weight += copies[j]
    for a in range(len(points)):
        total = 0.0
        for j in range(start, end):
            total += copies[j] * points[a, j]
        mean[a] = total / weight
        for b in range(a + 1):
            total = 0.0
            for j in range(start, end):
                total += copies[j] * (points[a, j] - mean[a]) * (points[b, j] - mean[b])
            covariance[a, b] = covariance[b, a] = total / weight
    return weight


@helper
def _pool(cell: int, first: int, weights: Array, means: Array, covariances: Array) -> None:
    """Describe a cell from its two halves, `first` and the next."""
    weights[cell] = weights[first] + weights[first + 1]
    p, q = weights[first] / weights[cell], weights[first + 1] / weights[cell]
    for a in range(means.shape[1]):
        means[cell, a] = p * means[first, a] + q * means[first + 1, a]
        for b in range(means.shape[1]):
            apart = (means[first, a] - means[first + 1, a]) * (
                means[first, b] - means[first + 1, b]
            )
            within = p * covariances[first, a, b] + q * covariances[first + 1, a, b]
            covariances[cell, a, b] = within + p * q * apart


@helper
def _entropy(covariance: Array) -> float:
    """Half the log determinant, by elimination, with a floor for flat or constant directions."""
    work, total = covariance.copy(), 0.0
    for a in range(len(work)):
        pivot = max(work[a, a], 1e-10 * covariance[a, a], 1e-200)
        total += np.log(pivot) / 2
        for b in range(a + 1, len(work)):
            for c in range(a + 1, len(work)):
                work[b, c] -= work[b, a] * work[a, c] / pivot
    return total


@helper
def _halve(points: Array, copies: Array, order: Array, start: int, end: int, scales: Array) -> int:
    """Put a cell's points on either side of its best cut, and return where the second starts."""
    axis, cut, merit = 0, -np.inf, 0.0
    for a in range(len(points)):
        threshold, clarity, variance = _best_cut(points[a, start:end], copies[start:end])
        scales[a] = max(scales[a], variance)
        # Of equally clear cuts, prefer the axis that has been cut least.
        if variance > 0 and clarity * (variance / scales[a]) ** 0.05 > merit:
            axis, cut, merit = a, threshold, clarity * (variance / scales[a]) ** 0.05
    middle = start
    for j in range(start, end):
        if points[axis, j] < cut:
            for a in range(len(points)):
                points[a, j], points[a, middle] = points[a, middle], points[a, j]
            copies[j], copies[middle] = copies[middle], copies[j]
            order[j], order[middle] = order[middle], order[j]
            middle += 1
    return middle


@kernel
def find_cells(points: Array, copies: Array) -> tuple[Array, Array, Array, Array]:
    """Sort (parameters, count) points and their weights `copies` into cells, in place.

    Returns the points' earlier places, each point's cell, and the cells' means and covariances.
    """
    size, count = points.shape
    smallest, few = max(12 * size, count // 48), 2 * size + 1
    room = 512
    starts, ends, child = np.zeros(room, np.int64), np.full(room, count), np.zeros(room, np.int64)
    means, covariances = np.zeros((room, size)), np.zeros((room, size, size))
    weights, order, scales, nodes = np.zeros(room), np.arange(count), np.zeros(size), 1
    for n in range(room):
        if n < nodes:
            start, end = starts[n], ends[n]
            if end - start >= smallest and nodes + 2 <= room:
                middle = _halve(points, copies, order, start, end, scales)
                if start < middle < end:
                    child[n], starts[nodes], ends[nodes] = nodes, start, middle
                    starts[nodes + 1], ends[nodes + 1] = middle, end
                    nodes += 2
    # A cell of a few points knows too little of its own shape, and borrows a heavy neighbour's.
    whole, best, shape_of = np.zeros(nodes), np.zeros(nodes), np.arange(nodes)
    kept = np.zeros(nodes, np.bool_)
    for n in range(nodes - 1, -1, -1):
        if child[n]:
            _pool(n, child[n], weights, means, covariances)
        else:
            weights[n] = _describe(points, copies, starts[n], ends[n], means[n], covariances[n])
        whole[n] = weights[n] * (_entropy(covariances[n]) - np.log(weights[n]))
        whole[n] += weights[n] / (ends[n] - starts[n]) * (size + 1) * (size + 2)
        best[n], heavy = whole[n], child[n] + (weights[child[n] + 1] > weights[child[n]])
        if child[n]:
            light = 2 * child[n] + 1 - heavy
            if ends[heavy] - starts[heavy] <= few:
                heavy, light = light, heavy
            if ends[light] - starts[light] <= few:
                shape_of[light] = shape_of[heavy]
                best[light] = weights[light] * (_entropy(covariances[shape_of[light]]) + size + 4)
            split = best[light] + best[heavy]
            best[n], kept[n] = min(whole[n], split), split < whole[n] + _FAVOUR_CUTS * weights[n]
            shape_of[n] = shape_of[heavy] if kept[n] else n
    cell, reached = np.zeros(count, np.int64), np.zeros(nodes, np.bool_)
    reached[0], cells = True, 0
    cell_means, cell_covariances = np.empty((nodes, size)), np.empty((nodes, size, size))
    for n in range(nodes):
        if reached[n] and kept[n]:
            reached[child[n]] = reached[child[n] + 1] = True
        elif reached[n]:
            for j in range(starts[n], ends[n]):
                cell[j] = cells
            for a in range(size):
                cell_means[cells, a] = means[n, a]
                for b in range(size):
                    cell_covariances[cells, a, b] = covariances[shape_of[n], a, b]
            cells += 1
    return order, cell, cell_means[:cells], cell_covariances[:cells]
