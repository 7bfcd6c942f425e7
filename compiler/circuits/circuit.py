"""Circuits as plain gate lists: what travels to a device and what a journal keeps."""

import cmath
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import PAULI, Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.storable import storable

if TYPE_CHECKING:
    from qiskit import QuantumCircuit

#: One use of the unknown channel.
SENSE = "sense"
#: Puts its qubit in |0>, whatever it held. Only a device that declares it is sent one.
RESET = "reset"
#: A device's own two-qubit gate. Its parameters are its matrix: rows of real and imaginary parts.
UNITARY = "unitary"
#: In the short form of a gate list, [REPEAT, count, gates] stands for those gates `count` times.
REPEAT = "repeat"
#: The number of qubits and of parameters of every other gate. Angles are radians, delays seconds.
SIGNATURES = {
    "u": (1, 3),
    "rz": (1, 1),
    "sx": (1, 0),
    "x": (1, 0),
    "delay": (1, 1),
    RESET: (1, 0),
    "cx": (2, 0),
    "cz": (2, 0),
    "ecr": (2, 0),
    "rx": (1, 1),
    "ry": (1, 1),
    "r": (1, 2),
    "h": (1, 0),
    UNITARY: (2, 32),
}
#: A repeated block may begin with either of these gates. The number is how many gates ahead the
#: next block is looked for: enough for a use with its control and delays, or for a whole tooth.
_LONGEST_BLOCK = {SENSE: 256, RESET: 2048}
_AZIMUTHS = {"rx": 0.0, "ry": math.pi / 2}
_FIXED: dict[str, Array] = {
    "delay": PAULI["I"],
    "x": PAULI["X"],
    "h": (PAULI["X"] + PAULI["Z"]) / np.sqrt(2),
    "sx": np.array([[1 + 1j, 1 - 1j], [1 - 1j, 1 + 1j]]) / 2,
    "cx": np.eye(4, dtype=complex)[[0, 3, 2, 1]],
    "cz": np.diag([1, 1, 1, -1 + 0j]),
    "ecr": (np.kron(PAULI["I"], PAULI["X"]) - np.kron(PAULI["X"], PAULI["Y"])) / np.sqrt(2),
}


@storable
class Gate(NamedTuple):
    """Qiskit's gate of this name, or `sense`."""

    name: str
    qubits: tuple[int, ...]
    params: tuple[float, ...] = ()

    def kraus(self) -> Array:
        """Kraus operators, (rank, 2^n, 2^n), of any gate but `sense`."""
        if self.name == RESET:
            return np.array([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], dtype=complex)
        return self.matrix()[None]

    def matrix(self) -> Array:
        """The unitary of any gate but `sense` and `reset`."""
        if self.name == "u":
            theta, phi, lam = self.params
            cosine, sine = math.cos(theta / 2), math.sin(theta / 2)
            after, before = cmath.rect(1, phi), cmath.rect(1, lam)
            return np.array(
                (cosine, -before * sine, after * sine, after * before * cosine)
            ).reshape(2, 2)
        if self.name == "rz":
            phase = cmath.rect(1, self.params[0] / 2)
            return np.array((1 / phase, 0, 0, phase)).reshape(2, 2)
        if self.name in ("rx", "ry", "r"):
            # All three rotate about an axis in the equator, whose azimuth is `axis`.
            theta = self.params[0]
            axis = self.params[1] if self.name == "r" else _AZIMUTHS[self.name]
            return Gate("u", self.qubits, (theta, axis - math.pi / 2, math.pi / 2 - axis)).matrix()
        if self.name == UNITARY:
            return np.array(self.params, dtype=float).view(complex).reshape(4, 4)
        return _FIXED[self.name]


class Stretch(NamedTuple):
    """Gates that are played `times` times in a row."""

    gates: tuple[Gate, ...]
    times: int = 1


@storable
@dataclass(frozen=True)
class Circuit:
    """Gates on qubits that start in |0>. At the end, qubit `measured[b]` is read into bit b."""

    gates: tuple[Gate, ...]
    measured: tuple[int, ...]

    @classmethod
    def of_stretches(cls, stretches: Iterable[Stretch], measured: tuple[int, ...]) -> Self:
        gates: list[Gate] = []
        for block, times in stretches:
            gates += block * times
        return cls(tuple(gates), measured)

    @cached_property
    def stretches(self) -> tuple[Stretch, ...]:
        """The gates, with each block that recurs given once.

        A block runs from one use to the next, or from one reset of a qubit to the next.
        """
        gates = self.gates
        found = []
        plain = 0  # The first gate that is in no stretch yet.
        start = 0
        while start < len(gates):
            times = period = 1
            reach = _LONGEST_BLOCK.get(gates[start].name)
            if reach and gates[start] in gates[start + 1 : start + reach]:
                period = gates.index(gates[start], start + 1) - start
                times = times_in_a_row(gates, start, period)
            if times > 1:
                found += [
                    Stretch(gates[plain:start]),
                    Stretch(gates[start : start + period], times),
                ]
                plain = start + period * times
            start = max(plain, start + 1)
        return tuple(s for s in (*found, Stretch(gates[plain:])) if s.gates)

    @cached_property
    def qubits(self) -> tuple[int, ...]:
        """The qubits in use, in rising order."""
        touched = {q for block, _ in self.stretches for gate in block for q in gate.qubits}
        return tuple(sorted(touched | {*self.measured}))

    @cached_property
    def uses(self) -> int:
        """How many times a shot uses the channel."""
        return sum(times for block, times in self.stretches for g in block if g.name == SENSE)

    @property
    def outcomes(self) -> int:
        """How many a shot can have."""
        return int(2 ** len(self.measured))

    @cached_property
    def names(self) -> frozenset[str]:
        """The kinds of gate in use."""
        return frozenset(gate.name for block, _ in self.stretches for gate in block)

    @property
    def two_qubit_gates(self) -> int:
        return sum(
            times
            for block, times in self.stretches
            for gate in block
            if len(gate.qubits) == 2 and gate.name != SENSE
        )

    @property
    def depth(self) -> int:
        levels = dict.fromkeys(self.qubits, 0)
        for gate in self.gates:
            levels |= dict.fromkeys(gate.qubits, 1 + max(levels[q] for q in gate.qubits))
        return max(levels.values())

    def to_qiskit(
        self,
        fill: "Callable[[QuantumCircuit, tuple[int, ...]], object] | None" = None,
        *,
        qubits: int = 0,
        dt: float | None = None,
        barriers: bool = False,
        play: "Callable[[QuantumCircuit, Gate], object] | None" = None,
    ) -> "QuantumCircuit":
        """A Qiskit circuit on at least `qubits` qubits, with one classical register `c`.

        `fill(circuit, probe_qubits)` appends one use of the channel; by default that is a gate
        `sense` with an empty body. With `dt` in seconds, delays are given in samples. With
        `barriers`, each layer of slots is fenced in, along with the delays of the qubits beside it.
        `play(circuit, gate)` appends each gate but slots and delays; by default, Qiskit's.
        """
        from qiskit.circuit import QuantumCircuit

        circuit = QuantumCircuit(max(qubits, self.qubits[-1] + 1), len(self.measured))
        slots: dict[int, Any] = {}
        sensing: set[int] = set()
        for gate in self.gates:
            name, targets, params = gate
            joins_layer = name in (SENSE, "delay") and sensing.isdisjoint(targets)
            ends_layer = bool(sensing) and not joins_layer
            starts_layer = not sensing and name == SENSE
            if barriers and (ends_layer or starts_layer):
                circuit.barrier(self.qubits)
                sensing.clear()
            if name == SENSE or sensing:
                sensing.update(targets)
            if name == SENSE and fill:
                fill(circuit, targets)
            elif name == SENSE:
                empty = QuantumCircuit(len(targets), name=SENSE).to_gate()
                circuit.append(slots.setdefault(len(targets), empty), targets)
            elif name == "delay":
                duration, unit = (round(params[0] / dt), "dt") if dt else (params[0], "s")
                circuit.delay(duration, targets[0], unit=unit)
            elif play:
                play(circuit, gate)
            elif name == UNITARY:
                circuit.unitary(gate.matrix(), list(targets))
            else:
                getattr(circuit, name)(*params, *targets)
        for bit, qubit in enumerate(self.measured):
            circuit.measure(qubit, bit)
        return circuit

    def to_data(self, *, short: bool = False) -> dict[str, Any]:
        """The circuit in the types of JSON and msgpack. The `short` form writes a repeated block
        once.
        """
        if not short:
            return {"gates": self.gates, "measure": self.measured}
        gates: list[Any] = []
        for block, times in self.stretches:
            gates += block if times == 1 else [(REPEAT, times, block)]
        return {"gates": gates, "measure": self.measured}

    @classmethod
    def from_data(cls, data: Any) -> Self:
        """The inverse of `to_data`. Anything but a well-formed circuit is an InputError."""
        try:
            stretches = [
                Stretch(tuple(map(checked_gate, entry[2])), entry[1])
                if entry[0] == REPEAT
                else Stretch((checked_gate(entry),))
                for entry in data["gates"]
            ]
            if not all(type(times) is int and times > 0 for _, times in stretches):
                raise ValueError("a repeat needs a count of 1 or more")
            if sum(len(block) * times for block, times in stretches) > limits.GATES:
                raise ValueError(f"it has more than {limits.GATES:,} gates")
            return cls.of_stretches(stretches, _qubits(data["measure"]))
        except (KeyError, TypeError, ValueError, IndexError, OverflowError) as error:
            raise InputError(f"not a valid circuit: {error!r:.200}") from None


def times_in_a_row(gates: tuple[Gate, ...], start: int, period: int) -> int:
    """How often the block of `period` gates from `start` on is played in a row.

    Steps double while they match, so that a long run takes few comparisons.
    """
    times = step = 1
    while step:
        end = start + period * times
        if gates[end : end + period * step] == gates[start : start + period * step]:
            times += step
            step = min(2 * step, times)
        else:
            step //= 2
    return times


def checked_gate(data: Any) -> Gate:
    """Build a gate from [name, qubits, parameters].

    An unknown name raises a KeyError, and wrong qubits or parameters a ValueError.
    """
    name, targets, params = data
    gate = Gate(name, _qubits(targets), tuple(params))
    shape = (len(targets), 0) if name == SENSE else SIGNATURES[name]
    if (len(targets), len(params)) != shape or not all(map(math.isfinite, params)):
        raise ValueError(f"wrong qubits or parameters for '{name}'")
    return gate


def _qubits(data: Any) -> tuple[int, ...]:
    qubits = tuple(data)
    valid = {q for q in qubits if type(q) is int and 0 <= q < limits.DEVICE_QUBITS}
    if not qubits or len(valid) < len(qubits):
        raise ValueError(f"expected distinct qubit numbers, got {qubits}")
    return qubits
