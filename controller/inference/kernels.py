"""Compiled steps of the model check, whose matrices are too small for NumPy to be quick."""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, inner

#: Added to each variance, as a share of it and outright, so that a flat cloud still has slopes.
_RIDGE, _TINY = 1e-9, 1e-200


@inner
def _whiten(matrix: Array, rows: Array) -> None:
    """With matrix = L Lᵀ, put L in its lower triangle, and L⁻¹ v in the place of each row v."""
    for a in range(len(matrix)):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = np.sqrt(max(total, _TINY)) if a == b else total / matrix[b, b]
        for r in range(len(rows)):
            for c in range(a):
                rows[r, a] -= matrix[a, c] * rows[r, c]
            rows[r, a] /= matrix[a, a]


@in_place_kernel
def regress(
    slopes: Array, spreads: Array, offsets: Array, shares: Array, table: Array, picks: Array
) -> None:
    """Fill the (outcomes, parameters) `slopes` of table[:, picks] along the picks' `offsets`.

    The first of `spreads` becomes their covariance, and the second is working space.
    """
    size, covariance, root = offsets.shape[1], spreads[0], spreads[1]
    for a in range(size):
        mean = 0.0
        for j in range(len(picks)):
            mean += shares[j] * offsets[j, a]
        for j in range(len(picks)):
            offsets[j, a] -= mean
        for b in range(a + 1):
            total = 0.0
            for j in range(len(picks)):
                total += shares[j] * offsets[j, a] * offsets[j, b]
            covariance[a, b] = covariance[b, a] = root[a, b] = total
        root[a, a] *= 1 + _RIDGE
        for i in range(len(table)):
            total = 0.0
            for j in range(len(picks)):
                total += shares[j] * offsets[j, a] * table[i, picks[j]]
            slopes[i, a] = total
    _whiten(root, slopes)
    for i in range(len(table)):
        for a in range(size - 1, -1, -1):
            for c in range(a + 1, size):
                slopes[i, a] -= root[c, a] * slopes[i, c]
            slopes[i, a] /= root[a, a]


@inner
def _add_sums(sums: Array, rows: Array, first: int) -> None:
    for a in range(len(sums)):
        for b in range(sums.shape[1]):
            for i in range(rows.shape[1]):
                sums[a, b] += rows[first + a - 1 if a else 0, i] * rows[first + b, i]


@in_place_kernel
def add_residual(choi: Array, shift: Array, noise: Array, rows: Array, most: float) -> None:
    """Add one reading to two arrays of sums: its residual along each direction, then their
    information.

    `rows` are the residual, the directions of `choi` and those of `shift`. They and the `noise`,
    the residual's covariance, are used up. A residual counts for at most `most` σ.
    """
    _whiten(noise, rows)
    length = 0.0
    for i in range(len(noise)):
        length += rows[0, i] ** 2
    for i in range(len(noise)):
        rows[0, i] *= most / max(np.sqrt(length), most)
    _add_sums(choi, rows, 1)
    _add_sums(shift, rows, len(choi))


@in_place_kernel
def add_drift(total: Array, trend: Array, dated: Array, shift: Array, rounds: int) -> None:
    """Under a steady slide, the estimate lags by the time since its information came."""
    size = len(dated)
    for b in range(size):
        lag = rounds - dated[b] / total[1 + b, b] if total[1 + b, b] > 0 else 0.0
        trend[0, b] += shift[0, b] * lag
        for a in range(size):
            other = rounds - dated[a] / total[1 + a, a] if total[1 + a, a] > 0 else 0.0
            trend[1 + a, b] += shift[1 + a, b] * lag * other
    for b in range(size):
        dated[b] += rounds * shift[1 + b, b]
        for a in range(1 + size):
            total[a, b] += shift[a, b]


@in_place_kernel
def fill_rivals(
    out: Array, table: Array, blank: Array, losses: Array, misreadings: Array, floor: float
) -> None:
    """(outcomes, rivals, points): `table` moved towards `blank` by each loss, then misread."""
    outcomes, points = table.shape
    for r in range(out.shape[1]):
        for j in range(points):
            total = 0.0
            for i in range(outcomes):
                if r < len(losses):
                    chance = max(table[i, j] + losses[r] * (blank[i] - table[i, j]), floor)
                else:
                    chance = 0.0
                    for k in range(outcomes):
                        chance += misreadings[r - len(losses), i, k] * table[k, j]
                out[i, r, j] = chance
                total += chance
            for i in range(outcomes):
                out[i, r, j] = out[i, r, j] / total + floor
