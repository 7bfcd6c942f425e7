"""Renewal by Liu and West's kernel, applied within cells.

Each resampled particle is pulled towards the mean, x ← a x + (1 − a) μ, and gets Gaussian noise of
covariance h² Σ, with a² + h² = 1 so that μ and Σ stay as they were. One kernel for the whole cloud
would merge separate modes, displace faint ones and fatten curved ridges. So each of the cloud's
`cells` keeps its own weight, mean and covariance.
"""

from dataclasses import dataclass, replace

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.inference.renewal.base import WORN_SHARE, Renewal, systematic
from metroloop.controller.inference.renewal.cells import find_cells
from metroloop.controller.inference.renewal.embedding import Embedding
from metroloop.controller.inference.renewal.metropolis import Metropolis
from metroloop.controller.inference.renewal.mixture import covariance_roots, pulled_and_scattered

#: Every renewal blurs the posterior a little, so it waits while this many effective particles are
#: left. With earlier renewals, noisy SU(2) takes 1.07 times as long.
_AMPLE = 2000
#: A larger cloud waits until this share of its effective particles is left.
_AMPLE_SHARE = 1 / 4
#: A particle is faint below this share of the mean weight.
_FAINT = 0.1
#: The share of the new particles that are faint ones. About once in count / 10 runs, the truth
#: lies for a while where the posterior is lighter than one particle, and a run that forgot that
#: region would lock onto a wrong value.
_FAINT_SHARE = 1 / 8
#: Faint particles are kept with a chance in proportion to this power of their weight.
_FAINT_POWER = 1 / 4
#: The bandwidth h is Silverman's within these limits: a narrower one would leave copies of a
#: particle close together, and a wider one would make each cell a plain Gaussian.
_NARROWEST = 0.2
_WIDEST = 0.6
#: The noise also covers the sampling error of a cell's mean, as for no fewer members than this.
_FEWEST_MEMBERS = 8


@storable
@dataclass(frozen=True)
class LiuWest(Renewal):
    """`count` particles, whose effective number was `fresh_size` when they were drawn."""

    count: int
    fresh_size: float

    @property
    def worn_size(self) -> float:
        return min(WORN_SHARE * self.fresh_size, max(_AMPLE, _AMPLE_SHARE * self.fresh_size))

    def renewed(self, belief: Belief, rng: np.random.Generator) -> tuple[Belief, Renewal]:
        fresh = resample(belief, self.count, rng)
        return fresh, replace(self, fresh_size=fresh.effective_size)

    def keeping_fringes(self, belief: Belief, *, is_prior: bool) -> Renewal:
        """Metropolis moves take over, since added noise moves particles off a narrow fringe."""
        return Metropolis.starting_from(belief, self.count, is_prior=is_prior)

    def load_kernels(self, few: Belief) -> None:
        resample(few, len(few.points), np.random.default_rng(0))


def resample(belief: Belief, count: int, rng: np.random.Generator) -> Belief:
    """About `count` points within the prior's support, equally weighted but for a faint few."""
    weights = belief.weights
    is_faint = weights < _FAINT / max(count, len(weights))
    faint, faint_weights = _kept_faint(weights, is_faint, _FAINT_SHARE * count, rng)
    bulk = np.where(is_faint, 0.0, weights)
    moved = _moved(belief, systematic(bulk, count - len(faint), rng), rng)
    points = np.vstack([moved, belief.points.take(faint, axis=0)])
    shares = np.r_[np.full(len(moved), bulk.sum() / len(moved)), faint_weights]
    return Belief(belief.model, points, shares / shares.sum())


def _kept_faint(
    weights: Array, is_faint: Array, room: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The places of about `room` faint particles that stay unmoved, and the weights for them that
    leave every mean unbiased."""
    places = np.flatnonzero(is_faint & (weights > 0))
    if not len(places):
        return places, np.empty(0)
    chances = weights[places] ** _FAINT_POWER
    chances = np.minimum(1, chances * (room / chances.sum()))
    is_kept = systematic(chances, chances.sum(), rng) > 0
    return places[is_kept], (weights[places] / chances)[is_kept]


def _moved(belief: Belief, copies: Array, rng: np.random.Generator) -> Array:
    """So many `copies` of each point, each moved by the kernel of its cell."""
    space = belief.model.joint_space
    embedding = Embedding(belief.model)
    survivors = np.flatnonzero(copies)
    copies = copies[survivors]
    parents = embedding.coordinates_of(belief.points.take(survivors, axis=0), rng)
    centre = parents[copies.argmax()]
    offsets = space.offsets(parents, centre)
    cells = find_cells(offsets, copies)

    size = offsets.shape[1]
    members = np.bincount(cells.of_points)
    silverman = (4 / ((size + 2) * members)) ** (1 / (size + 4))
    bandwidths = np.clip(silverman, _NARROWEST, _WIDEST)
    pulls = 1 - np.sqrt(1 - bandwidths**2)
    noise_widths = np.sqrt(bandwidths**2 + 2 / np.maximum(members, _FEWEST_MEMBERS))
    roots = noise_widths[:, None, None] * covariance_roots(cells.covariances)

    parent_of = np.repeat(np.arange(len(parents)), copies)
    cell_of = cells.of_points[parent_of]
    noise = rng.standard_normal((len(parent_of), size))
    starts = offsets.take(parent_of, axis=0)
    ends = pulled_and_scattered(starts, cell_of, cells.means, pulls[cell_of], roots, noise)
    children = space.displaced(centre, ends)
    outside = np.flatnonzero(~embedding.prior.contains(children))
    children[outside] = parents[parent_of[outside]]
    return embedding.points_at(children)
