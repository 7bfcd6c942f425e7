"""Choi matrices as real (d, d, points) arrays of *packed entries*.

The real part of J[a, b] stands at [a, b] for a ≤ b, and its imaginary part at [b, a] for a < b.
These numbers are an expansion's coefficients in a fixed basis, so they need no conversion.
"""

from functools import cache

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.problem.expansion import Expansion


@cache
def _basis(side: int) -> Array:
    basis = np.zeros((side, side, side, side), dtype=complex)
    row, column = np.triu_indices(side)
    basis[column, row, row, column] = 1j
    basis[column, row, column, row] = -1j
    basis[row, column, row, column] = basis[row, column, column, row] = 1
    return basis.reshape(-1, side, side)


def as_expansion(entries: Array) -> Expansion:
    return Expansion(entries.reshape(-1, entries.shape[-1]), _basis(len(entries)))


def as_chois(entries: Array) -> Array:
    """The (points, d, d) matrices of packed entries."""
    packed = np.moveaxis(entries, -1, 0)
    upper = np.triu(packed, 1) + 1j * np.tril(packed, -1).swapaxes(1, 2)
    chois: Array = upper + dagger(upper) + packed * np.eye(len(entries))
    return chois


def of_chois(chois: Array) -> Array:
    """The packed entries of (d, d, points) Hermitian matrices."""
    entries = np.array(chois.real, order="C")
    for row in range(len(chois) - 1):
        entries[row + 1 :, row] = chois[row, row + 1 :].imag
    return entries


def of_kraus(kraus: Array) -> Array:
    """The packed entries of the channels with these (rank, d_out, d_in, points) Kraus operators."""
    from metroloop.compiler.problem.own_models.kernels import add_kraus

    _, outputs, inputs, count = kraus.shape
    entries = np.zeros((inputs * outputs, inputs * outputs, count))
    add_kraus(entries, np.ascontiguousarray(kraus))
    return entries


def preserve_trace(entries: Array, input_dim: int, tolerance: float) -> bool:
    """Whether all the maps preserve the trace. That is false too if an entry is not finite."""
    blocks = entries.reshape(*[input_dim, len(entries) // input_dim] * 2, -1)
    excess = np.einsum("iojop->ijp", blocks).reshape(input_dim**2, -1)
    excess[:: input_dim + 1] -= 1
    return bool(np.abs(excess, out=excess).max() <= tolerance)


def are_positive(chois: Array, tolerance: float) -> bool:
    """Whether (d, d, points) matrices are Hermitian with no eigenvalue below -tolerance."""
    from metroloop.compiler.problem.own_models import kernels

    work = np.empty((len(chois), len(chois), kernels.BLOCK), dtype=complex)
    return kernels.count_faults(np.ascontiguousarray(chois), tolerance, work) == 0
