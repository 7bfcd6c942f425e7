"""Which of a Qiskit target's operations play our gates, one for one.

They are told by their matrices, so a vendor's names and conventions do not matter. No transpiler
comes between the circuit that the likelihood follows and the one that is submitted.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import circuit as qiskit_circuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from metroloop.backends.devices.qiskit.frames import DIAGONAL, without_rz
from metroloop.compiler.circuits.circuit import RESET, SIGNATURES, UNITARY, Gate
from metroloop.compiler.circuits.native import (
    CX_RECIPES,
    FIXED_PULSES,
    RECIPE_TOLERANCE,
    Basis,
    in_native_gates,
    in_u_and_cx,
    miss_of_cx,
    turn,
)
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError

#: The sets of one-qubit gates, from the fewest pulses for a general rotation to the most.
_BASES: tuple[Basis, ...] = ("u", "rz_rx", "rz_ry", "r", "rz_sx", "rx_ry", "rz_h")
#: Tried for an operation's spare angles. A quarter is there for vendors who count in turns.
_SPARE_ANGLES = (math.pi / 2, 0.0, math.pi, -math.pi / 2, 0.25)
#: Angles with no relation among them, at which two gates are compared.
_TRIAL_ANGLES = (0.7, 1.9, 2.3)
#: A two-qubit gate that needs more uses than this to make a CX is not worth playing.
_MOST_USES = 4
#: Starts of the numerical search for each number of uses.
_STARTS = 4


@dataclass(frozen=True)
class Spelling:
    """The target's operation `name`, with our gate's angles followed by `spare` ones."""

    name: str
    spare: tuple[float, ...] = ()


class Dialect:
    """A backend's operations for our gates. With `frames`, a basis that has `rz` is preferred,
    since a change of frame is exact. If the backend has only `r`, its phase then stands in."""

    def __init__(self, backend: Any, *, frames: bool = False) -> None:
        self._name = backend.name
        self._target = target = backend.target
        operations = {name: target.operation_from_name(name) for name in sorted(target)}
        self._gates = {n: op for n, op in operations.items() if isinstance(op, qiskit_circuit.Gate)}
        self._shifts_phases = frames and set(self._gates) - DIAGONAL == {"r"}
        #: The operation of a name, with these angles.
        self.bound = lru_cache(maxsize=1024)(self._bind)
        #: By the name of our gate.
        self.spellings: dict[str, Spelling] = {}
        self.basis = self._choose_basis(frames)
        if self.basis in FIXED_PULSES and "x" in self._gates:
            self.spellings["x"] = Spelling("x")
        self.two_qubit_gate, self.recipe = self._choose_two_qubit_gate()

    def play(self, circuit: Any, gate: Gate) -> None:
        """Append one of our gates to a Qiskit circuit, in the backend's own operations."""
        if gate.name in self.spellings:
            circuit.append(self._operation(gate), gate.qubits, copy=False)
        elif gate.name in self._target or (gate.name == "rz" and self._shifts_phases):
            getattr(circuit, gate.name)(*gate.params, *gate.qubits)
        elif len(gate.qubits) == 1 and gate.name != RESET:
            # An echo, or a job from an older run folder, may hold an `x` or a `u` that the backend
            # does not have.
            for part in in_native_gates(in_u_and_cx([gate]), self.basis, (), None):
                self.play(circuit, part)
        else:
            raise InputError(f"{self._name} has no gate '{gate.name}'")

    def finished(self, circuit: Any) -> Any:
        """What to submit for a Qiskit circuit into which all gates have been played."""
        return without_rz(circuit) if self._shifts_phases else circuit

    def angles_by_name(self, qubits: int) -> dict[str, int]:
        """How many angles each of the backend's gates on so many qubits takes."""
        names = [name for name, gate in self._gates.items() if gate.num_qubits == qubits]
        return {name: len(self._free(name)) for name in names}

    def playing(self, ours: str, qubits: int) -> Any | None:
        """The backend's one operation that plays this gate of ours, which has no angles."""
        spelling = self._spelling(ours) if SIGNATURES.get(ours) == (qubits, 0) else None
        return spelling and self.bound(spelling.name, spelling.spare)

    def _operation(self, gate: Gate) -> Any:
        """The instruction that plays one of the gates in `spellings`."""
        spelling = self.spellings[gate.name]
        own = () if gate.name == UNITARY else gate.params
        return self.bound(spelling.name, (*own, *spelling.spare))

    def _free(self, name: str) -> list[Any]:
        return [p for p in self._gates[name].params if isinstance(p, qiskit_circuit.Parameter)]

    def _bind(self, name: str, angles: tuple[float, ...]) -> Any:
        operation = self._gates[name]
        if not angles:
            return operation
        holder = qiskit_circuit.QuantumCircuit(operation.num_qubits)
        holder.append(operation, holder.qubits)
        holder.assign_parameters(dict(zip(self._free(name), angles, strict=True)), inplace=True)
        return holder.data[0].operation

    def variants(
        self, name: str, qubits: int, own: tuple[float, ...]
    ) -> Iterator[tuple[Spelling, Array]]:
        """The operation's matrix with each choice of its spare angles. An opaque one has none."""
        spare = len(self._free(name)) - len(own)
        if self._gates[name].num_qubits == qubits and 0 <= spare <= len(_TRIAL_ANGLES):
            with suppress(QiskitError):
                for angles in itertools.product(_SPARE_ANGLES, repeat=spare):
                    yield Spelling(name, angles), Operator(self._bind(name, own + angles)).data

    def _spelling(self, ours: str) -> Spelling | None:
        qubits, count = SIGNATURES[ours]
        gate = Gate(ours, tuple(range(qubits)), _TRIAL_ANGLES[:count])
        for name in sorted(self._gates, key=lambda name: (name != ours, len(self._free(name)))):
            for spelling, matrix in self.variants(name, qubits, gate.params):
                if Operator(matrix).equiv(gate.matrix(), rtol=0, atol=RECIPE_TOLERANCE):
                    return spelling
        return None

    def _choose_basis(self, frames: bool) -> Basis:
        if self._shifts_phases and (quarter := self._spelling("sx")):
            self.spellings["sx"] = quarter
            return "rz_sx"
        preferred = None
        if "u" in self._gates:
            preferred = "u"
        elif frames or "sx" in self._gates:
            preferred = "rz_sx"
        for basis in sorted(_BASES, key=lambda b: (b != preferred, frames and "rz" not in b)):
            found = {n: spelling for n in basis.split("_") if (spelling := self._spelling(n))}
            if len(found) == len(basis.split("_")):
                self.spellings |= found
                return basis
        raise InputError(
            f"device.backend: the gates of {self._name} ({', '.join(self._gates)}) hold none of "
            f"the sets that make every one-qubit gate: {', '.join(_BASES)}"
        )

    def _choose_two_qubit_gate(self) -> tuple[str, tuple[Gate, ...]]:
        """Our name for the two-qubit gate, and its recipe. With none, qubits are used singly."""
        if named := [name for name in CX_RECIPES if name in self._gates]:
            name = max(named, key=lambda name: len(self._target[name]))
            self.spellings[name] = Spelling(name)
            return name, ()
        variants = [found for name in self._gates for found in self.variants(name, 2, ())]
        # A rotation by π/2 or π is the strongest that most have, so those come first.
        for search in (_exact_recipe, _searched_recipe):
            options = [(r, s) for s, matrix in variants if (r := search(_unitary(matrix)))]
            if options:
                recipe, self.spellings[UNITARY] = min(options, key=lambda option: len(option[0]))
                return UNITARY, recipe
        return "cx", ()


def _unitary(matrix: Array) -> Gate:
    return Gate(UNITARY, (0, 1), tuple(matrix.astype(complex).ravel().view(float).tolist()))


def _verified(recipe: list[Gate]) -> tuple[Gate, ...]:
    return tuple(recipe) if np.abs(miss_of_cx(recipe)).max() < RECIPE_TOLERANCE else ()


def _weyl(native: Gate) -> tuple[float, float, float]:
    """(a, b, |c|), where the gate is exp(i (a XX + b YY + c ZZ)) up to one-qubit gates."""
    from qiskit.synthesis import TwoQubitWeylDecomposition

    found = TwoQubitWeylDecomposition(native.matrix())
    return found.a, found.b, abs(found.c)


def _exact_recipe(native: Gate) -> tuple[Gate, ...]:
    """For a gate that is as strong as a CX, such as iSWAP or a Mølmer-Sørensen gate."""
    from qiskit.circuit.library import CXGate, UnitaryGate
    from qiskit.synthesis import TwoQubitBasisDecomposer

    if not np.allclose(_weyl(native)[::2], (math.pi / 4, 0), rtol=0, atol=RECIPE_TOLERANCE):
        return ()
    made = TwoQubitBasisDecomposer(UnitaryGate(native.matrix()))(CXGate().to_matrix())
    return _verified(
        [
            turn(made.find_bit(item.qubits[0]).index, item.matrix) if item.name == "u" else native
            for item in made.data
        ]
    )


def _searched_recipe(native: Gate) -> tuple[Gate, ...]:
    """For a weaker gate, such as √iSWAP: least squares over the `u` gates between its uses."""
    from scipy.optimize import least_squares

    def recipe(angles: Array) -> list[Gate]:
        layers = [
            (native, Gate("u", (0,), tuple(low)), Gate("u", (1,), tuple(high)))
            for low, high in angles.reshape(-1, 2, 3).tolist()
        ]
        return [gate for layer in layers for gate in layer][1:]

    def miss(angles: Array) -> Array:
        return miss_of_cx(recipe(angles)).ravel().view(float)

    rng = np.random.default_rng(0)
    a, _, c = _weyl(native)
    # Fewer uses cannot add up to a CX's π/4, and a SWAP entangles nothing.
    reach = a if c < math.pi / 4 - RECIPE_TOLERANCE else 0
    for uses in [n for n in range(2, _MOST_USES + 1) if n * reach > math.pi / 4 - RECIPE_TOLERANCE]:
        for start in rng.uniform(0, math.tau, (_STARTS, 6 * uses + 6)):
            fit = least_squares(miss, start, method="lm", ftol=1e-15, xtol=1e-15, gtol=1e-15)
            if found := _verified(recipe(fit.x)):
                return found
    return ()
