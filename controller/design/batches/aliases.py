"""The risk of ending on a wrong fringe, in the manner of the Ziv-Zakai bound.

From each of some truths a *ray* runs through the belief, cut into cells that grow with distance.
Taking the truth for a cell costs the loss between them, times the root of their odds.

An alias may be far narrower than its cell. So a candidate counts against a cell only with the least
that it tells anywhere in it: by the triangle inequality, the angle to the cell's middle less the
angle that the outcomes can turn through within the cell. A fringe that is finer than the cell thus
counts for nothing, and a ladder of exposures is what removes the risk at every distance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.design.batches.candidates import Candidate
from metroloop.controller.design.batches.local import amplitude_slopes
from metroloop.controller.design.batches.risks import Risks, angles_between, distances_of
from metroloop.controller.design.batches.scales import Scales, stratified
from metroloop.controller.design.batches.tables import chance_tables

#: The truths that are drawn from the belief, each with one ray.
_RAYS = 32
#: A cell's radius as a share of its distance from the truth.
_RADIUS = 0.12
#: With several parameters an alias may lie beside a ray, so there the cells are fatter.
_RADIUS_IN_SPACE = 0.25
#: If nuisances have fringes too, most aliases lie between the rays. So each cell counts this many
#: times over, which costs only its logarithm in shots.
_BETWEEN_RAYS = 30.0
#: Nearer than this many final error bars, an error belongs to the local cost.
_NEAREST_SIGMAS = 6.0
#: A cell is left alone if it costs less than this share of the final cost even now.
_NEGLIGIBLE = 0.02
#: The cells' masses are taken from this many points of the belief.
_CLOUD = 1500
#: A cell that is narrower than the spacing of this many points nearest to the truth is too small to
#: hold any, and counts as being as likely as the truth's own.
_NEIGHBOURS = 6
#: The half in Chernoff's bound, times the half of a cell's loss that the Ziv-Zakai integral gives
#: it.
_CHANCE = 0.25
#: A cell is told clearly from an imperfection if this share of the best angle is left over, which
#: takes four times the shots.
_CLEAR = 0.5


class _Picked(NamedTuple):
    """Some of the belief's points, picked so that faint and far fringes are among them."""

    points: Array
    weights: Array

    @classmethod
    def of(cls, scales: Scales, rng: np.random.Generator) -> Self:
        belief = scales.belief
        centre = belief.theta[belief.weights.argmax()]
        costs = belief.weights * np.square(scales.theta_offsets(belief.theta, centre)).sum(axis=1)
        parts = [belief.weights, costs, np.sqrt(costs)]
        chances = np.sum([part / (part.sum() + 1e-300) for part in parts], axis=0)
        picks = stratified(chances, _CLOUD, rng)
        weights = belief.weights[picks] / chances[picks]
        return cls(belief.points[picks], weights / weights.sum())


class _Ray(NamedTuple):
    """Its cells' middles as whole points, their distances, and their odds against the truth."""

    points: Array
    distances: Array
    odds: Array


def _odds(along: Array, weights: Array, distances: Array, radius: float) -> Array:
    """The mass of each cell over that of an equal one around the truth, at most 1. `along` has the
    cloud's distances along the ray."""
    order = np.argsort(along)
    along = along[order]
    cumulated = np.r_[0, np.cumsum(weights[order])]

    def mass(middles: Array | float) -> Array:
        low = np.searchsorted(along, middles - radius * distances)
        high = np.searchsorted(along, middles + radius * distances)
        between: Array = cumulated[high] - cumulated[low]
        return between

    nearest = np.argsort(np.abs(along))[:_NEIGHBOURS]
    own = np.maximum(mass(0.0), weights[order][nearest[0]])
    is_too_small = radius * distances < np.abs(along[nearest[-1]]) / _NEIGHBOURS
    odds: Array = np.where(is_too_small, 1.0, np.minimum(mass(distances) / own, 1))
    return odds


def _radius(scales: Scales) -> float:
    return _RADIUS if scales.belief.model.size == 1 else _RADIUS_IN_SPACE


def _ray(
    scales: Scales, cloud: _Picked, truth: Array, aim: Array, nearest_loss: float, spanned: Array
) -> _Ray | None:
    """The ray from the truth through the cloud's point number `aim`, as far as the cloud reaches.
    Only the unknowns that are `spanned` change along it. None if it has no cell beyond
    `nearest_loss`."""
    model = scales.belief.model
    radius = _radius(scales)
    offsets = scales.offsets(cloud.points, truth) * spanned
    length = float(np.linalg.norm(offsets[aim]))
    aim_loss = float(scales.losses(cloud.points[[aim]], truth)[0])
    if not (length and aim_loss):
        return None
    direction = offsets[aim] / length
    along = offsets @ direction
    nearest = length * (nearest_loss / aim_loss) ** 0.5
    growth = (1 + radius) / (1 - radius)
    if nearest >= along.max():
        return None
    distances = along.max() / growth ** np.arange(np.log(along.max() / nearest) / np.log(growth))
    points = scales.moved(np.tile(truth, (len(distances), 1)), distances[:, None] * direction)
    inside = model.joint.contains(points)
    return _Ray(
        points[inside], distances[inside], _odds(along, cloud.weights, distances, radius)[inside]
    )


@dataclass(frozen=True, eq=False)
class Aliases:
    """For each cell of each ray: its loss, its odds against the truth, and the share of all truths
    that it stands for. `distances` has the (candidates, cells) Bhattacharyya distances."""

    losses: Array
    odds: Array
    shares: Array
    distances: Array

    def with_pairs(
        self, scales: Scales, candidates: Sequence[Candidate], count: int, rng: np.random.Generator
    ) -> Self:
        """These aliases, and so many random pairs of truths to tell apart. A knob such as a
        frequency sees only the truths near it, so a few rays cannot stand for all."""
        belief = scales.belief
        points = belief.points[stratified(belief.weights, count, rng)]
        roots = np.sqrt(chance_tables(belief.model, candidates, points))
        others = rng.permutation(count)
        weights = scales.cost_weights(points[:1])[0]
        offsets = scales.theta_offsets(points[:, : len(weights)], points[0, : len(weights)])
        return type(self)(
            np.r_[self.losses, np.square(offsets - offsets[others]) @ weights],
            np.r_[self.odds, np.ones(count)],
            np.r_[self.shares, np.full(count, 1 / count)],
            np.hstack([self.distances, distances_of(angles_between(roots, roots[..., others]))]),
        )

    @classmethod
    def of(
        cls,
        scales: Scales,
        candidates: Sequence[Candidate],
        final_cost: float,
        step: float,
        spanned: Array,
        bench_turns: Array,
        rng: np.random.Generator,
    ) -> Self:
        """`final_cost` is what the round is expected to end with, and slopes are taken over `step`
        widths. `spanned` marks the unknowns that have fringes: θ, and any nuisance such as a phase.
        `bench_turns` has the angle through which imperfections may turn each candidate's outcomes.
        """
        belief = scales.belief
        radius = _radius(scales)
        cloud = _Picked.of(scales, rng)
        nearest_loss = _NEAREST_SIGMAS**2 * final_cost
        truths = belief.points[stratified(belief.weights, _RAYS, rng)]
        points = [truths]
        losses = []
        odds = []
        distances = []
        owners = []
        for number, (truth, aim) in enumerate(zip(truths, rng.choice(_CLOUD, _RAYS), strict=True)):
            if (ray := _ray(scales, cloud, truth, aim, nearest_loss, spanned)) is None:
                continue
            loss = scales.losses(ray.points, truth)
            matters = ray.odds * loss > _NEGLIGIBLE * final_cost
            points.append(ray.points[matters])
            losses += loss[matters].tolist()
            odds += ray.odds[matters].tolist()
            distances += ray.distances[matters].tolist()
            owners += [number] * int(matters.sum())
        if not owners:
            return cls(np.empty(0), np.empty(0), np.empty(0), np.empty((len(candidates), 0)))

        count = 1 + int(np.flatnonzero(spanned)[-1])
        chances, slopes = amplitude_slopes(scales, candidates, np.vstack(points), count, step)
        slopes = slopes[spanned[:count]]
        roots = np.sqrt(chances)
        angles = angles_between(roots[..., owners], roots[..., _RAYS:])
        speeds = np.sqrt(np.square(slopes[..., _RAYS:]).sum(axis=(0, 2))) / 2
        slack = _fastest_nearby(speeds, np.array(owners)) * (radius * np.array(distances))
        # Each ray stands for the two that leave its truth in opposite directions.
        shares = np.full(len(losses), 2 / _RAYS)
        if spanned[belief.model.size :].any():
            shares *= _BETWEEN_RAYS
        angles = _beyond_the_bench(angles - slack, bench_turns)
        return cls(np.array(losses), np.array(odds), shares, distances_of(angles))

    def risks(self, cost: float) -> Risks:
        """The risks of the cells that matter to a round which is to end with about this cost."""
        is_far = self.losses > _NEAREST_SIGMAS**2 * cost
        matters = is_far & (self.odds * self.losses > _NEGLIGIBLE * cost)
        stakes = _CHANCE * self.shares * self.losses * np.sqrt(self.odds)
        return Risks(stakes[matters], self.distances[:, matters])


def _beyond_the_bench(angles: Array, bench_turns: Array) -> Array:
    """The (candidates, cells) angles, less what an imperfection could mimic. So many shots at a
    short wait cannot stand in for a rung of the ladder.

    A cell that no candidate tells clearly from an imperfection keeps its angles, since the local
    cost has the imperfections among its unknowns.
    """
    beyond = angles - bench_turns[:, None]
    return np.where(beyond.max(axis=0) > _CLEAR * angles.max(axis=0), beyond, angles)


def _fastest_nearby(speeds: Array, owners: Array) -> Array:
    """Each cell's (candidates, cells) speed or its neighbours' on the same ray, whichever is more.

    At the top of a fringe the outcomes stand still for a moment, however fine it is.
    """
    fastest = speeds.copy()
    are_neighbours = owners[1:] == owners[:-1]
    np.maximum(fastest[:, 1:], speeds[:, :-1] * are_neighbours, out=fastest[:, 1:])
    np.maximum(fastest[:, :-1], speeds[:, 1:] * are_neighbours, out=fastest[:, :-1])
    return fastest
