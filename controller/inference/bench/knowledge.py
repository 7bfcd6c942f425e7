"""What a run knows of its bench, and what that leaves of θ's error bar.

The particles are the posterior given one bench, the likeliest. If the scores ε of the real one
differ from those by δε, the unknowns differ by A δε. So the whole posterior is that of the
particles, widened by the covariance A C Aᵀ, where C is the covariance of ε. This is Friedland's
separation of a filter from its biases (IEEE Trans. Autom. Control 14, 359).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable

#: The entry of an error budget that more shots would remove.
STATISTICAL = "statistical"
#: A direction with a smaller share of the largest variance holds only rounding errors.
_EMPTY = 1e-12


@storable
@dataclass(frozen=True, eq=False)
class BenchKnowledge:
    """The likeliest `scores`, their `covariance` C, and (unknowns, scores) `sensitivities` A."""

    scores: Array
    covariance: Array
    sensitivities: Array

    @classmethod
    def before(cls, scores: int, unknowns: int) -> Self:
        return cls(np.zeros(scores), np.eye(scores), np.zeros((unknowns, scores)))

    @cached_property
    def root(self) -> Array:
        """R with R Rᵀ = C."""
        values, vectors = np.linalg.eigh(self.covariance)
        root: Array = vectors * np.sqrt(values.clip(0))
        return root

    @cached_property
    def variances(self) -> Array:
        """What the bench adds to the variance of each unknown."""
        variances: Array = np.square(self.sensitivities @ self.root).sum(axis=1)
        return variances

    def widened(self, belief: Belief) -> Belief:
        """The belief with each point moved at random. The moves have exactly the mean 0 and the
        covariance A C Aᵀ under its weights, and no correlation with the points."""
        if not self.variances.any():
            return belief
        spread = _few_columns(self.sensitivities @ self.root)
        space = belief.model.joint_space
        offsets = space.offsets(belief.points, belief.points[belief.weights.argmax()])
        normals = _orthonormal(_normals(len(offsets), spread.shape[1]), offsets, belief.weights)
        return belief.moved(normals @ spread.T)

    def budget(self, keys: list[str], uncertainty: Array) -> dict[str, list[float]]:
        """The parts of θ's `uncertainty`, which add in squares. `keys` names each score.

        A score that is truly one deviation from its prior's mean moves the estimate by its column
        of A C: the sensitivity, times what the data have left of the prior. The rest is shot noise.
        """
        squares = np.square(self.sensitivities[: len(uncertainty)] @ self.covariance)
        parts = {key: squares[:, np.equal(keys, key)].sum(axis=1) for key in dict.fromkeys(keys)}
        # The ends of a prior may leave less than the bench alone would.
        systematic = squares.sum(axis=1)
        room = uncertainty**2 / np.maximum(systematic, uncertainty**2).clip(np.finfo(float).tiny)
        variances = {STATISTICAL: (uncertainty**2 - room * systematic).clip(0)}
        variances |= {key: room * part for key, part in parts.items()}
        return {key: np.sqrt(variance).tolist() for key, variance in variances.items()}


def _few_columns(root: Array) -> Array:
    """A matrix with the same product with its transpose, and no more columns than rows."""
    sizes = np.linalg.norm(root, axis=1, keepdims=True) + np.finfo(float).tiny
    left, values, _ = np.linalg.svd(root / sizes, full_matrices=False)
    few: Array = sizes * left * values
    return few


@lru_cache(maxsize=2)
def _normals(count: int, size: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, size))


def _orthonormal(normals: Array, offsets: Array, weights: Array) -> Array:
    """The columns of `normals`, made orthonormal under the weights, and orthogonal to a constant
    and to the columns of `offsets`."""
    sizes = np.sqrt(weights @ offsets**2) + np.finfo(float).tiny
    taken = np.column_stack([np.ones(len(weights)), offsets / sizes])
    weighted = taken.T * weights
    rest = normals - taken @ (np.linalg.pinv(weighted @ taken, _EMPTY) @ (weighted @ normals))
    values, vectors = np.linalg.eigh((rest.T * weights) @ rest)
    if values[0] < _EMPTY:  # The weight rests on too few points.
        return normals
    whitened: Array = rest @ (vectors / np.sqrt(values))
    return whitened
