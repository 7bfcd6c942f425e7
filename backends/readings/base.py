"""What every kind of reading provides.

A `Reading` is what the device returned for one job. Its `ReadoutModel` is the likelihood of that
reading as a function of the chances of the circuit's outcomes. Arrays of chances are always
(outcomes, points), with a column for each point of a belief.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError

#: No outcome counts as less likely than this, so an impossible one leaves the weights finite.
LIKELIHOOD_FLOOR = 1e-13
#: Added to each probability where residuals are weighed, so that one rare outcome raises no alarm.
CUSHION = 0.015
#: With more outcomes than this, they share the cushions of this many.
_CUSHIONED_OUTCOMES = 4
#: No contrast or information counts as less, so that nothing is divided by zero.
FAINTEST = 1e-9


class Asked(Protocol):
    """What a reading has to fit: a job."""

    @property
    def id(self) -> int: ...
    @property
    def shots(self) -> int: ...
    @property
    def bits(self) -> int: ...
    @property
    def outcomes(self) -> int: ...


class Detector(NamedTuple):
    """What the calibration says of the first measured qubit: its mean photons given 0 and 1."""

    qubit: int
    photons: tuple[float, float] | None


class ReadoutModel(ABC):
    """The likelihood of one reading. It holds `shots` shots, which need not be a whole number."""

    shots: float

    @property
    def relevant_outcomes(self) -> list[int] | None:
        """The outcomes on whose chances the likelihood depends, or None for all of them."""
        return None

    @property
    def single_outcome(self) -> int | None:
        """The outcome, if the reading is that of one sharply read shot."""
        return None

    @property
    def sharp_shots(self) -> float:
        """How many of the shots have an outcome that is known for certain."""
        return 0

    @property
    def levels(self) -> tuple[float, float]:
        """What a shot reads on average given 0 and given 1, in the reading's own unit."""
        return 0.0, 1.0

    @property
    def rate(self) -> float | None:
        """The ones or the photons a shot, if it counts such events."""
        return None

    def rate_variance(self, rate: float) -> float:
        """The variance of the measured `rate` from shot noise, if the true rate is this one."""
        return rate * (1 - rate) / self.shots

    def given_photons(self, given_0: Array, given_1: Array) -> "ReadoutModel":
        """The same reading, for a detector whose mean counts a shot differ from point to point."""
        return self

    @abstractmethod
    def log_likelihood(self, chances: Array) -> Array:
        """At each point, up to a constant, from the chances of the `relevant_outcomes`."""

    @abstractmethod
    def residual(self, predicted: Array) -> tuple[Array, Array]:
        """How far the outcomes' frequencies are from these (outcomes,) chances, as far as the
        reading tells; and the covariance that shot noise gives to that."""

    @property
    @abstractmethod
    def merge_key(self) -> Hashable:
        """Equal for those readings of one experiment that can be `merged`."""

    def merged(self, weight: float, other: Self, other_weight: float) -> tuple[Self, float]:
        """One reading and weight whose weighted log likelihood is the sum of both. By default the
        two are the same reading, which came in two parts."""
        return self, weight + other_weight


def shot_noise(predicted: Array, shots: float) -> Array:
    """The multinomial covariance of the outcomes' frequencies, with a cushion that keeps it
    invertible and that shrinks as the shots grow in number."""
    outcomes = len(predicted)
    cushion = CUSHION * min(1, _CUSHIONED_OUTCOMES / outcomes) / math.sqrt(shots)
    covariance: Array = predicted[:, None] * (predicted / -shots)
    covariance.flat[:: outcomes + 1] += (predicted + cushion) / shots
    return covariance


class Reading(ABC):
    """One job's result. It is false only if every shot was lost."""

    #: Its key in a `result` message.
    key: ClassVar[str]
    #: Whether it tells how many shots it holds. If not, it holds all that were asked for.
    tells_its_shots: ClassVar[bool] = True
    #: Whether it states its own uncertainty, in the place of the declared readout errors.
    holds_readout_errors: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def from_value(cls, value: Any) -> Self:
        """From the value of its key in a message."""

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """From a message or a journal's entry that has its key."""
        return cls.from_value(data[cls.key])

    @abstractmethod
    def to_data(self) -> dict[str, Any]:
        """As a journal stores it, in the types of JSON."""

    def to_message(self, bits: int) -> dict[str, Any]:
        """Its keys in the `result` message of a job that reads this many bits."""
        return self.to_data()

    def to_record(self, bits: int) -> dict[str, Any]:
        """Its fields in the public `Record` of a job that reads this many bits."""
        return {"counts": {}}

    @abstractmethod
    def checked(self, job: Asked) -> "Reading":
        """A copy that is known to fit the job, or an InputError."""

    @abstractmethod
    def shots(self, asked: int) -> int:
        """How many of the shots that were asked for it holds."""

    def check_detector(self, detector: Detector) -> None:  # noqa: B027  (most need nothing)
        """Raise an InputError if the calibration lacks what its likelihood takes."""

    @abstractmethod
    def model(self, shots: int, outcomes: int, detector: Detector) -> ReadoutModel:
        """Its likelihood, for a circuit with this many outcomes."""

    @classmethod
    @abstractmethod
    def signal(
        cls, readings: Sequence[Self], shots: int, levels: Array, detector: Detector
    ) -> tuple[Array, Array]:
        """For a device's check: each bit's share of ones in all these readings of one circuit,
        and the largest variance that one shot may have. `levels` are the (2, bits) shares that
        |0> and |1> give."""

    def calibration_events(self, bit: int, prepared: int) -> int:
        """What a calibration counts when this bit was prepared in 0 or in 1."""
        raise InputError(f"{self.key} readings need no calibration; remove run.calibration_shots")

    @classmethod
    def calibration_figures(cls, rates: tuple[float, float]) -> dict[str, Any]:
        """The keys of a `QubitNoise`, from the events a shot given 0 and given 1."""
        return {"readout": rates}

    def described(self, mean: float, shots: int) -> tuple[str, float | None]:
        """For a warning: what this one-qubit reading's mean is called, and its error bar if the
        reading alone tells that."""
        # Laplace's rule leaves an error bar to a row of all zeros or all ones.
        chance = (mean * shots + 1) / (shots + 2)
        return "its probability of 1", float(np.sqrt(chance * (1 - chance) / shots))
