"""An averaged voltage or brightness of one qubit, on a scale that nobody has calibrated."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from metroloop.backends.readings.base import FAINTEST, Asked, Detector, Reading, ReadoutModel
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.storable import storable

#: Squares of values and of their ratios to errors must stay within the range of a double.
LARGEST_SIGNAL = 1e60
#: A share of the variance that is added to each outcome, to keep the covariance invertible.
_CUSHION = 1e-6


def _numbers(value: Any) -> Array:
    """As an array, which is empty if it holds anything but numbers in range."""
    try:
        array = np.asarray(value)
    except ValueError:
        return np.empty(0)
    is_sound = array.dtype.kind in "iufc" and bool(
        np.all(np.abs(array).astype(float) < LARGEST_SIGNAL)
    )
    return array if is_sound else np.empty(0)


@dataclass(frozen=True)
class Signal(Reading):
    """offset + scale × P(1) + Gaussian noise, averaged over all shots of a one-qubit job.

    `value` is real, or complex for I + iQ. `error` is the standard deviation of the noise, in each
    quadrature. The offset and the scale are learned, and so is the noise if no `error` is given.
    """

    key: ClassVar[str] = "signal"
    tells_its_shots: ClassVar[bool] = False

    value: float | complex
    error: float | None = None

    @classmethod
    def from_value(cls, value: Any) -> Self:
        return cls.from_data({cls.key: value})

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        value = data[cls.key]
        is_pair = isinstance(value, list | tuple) and len(value) == 2
        return cls(complex(*value) if is_pair else value, data.get("error"))

    @property
    def quadratures(self) -> tuple[float, ...]:
        value = self.value
        return (value.real, value.imag) if isinstance(value, complex) else (value,)

    def to_data(self) -> dict[str, Any]:
        value = [*self.quadratures] if isinstance(self.value, complex) else self.value
        return {self.key: value} | ({} if self.error is None else {"error": self.error})

    def to_record(self, bits: int) -> dict[str, Any]:
        return super().to_record(bits) | {"signal": self.value, "error": self.error}

    def checked(self, job: Asked) -> "Signal":
        if job.bits != 1:
            raise InputError(
                f"a signal needs a job that reads one qubit, and this reads {job.bits}"
            )
        given = _numbers(self.value)
        value: float | complex
        if given.shape == ():
            value = complex(given) if given.dtype.kind == "c" else float(given)
        elif given.shape == (2,) and given.dtype.kind != "c":
            value = complex(*given)
        else:
            raise InputError(
                "a signal must be one finite number, real or complex, or [I, Q], averaged over "
                f"the shots; got {self.value!r:.60}"
            )
        if self.error is None:
            return Signal(value)
        error = _numbers(self.error)
        if error.shape != () or error.dtype.kind == "c" or error < 1 / LARGEST_SIGNAL:
            raise InputError(
                f"a signal's error must be one number above 0, or absent; got {self.error!r:.60}"
            )
        return Signal(value, float(error))

    def shots(self, asked: int) -> int:
        return asked

    def model(self, shots: int, outcomes: int, detector: Detector) -> "Uncalibrated":
        return Uncalibrated(self.quadratures, self.error, shots)

    def described(self, mean: float, shots: int) -> tuple[str, None]:
        return "as a probability of 1, its signal", None

    @classmethod
    def signal(
        cls, readings: Sequence[Self], shots: int, levels: Array, detector: Detector
    ) -> tuple[Array, Array]:
        raise InputError("a signal has no known levels, so its scale has to be measured first")


@storable
@dataclass(frozen=True)
class Uncalibrated(ReadoutModel):
    """By itself a signal tells nothing, since an offset could explain it. The posterior weighs it
    together with the other signals of its run."""

    quadratures: tuple[float, ...]
    error: float | None
    shots: float

    @property
    def precision(self) -> float:
        """The inverse of its variance, up to a factor if that is not known."""
        return self.shots if self.error is None else self.error**-2

    def log_likelihood(self, chances: Array) -> Array:
        return np.zeros(chances.shape[1])

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        return np.zeros(len(predicted)), np.eye(len(predicted)) / FAINTEST

    @property
    def merge_key(self) -> Hashable:
        return self


@storable
@dataclass(frozen=True)
class Calibrated(ReadoutModel):
    """A reading of the probability of 1, `seen` with Gaussian noise of this `variance`."""

    #: For the axis of a plot.
    quantity: ClassVar[str] = "probability of 1, at the fitted levels"

    seen: float
    variance: float
    shots: float

    def log_likelihood(self, chances: Array) -> Array:
        logs: Array = (chances[1] - self.seen) ** 2 / (-2 * self.variance)
        return logs

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        towards_1 = np.array([-1.0, 1.0])
        covariance = self.variance * (np.outer(towards_1, towards_1) + _CUSHION * np.eye(2))
        return towards_1 * (self.seen - predicted[1]), covariance

    @property
    def merge_key(self) -> Hashable:
        return self
