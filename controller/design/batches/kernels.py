"""Compiled steps of a batch's design, which inverts tens of thousands of small matrices."""

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel

#: No pivot counts as less than this share of its first value, which rounding could take it below.
_LEAST_PIVOT = 1e-15


@in_place_kernel
def invert_each(matrices: Array, diagonal: Array) -> None:
    """Replace each positive definite matrix by its inverse, by Gauss-Jordan elimination.

    `diagonal` is working space.
    """
    size = matrices.shape[1]
    for m in range(len(matrices)):
        for k in range(size):
            diagonal[k] = matrices[m, k, k]
        for k in range(size):
            reciprocal = 1 / max(matrices[m, k, k], _LEAST_PIVOT * diagonal[k])
            matrices[m, k, k] = 1.0
            for column in range(size):
                matrices[m, k, column] *= reciprocal
            for row in range(size):
                if row != k:
                    factor = matrices[m, row, k]
                    matrices[m, row, k] = 0.0
                    for column in range(size):
                        matrices[m, row, column] -= factor * matrices[m, k, column]
