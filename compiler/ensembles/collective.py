"""Circuits of an ensemble, in which every gate acts on all the atoms at once."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.errors import InputError
from metroloop.compiler.storable import storable

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

#: exp(−i χ Jz²) on a list of qubits. It is rzz(χ) on each pair of them, up to a global phase.
TWIST = "twist"
#: The gates around the slot. Each has one angle.
TURNS = (TWIST, "rz", "rx")


@storable
@dataclass(frozen=True)
class CollectiveCircuit(Circuit):
    """Each gate lists all the atoms, and one of them is `sense`. An outcome is a number of ones."""

    @cached_property
    def uses(self) -> int:
        return len(self.measured)

    @property
    def outcomes(self) -> int:
        return len(self.measured) + 1

    @property
    def two_qubit_gates(self) -> int:
        return sum(gate.name == TWIST for gate in self.gates) * math.comb(len(self.measured), 2)

    def spelled_out(self) -> Circuit:
        """The same in `rx`, `rz` and `sense` on each qubit, and `rzz` on each pair."""
        qubits = self.measured
        # In as many rounds of disjoint pairs as there are qubits.
        pairs = sorted(itertools.combinations(qubits, 2), key=lambda pair: sum(pair) % len(qubits))
        gates: list[Gate] = []
        for name, _, angles in self.gates:
            if name == TWIST:
                gates += (Gate("rzz", pair, angles) for pair in pairs)
            else:
                gates += (Gate(name, (qubit,), angles) for qubit in qubits)
        return Circuit(tuple(gates), qubits)

    def to_qiskit(self, *arguments: Any, **options: Any) -> "QuantumCircuit":
        return self.spelled_out().to_qiskit(*arguments, **options)

    def to_data(self, *, short: bool = False) -> dict[str, Any]:
        return super().to_data() | {"collective": True}

    @classmethod
    def from_data(cls, data: Any) -> Self:
        try:
            qubits = Circuit.from_data({"gates": [], "measure": data["measure"]}).measured
            gates = [Gate(name, tuple(on), tuple(map(float, by))) for name, on, by in data["gates"]]
            turns = [gate for gate in gates if gate != Gate(SENSE, qubits)]
            if len(turns) != len(gates) - 1:
                raise ValueError(f"it needs one `{SENSE}` on all its qubits")
            for name, on, (angle,) in turns:
                if name not in TURNS or on != qubits or not math.isfinite(angle):
                    raise ValueError(f"'{name}' is no rotation or twist of all its qubits")
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"not a valid collective circuit: {error!r:.200}") from None
        return cls(tuple(gates), qubits)


@storable
@dataclass(frozen=True)
class SpelledCircuit(Circuit):
    """Ordinary gates that play a collective circuit, its `source`. An outcome is a bit string."""

    source: CollectiveCircuit

    def to_data(self, *, short: bool = False) -> dict[str, Any]:
        return super().to_data(short=short) | {"spells": self.source.to_data()}


def in_cx(circuit: Circuit) -> Circuit:
    """With each `rzz` as a `rz` between two `cx`."""
    gates: list[Gate] = []
    for gate in circuit.gates:
        if gate.name == "rzz":
            link = Gate("cx", gate.qubits)
            gates += [link, Gate("rz", gate.qubits[1:], gate.params), link]
        else:
            gates.append(gate)
    return Circuit(tuple(gates), circuit.measured)


def circuit_from_data(data: Any) -> Circuit:
    """The inverse of any circuit's `to_data`."""
    if isinstance(data, dict) and data.get("collective"):
        return CollectiveCircuit.from_data(data)
    circuit = Circuit.from_data(data)
    if "spells" not in data:
        return circuit
    source = CollectiveCircuit.from_data(data["spells"])
    return SpelledCircuit(circuit.gates, circuit.measured, source)
