"""Cuts a cloud of points into the fewest cells that Gaussians describe well.

The cloud is halved again and again, and a cut is kept if the best Gaussians below it have less
entropy than one Gaussian above it. So one Gaussian stays whole, while separate modes, curved ridges
and flat stretches come apart.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, inner

_BINS = 32
#: The most cells, with all those that they were cut from.
_NODES = 512
#: In nats a point. Halving a flat density changes nothing, and halving a Gaussian costs 0.19.
_FAVOUR_CUTS = 0.06


@inner
def _best_cut(
    values: Array, copies: Array, mass: Array, moment: Array
) -> tuple[float, float, float]:
    """Where to cut along one axis, how clear that cut is, and the variance.

    The cut is at an empty stretch wider than the spread, or else at Otsu's threshold. The share of
    the variance between its sides is 0.64 for a Gaussian, 0.75 if flat, and up to 1 for two modes.
    """
    low, high = np.inf, -np.inf
    for j in range(len(values)):
        low, high = values[j] if values[j] < low else low, values[j] if values[j] > high else high
    if not high > low:
        return 0.0, 0.0, 0.0
    for place in range(_BINS):
        mass[place] = moment[place] = 0.0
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


@inner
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


@inner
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


@inner
def _entropy(covariance: Array, work: Array) -> float:
    """Half the log determinant, by elimination, with a floor for flat or constant directions."""
    total = 0.0
    for a in range(len(work)):
        for b in range(len(work)):
            work[a, b] = covariance[a, b]
    for a in range(len(work)):
        pivot = max(work[a, a], 1e-10 * covariance[a, a], 1e-200)
        total += np.log(pivot) / 2
        for b in range(a + 1, len(work)):
            for c in range(a + 1, len(work)):
                work[b, c] -= work[b, a] * work[a, c] / pivot
    return total


@inner
def _halve(points: Array, copies: Array, order: Array, start: int, end: int, spare: Array) -> int:
    """Put a cell's points on either side of its best cut, and return where the second starts."""
    axis, cut, merit, scales = 0, -np.inf, 0.0, spare[0]
    for a in range(len(points)):
        threshold, clarity, variance = _best_cut(
            points[a, start:end], copies[start:end], spare[1], spare[2]
        )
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


def find_cells(points: Array, copies: Array) -> tuple[Array, Array, Array, Array]:
    """Sort (parameters, count) points and their weights `copies` into cells, in place.

    Returns the points' earlier places, each point's cell, and the cells' means and covariances.
    """
    size, count = points.shape
    order, bounds = np.arange(count), np.zeros((3, _NODES), np.int64)
    nodes = cut_up(points, copies, order, bounds, np.zeros((3, max(_BINS, size))))
    means, covariances = np.zeros((nodes, size)), np.zeros((nodes + 1, size, size))
    shape_of, kept = np.arange(nodes), np.zeros(nodes, bool)
    judge_cuts(points, copies, bounds, means, covariances, np.zeros((2, nodes + 1)), shape_of, kept)
    (starts, ends, child), reached = bounds, [0]
    for n in reached:
        reached += [child[n], child[n] + 1] if kept[n] else []
    cells = np.sort([n for n in reached if not kept[n]])
    along = np.argsort(starts[cells])
    cell = np.repeat(along, (ends - starts)[cells[along]])
    return order, cell, means[cells], covariances[shape_of[cells]]


@in_place_kernel
def cut_up(points: Array, copies: Array, order: Array, bounds: Array, spare: Array) -> int:
    """Fill `bounds` with each node's start, end and first half, and return the number of nodes."""
    (size, count), starts, ends, child = points.shape, bounds[0], bounds[1], bounds[2]
    smallest, ends[0], nodes, n = max(12 * size, count // 48), count, 1, 0
    while n < nodes:
        start, end = starts[n], ends[n]
        if end - start >= smallest and nodes + 2 <= _NODES:
            middle = _halve(points, copies, order, start, end, spare)
            if start < middle < end:
                child[n], starts[nodes], ends[nodes] = nodes, start, middle
                starts[nodes + 1], ends[nodes + 1] = middle, end
                nodes += 2
        n += 1
    return nodes


@in_place_kernel
def judge_cuts(
    points: Array,
    copies: Array,
    bounds: Array,
    means: Array,
    covariances: Array,
    spare: Array,
    shape_of: Array,
    kept: Array,
) -> None:
    """Describe each node, from the leaves up, and say whether its cut is `kept`.

    A cell of a few points knows too little of its own shape, and takes the `shape_of` a heavy
    neighbour. The last covariance is working space.
    """
    size, starts, ends, child = len(points), bounds[0], bounds[1], bounds[2]
    weights, best, work, few = spare[0], spare[1], covariances[-1], 2 * size + 1
    for n in range(len(means) - 1, -1, -1):
        if child[n]:
            _pool(n, child[n], weights, means, covariances)
        else:
            weights[n] = _describe(points, copies, starts[n], ends[n], means[n], covariances[n])
        whole = weights[n] * (_entropy(covariances[n], work) - np.log(weights[n]))
        whole += weights[n] / (ends[n] - starts[n]) * (size + 1) * (size + 2)
        best[n], heavy = whole, child[n] + (weights[child[n] + 1] > weights[child[n]])
        if child[n]:
            light = 2 * child[n] + 1 - heavy
            if ends[heavy] - starts[heavy] <= few:
                heavy, light = light, heavy
            if ends[light] - starts[light] <= few:
                shape_of[light] = shape_of[heavy]
                entropy = _entropy(covariances[shape_of[light]], work)
                best[light] = weights[light] * (entropy + size + 4)
            split = best[light] + best[heavy]
            best[n], kept[n] = min(whole, split), split < whole + _FAVOUR_CUTS * weights[n]
            shape_of[n] = shape_of[heavy] if kept[n] else n
