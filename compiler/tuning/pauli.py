"""The Pauli transfer picture: a state is the real vector Tr(P ρ), and a channel a real matrix.

Each qubit is one base-4 digit of an index, for I, X, Y and Z, with qubit 0 the lowest.
"""

from functools import cache, lru_cache, reduce

import numpy as np

from metroloop.compiler.conventions import PAULI, Array, qubits_for


@cache
def _products(qubits: int) -> Array:
    single = np.array(list(PAULI.values()))
    products: Array = reduce(np.kron, [single] * qubits)
    return products.reshape(4**qubits, -1)


def transfer(superoperators: Array) -> Array:
    """(..., d², d²) matrices for density matrices flattened row by row, in this picture."""
    qubits = qubits_for(superoperators.shape[-1]) // 2
    paulis = _products(qubits)
    matrices: Array = (paulis.conj() @ superoperators @ paulis.T).real / 2**qubits
    return matrices


def of_unitary(unitary: Array) -> Array:
    return transfer(np.kron(unitary, unitary.conj()))


@cache
def ground(qubits: int) -> Array:
    """|0...0> as a column."""
    return reduce(np.kron, [np.array([[1.0], [0], [0], [1]])] * qubits)


@lru_cache(maxsize=256)
def order(targets: tuple[int, ...], qubits: int) -> Array:
    """The indices, arranged so that the digits of `targets` are the highest, the first lowest."""
    axes = [qubits - 1 - target for target in reversed(targets)]
    return np.moveaxis(np.arange(4**qubits).reshape([4] * qubits), axes, range(len(axes))).ravel()


@lru_cache(maxsize=4096)
def reorder(before: tuple[int, ...], after: tuple[int, ...], qubits: int) -> Array:
    """Takes a state from the `order` of `before` to that of `after`."""
    return np.argsort(order(before, qubits))[order(after, qubits)]


def readings(measured: tuple[int, ...], qubits: int) -> Array:
    """The probability of each bit string as a row that multiplies a state."""
    bit = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])
    ignored = np.eye(1, 4)
    rows = reduce(np.kron, [ignored] * (qubits - len(measured)) + [bit] * len(measured))
    rest = [qubit for qubit in range(qubits) if qubit not in measured]
    return rows[:, np.argsort(order((*measured, *rest), qubits))]
