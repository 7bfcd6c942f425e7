"""Renewal for one unknown with no randomness: the particles are the cells of a grid.

Equally weighted particles lose any fringe lighter than one of them, and a run that has forgotten a
fringe never tests it again. Here the cells are as dense as the cube root of the posterior, which
is the best spacing for a mean squared error, so a fringe of weight 1e-9 still has some.
"""

from dataclasses import dataclass, replace

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.inference.renewal.base import WORN_SHARE, Renewal

#: No cell is narrower than the spacing of floats, as a share of their size.
_SPACING = float(np.finfo(float).eps)
#: A cell is at most this many times as wide as the gap to its nearer neighbour.
_REACH = 3


@storable
@dataclass(frozen=True)
class Grid(Renewal):
    """`count` cells, whose effective number was `fresh_size` when they were drawn.

    With `follows_cost`, they also follow the squared error, most of which a faint far fringe may
    hold. That lowers no loss, but without it the variance that is reported can be 3% off.
    """

    count: int
    fresh_size: float
    follows_cost: bool

    @property
    def worn_size(self) -> float:
        return WORN_SHARE * self.fresh_size

    def renewed(self, belief: Belief, rng: np.random.Generator) -> tuple[Belief, Renewal]:
        fresh = regrid(belief, self.count, follows_cost=self.follows_cost)
        return fresh, replace(self, fresh_size=fresh.effective_size)

    def load_kernels(self, few: Belief) -> None:
        count = len(few.points) + 1
        cells = few.model.prior.grid(count)
        assert cells is not None
        regrid(Belief(few.model, *cells), count, follows_cost=False)


def regrid(belief: Belief, count: int, *, follows_cost: bool) -> Belief:
    """Cut the mass of sorted points into about `count` new cells, each at its centre of mass."""
    positions = np.ascontiguousarray(belief.points[:, 0])
    weights = belief.weights
    widths = np.empty(len(positions))
    _fill_widths(widths, positions)
    importance = weights
    if follows_cost:
        costs = weights * belief.model.space.offsets(belief.theta, belief.centre)[:, 0] ** 2
        importance = weights + costs / max(costs.sum(), 1e-300)
    # An old cell gets new ones in proportion to its width times the cube root of its density.
    spans = np.cbrt(importance * widths**2)
    spans *= count / spans.sum()
    cells = np.zeros((2, count))
    _pour(cells, positions - positions[0], widths, weights, spans)
    masses, moments = cells if cells[0].all() else cells[:, cells[0] > 0]
    points = np.clip(positions[0] + moments / masses, *belief.model.prior.bounds())
    order = np.argsort(points, kind="stable")
    return Belief(belief.model, points.take(order)[:, None], masses.take(order) / masses.sum())


@in_place_kernel
def _fill_widths(widths: Array, positions: Array) -> None:
    """A cell reaches halfway to its neighbours, but not far into an empty stretch."""
    for j in range(len(positions)):
        before = positions[max(j, 1)] - positions[max(j, 1) - 1]
        after = positions[j + 1] - positions[j] if j + 1 < len(positions) else before
        width = min((before + after) / 2, _REACH * min(before, after))
        widths[j] = max(width, _SPACING * abs(positions[j]))


@in_place_kernel
def _pour(cells: Array, positions: Array, widths: Array, weights: Array, spans: Array) -> None:
    """Fill in each new cell's mass and first moment, the two rows of `cells`.

    The old cells are laid end to end on an axis on which each new cell has the length 1, and old
    cell j the length `spans[j]`. Its mass is spread evenly over that.
    """
    last = cells.shape[1] - 1
    start = 0.0
    for j in range(len(positions)):
        end = start + spans[j]
        low = start
        while low < end:
            high = min(end, int(low) + 1.0)
            mass = weights[j] * (high - low) / spans[j]
            place_in_old_cell = ((high + low) / 2 - start) / spans[j] - 0.5
            cells[0, min(int(low), last)] += mass
            cells[1, min(int(low), last)] += mass * (positions[j] + widths[j] * place_in_old_cell)
            low = high
        start = end
