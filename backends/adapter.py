"""What the controller asks of a device, and what an adapter must provide."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, Union, runtime_checkable

import numpy as np

from metroloop.backends.readings import Counts, Reading, bits
from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.ensembles.collective import CollectiveCircuit, circuit_from_data
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

if TYPE_CHECKING:
    from qiskit.primitives import BitArray

    from metroloop.compiler.circuits.hardware import Capabilities

#: Counts by outcome, the outcome of each shot, or of the one shot; or a reading that is not bits.
#: `Job.count` lists the forms of an outcome.
Outcomes: TypeAlias = Union[
    Mapping[str, float],
    Mapping[int, float],
    Iterable[str | int | Iterable[int]],
    str,
    int,
    Array,
    "BitArray",
    Reading,
]
#: A tester's dimension is exponential in its copies, so more are refused before it is computed.
_MOST_COPIES = 8


class LostShot(Exception):
    """Raised by an adapter when a job gave no usable shot. The job is issued again."""


@dataclass(frozen=True, eq=False)
class Job:
    """Run `circuit` `shots` times; each `sense` gate is one use of the channel for `time`.

    `id` is unique within the run `run`. A readout calibration has no slot, and `round` 0.
    A device that accepts testers gets a `tester` and no circuit. `knobs` has the value that each of
    the channel's other settings must have.

    On a chip, `target` has the job's qubits. Jobs of one batch with the same `layer` have disjoint
    targets and equal shots, and may be played at once. `estimate` and `uncertainty` are those of
    the job's target when the job was chosen, so that a device can correct itself.
    """

    run: str
    id: int
    round: int
    shots: int
    time: float | None
    circuit: Circuit | None = field(repr=False)
    tester: Tester | None = field(default=None, repr=False)
    knobs: Mapping[str, float] = field(default_factory=dict)
    target: tuple[int, ...] = ()
    layer: int | None = None
    estimate: list[float] | None = None
    uncertainty: list[float] | None = None
    #: For a simulated device: the duration spent once this round is over, in `run.drift_time`s.
    steps_gone: float | None = field(default=None, repr=False)

    @property
    def outcomes(self) -> int:
        """How many different outcomes a shot can have."""
        if self.circuit is not None:
            return self.circuit.outcomes
        assert self.tester is not None
        return self.tester.outcomes

    @property
    def bits(self) -> int:
        """The length of an outcome's bit string."""
        return max(1, qubits_for(self.outcomes))

    def count(self, outcomes: Outcomes) -> Counts:
        """Counts by outcome number, or an InputError. Missing shots count as lost.

        An outcome is a bit string as Qiskit prints it, with bit 0 on the right and any spaces; its
        number, also as "0x2"; or a row of bits. In an array of shots by bits, column b is bit b,
        which is qubit `circuit.measured[b]`. A flat list has one outcome for each shot.

        Qiskit's `BitArray` is taken as it is, or as `to_bool_array(order="little")`. By default
        that method gives the columns in the opposite order, which cannot be told from the array.

        The outcome of a collective circuit is the number of ones, also as text such as "17".
        """
        if isinstance(self.circuit, CollectiveCircuit):
            outcomes = bits.with_decimals(bits.tally(outcomes, self.bits), self.bits)
        return Counts.of(outcomes, self)

    def read(self, outcomes: Outcomes) -> Reading:
        """Any kind of result, checked against this job. With no shot left it is an empty dict."""
        return outcomes.checked(self) if isinstance(outcomes, Reading) else self.count(outcomes)

    def to_data(self, short: bool = False) -> dict[str, Any]:
        """The job as a wire message. The `short` form writes a repeated block of gates once."""
        data = {"type": "job", "run": self.run, "id": self.id, "round": self.round}
        data |= {"shots": self.shots, "time": self.time}
        if self.knobs:
            data["knobs"] = dict(self.knobs)
        if self.target:
            data |= {"target": list(self.target), "layer": self.layer}
        if self.steps_gone is not None:
            data["steps_gone"] = self.steps_gone
        if self.estimate is not None:
            data |= {"estimate": self.estimate, "uncertainty": self.uncertainty}
        if self.circuit is not None:
            return data | {"circuit": self.circuit.to_data(short=short)}
        assert self.tester is not None
        amplitudes = self.tester.amplitudes
        labels = self.tester.labels.tolist()
        parts = {"real": amplitudes.real.tolist(), "imag": amplitudes.imag.tolist()}
        return data | {"tester": vars(self.tester.slots) | parts | {"labels": labels}}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`. Anything but a well-formed job is an InputError."""
        try:
            numbers = [data[key] for key in ("id", "round", "shots")]
            time = None if data["time"] is None else float(data["time"])
            if not all(_is_whole(number) and number >= 0 for number in numbers):
                raise ValueError("id, round and shots must be whole numbers")
            head = str(data["run"]), numbers[0], numbers[1], numbers[2], time
            optional = _optional_fields(data)
            if "circuit" in data:
                return cls(*head, circuit_from_data(data["circuit"]), **optional)
            table = data["tester"]
            slots = Slots(*(table[key] for key in ("kind", "copies", "input_dim", "output_dim")))
            amplitudes = np.array(table["real"], float) + 1j * np.array(table["imag"], float)
            labels = np.array(table["labels"], int)
            if not 0 < slots.copies <= _MOST_COPIES or amplitudes.shape != (len(labels), slots.dim):
                raise ValueError("the tester's amplitudes have the wrong shape")
            return cls(*head, None, Tester(slots, amplitudes, labels), **optional)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"not a valid job: {error!r:.300}") from None


def _optional_fields(data: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a job that only some runs' messages have."""
    fields: dict[str, Any] = {}
    if "knobs" in data:
        fields["knobs"] = {str(name): float(value) for name, value in dict(data["knobs"]).items()}
    if "target" in data:
        fields["target"] = tuple(map(int, data["target"]))
        fields["layer"] = None if data.get("layer") is None else int(data["layer"])
    if data.get("steps_gone") is not None:
        fields["steps_gone"] = float(data["steps_gone"])
    for key in ("estimate", "uncertainty"):
        if data.get(key) is not None:
            fields[key] = [float(value) for value in data[key]]
    return fields


def _is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


@runtime_checkable
class Adapter(Protocol):
    """A device, seen from its own process. A simulator may also have an attribute `truth`,
    which on a chip is a dict by target.

    One that cannot keep to a job's `time` sets an attribute `realised_time` in every `run`, and
    likewise the dict `realised_knobs`. One with a clock of its own sets `measured_at`, in seconds.

    With a method `run_batch(jobs)` it gets the jobs of a round at once, and returns a list of their
    outcomes in the same order. An entry may be a LostShot, and those three are then lists too.
    """

    def capabilities(self) -> "Capabilities":
        """The device's qubits, gates and calibration."""

    def run(self, job: Job) -> Outcomes:
        """Run the job. Raise LostShot to have it repeated; any other error stops the run."""

    def close(self) -> None:
        """Release the hardware. It is called once, however the run ends."""


def circuit_of(job: Job) -> Circuit:
    if job.circuit is None:
        raise MetroloopError("this device runs circuits, but the job holds only a tester")
    return job.circuit
