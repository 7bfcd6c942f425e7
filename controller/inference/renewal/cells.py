"""Cuts a cloud of points into the fewest cells that Gaussians describe well.

The cloud is halved again and again, and a cut is kept if the best Gaussians below it have less
entropy than one Gaussian above it. So one Gaussian stays whole, while separate modes, curved ridges
and flat stretches come apart.

The halves form a binary tree, held in the three rows of `tree`. Node n has the points from
`starts[n]` up to `ends[n]`, once they are sorted. Its halves are the node `first_halves[n]` and the
one after it; a leaf has 0 there. Inside the kernels, points are (size, count).
"""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, inner

#: A cut is sought among the edges of this many bins along each axis.
_BINS = 32
#: The most cells, with all those that they were cut from.
_NODES = 512
#: A node is not halved if it has fewer points than this for each axis, which is too few for two
#: covariances.
_POINTS_AN_AXIS = 12
#: Nor is it halved if it has less than one part in this many of the cloud.
_FINEST_PART = 48
#: A cut is kept even if it costs up to this many nats a point. For comparison, halving a flat
#: density costs nothing, and halving a Gaussian costs 0.19.
_FAVOUR_CUTS = 0.06
#: An empty stretch is the clearest cut once its square is this many variances: wider than any gap
#: that chance leaves in one mode.
_GAP_VARIANCES = 3
#: Of equally clear cuts, this power of the variance that is left prefers the axis cut least.
_TIE_BREAK = 0.05
#: A cell of a few stray points costs this many nats a point, and one more for each axis.
_STRAY_COST = 4


class Cells(NamedTuple):
    """The cell of each point, and the cells' (cells, size) means and their covariances."""

    of_points: Array
    means: Array
    covariances: Array


def find_cells(points: Array, copies: Array) -> Cells:
    """The cells of a cloud that has so many `copies` of each of the (count, size) points."""
    count, size = points.shape
    columns, weights = points.T.copy(), copies.copy()  # Both are sorted in place.
    order = np.arange(count)
    tree = np.zeros((3, _NODES), np.int64)
    nodes = cut_up(columns, weights, order, tree, np.zeros((3, max(_BINS, size))))

    means = np.zeros((nodes, size))
    covariances = np.zeros((nodes + 1, size, size))
    shape_of = np.arange(nodes)
    is_cut = np.zeros(nodes, bool)
    spare = np.zeros((2, nodes + 1))
    judge_cuts(columns, weights, tree, means, covariances, spare, shape_of, is_cut)

    starts, ends, first_halves = tree
    cells = []
    waiting = [0]
    while waiting:
        node = waiting.pop()
        if is_cut[node]:
            waiting += [first_halves[node], first_halves[node] + 1]
        else:
            cells.append(node)
    of_points = np.empty(count, np.int64)
    for number, node in enumerate(cells):
        of_points[order[starts[node] : ends[node]]] = number
    return Cells(of_points, means[cells], covariances[shape_of[cells]])


@inner
def _best_cut(
    values: Array, copies: Array, masses: Array, moments: Array
) -> tuple[float, float, float]:
    """Where to cut along one axis, how clear that cut is, and the variance.

    The cut is at a wide empty stretch, or else at Otsu's threshold. Its clarity is the share of the
    variance that lies between its sides: 0.64 for a Gaussian, 0.75 if flat, up to 1 for two modes.
    `masses` and `moments` are working space for the bins.
    """
    low, high = np.inf, -np.inf
    for j in range(len(values)):
        low = values[j] if values[j] < low else low
        high = values[j] if values[j] > high else high
    if not high > low:
        return 0.0, 0.0, 0.0
    for place in range(_BINS):
        masses[place] = moments[place] = 0.0
    bins_a_unit = _BINS / (high - low)
    mass = moment = second_moment = 0.0
    for j in range(len(values)):
        x = values[j] - low
        slot = np.uint32(min(_BINS - 1, x * bins_a_unit))
        masses[slot] += copies[j]
        moments[slot] += copies[j] * x
        mass += copies[j]
        moment += copies[j] * x
        second_moment += copies[j] * x * x
    variance = second_moment / mass - (moment / mass) ** 2

    left_mass = left_moment = 0.0
    threshold = most_between = 0.0
    gap = 0.0
    empty_bins = most_empty_bins = 0
    for place in range(_BINS - 1):
        edge = low + (place + 1) / bins_a_unit
        left_mass += masses[place]
        left_moment += moments[place]
        between = (left_moment - left_mass * moment / mass) ** 2 / (left_mass * (mass - left_mass))
        if between > most_between:
            threshold = edge
            most_between = between
        empty_bins = 0 if masses[place] else empty_bins + 1
        if empty_bins > most_empty_bins:
            gap = edge
            most_empty_bins = empty_bins
    if (most_empty_bins / bins_a_unit) ** 2 > _GAP_VARIANCES * variance:
        return gap, 1.0, variance
    return threshold, most_between / variance, variance


@inner
def _halve(points: Array, copies: Array, order: Array, start: int, end: int, spare: Array) -> int:
    """Put a node's points on either side of its best cut, and return where the second starts.

    The first row of `spare` remembers the largest variance along each axis.
    """
    largest_variances = spare[0]
    axis = 0
    cut = -np.inf
    best_merit = 0.0
    for a in range(len(points)):
        threshold, clarity, variance = _best_cut(
            points[a, start:end], copies[start:end], spare[1], spare[2]
        )
        largest_variances[a] = max(largest_variances[a], variance)
        merit = clarity * (variance / largest_variances[a]) ** _TIE_BREAK if variance > 0 else 0.0
        if merit > best_merit:
            axis = a
            cut = threshold
            best_merit = merit
    middle = start
    for j in range(start, end):
        if points[axis, j] < cut:
            for a in range(len(points)):
                points[a, j], points[a, middle] = points[a, middle], points[a, j]
            copies[j], copies[middle] = copies[middle], copies[j]
            order[j], order[middle] = order[middle], order[j]
            middle += 1
    return middle


@in_place_kernel
def cut_up(points: Array, copies: Array, order: Array, tree: Array, spare: Array) -> int:
    """Grow the whole tree, sorting the points with their copies and their earlier places `order`.
    Returns the number of nodes."""
    size, count = points.shape
    starts, ends, first_halves = tree[0], tree[1], tree[2]
    fewest_points = max(_POINTS_AN_AXIS * size, count // _FINEST_PART)
    ends[0] = count
    nodes = 1
    node = 0
    while node < nodes:
        start, end = starts[node], ends[node]
        if end - start >= fewest_points and nodes + 2 <= _NODES:
            middle = _halve(points, copies, order, start, end, spare)
            if start < middle < end:
                first_halves[node] = nodes
                starts[nodes], ends[nodes] = start, middle
                starts[nodes + 1], ends[nodes + 1] = middle, end
                nodes += 2
        node += 1
    return nodes


@inner
def _describe(
    points: Array, copies: Array, start: int, end: int, mean: Array, covariance: Array
) -> float:
    """Fill in a leaf's mean and covariance, and return its weight."""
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
def _pool(node: int, left: int, weights: Array, means: Array, covariances: Array) -> None:
    """Describe a node from its two halves, whose shares of its weight are p and q, by the law of
    total covariance."""
    right = left + 1
    weights[node] = weights[left] + weights[right]
    p, q = weights[left] / weights[node], weights[right] / weights[node]
    for a in range(means.shape[1]):
        means[node, a] = p * means[left, a] + q * means[right, a]
        for b in range(means.shape[1]):
            apart = (means[left, a] - means[right, a]) * (means[left, b] - means[right, b])
            within = p * covariances[left, a, b] + q * covariances[right, a, b]
            covariances[node, a, b] = within + p * q * apart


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


@in_place_kernel
def judge_cuts(
    points: Array,
    copies: Array,
    tree: Array,
    means: Array,
    covariances: Array,
    spare: Array,
    shape_of: Array,
    is_cut: Array,
) -> None:
    """Describe each node, from the leaves up, and say whether it `is_cut`.

    A node's cost is the entropy of its points under its best description, with Akaike's penalty.
    A cell of a few points knows too little of its own shape, and takes the `shape_of` its heavy
    neighbour. The last covariance is working space.
    """
    size = len(points)
    starts, ends, first_halves = tree[0], tree[1], tree[2]
    weights = spare[0]
    costs = spare[1]
    work = covariances[-1]
    too_few = 2 * size + 1
    twice_the_parameters = (size + 1) * (size + 2)
    for node in range(len(means) - 1, -1, -1):
        left = first_halves[node]
        if left:
            _pool(node, left, weights, means, covariances)
        else:
            weights[node] = _describe(
                points, copies, starts[node], ends[node], means[node], covariances[node]
            )
        whole = weights[node] * (_entropy(covariances[node], work) - np.log(weights[node]))
        whole += weights[node] / (ends[node] - starts[node]) * twice_the_parameters
        costs[node] = whole
        if not left:
            continue
        heavy, light = left, left + 1
        if weights[light] > weights[heavy]:
            heavy, light = light, heavy
        if ends[heavy] - starts[heavy] <= too_few:
            heavy, light = light, heavy
        if ends[light] - starts[light] <= too_few:
            shape_of[light] = shape_of[heavy]
            entropy = _entropy(covariances[shape_of[light]], work)
            costs[light] = weights[light] * (entropy + size + _STRAY_COST)
        split = costs[light] + costs[heavy]
        costs[node] = min(whole, split)
        is_cut[node] = split < whole + _FAVOUR_CUTS * weights[node]
        shape_of[node] = shape_of[heavy] if is_cut[node] else node
