"""Circuits in the form that the search edits: rotations, CZ gates, slots and resets."""

import math
from collections.abc import Iterator

import numpy as np

from metroloop.compiler.circuits.builder import HADAMARD, Builder
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.strategy import Slots

#: A sketch's gates are `reset` and the four below. This is a rotation, whose parameters are a
#: quaternion.
TURN = "turn"
#: A CZ gate.
LINK = "cz"
#: A controlled phase, whose angle the climb may change.
LOOSE = "phase"
#: All the uses of the channel that happen at once.
LAYER = "layer"

Sketch = tuple[Gate, ...]
Quaternion = tuple[float, ...]

IDENTITY: Quaternion = (1.0, 0.0, 0.0, 0.0)
_HADAMARD: Quaternion = (0.0, 0.5**0.5, 0.0, 0.5**0.5)


def product(later: Quaternion, earlier: Quaternion) -> Quaternion:
    """The quaternion of one rotation after another."""
    (a, b, c, d), (w, x, y, z) = later, earlier
    return (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y + c * w + d * x - b * z,
        a * z + d * w + b * y - c * x,
    )


def turn(qubit: int, axis: str, angle: float) -> Gate:
    """A rotation about "x", "y" or "z"."""
    vector = [math.sin(angle / 2) * (axis == name) for name in "xyz"]
    return Gate(TURN, (qubit,), (math.cos(angle / 2), *vector))


def controlled_x(control: int, target: int) -> Sketch:
    around = Gate(TURN, (target,), _HADAMARD)
    return around, Gate(LINK, tuple(sorted((control, target)))), around


def _quaternion(unitary: Array) -> Quaternion:
    a, c = unitary[:, 0] / np.sqrt(np.linalg.det(unitary))
    return float(a.real), float(-c.imag), float(c.real), float(-a.imag)


def _unitary(quaternion: Quaternion) -> Array:
    w, x, y, z = np.array(quaternion) / np.linalg.norm(quaternion)
    return np.array([[w - 1j * z, -y - 1j * x], [y - 1j * x, w + 1j * z]])


def links(sketch: Sketch) -> int:
    """The number of two-qubit gates."""
    return sum(gate.name == LINK for gate in sketch)


def width(sketch: Sketch, slots: Slots) -> int:
    """The number of qubits in use: the probes, and all up to the last that has a two-qubit gate."""
    linked = [q + 1 for gate in sketch if len(gate.qubits) == 2 for q in gate.qubits]
    return max([slots.probe_qubits, *linked])


def sketch_of(circuit: Circuit, slots: Slots) -> Sketch:
    """The sketch of a circuit that is not yet placed on a device."""

    def parts(gate: Gate) -> Iterator[Gate]:
        if gate.name == "u":
            yield Gate(TURN, gate.qubits, _quaternion(gate.matrix()))
        elif gate.name == "cx":
            yield from controlled_x(*gate.qubits)
        elif gate.name != SENSE:
            yield gate
        elif gate.qubits[-1] + 1 == slots.probe_qubits:
            yield Gate(LAYER, ())

    return tuple(part for gate in circuit.gates for part in parts(gate))


def circuit_of(sketch: Sketch, slots: Slots) -> Circuit:
    builder = Builder()
    qubits = width(sketch, slots)
    for gate in sketch:
        if gate.name == LAYER:
            builder.flush()
            for probe in slots.qubits_of_uses:
                builder.add(Gate(SENSE, probe))
        elif gate.name == LINK:
            builder.rotate(gate.qubits[1], HADAMARD)
            builder.cx(*gate.qubits)
            builder.rotate(gate.qubits[1], HADAMARD)
        elif gate.name == TURN and gate.qubits[0] < qubits:
            builder.rotate(gate.qubits[0], _unitary(gate.params))
        elif gate.qubits[0] < qubits:
            builder.add(gate)
    return Circuit(builder.gates(), tuple(range(qubits)))
