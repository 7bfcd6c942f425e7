"""Light from one qubit, summed over all the shots of a job."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from metroloop.backends.readings.base import (
    LIKELIHOOD_FLOOR,
    Asked,
    Detector,
    Reading,
    ReadoutModel,
    shot_noise,
)
from metroloop.backends.readings.bits import EXACT, whole
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.storable import storable

#: Up to this many shots, the sum has its exact distribution, which has a term for each.
_EXACT_SHOTS = 64


def _means(detector: Detector) -> tuple[float, float]:
    if detector.photons is None or detector.photons[0] == detector.photons[1]:
        raise InputError(
            f"photons need two different means for qubit {detector.qubit}: set `photons` = "
            "[given 0, given 1] in its calibration, or in [device]; or a prior as nuisance.photons"
        )
    return detector.photons


@dataclass(frozen=True)
class Photons(Reading):
    """The count summed over all shots of a one-qubit job."""

    key: ClassVar[str] = "photons"
    tells_its_shots: ClassVar[bool] = False

    total: int

    @classmethod
    def from_value(cls, value: Any) -> Self:
        return cls(value)

    def to_data(self) -> dict[str, Any]:
        return {self.key: self.total}

    def to_record(self, bits: int) -> dict[str, Any]:
        return super().to_record(bits) | {"photons": self.total}

    def checked(self, job: Asked) -> Reading:
        if job.bits != 1:
            raise InputError(
                f"summed photons need a job that reads one qubit, and this reads {job.bits}"
            )
        total = whole(self.total)
        if total is None or total > EXACT:
            raise InputError(f"photons must be a whole number, 0 or more, got {self.total!r:.40}")
        return Photons(total)

    def shots(self, asked: int) -> int:
        return asked

    def check_detector(self, detector: Detector) -> None:
        _means(detector)

    def model(self, shots: int, outcomes: int, detector: Detector) -> "SummedPoisson":
        return SummedPoisson(self.total, shots, *_means(detector))

    @classmethod
    def signal(
        cls, readings: Sequence[Self], shots: int, levels: Array, detector: Detector
    ) -> tuple[Array, Array]:
        given_0, given_1 = _means(detector)
        mean = sum(reading.total for reading in readings) / shots
        share = (mean - given_0) / (given_1 - given_0)
        of_light = max(given_0, given_1) / (given_1 - given_0) ** 2
        of_projection = 1 / 4
        return np.array([share]), np.array([of_light + of_projection])

    def calibration_events(self, bit: int, prepared: int) -> int:
        return self.total

    @classmethod
    def calibration_figures(cls, rates: tuple[float, float]) -> dict[str, Any]:
        """Measured photons already hold any flip before the reading."""
        return {"photons": rates, "readout": (0, 0)}

    def described(self, mean: float, shots: int) -> tuple[str, float]:
        return "its count a shot", max(self.total, 1) ** 0.5 / shots


@storable
@dataclass(frozen=True)
class SummedPoisson(ReadoutModel):
    """Each shot ends in 0 or in 1, and then gives a Poisson count with that state's mean."""

    total: int
    shots: float
    given_0: float
    given_1: float

    @property
    def levels(self) -> tuple[float, float]:
        return self.given_0, self.given_1

    @property
    def rate(self) -> float:
        return self.total / self.shots

    def rate_variance(self, rate: float) -> float:
        return rate / self.shots

    def given_photons(self, given_0: Any, given_1: Any) -> "SummedPoisson":
        return replace(self, given_0=given_0, given_1=given_1)

    def log_likelihood(self, chances: Array) -> Array:
        zero, one = chances
        if self.shots <= _EXACT_SHOTS:
            return self._exact(zero, one)
        return self._double_poisson(zero, one)

    def _exact(self, zero: Array, one: Array) -> Array:
        """A sum over the number of shots that ended in 1, which is binomial."""
        from scipy.special import gammaln, logsumexp, xlogy

        ones = np.arange(self.shots + 1)[:, None]
        zeros = self.shots - ones
        means = np.maximum(zeros * self.given_0 + ones * self.given_1, LIKELIHOOD_FLOOR)
        of_light = xlogy(self.total, means) - means
        orderings = -gammaln(ones + 1) - gammaln(zeros + 1)
        terms = of_light + orderings + ones * np.log(one) + zeros * np.log(zero)
        logs: Array = logsumexp(terms, axis=0)
        return logs

    def _double_poisson(self, zero: Array, one: Array) -> Array:
        """Efron's double Poisson distribution. Its dispersion holds the extra variance of not
        knowing how many shots ended in 1."""
        from scipy.special import xlogy

        mean = self.shots * (self.given_0 * zero + self.given_1 * one)
        mean = np.maximum(mean, LIKELIHOOD_FLOOR)
        dispersion = 1 + self.shots * (self.given_1 - self.given_0) ** 2 * zero * one / mean
        half_deviance = xlogy(self.total, self.total / mean) - self.total + mean
        logs: Array = -half_deviance / dispersion - np.log(dispersion) / 2
        return logs

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        mean = predicted @ self.levels
        per_photon = np.array([-1, 1]) / (self.given_1 - self.given_0)
        of_light = np.outer(per_photon, per_photon) * mean / self.shots
        residual = per_photon * (self.total / self.shots - mean)
        return residual, shot_noise(predicted, self.shots) + of_light

    @property
    def merge_key(self) -> Hashable:
        return self
