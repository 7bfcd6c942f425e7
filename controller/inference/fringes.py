"""A posterior that is still torn between two fringes, and the wait that would decide."""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief

#: Fringes are runs of bins above this share of the fullest, and count from this weight on.
_BINS, _VALLEY, _WEIGHT = 48, 0.01, 0.025
#: With fewer effective points than this, gaps between them would pass for valleys.
_ENOUGH = 400
#: Waits are tried in this many steps, between these multiples of the shortest and the longest.
_STEPS, _SHORTEST, _LONGEST = 600, 1 / 32, 4.0
#: Choi matrices closer than this look alike; the first peak within this share of the best is taken.
_ALIKE, _NEARLY = 0.05, 0.85


class Fringes(NamedTuple):
    """Two whole points with their weights. `wait` is None if no time tells them apart."""

    points: Array
    weights: list[float]
    wait: float | None


def two_fringes(belief: Belief) -> Fringes | None:
    """The two heaviest, if there are that many along any parameter."""
    if belief.effective_size < _ENOUGH or belief.model.prior.is_discrete:
        return None
    offsets = belief.model.space.offsets(
        belief.theta, belief.points[belief.weights.argmax(), : belief.model.size]
    )
    costs = np.broadcast_to(belief.model.cost.parameter_weights or 1.0, belief.model.size)
    for values in offsets.T[costs > 0]:
        low, high = np.quantile(
            values, [_WEIGHT / 2, 1 - _WEIGHT / 2], weights=belief.weights, method="inverted_cdf"
        )
        bins = np.clip((values - low) / (high - low + 1e-300) * _BINS, -1, _BINS).astype(int) + 1
        masses = np.bincount(bins, belief.weights)
        runs = np.cumsum(masses < _VALLEY * masses.max())[bins]
        weights = np.bincount(runs, belief.weights)
        heaviest = np.argsort(-weights)[:2]
        if len(heaviest) == 2 and weights[heaviest[1]] > _WEIGHT:
            points = np.array([_middle(belief, values, runs == run) for run in heaviest])
            return Fringes(points, weights[heaviest].tolist(), _wait(belief, points))
    return None


def _middle(belief: Belief, values: Array, inside: Array) -> Array:
    mean = np.average(values, weights=belief.weights * inside)
    point: Array = belief.points[np.where(inside, np.abs(values - mean), np.inf).argmin()]
    return point


def _wait(belief: Belief, points: Array) -> float | None:
    model, times = belief.model, [time for time in belief.model.channel.times if time]
    if not times:
        return None
    waits = np.geomspace(_SHORTEST * min(times), _LONGEST * max(times), _STEPS)
    apart = np.array(
        [np.linalg.norm(np.diff(model.expand(points, t).chois(), axis=0)) for t in waits]
    )
    peaks = (apart >= _NEARLY * apart.max()) & (apart >= np.r_[apart[1:], 0])
    return float(waits[peaks.argmax()]) if apart.max() > _ALIKE else None
