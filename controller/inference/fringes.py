"""A posterior that is still torn between fringes: each solution, and the wait that would decide."""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.discrimination import Discrimination, hypotheses_of
from metroloop.compiler.problem.spaces import Circle
from metroloop.controller.inference.regions import uncertainty

#: Fringes are looked for in a histogram with this many bins.
_BINS = 48
#: A bin with less than this share of the fullest one is a valley between two fringes.
_VALLEY = 0.01
#: A fringe counts if it has more than this share of the posterior.
_WEIGHT = 0.025
#: With fewer effective points than this, gaps between them would pass for valleys.
_ENOUGH = 400
#: Nearer than this many widths of the heavier fringe, the other is a lump in its tail.
_APART = 4.5
#: This many waits are tried, in even ratios.
_STEPS = 600
#: The first is this multiple of the channel's shortest time.
_SHORTEST = 1 / 32
#: The last is this multiple of its longest time.
_LONGEST = 4.0
#: Choi matrices that are closer than this look alike.
_ALIKE = 0.05
#: The first peak of their distance that reaches this share of the highest is taken.
_NEARLY = 0.85


class Fringe(NamedTuple):
    """The share of the posterior in one fringe, and the estimate and error bar given that."""

    weight: float
    estimate: list[float]
    uncertainty: list[float]

    @classmethod
    def of(cls, weight: float, given: Belief) -> "Fringe":
        return cls(weight, given.estimate.tolist(), uncertainty(given).tolist())


class Fringes(NamedTuple):
    """The solutions from the heaviest down, and a whole point of each of the first two."""

    solutions: list[Fringe]
    points: Array


def solutions_of(belief: Belief) -> list[Fringe]:
    """Each hypothesis, where those are told apart; or else any separate fringes. Heaviest first."""
    if not isinstance(belief.model.cost, Discrimination):
        fringes = separate_fringes(belief)
        return fringes.solutions if fringes else []
    distinct, numbers = hypotheses_of(belief.theta)
    weights = np.bincount(numbers, belief.weights)
    exact = [0.0] * belief.model.size
    order = np.argsort(-weights, kind="stable")
    return [Fringe(float(weights[n]), distinct[n].tolist(), exact) for n in order]


def separate_fringes(belief: Belief) -> Fringes | None:
    """The fringes along the first parameter that has a cost and several of them, or None."""
    if belief.effective_size < _ENOUGH or belief.model.prior.is_discrete:
        return None
    model = belief.model
    offsets = _offsets(belief)
    has_cost = np.broadcast_to(model.cost.parameter_weights or 1.0, model.size) > 0
    for values in offsets.T[has_cost]:
        if len(members := _members(values, belief.weights)) > 1:
            points = np.array([_middle(belief, values, inside) for inside in members[:2]])
            return Fringes([_solution(belief, inside) for inside in members], points)
    return None


def _offsets(belief: Belief) -> Array:
    """The (points, parameters) offsets of θ from the heaviest point. On a circle, the seam is put
    where it cuts no fringe in two."""
    space = belief.model.space
    heaviest = belief.theta[belief.weights.argmax()]
    offsets = space.offsets(belief.theta, heaviest)
    if not isinstance(space, Circle):
        return offsets
    for angles in offsets.T:
        masses, ends = np.histogram(angles, _BINS, (-np.pi, np.pi), weights=belief.weights)
        angles[angles < ends[masses.argmin()]] += 2 * np.pi
    return offsets


def _members(values: Array, weights: Array) -> list[Array]:
    """Which points lie in each fringe, from the heaviest down."""
    fringe_of = _fringe_numbers(values, weights)
    totals = np.bincount(fringe_of, weights)
    members: list[Array] = []
    for number in np.argsort(-totals)[: np.count_nonzero(totals > _WEIGHT)]:
        inside = fringe_of == number
        near = [
            heavier
            for heavier in members
            if not _are_apart(values, weights * heavier, weights * inside)
        ]
        if near:
            near[0] |= inside
        else:
            members.append(inside)
    return members


def _solution(belief: Belief, inside: Array) -> Fringe:
    weights = belief.weights[inside]
    total = float(weights.sum())
    return Fringe.of(total, Belief(belief.model, belief.points[inside], weights / total))


def _fringe_numbers(values: Array, weights: Array) -> Array:
    """For each value, the number of valleys below it in the histogram of them all."""
    tails = [_WEIGHT / 2, 1 - _WEIGHT / 2]
    low, high = np.quantile(values, tails, weights=weights, method="inverted_cdf")
    places = (values - low) / (high - low + 1e-300) * _BINS
    bins = np.clip(places, -1, _BINS).astype(int) + 1  # Each tail has a bin of its own.
    masses = np.bincount(bins, weights)
    numbers: Array = np.cumsum(masses < _VALLEY * masses.max())[bins]
    return numbers


def _are_apart(values: Array, first: Array, second: Array) -> bool:
    """Whether two sets of weights on the `values` are separate fringes. The first is the heavier,
    and sets the width."""
    mean = np.average(values, weights=first)
    variance = np.average((values - mean) ** 2, weights=first)
    return bool((np.average(values, weights=second) - mean) ** 2 > _APART**2 * variance)


def _middle(belief: Belief, values: Array, inside: Array) -> Array:
    """The point `inside` a fringe that is nearest to its mean."""
    mean = np.average(values, weights=belief.weights * inside)
    point: Array = belief.points[np.where(inside, np.abs(values - mean), np.inf).argmin()]
    return point


def parting_wait(belief: Belief, points: Array) -> float | None:
    """The shortest time at which the channels at two points are nearly as far apart as at any.

    None if no time tells them apart.
    """
    model = belief.model
    times = [time for time in model.channel.times if time]
    if not times:
        return None
    waits = np.geomspace(_SHORTEST * min(times), _LONGEST * max(times), _STEPS)
    apart = np.array(
        [np.linalg.norm(np.diff(model.expand(points, t).chois(), axis=0)) for t in waits]
    )
    peaks = (apart >= _NEARLY * apart.max()) & (apart >= np.r_[apart[1:], 0])
    return float(waits[peaks.argmax()]) if apart.max() > _ALIKE else None
