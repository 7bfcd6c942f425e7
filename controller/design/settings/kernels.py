"""Compiled steps of the screening, which looks at many small matrices in every round."""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, inner, reordering_kernel

#: Each pass takes the far points out of the mean loss against which the next one judges them.
_PASSES = 3
#: An entry of a state that is a rounding error.
_NEGLIGIBLE = 1e-14


@reordering_kernel
def split_costs(losses: Array, weights: Array, factor: float) -> tuple[float, float, float]:
    """Scale the losses in place to a mean of 1. Returns their former mean, the loss beyond which a
    point has `factor` times the mean loss of the nearer ones, and the share of the cost out there.
    """
    mean = 1e-300
    for j in range(len(losses)):
        losses[j] = losses[j] if losses[j] > 0 else 0.0
        mean += weights[j] * losses[j]
    scale = 1 / mean
    for j in range(len(losses)):
        losses[j] *= scale
    far_beyond = factor
    far_share = 0.0
    for _ in range(_PASSES):
        far_beyond = factor * (1 - far_share)
        far_share = 0.0
        for j in range(len(losses)):
            cost = weights[j] * losses[j]
            far_share += cost if losses[j] > far_beyond else 0.0
    return mean, far_beyond, far_share


@reordering_kernel
def fill_weighted(out: Array, features: Array, weights: Array) -> None:
    """The weights, and below them their products with the features, centred and of variance 1."""
    variance = 0.0
    for f in range(len(features)):
        mean = 0.0
        for j in range(len(weights)):
            mean += weights[j] * features[f, j]
        for j in range(len(weights)):
            out[0, j] = weights[j]
            out[1 + f, j] = weights[j] * (features[f, j] - mean)
            variance += weights[j] * (features[f, j] - mean) ** 2
    for f in range(len(features)):
        for j in range(len(weights)):
            out[1 + f, j] /= variance**0.5 + 1e-100


@inner
def _rotate_columns(matrix: Array, p: int, q: int, cosine: float, sine: complex) -> None:
    for row in range(len(matrix)):
        left, right = matrix[row, p], matrix[row, q]
        matrix[row, p] = cosine * left - sine.conjugate() * right
        matrix[row, q] = sine * left + cosine * right


@inner
def _eliminate(matrix: Array, vectors: Array, p: int, q: int) -> bool:
    """One of Jacobi's rotations, which makes the entry (p, q) zero. False if it already was."""
    square = matrix[p, q].real ** 2 + matrix[p, q].imag ** 2
    if not square > _NEGLIGIBLE**2:
        return False
    half_gap = (matrix[q, q].real - matrix[p, p].real) / 2
    ratio = 1 / (half_gap + np.copysign(np.sqrt(half_gap**2 + square), half_gap))
    cosine = 1 / np.sqrt(1 + square * ratio**2)
    sine = cosine * ratio * matrix[p, q]
    _rotate_columns(matrix, p, q, cosine, sine)
    _rotate_columns(vectors, p, q, cosine, sine)
    for column in range(len(matrix)):
        upper, lower = matrix[p, column], matrix[q, column]
        matrix[p, column] = cosine * upper - sine * lower
        matrix[q, column] = sine.conjugate() * upper + cosine * lower
    matrix[p, q] = matrix[q, p] = 0
    return True


@in_place_kernel
def diagonalise(moments: Array, values: Array, vectors: Array) -> None:
    """The eigenvalues and eigenvectors of each moments[s, 0], which is used up.

    NumPy's `eigh` takes 1.6 times as long, and 8.6 times for the sparse states of a phase.
    """
    dim = values.shape[1]
    for s in range(len(moments)):
        matrix = moments[s, 0]
        for a in range(dim):
            for b in range(dim):
                vectors[s, a, b] = a == b
        has_rotated = True
        while has_rotated:
            has_rotated = False
            for p in range(dim):
                for q in range(p + 1, dim):
                    has_rotated |= _eliminate(matrix, vectors[s], p, q)
        for a in range(dim):
            values[s, a] = matrix[a, a].real


@in_place_kernel
def solve_personick(
    moments: Array, values: Array, vectors: Array, floor: float, gains: Array
) -> None:
    """For ρ = moments[s, 0] with these eigenvalues and vectors, and B = moments[s, 1 + f]: Tr(B X).

    In ρ's eigenbasis, X_ab = 2 B_ab / (ρ_a + ρ_b). Each B is replaced by that, and ρ is used up as
    working space.
    """
    dim = values.shape[1]
    for s in range(len(moments)):
        work = moments[s, 0]
        axes = vectors[s]
        for f in range(gains.shape[1]):
            slope = moments[s, 1 + f]
            for a in range(dim):
                for b in range(dim):
                    work[a, b] = 0
                    for c in range(dim):
                        work[a, b] += slope[a, c] * axes[c, b]
            gain = 1e-300
            for a in range(dim):
                for b in range(dim):
                    entry = 0j
                    for c in range(dim):
                        entry += axes[c, a].conjugate() * work[c, b]
                    factor = 2 / (abs(values[s, a]) + abs(values[s, b]) + floor)
                    slope[a, b] = factor * entry
                    gain += factor * (entry.real**2 + entry.imag**2)
            gains[s, f] = gain
