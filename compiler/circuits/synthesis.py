"""States, isometries and unitaries as `u` and `cx` gates, exact up to a global phase.

Qiskit's `Isometry` can return a wrong circuit for entries near 1e-8, and its unitary synthesis
rounds nearly special blocks by up to 1e-4. So isometries are split here by cosine-sine
decompositions, and a unitary from Qiskit is used only once it is verified as an operator.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from qiskit.exceptions import QiskitError
from qiskit.synthesis import TwoQubitWeylDecomposition, qs_decomposition

from metroloop.compiler.circuits.builder import HADAMARD, Builder, rotation
from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.circuits.dilation import completed
from metroloop.compiler.circuits.simulation import unitary_of
from metroloop.compiler.conventions import PAULI, Array, dagger, qubits_for

#: A Schmidt coefficient or a Weyl angle below this is a rounding error, and gets no gates.
_EXACT = 1e-10
#: Qiskit's decomposition is tried for unitaries up to this side, which is five qubits.
_LARGEST_FOR_QISKIT = 32
_YY = np.kron(PAULI["Y"], PAULI["Y"])
_ZZ = np.array([1, -1, -1, 1])
_S = np.diag([1, 1j])
_QUARTER_X = rotation("x", np.pi / 2)


def add_state(builder: Builder, state: Array, qubits: Sequence[int]) -> None:
    """Prepare a unit vector from |0...0>, through the Schmidt decomposition of its halves."""
    if len(qubits) == 1:
        a, b = state.tolist()
        builder.rotate(qubits[0], np.array([[a, -b.conjugate()], [b, a.conjugate()]], complex))
    elif qubits:
        low, high = qubits[: len(qubits) // 2], qubits[len(qubits) // 2 :]
        add_isometry(
            builder, add_entangled(builder, state.reshape(2 ** len(high), -1), low, high), high
        )


def add_entangled(builder: Builder, state: Array, low: Sequence[int], high: Sequence[int]) -> Array:
    """Prepare a (high, low) state up to an isometry on `high`, and return that isometry."""
    left, weights, right = np.linalg.svd(state, full_matrices=False)
    shared = qubits_for(int(np.count_nonzero(weights > _EXACT)))
    rank = min(2**shared, len(weights))
    coefficients = np.zeros(2**shared)
    coefficients[:rank] = weights[:rank]
    add_state(builder, coefficients, low[:shared])
    for source, copy in zip(low[:shared], high, strict=False):
        builder.cx(source, copy)
    add_isometry(builder, right[:rank].T, low)
    isometry: Array = left[:, :rank]
    return isometry


def add_isometry(
    builder: Builder, isometry: Array, qubits: Sequence[int], *, measured: bool = False
) -> None:
    """Add the gates of a (2^n, columns) isometry, whose inputs are the first basis states.

    If the qubits are `measured` next, each row may come out with a phase of its own.
    """
    rows, columns = isometry.shape
    if columns == 1:
        add_state(builder, isometry[:, 0], qubits)
    elif rows == 2:
        builder.rotate(qubits[0], isometry)
    elif rows == 4:
        unitary = completed(isometry)
        if measured:
            unitary = np.exp(1j * _saving_angle(unitary) * _ZZ)[:, None] * unitary
        elif columns == 2:
            # With the upper qubit in |0>, exp(iψ ZZ) is a one-qubit gate.
            angle = _saving_angle(unitary.T)
            builder.rotate(qubits[0], rotation("z", 2 * angle))
            unitary = unitary * np.exp(1j * angle * _ZZ)
        _add_two_qubit(builder, unitary, *qubits)
    elif columns > rows // 2 and (gates := _verified_by_qiskit(completed(isometry))):
        for name, targets, params in gates:
            builder.add(Gate(name, tuple(qubits[q] for q in targets), params))
    else:
        half = rows // 2
        lower = qubits[:-1]
        top = qubits[-1]
        after, angles, before = scipy.linalg.cossin(completed(isometry), half, half, separate=True)
        if columns <= half:
            add_isometry(builder, before[0][:, :columns], lower)
        else:
            _add_multiplexed(builder, before, lower, top)
        add_rotations(builder, "y", 2 * angles, lower, top)
        _add_multiplexed(builder, after, lower, top)


def _add_multiplexed(
    builder: Builder, blocks: tuple[Array, Array], lower: Sequence[int], top: int
) -> None:
    """Apply the first of the `blocks`, A, to `lower` if `top` is 0, and the second, B, if it is 1.

    A ⊕ B = V (D ⊕ D†) W, where A B† = V D² V† with a diagonal D, and W = D V† B.
    """
    triangle, after = scipy.linalg.schur(blocks[0] @ dagger(blocks[1]), output="complex")
    angles = np.angle(np.diag(triangle))
    add_isometry(builder, np.exp(0.5j * angles)[:, None] * dagger(after) @ blocks[1], lower)
    add_rotations(builder, "z", -angles, lower, top)
    add_isometry(builder, after, lower)


def add_rotations(
    builder: Builder, axis: str, angles: Array, controls: Sequence[int], target: int
) -> None:
    """Rotate by angles[c] when the controls hold c, stepping through a Gray code."""
    count = len(angles)
    transformed = scipy.linalg.hadamard(count) @ angles / count
    for step in range(count):
        code, following = (n ^ (n >> 1) for n in (step, (step + 1) % count))
        builder.rotate(target, rotation(axis, transformed[code]))
        builder.cx(controls[(code ^ following).bit_length() - 1], target)


def _saving_angle(unitary: Array) -> float:
    """ψ such that exp(iψ ZZ) U needs two CX: then Tr(U YY Uᵀ YY) / √det U is real."""
    diagonal = np.diagonal(unitary @ _YY @ unitary.T @ _YY) / np.sqrt(np.linalg.det(unitary) + 0j)
    return -math.atan2(diagonal.sum().imag, (_ZZ @ diagonal).real) / 2


def _add_two_qubit(builder: Builder, unitary: Array, low: int, high: int) -> None:
    """U = K1 exp(i(a XX + b YY + c ZZ)) K2 with local K, in as few CX as is exact."""
    weyl = TwoQubitWeylDecomposition(np.ascontiguousarray(unitary, dtype=complex), fidelity=None)
    a, b, c = weyl.a, weyl.b, weyl.c
    builder.rotate(low, weyl.K2r)
    builder.rotate(high, weyl.K2l)
    if abs(c) > _EXACT:
        builder.rotate(high, dagger(_S))
        builder.cx(low, high)
        builder.rotate(low, rotation("x", 2 * b) @ _S)
        builder.rotate(high, HADAMARD @ _S)
        builder.cx(low, high)
        builder.rotate(low, rotation("x", -2 * a))
        builder.rotate(high, rotation("z", -2 * c) @ HADAMARD)
        builder.cx(low, high)
    elif a > _EXACT:
        for qubit in (low, high):
            builder.rotate(qubit, _QUARTER_X)
        builder.cx(low, high)
        builder.rotate(low, rotation("x", -2 * a))
        builder.rotate(high, rotation("z", -2 * b))
        builder.cx(low, high)
        for qubit in (low, high):
            builder.rotate(qubit, _QUARTER_X.conj())
    builder.rotate(low, weyl.K1r)
    builder.rotate(high, weyl.K1l)


def _add_qiskit_circuit(builder: Builder, circuit: Any, qubits: Sequence[int]) -> None:
    for instruction in circuit.data:
        targets = [qubits[circuit.find_bit(qubit).index] for qubit in instruction.qubits]
        if instruction.name == "cx":
            builder.cx(*targets)
        elif instruction.matrix is None:  # Older versions of Qiskit nest circuits.
            _add_qiskit_circuit(builder, instruction.operation.definition, targets)
        else:
            add_isometry(builder, instruction.matrix, targets)


def _verified_by_qiskit(unitary: Array) -> tuple[Gate, ...] | None:
    """Qiskit's Shannon decomposition, a fifth shorter than the one here, if it is exact."""
    if len(unitary) > _LARGEST_FOR_QISKIT:
        return None
    builder = Builder()
    try:
        circuit = qs_decomposition(np.ascontiguousarray(unitary, dtype=complex))
    except QiskitError:
        return None
    _add_qiskit_circuit(builder, circuit, range(circuit.num_qubits))
    gates = builder.gates()
    made = unitary_of(gates, circuit.num_qubits)
    overlap = np.vdot(made, unitary)
    return gates if np.abs(made * overlap / abs(overlap) - unitary).max() < _EXACT * 10 else None
