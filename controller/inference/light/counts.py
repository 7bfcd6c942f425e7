"""A count of photons, given the counts before it.

The brightness multiplies both photon levels. At a point x, a count n whose mean would be μ(x) in
steady light shows the logarithm of the brightness as r(x) = ln(n / μ(x)), with shot noise. That
logarithm is a Gaussian process, so its best prediction is a weighted sum of the earlier r(x), and
each point has its own. A wrong θ thus cannot hide behind a brightness that another point fitted.

Only the latest counts enter the sum (Vecchia, J. R. Stat. Soc. B 50, 297). Each reading is then an
observation that stands by itself, and may be weighted, stored and replayed like any other.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metroloop.backends.readings.base import LIKELIHOOD_FLOOR
from metroloop.backends.readings.photons import SummedPoisson
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import PHOTONS
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.strategy import Strategy
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.predictors.base import Predictor

#: Added to a count and to its mean. It makes the logarithm of their ratio unbiased to first order.
_HALF = 0.5
#: In seconds: about the least in which a spin can be polarised and read.
_SHORTEST_SHOT = 1e-6


@storable
class Span(NamedTuple):
    """When a job began and how long it lasted, in seconds. Pauses between jobs are not counted."""

    start: float
    seconds: float


def seconds_of(strategy: Strategy, knobs: Knobs, uses: int, shots: float) -> float:
    """How long a job lasts. Its readout takes some time even if the problem does not say so."""
    return shots * max(strategy.seconds(knobs.time, uses, knobs.others), _SHORTEST_SHOT)


@storable
@dataclass(frozen=True, eq=False)
class LightCount:
    """The photons of a job, or with no `predictor` those of a reference."""

    span: Span
    readout: SummedPoisson
    predictor: Predictor | None

    def _terms(self, belief: Belief) -> tuple[SummedPoisson, Array]:
        """The readout with each point's levels, and the (2, points) chances."""
        readout = self.readout
        if photons := belief.model.columns.get(PHOTONS):
            readout = readout.given_photons(*belief.points[:, photons].T)
        if self.predictor is None:
            return readout, np.repeat([[1.0], [LIKELIHOOD_FLOOR]], len(belief.points), axis=1)
        return readout, self.predictor.table(belief)

    def log_brightness(self, belief: Belief) -> Array:
        """r at each of the belief's points."""
        readout, chances = self._terms(belief)
        mean, _ = readout.mean_and_dispersion(chances)
        logs: Array = np.log((readout.total + _HALF) / (mean + _HALF))
        return logs

    def noise(self, belief: Belief) -> float:
        """The variance of r from shot noise, in the mean over the belief."""
        readout, chances = self._terms(belief)
        mean, dispersion = readout.mean_and_dispersion(chances)
        return float(belief.weights @ (dispersion / (mean + _HALF)))

    def log_likelihood(self, belief: Belief, log_brightness: Array, variance: float) -> Array:
        readout, chances = self._terms(belief)
        return readout.in_light(np.exp(log_brightness), variance).log_likelihood(chances)


@storable
class Prediction(NamedTuple):
    """For what was `counted`, the log brightness is Σ `gains` × r of the `earlier` ones, with this
    `variance`."""

    counted: LightCount
    earlier: tuple[LightCount, ...]
    gains: Array
    variance: float

    def log_brightness(self, belief: Belief) -> Array:
        total = np.zeros(len(belief.points))
        for gain, count in zip(self.gains, self.earlier, strict=True):
            total += gain * count.log_brightness(belief)
        return total


@storable
@dataclass(frozen=True, eq=False)
class InWanderingLight(Observation):
    """A reading with a prediction for its reference, if it has one, and then one for its count.

    The `readout` has the brightness in the mean over a belief, for all who judge it by itself.
    """

    predictions: tuple[Prediction, ...] = ()

    def log_likelihood(self, belief: Belief) -> Array:
        total = np.zeros(len(belief.points))
        for each in self.predictions:
            total += each.counted.log_likelihood(belief, each.log_brightness(belief), each.variance)
        return self.weight * total

    @cached_property
    def merge_key(self) -> Hashable:
        return type(self).__name__, self.predictions[-1].counted.span

    def merged(self, other: Observation) -> Observation:
        """The two are parts of one reading."""
        return replace(self, weight=self.weight + other.weight)
