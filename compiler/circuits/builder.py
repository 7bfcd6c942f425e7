"""Collects gates, merging each run of one-qubit gates into a single `u`."""

import cmath
import math
from collections.abc import Iterable

import numpy as np

from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.conventions import Array

HADAMARD: Array = np.array([[1, 1], [1, -1]], dtype=complex) / np.sqrt(2)
#: A merged gate whose angles are this close to the identity's, in radians, is left out.
_ROUNDING = 1e-13


def rotation(axis: str, angle: float) -> Array:
    """exp(-i angle σ / 2) about "x", "y" or "z"."""
    c, s = math.cos(angle / 2), math.sin(angle / 2)
    if axis == "z":
        return np.array((c - 1j * s, 0, 0, c + 1j * s)).reshape(2, 2)
    upper, lower = (-1j * s, -1j * s) if axis == "x" else (-s + 0j, s)
    return np.array((c, upper, lower, c)).reshape(2, 2)


def euler_angles(a: complex, b: complex, c: complex, d: complex) -> tuple[float, float, float]:
    """(θ, φ, λ) of the `u` gate that equals the unitary [[a, b], [c, d]] up to a factor."""
    phase = cmath.sqrt(a * d - b * c)
    half_sum, half_difference = cmath.phase(d / phase), cmath.phase(c / phase)
    return 2 * math.atan2(abs(c), abs(a)), half_sum + half_difference, half_sum - half_difference


class Builder:
    """A gate list under construction. One-qubit gates wait until their qubit is next needed."""

    def __init__(self) -> None:
        self._gates: list[Gate] = []
        self._pending: dict[int, Array] = {}

    def rotate(self, qubit: int, matrix: Array) -> None:
        """Apply a (2, 2) unitary to a qubit, merged with those that already wait on it."""
        earlier = self._pending.get(qubit)
        self._pending[qubit] = matrix if earlier is None else matrix.dot(earlier)

    def add(self, gate: Gate) -> None:
        if gate.name == "u":
            self.rotate(gate.qubits[0], gate.matrix())
        else:
            self.flush(gate.qubits)
            self._gates.append(gate)

    def cx(self, control: int, target: int) -> None:
        self.add(Gate("cx", (control, target)))

    def flush(self, qubits: Iterable[int] | None = None) -> None:
        """Emit the one-qubit gates that wait on these qubits, or on all."""
        for qubit in sorted(self._pending) if qubits is None else qubits:
            if (matrix := self._pending.pop(qubit, None)) is not None:
                theta, phi, lam = angles = euler_angles(*matrix.ravel().tolist())
                if theta > _ROUNDING or abs(math.remainder(phi + lam, math.tau)) > _ROUNDING:
                    self._gates.append(Gate("u", (qubit,), angles))

    def gates(self) -> tuple[Gate, ...]:
        self.flush()
        return tuple(self._gates)
