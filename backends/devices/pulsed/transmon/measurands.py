"""The property of the chip that a problem's θ stands for: how it is read, and how it is set."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

from scipy.optimize import brentq

from metroloop.backends.devices.pulsed.fillings import SlotName
from metroloop.backends.devices.pulsed.transmon import dynamics
from metroloop.backends.devices.pulsed.transmon.chip import PULSE_TIME, Patch, Transmon
from metroloop.backends.devices.pulsed.transmon.playback import fast_dephasing
from metroloop.compiler.problem.channels.base import Channel

#: Corrections of a tone's strength. Each gains the square of its ratio to the anharmonicity.
_CORRECTIONS = 4


class Measurand(ABC):
    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def fabricated(self, patch: Patch) -> float | None:
        """The chip's own θ. None if θ tells only how the lab has set its instruments."""
        return None

    @abstractmethod
    def with_value(self, patch: Patch, theta: float) -> Patch:
        """The patch, changed so that this is its θ."""


class DriveDetuning(Measurand):
    def with_value(self, patch: Patch, theta: float) -> Patch:
        return patch.with_tuneups(detuning=theta)


class LineFrequency(Measurand):
    def fabricated(self, patch: Patch) -> float:
        return patch.transmons[0].frequency

    def with_value(self, patch: Patch, theta: float) -> Patch:
        return patch.with_transmons(frequency=theta)


class RelaxationTime(Measurand):
    def _time_of(self, qubit: Transmon) -> float:
        return qubit.t1

    def fabricated(self, patch: Patch) -> float:
        return self._time_of(patch.transmons[0])

    def with_value(self, patch: Patch, theta: float) -> Patch:
        scaled = (qubit.outliving(theta / self._time_of(qubit)) for qubit in patch.transmons)
        return replace(patch, transmons=tuple(scaled))


class EchoTime(RelaxationTime):
    """The wait after which an echo's coherence is 1/e."""

    def _time_of(self, qubit: Transmon) -> float:
        # A warm qubit also loses coherence by going up from |1> to |2>.
        rate = (0.5 + qubit.warm) / qubit.t1 + 1 / qubit.t_phi
        curvature = 2 * fast_dephasing(qubit, 0.5)
        return 2 / (rate + math.sqrt(rate**2 + 4 * curvature))


class PulseStrength(Measurand):
    """1 / (2 × time × θ) is the amplitude at which each pulse of a train turns by π."""

    def _peak(self, patch: Patch) -> tuple[float, float]:
        """The Rabi frequency at the top of a π pulse, and the seconds that it lasts."""
        seconds = self._channel.times[0] or PULSE_TIME
        peak = dynamics.peak_for(patch.transmons[0], math.pi, patch.tuneups[0].drag, seconds)
        return peak, seconds

    def fabricated(self, patch: Patch) -> float | None:
        peak, seconds = self._peak(patch)
        qubit = patch.transmons[0]
        if qubit.rabi(1.0) < peak:
            return None
        return 1 / (2 * seconds * float(brentq(lambda a: qubit.rabi(a) - peak, 0, 1, rtol=1e-12)))

    def with_value(self, patch: Patch, theta: float) -> Patch:
        peak, seconds = self._peak(patch)
        qubit = patch.transmons[0]
        return patch.with_transmons(
            drive=qubit.drive * peak / qubit.rabi(1 / (2 * seconds * theta))
        )


class ToneStrength(Measurand):
    """The frequency of the oscillation under a tone of the channel's `amplitude`, over that."""

    def with_value(self, patch: Patch, theta: float) -> Patch:
        amplitude = self._channel.value_of("amplitude") or 1.0
        rabi = wanted = abs(theta * amplitude)
        for _ in range(_CORRECTIONS):
            found = dynamics.oscillation(patch.transmons[0], patch.tuneups[0].detuning, rabi)
            rabi = math.sqrt(max(rabi**2 + wanted**2 - found**2, 0))
        return patch.with_tuneups(tone_drive=math.copysign(rabi / amplitude, theta))


class OverRotation(Measurand):
    def with_value(self, patch: Patch, theta: float) -> Patch:
        angle = self._channel.value_of("angle") or 0.0
        wanted, nominal = (
            dynamics.peak_for(patch.transmons[0], turn, patch.tuneups[0].drag, PULSE_TIME)
            for turn in (angle + theta, angle)
        )
        return patch.with_tuneups(x_error=wanted / nominal - 1, sx_error=wanted / nominal - 1)


class ZZCoupling(Measurand):
    def fabricated(self, patch: Patch) -> float:
        return patch.coupler.zz

    def with_value(self, patch: Patch, theta: float) -> Patch:
        return replace(patch, coupler=replace(patch.coupler, zz=theta))


class ConditionalPhase(Measurand):
    def fabricated(self, patch: Patch) -> float:
        return patch.coupler.phase_error

    def with_value(self, patch: Patch, theta: float) -> Patch:
        return replace(patch, coupler=replace(patch.coupler, phase_error=theta))


#: By the name of the channel's one parameter, and the slot.
_MEASURANDS: dict[tuple[str, SlotName], type[Measurand]] = {
    ("detuning", "wait"): DriveDetuning,
    ("line", "tone"): LineFrequency,
    ("t1", "wait"): RelaxationTime,
    ("t2", "echo"): EchoTime,
    ("rabi_frequency", "x"): PulseStrength,
    ("rabi_frequency", "tone"): ToneStrength,
    ("over_rotation", "x"): OverRotation,
    ("over_rotation", "sx"): OverRotation,
    ("zz", "wait"): ZZCoupling,
    ("phase_error", "cz"): ConditionalPhase,
}


def measurand_of(channel: Channel, slot: SlotName) -> Measurand | None:
    """None if the chip cannot tell what θ is, as with most models of the user's own."""
    names = channel.names or ()
    kind = _MEASURANDS.get((names[0], slot)) if len(names) == 1 else None
    return kind(channel) if kind else None
