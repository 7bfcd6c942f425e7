"""Resampling for one parameter with no randomness: the particles are the cells of a grid.

Equally weighted particles lose any fringe lighter than one of them, and a run that has forgotten a
fringe never tests it again. Here the cells are as dense as the cube root of the posterior, which
is the best spacing for a mean squared error, so a fringe of weight 1e-9 still has some.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model

#: No cell is narrower than the spacing of floats, as a share of their size.
_SPACING = float(np.finfo(float).eps)


def first_grid(model: Model, count: int) -> Belief:
    """Cells of equal prior probability."""
    points = model.prior.transform((np.arange(count)[:, None] + 0.5) / count)
    return Belief(model, points, np.full(count, 1 / count))


def regrid(belief: Belief, count: int, *, fringes: bool) -> Belief:
    """Cut the mass of sorted points into about `count` new cells, each at its centre of mass.

    With `fringes`, cells also follow the squared error, most of which a faint far one may hold.
    """
    x, weights = belief.points[:, 0], belief.weights
    widths = np.empty(len(x))
    _fill_widths(widths, np.ascontiguousarray(x))
    worths = weights
    if fringes:
        costs = weights * belief.model.space.offsets(belief.theta, belief.centre)[:, 0] ** 2
        worths = weights + costs / max(costs.sum(), 1e-300)
    spans, cells = np.cbrt(worths * widths**2), np.zeros((2, count))
    _pour(cells, x - x[0], widths, weights, spans * (count / spans.sum()))
    mass, moment = cells if cells[0].all() else cells[:, cells[0] > 0]
    points = np.clip(x[0] + moment / mass, *belief.model.prior.bounds())
    order = np.argsort(points, kind="stable")
    return Belief(belief.model, points.take(order)[:, None], mass.take(order) / mass.sum())


@in_place_kernel
def _fill_widths(widths: Array, x: Array) -> None:
    """A cell beside an empty stretch does not reach into it."""
    for j in range(len(x)):
        before = x[max(j, 1)] - x[max(j, 1) - 1]
        after = x[j + 1] - x[j] if j + 1 < len(x) else before
        widths[j] = max(min((before + after) / 2, 3 * min(before, after)), _SPACING * abs(x[j]))


@in_place_kernel
def _pour(cells: Array, x: Array, widths: Array, weights: Array, spans: Array) -> None:
    """Fill in each new cell's mass and moment. Old cell j covers `spans[j]` of them in turn."""
    start, last = 0.0, cells.shape[1] - 1
    for j in range(len(x)):
        low, end = start, start + spans[j]
        while low < end:
            high = min(end, int(low) + 1.0)
            mass, middle = weights[j] * (high - low) / spans[j], (high + low) / 2 - start
            cells[0, min(int(low), last)] += mass
            cells[1, min(int(low), last)] += mass * (x[j] + widths[j] * (middle / spans[j] - 0.5))
            low = high
        start = end
