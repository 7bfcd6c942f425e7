"""Channels and isometries as unitaries on qubits."""

import numpy as np

from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import nearest_isometry


def completed(columns: Array, size: int | None = None) -> Array:
    """Orthonormal columns followed by more, up to `size` of them or a square matrix."""
    size = size or len(columns)
    if columns.shape[1] == size:
        return columns
    rest = np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] : size]
    return np.hstack([columns, rest])


def leak_kraus(slots: Slots) -> Array:
    """Sends a probe that has left the channel's input levels to level 0: (rank, 2^n, 2^n)."""
    size = 2**slots.qubits_per_use
    kraus = np.zeros((1 + size - slots.input_dim, size, size), dtype=complex)
    kraus[0] = np.diag(np.arange(size) < slots.input_dim)
    kraus[1:, 0, slots.input_dim :] = np.eye(size - slots.input_dim)
    return kraus


def dilation(kraus: Array, slots: Slots) -> Array:
    """A unitary on environment ⊗ probe qubits that applies the channel to an environment in |0>."""
    size = 2**slots.qubits_per_use
    if kraus.shape[1:] != (size, size):
        padding = (0, 0), (0, size - slots.output_dim), (0, size - slots.input_dim)
        kraus = (np.pad(kraus, padding)[:, None] @ leak_kraus(slots)).reshape(-1, size, size)
    isometry = np.zeros((size << qubits_for(len(kraus)), size), dtype=complex)
    isometry[: kraus.size // size] = kraus.reshape(-1, size)
    # The polar factor removes the rounding that a model's own tolerance lets through.
    return completed(nearest_isometry(isometry))
