"""What is played in the place of each `sense`, and so how a job becomes a programme of pulses."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Literal

from metroloop.backends.adapter import Job, circuit_of
from metroloop.backends.chip import Qubits
from metroloop.backends.devices.pulsed.instructions import (
    ControlledZ,
    FrameTurn,
    GatePulse,
    Idle,
    Instruction,
    Passage,
    Programme,
    Tone,
)
from metroloop.compiler.circuits.circuit import SENSE, Gate
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.problem.model import Model

#: The values of the key `device.slot`.
SlotName = Literal["wait", "echo", "tone", "x", "sx", "cz"]
#: In radians: a gate's angle may have been written with a few digits only.
_SAME_ANGLE = 1e-3


class Filling(ABC):
    """One kind of slot, for one problem."""

    #: The knobs that it can turn.
    knobs: ClassVar[tuple[str, ...]] = ()
    #: The numbers of qubits that it can act on.
    widths: ClassVar[tuple[int, ...]] = (1,)
    #: Whether it lasts for the job's `time`.
    is_timed: ClassVar[bool] = True

    def __init__(self, name: SlotName, channel: Channel) -> None:
        self.name = name
        self._channel = channel

    @abstractmethod
    def _use(self, job: Job, qubits: Qubits) -> list[Instruction]:
        """One use of the channel."""

    def _setting(self, job: Job, key: str) -> float | None:
        """A knob's value, or else what the channel says that the device is set to."""
        if key in job.knobs:
            return job.knobs[key]
        return self._channel.value_of(key) if key in self._channel.settable() else None

    def _shift(self, job: Job) -> float:
        return 0.0

    def programme(self, job: Job) -> Programme:
        circuit = circuit_of(job)
        passages = tuple(
            Passage(tuple(each for gate in block for each in self._played(gate, job)), times)
            for block, times in circuit.stretches
        )
        return Programme(circuit.qubits, passages, circuit.measured, self._shift(job))

    def _played(self, gate: Gate, job: Job) -> list[Instruction]:
        name, qubits, parameters = gate
        if name == SENSE:
            return self._use(job, qubits)
        if name == "rz":
            return [FrameTurn(qubits[0], parameters[0])]
        if name in ("x", "sx"):
            return [GatePulse(qubits[0], name)]
        if name == "cz":
            return [ControlledZ(qubits)]
        raise InputError(f"this device plays rz, sx, x and cz, but the job holds '{name}'")


class WaitFilling(Filling):
    knobs = ("shift", "phase")
    widths = (1, 2)

    def _use(self, job: Job, qubits: Qubits) -> list[Instruction]:
        turns = [FrameTurn(qubit, job.knobs["phase"]) for qubit in qubits if "phase" in job.knobs]
        return [Idle(qubits, job.time or 0.0), *turns]

    def _shift(self, job: Job) -> float:
        return self._setting(job, "shift") or 0.0


class EchoFilling(Filling):
    widths = (1, 2)

    def _use(self, job: Job, qubits: Qubits) -> list[Instruction]:
        half: list[Instruction] = [Idle(qubits, (job.time or 0.0) / 2)]
        half += [GatePulse(qubit, "x") for qubit in qubits]
        return 2 * half


class ToneFilling(Filling):
    knobs = ("amplitude", "rabi", "frequency", "detuning")

    def _use(self, job: Job, qubits: Qubits) -> list[Instruction]:
        amplitude = self._setting(job, "amplitude")
        rabi = self._setting(job, "rabi") if amplitude is None else None
        if amplitude is None and rabi is None:
            raise InputError("device.slot: a tone needs an `amplitude` or a `rabi` in the channel")
        return [Tone(qubits[0], job.time or 0.0, amplitude, rabi, self._setting(job, "frequency"))]

    def _shift(self, job: Job) -> float:
        return job.knobs.get("detuning", 0.0)


class GateFilling(Filling):
    knobs = ("amplitude",)
    is_timed = False

    def _use(self, job: Job, qubits: Qubits) -> list[Instruction]:
        return [GatePulse(qubits[0], self.name, self._setting(job, "amplitude"), job.time)]


class CZFilling(Filling):
    widths = (2,)
    is_timed = False

    def _use(self, job: Job, qubits: Qubits) -> list[Instruction]:
        return [ControlledZ(qubits)]


_FILLINGS: dict[SlotName, type[Filling]] = {
    "wait": WaitFilling,
    "echo": EchoFilling,
    "tone": ToneFilling,
    "x": GateFilling,
    "sx": GateFilling,
    "cz": CZFilling,
}
#: By the kind of channel, where that alone settles it.
_USUAL_SLOTS: dict[str, SlotName] = {
    "ramsey": "wait",
    "t1": "wait",
    "echo": "echo",
    "spectroscopy": "tone",
}
#: By the kind of channel: the gates that it may stand for, each with its angle.
_GATES: dict[str, dict[SlotName, float]] = {
    "rotation": {"x": math.pi, "sx": math.pi / 2},
    "cphase": {"cz": math.pi},
}


def usual_slot(model: Model) -> SlotName | None:
    """The slot that the channel describes, or None if that cannot be told from it."""
    channel = model.channel
    keys = channel.keyed()
    kind = getattr(channel, "kind", "")
    if kind == "rabi":
        return "x" if len(channel.times) == 1 and "amplitude" in model.knobs.keyed() else "tone"
    if kind == "lindblad":
        is_undriven = all(
            set(string.strip().upper()) <= {"I", "Z"} for string in keys["hamiltonian"]
        )
        return "wait" if is_undriven else None
    if kind in _GATES and keys["angle"] is not None and not keys.get("azimuth"):
        for name, angle in _GATES[kind].items():
            if abs(keys["angle"] - angle) < _SAME_ANGLE:
                return name
    return _USUAL_SLOTS.get(kind)


def filling_for(model: Model, slot: SlotName | None, playable: tuple[SlotName, ...]) -> Filling:
    """The filling of this `slot`, or of the channel's usual one. Raises an InputError if a device
    that has only the `playable` ones cannot play it as the problem asks."""
    name = slot or usual_slot(model)
    if name is None:
        raise InputError(
            "device.slot: this device plays real pulses, and cannot tell which this channel "
            f"stands for; set it to one of {', '.join(playable)}"
        )
    if name not in playable:
        raise InputError(
            f"device.slot: this problem needs '{name}', and this device has {', '.join(playable)}"
        )
    kind = _FILLINGS[name]
    if model.dimensions not in [(2**width, 2**width) for width in kind.widths]:
        counts = " or ".join(map(str, kind.widths))
        raise InputError(
            f"device.slot: '{name}' acts on {counts} qubit(s), and this channel does not"
        )
    if kind.is_timed and model.channel.times == (None,):
        raise InputError(f"device.slot: '{name}' needs a channel with a time, in seconds")
    if strays := [knob for knob in model.knobs.keyed() if knob not in kind.knobs]:
        raise InputError(
            f"knobs.{strays[0]}: the slot '{name}' cannot turn this knob; it has "
            f"{', '.join(kind.knobs) or 'none'}"
        )
    return kind(name, model.channel)
