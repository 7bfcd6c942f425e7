"""The faults that every real bench has a little of. They are unknowns with Gaussian priors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from metroloop.compiler.problem.bench.errors import BenchErrors, Bend
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.controller.inference.bench.setup import Setup
from metroloop.controller.inference.faults import MISREADING

#: The mean of an error that cannot be negative, in its standard deviations. It is above zero, so
#: that no outcome is impossible before the error has been measured.
_MEAN_IF_POSITIVE = 0.5


class Size(NamedTuple):
    """The prior of one number: a Gaussian, cut off at `lowest` and `highest`."""

    mean: float
    deviation: float
    lowest: float = -math.inf
    highest: float = math.inf

    @classmethod
    def of_a_flip(cls, deviation: float) -> "Size":
        """For the chance that a bit is the other one, which is no more than even."""
        return cls(min(_MEAN_IF_POSITIVE * deviation, 0.25), deviation, 0.0, 0.5)


class Imperfection(ABC):
    """One key of [imperfections] on one setup. It has no `sizes` where it cannot occur."""

    key: ClassVar[str]
    #: The standard deviation on a qubit in the middle of its bring-up.
    usual: ClassVar[float]
    #: What would remove it from the error bar, besides stating a smaller size.
    remedy: ClassVar[str]
    #: Whether it turns the state, as against taking contrast.
    turns: ClassVar[bool] = True

    def __init__(self, setup: Setup) -> None:
        self._stated: float | None = getattr(setup.problem.imperfections, self.key)
        self.sizes = [] if self._stated == 0 else self._sizes(setup)

    @property
    def _deviation(self) -> float:
        return self.usual if self._stated is None else self._stated

    @abstractmethod
    def _sizes(self, setup: Setup) -> list[Size]:
        """The prior of each of its numbers."""

    @abstractmethod
    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        """The errors with these values, one for each of the `sizes`."""


def _on_pulses(errors: BenchErrors, field: str, values: Sequence[float]) -> BenchErrors:
    pairs = zip(errors.pulses, values, strict=True)
    return errors._replace(pulses=tuple(own._replace(**{field: value}) for own, value in pairs))


class Preparation(Imperfection):
    key = "preparation"
    usual = 0.02
    remedy = "reset or cool the qubit"
    turns = False

    def _sizes(self, setup: Setup) -> list[Size]:
        return [Size.of_a_flip(self._deviation)] * len(setup.pulsed_qubits)

    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        return _on_pulses(errors, "excited", values)


class ReadoutErrors(Imperfection):
    key = "readout"
    usual = MISREADING.usual
    remedy = "measure the readout with run.calibration_shots"
    turns = False
    #: What is left of them once they are declared: a calibration ages, and has shot noise.
    _IF_DECLARED = 0.015

    def _sizes(self, setup: Setup) -> list[Size]:
        if READOUT in setup.problem.model.columns:
            return []
        sizes = []
        for qubit in setup.qubits:
            if (declared := setup.declared_readout(qubit)) is None:
                sizes += [Size.of_a_flip(self._deviation)] * 2
            else:
                sizes += [Size(0.0, self._stated or self._IF_DECLARED, -each) for each in declared]
        return sizes

    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        return errors._replace(readout=tuple(zip(values[::2], values[1::2], strict=True)))


class PulseAngle(Imperfection):
    """Of each qubit's pulses, and then the `offsets` that it leaves after a free precession."""

    key = "pulse_angle"
    usual = 0.04
    remedy = "calibrate the pulses' amplitude"
    #: T1 is not known, so a fast and a slow relaxation stand for it: in shares of the longest wait.
    _LIFETIMES = (0.05, 0.5)
    #: A π/2 pulse that turns too far by δ reads π δ / 4 of the ground state. The two share that.
    _OFFSET = math.pi / 4 / math.sqrt(2)

    def _sizes(self, setup: Setup) -> list[Size]:
        longest = max(time or 0.0 for time in setup.problem.channel.times)
        is_seen = setup.pulsed_qubits and setup.is_free_precession
        self._lifetimes = [share * longest for share in self._LIFETIMES if is_seen]
        offsets = [Size(0.0, self._OFFSET * self._deviation)] * len(self._lifetimes)
        return [Size(0.0, self._deviation)] * len(setup.pulsed_qubits) + offsets

    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        count = len(errors.pulses)
        offsets = tuple(zip(self._lifetimes, values[count:], strict=True))
        return _on_pulses(errors, "angle", values[:count])._replace(offsets=offsets)


class PulsePhase(Imperfection):
    key = "pulse_phase"
    usual = 0.1
    remedy = "calibrate the pulses' DRAG, or offer a shorter wait"

    def _sizes(self, setup: Setup) -> list[Size]:
        return [Size(0.0, self._deviation)] * len(setup.pulsed_qubits)

    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        return _on_pulses(errors, "phase", values)


class PulseLoss(Imperfection):
    """Of each qubit's pulses, and last of a slot that is a pulse itself. Its mean is zero, since a
    long train of good pulses would otherwise be expected to lose all contrast."""

    key = "pulse_loss"
    usual = 0.015
    remedy = "declare the gates' errors in the device's calibration"
    turns = False

    def _sizes(self, setup: Setup) -> list[Size]:
        count = len(setup.pulsed_qubits) + (setup.driven_axis is not None)
        return [Size(0.0, self._deviation, 0.0, 1.0)] * count

    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        count = len(errors.pulses)
        errors = _on_pulses(errors, "loss", values[:count])
        return errors._replace(slot=errors.slot._replace(loss=sum(values[count:])))


class PulseTime(Imperfection):
    key = "pulse_time"
    #: In seconds, for a device that reports no length: a transmon's or a spin's pulse.
    usual = 50e-9
    remedy = "offer shorter and longer waits"
    #: Slower qubits have slower pulses. Those are taken to last as long as the shortest wait, but
    #: no longer than this share of the longest.
    _SLOW_SHARE = 1 / 500
    #: Faster qubits have pulses that last no longer than this share of the longest wait.
    _FAST_SHARE = 1 / 10

    def _sizes(self, setup: Setup) -> list[Size]:
        times = [time for time in setup.problem.channel.times if time]
        is_driven = setup.driven_axis is not None
        # A pulse of one length is calibrated as it is: an error of that length is part of θ.
        if not times or (is_driven and len(times) == 1):
            return []
        if length := setup.pulse_length:
            # A wait runs from the middle of one pulse to that of the next, more or less.
            return [Size(0.0 if is_driven else length / 2, self._stated or length)]
        if_slow = min(min(times), self._SLOW_SHARE * max(times)) if len(times) > 1 else 0.0
        if_fast = min(self.usual, self._FAST_SHARE * max(times))
        return [Size(0.0, self._stated or max(if_slow, if_fast))]

    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        return errors._replace(slot=errors.slot._replace(time=values[0]))


class SlotAxis(Imperfection):
    """Two angles, about the directions at right angles to the axis."""

    key = "slot_axis"
    usual = 0.1
    remedy = "calibrate the drive's frequency and DRAG"

    def _sizes(self, setup: Setup) -> list[Size]:
        if (axis := setup.driven_axis) is None:
            return []
        level = np.cross([0.0, 0.0, 1.0], axis)
        level /= np.linalg.norm(level)
        self._directions = np.array([level, np.cross(axis, level)])
        return [Size(0.0, self._deviation)] * 2

    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        tilt = tuple(np.dot(values, self._directions).tolist())
        return errors._replace(slot=errors.slot._replace(tilt=tilt))


class Nonlinearity(Imperfection):
    """The coefficients of a `Bend` for each knob that sets a level."""

    key = "nonlinearity"
    usual = 0.02
    remedy = "allow strategy.repeats, so that small amplitudes add up"
    #: Each coefficient is this much smaller than the one before. With three, nothing is taken to be
    #: known of the response at six times a pivot, where a transmon is far from two levels.
    _FALLING = (1, 1 / 40, 1 / 40**2)

    def _sizes(self, setup: Setup) -> list[Size]:
        self._reaches = setup.analogue_knobs
        return [Size(0.0, self._deviation * each) for each in self._FALLING] * len(self._reaches)

    def added_to(self, errors: BenchErrors, values: Sequence[float]) -> BenchErrors:
        count = len(self._FALLING)
        bends = tuple(
            Bend(knob, reach, tuple(values[number * count : (number + 1) * count]))
            for number, (knob, reach) in enumerate(self._reaches.items())
        )
        return errors._replace(slot=errors.slot._replace(bends=bends))


KINDS: tuple[type[Imperfection], ...] = (
    Preparation,
    ReadoutErrors,
    PulseAngle,
    PulsePhase,
    PulseLoss,
    PulseTime,
    SlotAxis,
    Nonlinearity,
)
