"""Fresh particles for a weighted set: Liu and West's kernel, applied within cells.

One kernel for the whole set would merge separate modes, displace faint ones and fatten curved
ridges. So each cell of `cells` keeps its own weight, mean and covariance.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference import mixture
from metroloop.controller.inference.cells import find_cells

#: A particle is faint below this share of the mean weight.
_FAINT = 0.1


def systematic(shares: Array, count: float, rng: np.random.Generator) -> Array:
    """How many of `count` draws fall on each share, with the least variance."""
    upto = np.cumsum(shares)
    ends = (upto * (count / upto[-1]) + rng.random()).astype(np.int64)
    draws: Array = np.diff(ends, prepend=0)
    return draws


def resample(belief: Belief, count: int, rng: np.random.Generator) -> Belief:
    """About `count` points within the prior's support, equally weighted but for a faint few.

    About once in `count` / 10 runs, the truth lies for a while where the posterior is lighter than
    one particle. A run that forgot that region would lock onto a wrong value, so an eighth of the
    particles are faint ones, kept unmoved with weights that leave every mean unbiased.
    """
    weights = belief.weights
    faint = np.flatnonzero((weights > 0) & (weights < _FAINT / max(count, len(weights))))
    chances = np.sqrt(np.sqrt(weights[faint]))
    chances = np.minimum(1, chances * (count / 8 / max(chances.sum(), 1e-300)))
    kept = systematic(chances, chances.sum(), rng) > 0 if len(faint) else faint
    rest = weights.copy()
    rest[faint] = 0
    points = _renewed(belief, systematic(rest, count - int(np.sum(kept)), rng), rng)
    shares = np.r_[np.full(len(points), rest.sum() / len(points)), (weights[faint] / chances)[kept]]
    points = np.vstack([points, belief.points.take(faint[kept], axis=0)])
    return Belief(belief.model, points, shares / shares.sum())


def _renewed(belief: Belief, copies: Array, rng: np.random.Generator) -> Array:
    model, space, size = belief.model, belief.model.joint_space, belief.points.shape[1]
    alive = np.flatnonzero(copies)
    parents, copies = belief.points.take(alive, axis=0), copies[alive]
    centre = parents[copies.argmax()]
    offsets = space.offsets(parents, centre)
    order, cell, means, covariances = find_cells(offsets.T.copy(), copies)
    family, members = np.repeat(order, copies), np.bincount(cell)
    widths = np.clip((4 / ((size + 2) * members)) ** (1 / (size + 4)), 0.2, 0.6)
    # The noise also covers the sampling error of the cell's mean, which matters for few particles.
    roots = np.sqrt(widths**2 + 2 / np.maximum(members, 8))[:, None, None] * mixture.roots(
        covariances
    )
    noise, pulls = rng.standard_normal((len(family), size)), 1 - np.sqrt(1 - widths**2)
    cell = np.repeat(cell, copies)
    moved = mixture.shaken(offsets.take(family, axis=0), cell, means, pulls[cell], roots, noise)
    points = space.displaced(centre, moved)
    outside = np.flatnonzero(~model.joint.contains(points))
    points[outside] = parents[family[outside]]
    return points
