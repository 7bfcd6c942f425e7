"""What 0 and 1 read as, at each point of a belief, and so what a reading says of a probability."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metroloop.backends.readings.photons import SummedPoisson
from metroloop.backends.readings.signal import Uncalibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import PHOTONS
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.signals.series import Series

#: A sign of the scale with less than this share of the weight is ruled out.
_RULED_OUT = 0.01
#: Where the data cannot tell the sign, sampling still leaves each this share.
_AS_LIKELY = 0.1
#: Levels count as known once the scale has at most this relative error.
_KNOWN_SCALE = 0.2
#: A noise that is not stated must also have been estimated with this many degrees of freedom.
_KNOWN_NOISE = 10
#: Stands in for a scale or a variance of zero.
_TINY = 1e-100


class ScaledReading(NamedTuple):
    """A reading beside the `predicted` chance of an outcome, all in units of that chance.

    `noise` is the reading's variance and `spread` that of the prediction. `own_spread` is the part
    of that which the levels add to the chance's own.
    """

    predicted: float
    residual: float
    noise: float
    spread: float
    own_spread: float = 0.0


class Levels(ABC):
    """A reading's mean at each point is `zero` + `scale` × P(1)."""

    belief: Belief
    zero: Array
    scale: Array

    @abstractmethod
    def _read(self, observation: Observation, p: Array) -> tuple[float, float, float]:
        """For the (points,) chances p of the outcome 1: the reading, its variance, and the variance
        that the levels' own fit leaves in its prediction at any one point."""

    @cached_property
    def mean_scale(self) -> float:
        return float(self.belief.weights @ self.scale) or _TINY

    @cached_property
    def _scale_variance(self) -> float:
        return float(self.belief.weights @ (self.scale - self.mean_scale) ** 2)

    @property
    def are_known(self) -> bool:
        """Whether they are known well enough for a reading to be taken as a probability."""
        opposite = self.belief.weights @ (self.scale * self.mean_scale <= 0)
        is_sharp = self._scale_variance < (_KNOWN_SCALE * self.mean_scale) ** 2
        return bool(opposite < _RULED_OUT and is_sharp)

    def compared(self, observation: Observation) -> ScaledReading:
        weights = self.belief.weights
        scale = self.mean_scale
        (p,) = observation.predictor.chances(self.belief, [1])
        value, noise, fit_variance = self._read(observation, p)
        fitted = self.zero + self.scale * p
        mean = float(weights @ fitted)
        predicted = float(weights @ p)
        spread = (float(weights @ (fitted - mean) ** 2) + fit_variance) / scale**2
        own_spread = max(spread - float(weights @ (p - predicted) ** 2), 0.0)
        noise = max(noise / scale**2, _TINY)
        return ScaledReading(predicted, (value - mean) / scale, noise, spread, own_spread)


class PhotonLevels(Levels):
    """The mean photon counts of a shot in |0> and in |1>, where those are nuisances."""

    def __init__(self, belief: Belief) -> None:
        given_0, given_1 = belief.points[:, belief.model.columns[PHOTONS]].T
        self.belief = belief
        self.zero = given_0
        self.scale = given_1 - given_0

    def _read(self, observation: Observation, p: Array) -> tuple[float, float, float]:
        readout = observation.readout
        assert isinstance(readout, SummedPoisson)
        variance_a_shot = self.zero + self.scale * p + self.scale**2 * p * (1 - p)
        variance = float(self.belief.weights @ variance_a_shot) / readout.shots
        brightness, unsteadiness = readout.light
        return readout.rate, variance / brightness + unsteadiness * readout.rate**2, 0.0


class SignalLevels(Levels):
    """The levels that fit a series of signals best at each point. I and Q are projected on the
    `axis` that tells the most."""

    def __init__(self, belief: Belief, series: Series) -> None:
        self.belief = belief
        self._series = series
        self._mean_p, self._s_pp, s_py = series.regression(series.sums(belief))
        self.axis = series.metric @ s_py[:, belief.weights.argmax()]
        self.axis /= np.linalg.norm(self.axis) + _TINY
        self.scale = self.axis @ s_py / self._s_pp
        self.zero = self.axis @ series.mean_y - self.scale * self._mean_p

    @cached_property
    def unit_noise(self) -> float:
        """The variance of a row whose precision is 1."""
        series = self._series
        if series.form.has_errors:
            return 1.0
        explained = self.belief.weights @ (self.scale**2 * self._s_pp)
        left = float(self.axis @ series.s_yy @ self.axis - explained)
        return max(left, 0.0) / max(series.count - 2, 1)

    @cached_property
    def _scale_variance(self) -> float:
        weights = self.belief.weights
        between = weights @ (self.scale - self.mean_scale) ** 2
        return float(between + self.unit_noise * (weights @ (1 / self._s_pp)))

    @property
    def are_known(self) -> bool:
        series = self._series
        return (series.form.has_errors or series.freedom >= _KNOWN_NOISE) and super().are_known

    def _read(self, observation: Observation, p: Array) -> tuple[float, float, float]:
        readout = observation.readout
        series = self._series
        assert isinstance(readout, Uncalibrated)
        of_scale = self.belief.weights @ ((p - self._mean_p) ** 2 / self._s_pp)
        fit_variance = self.unit_noise * float(1 / series.total_precision + of_scale)
        value = float(self.axis @ series.value_of(readout))
        return value, self.unit_noise / readout.precision, fit_variance


def sides(levels: Levels) -> list[tuple[float, Belief]]:
    """The weight of each sign of the scale that is not ruled out, and the belief given it."""
    belief = levels.belief
    found = []
    for side in (levels.scale > 0, levels.scale <= 0):
        if (weight := float(belief.weights @ side)) >= _RULED_OUT:
            found.append((weight, belief.reweighted(belief.weights * side / weight)))
    return found


def oriented(levels: Levels) -> Belief:
    """The belief given one sign of the scale. Of two likely ones, it is that which keeps nearer
    to the middle of the prior: a phase of 0.2 rather than 0.2 − π upside down."""
    low, high = levels.belief.model.joint.bounds()
    places = (levels.belief.points - (low + high) / 2) / (high - low + _TINY)
    distances = np.sum(np.nan_to_num(places) ** 2, axis=1)
    likely = [belief for weight, belief in sides(levels) if weight >= _AS_LIKELY]
    return min(likely, key=lambda belief: float(belief.weights @ distances))
