"""What a device with real pulses is told to play. Times are in seconds, and frequencies in Hz."""

from typing import NamedTuple

from metroloop.backends.chip import Qubits


class FrameTurn(NamedTuple):
    """exp(-i angle Z / 2), by a change in the phase of all later pulses."""

    qubit: int
    angle: float


class GatePulse(NamedTuple):
    """The calibrated pulse `x` or `sx`. A job that scans its `amplitude` also says for how many
    `seconds` it takes the pulse to last."""

    qubit: int
    gate: str
    amplitude: float | None = None
    seconds: float | None = None


class Tone(NamedTuple):
    """A constant drive, with either an `amplitude` or a Rabi frequency `rabi`. Without a
    `frequency` it is at that of the gates."""

    qubit: int
    seconds: float
    amplitude: float | None = None
    rabi: float | None = None
    frequency: float | None = None


class Idle(NamedTuple):
    """No drive on these qubits, from the moment that all of them are free."""

    qubits: Qubits
    seconds: float


class ControlledZ(NamedTuple):
    qubits: Qubits


Instruction = FrameTurn | GatePulse | Tone | Idle | ControlledZ


class Passage(NamedTuple):
    """Instructions that are played `times` times in a row."""

    instructions: tuple[Instruction, ...]
    times: int


class Programme(NamedTuple):
    """One job. Its drives are `shift` above their calibrated frequencies throughout."""

    qubits: Qubits
    passages: tuple[Passage, ...]
    measured: Qubits
    shift: float

    @property
    def instructions(self) -> tuple[Instruction, ...]:
        """With every repeat written out."""
        return tuple(each for block, times in self.passages for each in block * times)
