"""Tensor order and qubit order, stated once.

* A channel's Choi matrix is J = Σ_ij |i><j| ⊗ Λ(|i><j|): input ⊗ output, with trace d_in.
* k uses are ordered I1 O1 I2 O2 ... Ik Ok, and outcome i has probability Tr(T_i J^⊗k).
* Qubits follow Qiskit: qubit 0 is the least significant bit of a basis index, and bit 0 is the
  rightmost character of a bit string. A d-level system is the first d basis states of its qubits.
"""

from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: The golden ratio less 1. Its multiples, modulo 1, spread evenly over the unit interval and have
#: no period that a channel could share.
GOLDEN = (5**0.5 - 1) / 2

PAULI: dict[str, Array] = {
    "I": np.eye(2, dtype=complex),
    "X": np.array([[0, 1], [1, 0]], dtype=complex),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.array([[1, 0], [0, -1]], dtype=complex),
}
#: An eigenvalue of a Choi matrix or a tester below this is a rounding error of zero.
ZERO_EIGENVALUE = 1e-13
#: An outcome that is less likely than this never occurs, and has no estimate of its own.
ZERO_PROBABILITY = 1e-13


def dagger(matrices: Array) -> Array:
    """The conjugate transpose over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def choi_from_kraus(kraus: Array) -> Array:
    """(..., rank, d_out, d_in) -> (..., d_in d_out, d_in d_out)."""
    vectors = kraus.swapaxes(-1, -2).reshape(*kraus.shape[:-2], -1)
    choi: Array = vectors.swapaxes(-1, -2) @ vectors.conj()
    return choi


def kraus_from_choi(choi: Array, input_dim: int) -> Array:
    """The fewest Kraus operators of a Choi matrix, largest first: (rank, d_out, d_in)."""
    values, vectors = np.linalg.eigh(choi)
    keep = np.flatnonzero(values > ZERO_EIGENVALUE)[::-1]
    scaled: Array = (vectors[:, keep] * np.sqrt(values[keep])).T
    return scaled.reshape(len(keep), input_dim, -1).swapaxes(1, 2)


@cache
def hermitian_basis(dim: int) -> Array:
    """The orthonormal Gell-Mann basis, (dim², dim, dim): the identity, then traceless matrices."""
    basis = [np.eye(dim, dtype=complex)]
    for j in range(1, dim):
        basis.append(np.diag([1] * j + [-j] + [0] * (dim - j - 1)).astype(complex))
        for i in range(j):
            for entry in (1, 1j):
                matrix = np.zeros((dim, dim), dtype=complex)
                matrix[i, j], matrix[j, i] = entry, np.conj(entry)
                basis.append(matrix)
    return np.array([matrix / np.linalg.norm(matrix) for matrix in basis])


def qubits_for(dim: int) -> int:
    """The fewest qubits that hold `dim` levels."""
    return (dim - 1).bit_length()


def bit_string(outcome: int, bits: int) -> str:
    """An outcome as Qiskit prints it."""
    return format(outcome, f"0{bits}b")
