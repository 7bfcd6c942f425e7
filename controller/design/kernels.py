"""Compiled steps of the screening, which looks at many small matrices in every round."""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, reordering_kernel

#: Each pass takes the far points out of the mean loss against which the next one judges them.
_PASSES = 3
#: An entry of a state that is a rounding error.
_NEGLIGIBLE = 1e-14


@reordering_kernel
def split_costs(losses: Array, weights: Array, factor: float) -> tuple[float, float, float]:
    """Scale the losses in place to a mean of 1. Returns their former mean, the loss beyond which a
    point has `factor` times the mean loss of the nearer ones, and the share of the cost out there.
    """
    unit = 1e-300
    for j in range(len(losses)):
        losses[j] = losses[j] if losses[j] > 0 else 0.0
        unit += weights[j] * losses[j]
    scale, limit, far = 1 / unit, factor, 0.0
    for j in range(len(losses)):
        losses[j] *= scale
    for _ in range(_PASSES):
        limit, far = factor * (1 - far), 0.0
        for j in range(len(losses)):
            cost = weights[j] * losses[j]
            far += cost if losses[j] > limit else 0.0
    return unit, limit, far


@reordering_kernel
def fill_weighted(out: Array, features: Array, weights: Array) -> None:
    """The weights, and below them their products with the features, centred and of variance 1."""
    variance = 0.0
    for f in range(len(features)):
        mean = 0.0
        for j in range(len(weights)):
            mean += weights[j] * features[f, j]
        for j in range(len(weights)):
            out[0, j], out[1 + f, j] = weights[j], weights[j] * (features[f, j] - mean)
            variance += weights[j] * (features[f, j] - mean) ** 2
    for f in range(len(features)):
        for j in range(len(weights)):
            out[1 + f, j] /= variance**0.5 + 1e-100


@in_place_kernel
def diagonalise(states: Array, chances: Array, axes: Array) -> None:
    """The eigenvalues and vectors of each states[s, 0], which is used up, by Jacobi's rotations.

    For a qubit's channel that takes a tenth of the time of a call to LAPACK.
    """
    dim = chances.shape[1]
    for s in range(len(states)):
        h, vectors = states[s, 0], axes[s]
        for a in range(dim):
            for b in range(dim):
                vectors[a, b] = a == b
        is_done = False
        while not is_done:
            is_done = True
            for p in range(dim):
                for q in range(p + 1, dim):
                    square = h[p, q].real ** 2 + h[p, q].imag ** 2
                    if not square > _NEGLIGIBLE**2:
                        continue
                    is_done, half = False, (h[q, q].real - h[p, p].real) / 2
                    ratio = 1 / (half + np.copysign(np.sqrt(half**2 + square), half))
                    cosine = 1 / np.sqrt(1 + square * ratio**2)
                    sine = cosine * ratio * h[p, q]
                    for r in range(dim):
                        u, v, x, y = h[r, p], h[r, q], vectors[r, p], vectors[r, q]
                        h[r, p], h[r, q] = cosine * u - sine.conjugate() * v, sine * u + cosine * v
                        vectors[r, p] = cosine * x - sine.conjugate() * y
                        vectors[r, q] = sine * x + cosine * y
                    for r in range(dim):
                        u, v = h[p, r], h[q, r]
                        h[p, r], h[q, r] = cosine * u - sine * v, sine.conjugate() * u + cosine * v
                    h[p, q] = h[q, p] = 0
        for a in range(dim):
            chances[s, a] = h[a, a].real


@in_place_kernel
def solve_personick(states: Array, chances: Array, axes: Array, floor: float, gains: Array) -> None:
    """For ρ = states[s, 0], with these eigenvalues and vectors, and B = states[s, 1 + f]: Tr(B X).

    Each B is replaced by its X in ρ's eigenbasis, and ρ is used up as working space.
    """
    dim = chances.shape[1]
    for s in range(len(states)):
        work, vectors = states[s, 0], axes[s]
        for f in range(gains.shape[1]):
            slope, gain = states[s, 1 + f], 1e-300
            for a in range(dim):
                for b in range(dim):
                    work[a, b] = 0
                    for c in range(dim):
                        work[a, b] += slope[a, c] * vectors[c, b]
            for a in range(dim):
                for b in range(dim):
                    entry = 0j
                    for c in range(dim):
                        entry += vectors[c, a].conjugate() * work[c, b]
                    factor = 2 / (abs(chances[s, a]) + abs(chances[s, b]) + floor)
                    slope[a, b] = factor * entry
                    gain += factor * (entry.real**2 + entry.imag**2)
            gains[s, f] = gain
