"""Programmes as Qibolab's pulse sequences, made of a platform's native gates. Times are in ns."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from qibolab import Delay, Pulse, PulseSequence, Rectangular, VirtualZ

from metroloop.backends.chip import Qubits
from metroloop.backends.devices.pulsed.instructions import (
    ControlledZ,
    FrameTurn,
    GatePulse,
    Idle,
    Instruction,
    Programme,
    Tone,
)
from metroloop.compiler.errors import InputError

NANOSECOND = 1e-9
_ANGLES = {"x": math.pi, "sx": math.pi / 2}


class NativeGates:
    """The gates of a platform, by our numbers of its qubits."""

    def __init__(self, platform: Any) -> None:
        self._platform = platform
        self._rate = platform.sampling_rate or 1.0
        are_numbers = all(isinstance(name, int) for name in platform.qubits)
        names = {name if are_numbers else place: name for place, name in enumerate(platform.qubits)}
        single = platform.natives.single_qubit
        #: The platform's name of each qubit that can be driven and read.
        self.names = {
            number: name
            for number, name in names.items()
            if name in single and single[name].MZ and (single[name].RX or single[name].RX90)
        }
        if not self.names:
            raise InputError("device.platform: none of its qubits has the natives RX and MZ")

    @property
    def coupling(self) -> list[tuple[int, int]] | None:
        """None if the platform lists no pair."""
        numbers = {name: number for number, name in self.names.items()}
        pairs = [pair for pair in self._platform.pairs if numbers.keys() >= set(pair)]
        return sorted({(numbers[a], numbers[b]) for p in pairs for a, b in (p, p[::-1])}) or None

    def drive(self, qubit: int) -> str:
        """The channel."""
        return str(self._platform.qubits[self.names[qubit]].drive)

    def frequency(self, qubit: int) -> float:
        return float(self._platform.config(self.drive(qubit)).frequency)

    def whole_samples(self, seconds: float) -> float:
        """In ns: the nearest time that the instruments can play."""
        return float(round(seconds / NANOSECOND * self._rate) / self._rate)

    def gate(self, qubit: int, name: str) -> Any:
        """A platform that lacks RX90 or RX makes it of the other."""
        natives = self._platform.natives.single_qubit[self.names[qubit]]
        own = natives.RX if name == "x" else natives.RX90
        return own() if own else natives.R(theta=_ANGLES[name])

    def readout(self, qubit: int) -> Any:
        return self._platform.natives.single_qubit[self.names[qubit]].MZ()

    def controlled_z(self, qubits: Qubits) -> Any:
        first, second = (self.names[qubit] for qubit in qubits)
        listed = dict(self._platform.natives.two_qubit.items())
        for pair in ((first, second), (second, first)):
            if pair in listed and listed[pair].CZ:
                return listed[pair].CZ()
        raise InputError(f"device.platform: it has no native CZ on {first} and {second}")

    def tone(self, tone: Tone) -> Any:
        """A Rabi frequency becomes an amplitude by the area of the π pulse, half a turn."""
        amplitude = tone.amplitude
        if amplitude is None:
            pulses = [p for _, p in self.gate(tone.qubit, "x") if isinstance(p, Pulse)]
            area = sum(np.sum(pulse.i(self._rate)) for pulse in pulses) / self._rate * NANOSECOND
            amplitude = float(2 * area * (tone.rabi or 0.0))
        duration = self.whole_samples(tone.seconds)
        pulse = Pulse(duration=duration, amplitude=_playable(amplitude), envelope=Rectangular())
        return PulseSequence([(self.drive(tone.qubit), pulse)] if duration else [])


def _playable(amplitude: float) -> float:
    if abs(amplitude) > 1:
        raise InputError(f"Qibolab's amplitudes end at 1, and a job needs {amplitude:.3g}")
    return amplitude


class _Timeline:
    """One job's pulses, each with its channel and the time at which it starts."""

    def __init__(self, gates: NativeGates, programme: Programme) -> None:
        self._gates = gates
        self.events: list[tuple[str, float, Any]] = []
        self._free = dict.fromkeys(programme.qubits, 0.0)
        for instruction in programme.instructions:
            self._add(instruction)
        self.duration = max(self._free.values())

    def _add(self, instruction: Instruction) -> None:
        gates = self._gates
        match instruction:
            case FrameTurn(qubit, angle):
                self._play((qubit,), [(gates.drive(qubit), VirtualZ(phase=angle))])
            case GatePulse(qubit, gate, None):
                self._play((qubit,), gates.gate(qubit, gate))
            case GatePulse(qubit, gate, amplitude) if amplitude is not None:
                update = {"amplitude": _playable(amplitude)}
                scanned = [
                    (channel, each.model_copy(update=update) if isinstance(each, Pulse) else each)
                    for channel, each in gates.gate(qubit, gate)
                ]
                self._play((qubit,), scanned)
            case Tone():
                self._play((instruction.qubit,), gates.tone(instruction))
            case Idle(qubits, seconds):
                end = max(self._free[qubit] for qubit in qubits) + gates.whole_samples(seconds)
                self._free |= dict.fromkeys(qubits, end)
            case ControlledZ(qubits):
                self._play(qubits, gates.controlled_z(qubits))

    def _play(self, qubits: Qubits, sequence: Iterable[tuple[str, Any]]) -> None:
        start = max(self._free[qubit] for qubit in qubits)
        events = _timed(sequence, start)
        self.events += events
        end = max([start, *(time + pulse.duration for _, time, pulse in events)])
        self._free |= dict.fromkeys(qubits, end)


def _timed(sequence: Iterable[tuple[str, Any]], start: float) -> list[tuple[str, float, Any]]:
    clocks: dict[str, float] = defaultdict(lambda: start)
    events = []
    for channel, pulse in PulseSequence(sequence).align_to_delays():
        events.append((channel, clocks[channel], pulse))
        clocks[channel] += pulse.duration
    return events


def sequence_of(gates: NativeGates, programmes: Sequence[Programme]) -> tuple[Any, dict[int, Any]]:
    """Programmes on different qubits side by side, so that all end as their readout begins.

    With the sequence comes the id of each measured qubit's acquisition.
    """
    timelines = [_Timeline(gates, programme) for programme in programmes]
    end = max(timeline.duration for timeline in timelines)
    events = [
        (channel, time + end - timeline.duration, pulse)
        for timeline in timelines
        for channel, time, pulse in timeline.events
    ]
    acquisitions = {}
    for qubit in (qubit for programme in programmes for qubit in programme.measured):
        readout = gates.readout(qubit)
        acquisitions[qubit] = readout.acquisitions[-1][1].id
        events += _timed(readout, end)
    sequence = PulseSequence()
    clocks: dict[str, float] = defaultdict(float)
    for channel, time, pulse in events:
        if time > clocks[channel]:
            sequence.append((channel, Delay(duration=time - clocks[channel])))
        sequence.append((channel, pulse))
        clocks[channel] = time + pulse.duration
    return sequence, acquisitions
