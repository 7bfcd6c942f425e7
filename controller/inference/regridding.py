"""Resampling for one parameter with no randomness: the particles are the cells of a grid.

Equally weighted particles lose any fringe lighter than one of them, and a run that has forgotten a
fringe never tests it again. Here the cells are as dense as the cube root of the posterior, which
is the best spacing for a mean squared error, so a fringe of weight 1e-9 still has some.
"""

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model


def first_grid(model: Model, count: int) -> Belief:
    """Cells of equal prior probability."""
    points = model.prior.transform((np.arange(count)[:, None] + 0.5) / count)
    return Belief(model, points, np.full(count, 1 / count))


def regrid(belief: Belief, count: int, *, fringes: bool) -> Belief:
    """Cut the mass of sorted points into about `count` new cells, each at its centre of mass.

    With `fringes`, cells also follow the squared error, most of which a faint far one may hold.
    """
    x, weights = belief.points[:, 0], belief.weights
    gaps = np.diff(x)
    before, after = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    # A cell beside an empty stretch does not reach into it.
    widths = np.minimum((before + after) / 2, 3 * np.minimum(before, after))
    widths = np.maximum(widths, np.spacing(np.abs(x)))
    worths = weights
    if fringes:
        costs = weights * belief.model.space.offsets(belief.theta, belief.centre)[:, 0] ** 2
        worths = weights + costs / max(costs.sum(), 1e-300)
    old = np.r_[0, np.cumsum(np.cbrt(worths * widths**2))]
    old *= count / old[-1]
    cuts = np.union1d(old, np.arange(count))
    middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    source = np.searchsorted(old, cuts[:-1], side="right") - 1
    spans = old[source + 1] - old[source]
    masses = weights[source] * lengths / spans
    places = x[source] - x[0] + widths[source] * ((middles - old[source]) / spans - 0.5)
    cell = cuts[:-1].astype(int)
    mass, moment = np.bincount(cell, masses), np.bincount(cell, masses * places)
    points = np.clip(x[0] + moment[mass > 0] / mass[mass > 0], *belief.model.prior.bounds())
    order = np.argsort(points)
    return Belief(belief.model, points[order, None], mass[mass > 0][order] / mass.sum())
