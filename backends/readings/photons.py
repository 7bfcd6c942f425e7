"""Light from one qubit, summed over all the shots of a job."""

from collections.abc import Hashable, Mapping, Sequence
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
#: Beside a reference, the stated level counts as this many photons: it is good to about 50%.
_STATED_PHOTONS = 4.0


def _means(detector: Detector) -> tuple[float, float]:
    if detector.photons is None or detector.photons[0] == detector.photons[1]:
        raise InputError(
            f"photons need two different means for qubit {detector.qubit}: set `photons` = "
            "[given 0, given 1] in its calibration, or in [device]; or a prior as nuisance.photons"
        )
    return detector.photons


def _count(value: object, what: str) -> int:
    count = whole(value)
    if count is None or count > EXACT:
        raise InputError(f"{what} must be a whole number, 0 or more, got {value!r:.40}")
    return count


@dataclass(frozen=True)
class Photons(Reading):
    """The count summed over all shots of a one-qubit job.

    `reference` is the count of as many shots of |0>, taken beside them in the same light.
    """

    key: ClassVar[str] = "photons"
    tells_its_shots: ClassVar[bool] = False

    total: int
    reference: int | None = None

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        return cls(data[cls.key], data.get("reference"))

    @classmethod
    def from_value(cls, value: Any) -> Self:
        return cls(value)

    def to_data(self) -> dict[str, Any]:
        beside = {} if self.reference is None else {"reference": self.reference}
        return {self.key: self.total} | beside

    def to_record(self, bits: int) -> dict[str, Any]:
        return super().to_record(bits) | self.to_data()

    def checked(self, job: Asked) -> Reading:
        if job.bits != 1:
            raise InputError(
                f"summed photons need a job that reads one qubit, and this reads {job.bits}"
            )
        reference = None if self.reference is None else _count(self.reference, "a reference")
        return Photons(_count(self.total, "photons"), reference)

    def shots(self, asked: int) -> int:
        return asked

    def check_detector(self, detector: Detector) -> None:
        _means(detector)

    def model(self, shots: int, outcomes: int, detector: Detector) -> "SummedPoisson":
        return SummedPoisson(self.total, shots, *_means(detector), self.reference)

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
    """Each shot ends in 0 or in 1, and then gives a Poisson count with that state's mean.

    Both means are multiplied by the `brightness`, whose relative variance is `unsteadiness`. Until
    that is set, it is 1, or what the `reference` alone says.
    """

    total: int
    shots: float
    given_0: float
    given_1: float
    reference: int | None = None
    brightness: float | None = None
    unsteadiness: float = 0.0

    def in_light(self, brightness: Any, unsteadiness: float) -> "SummedPoisson":
        return replace(self, brightness=brightness, unsteadiness=unsteadiness)

    @property
    def light(self) -> tuple[Any, float]:
        """The brightness and its relative variance."""
        if self.brightness is not None:
            return self.brightness, self.unsteadiness
        if self.reference is None:
            return 1.0, 0.0
        counted = self.reference + _STATED_PHOTONS
        return counted / (self.shots * self.given_0 + _STATED_PHOTONS), 1 / counted

    @property
    def levels(self) -> tuple[float, float]:
        return self.given_0, self.given_1

    @property
    def rate(self) -> float:
        """At the stated brightness."""
        return float(self.total / (self.shots * self.light[0]))

    def rate_variance(self, rate: float) -> float:
        brightness, unsteadiness = self.light
        return float(rate / (self.shots * brightness) + unsteadiness * rate**2)

    def given_photons(self, given_0: Any, given_1: Any) -> "SummedPoisson":
        return replace(self, given_0=given_0, given_1=given_1)

    def log_likelihood(self, chances: Array) -> Array:
        zero, one = chances
        if self.shots <= _EXACT_SHOTS:
            return self._exact(zero, one)
        return self._double_poisson(chances)

    def _exact(self, zero: Array, one: Array) -> Array:
        """A sum over the number of shots that ended in 1, which is binomial. So few shots are
        too noisy for a doubt about the brightness to matter."""
        from scipy.special import gammaln, logsumexp, xlogy

        ones = np.arange(self.shots + 1)[:, None]
        zeros = self.shots - ones
        means = self.light[0] * (zeros * self.given_0 + ones * self.given_1)
        means = np.maximum(means, LIKELIHOOD_FLOOR)
        of_light = xlogy(self.total, means) - means
        orderings = -gammaln(ones + 1) - gammaln(zeros + 1)
        terms = of_light + orderings + ones * np.log(one) + zeros * np.log(zero)
        logs: Array = logsumexp(terms, axis=0)
        return logs

    def mean_and_dispersion(self, chances: Array) -> tuple[Array, Array]:
        """The count's mean, and its variance over that. The variance is above Poisson's, since
        neither the number of shots that ended in 1 nor the brightness is known."""
        zero, one = chances
        brightness, unsteadiness = self.light
        mean = self.shots * brightness * (self.given_0 * zero + self.given_1 * one)
        mean = np.maximum(mean, LIKELIHOOD_FLOOR)
        of_projection = self.shots * (brightness * (self.given_1 - self.given_0)) ** 2 * zero * one
        return mean, 1 + of_projection / mean + unsteadiness * mean

    def _double_poisson(self, chances: Array) -> Array:
        """Efron's double Poisson distribution."""
        from scipy.special import xlogy

        mean, dispersion = self.mean_and_dispersion(chances)
        half_deviance = xlogy(self.total, self.total / mean) - self.total + mean
        logs: Array = -half_deviance / dispersion - np.log(dispersion) / 2
        return logs

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        mean = predicted @ self.levels
        per_photon = np.array([-1, 1]) / (self.given_1 - self.given_0)
        of_light = np.outer(per_photon, per_photon) * self.rate_variance(float(mean))
        residual = per_photon * (self.rate - mean)
        return residual, shot_noise(predicted, self.shots) + of_light

    @property
    def merge_key(self) -> Hashable:
        return self
