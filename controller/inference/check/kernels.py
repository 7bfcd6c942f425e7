"""Compiled steps of the model check, whose matrices are too small for NumPy to be quick."""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, inner

#: This share of each variance is added to it, so that a flat cloud still has slopes.
_RIDGE = 1e-9
#: No pivot counts as less than this, so that a cloud of equal points divides by no zero.
_TINY = 1e-200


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
    slopes: Array, covariances: Array, offsets: Array, shares: Array, table: Array, picks: Array
) -> None:
    """Weighted least squares: fill the (outcomes, parameters) `slopes` of table[:, picks] along
    the picks' `offsets`, which are centred in place.

    The first of `covariances` becomes that of the offsets, and the second is working space.
    """
    size = offsets.shape[1]
    covariance = covariances[0]
    root = covariances[1]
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
    # The normal equations: forwards with Cholesky's factor, then backwards with its transpose.
    _whiten(root, slopes)
    for i in range(len(table)):
        for a in range(size - 1, -1, -1):
            for c in range(a + 1, size):
                slopes[i, a] -= root[c, a] * slopes[i, c]
            slopes[i, a] /= root[a, a]


@inner
def _fill_sums(sums: Array, rows: Array, first: int) -> None:
    """Score sums from the whitened residual `rows[0]` and the whitened slopes from `first` on."""
    directions = sums.shape[1]
    for b in range(directions):
        for i in range(rows.shape[1]):
            sums[0, b] += rows[0, i] * rows[first + b, i]
            for a in range(directions):
                sums[1 + a, b] += rows[first + a, i] * rows[first + b, i]


@in_place_kernel
def add_scores(
    along_channel: Array, along_theta: Array, noise: Array, rows: Array, most_sigmas: float
) -> None:
    """Add one reading to two arrays of score sums.

    `rows` are the residual, then the slopes along the channel, then those along θ. They and the
    `noise`, the residual's covariance, are used up. A residual counts for at most `most_sigmas`.
    """
    _whiten(noise, rows)
    square = 0.0
    for i in range(len(noise)):
        square += rows[0, i] ** 2
    for i in range(len(noise)):
        rows[0, i] *= most_sigmas / max(np.sqrt(square), most_sigmas)
    _fill_sums(along_channel, rows, 1)
    _fill_sums(along_theta, rows, 1 + along_channel.shape[1])


@inner
def _lag(total: Array, dated: Array, now: int, parameter: int) -> float:
    """The mean age of the information on a parameter."""
    information = total[1 + parameter, parameter]
    return now - dated[parameter] / information if information > 0 else 0.0


@in_place_kernel
def add_to_trend(total: Array, trend: Array, dated: Array, along_theta: Array, now: int) -> None:
    """Add one reading to the score sums for a shift of θ (`total`) and for its speed (`trend`).

    Under a steady slide, the estimate lags by the speed times the mean age of its information.
    `dated` is the sum of each parameter's information times the round in which it came.
    """
    size = len(dated)
    for b in range(size):
        lag = _lag(total, dated, now, b)
        trend[0, b] += along_theta[0, b] * lag
        for a in range(size):
            trend[1 + a, b] += along_theta[1 + a, b] * lag * _lag(total, dated, now, a)
    for b in range(size):
        dated[b] += now * along_theta[1 + b, b]
        for a in range(1 + size):
            total[a, b] += along_theta[a, b]


@in_place_kernel
def fill_rivals(
    out: Array, table: Array, blank: Array, losses: Array, misreadings: Array, floor: float
) -> None:
    """(outcomes, rivals, points): `table` moved towards `blank` by each of the `losses`, and then
    `table` mixed by each of the `misreadings`."""
    outcomes, points = table.shape
    for rival in range(out.shape[1]):
        for j in range(points):
            total = 0.0
            for i in range(outcomes):
                if rival < len(losses):
                    chance = max(table[i, j] + losses[rival] * (blank[i] - table[i, j]), floor)
                else:
                    chance = 0.0
                    for k in range(outcomes):
                        chance += misreadings[rival - len(losses), i, k] * table[k, j]
                out[i, rival, j] = chance
                total += chance
            for i in range(outcomes):
                out[i, rival, j] = out[i, rival, j] / total + floor
