"""The parts of a batch's expected cost that come from being wrong altogether.

Each is a loss that is suffered if the shots fail to tell two hypotheses apart. By Chernoff's bound
that happens with a chance of at most exp(−Σ_e n_e B_e) / 2, where B_e is the Bhattacharyya distance
between the outcomes that candidate e has under the two.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array

#: No pair of hypotheses is further apart than this angle, so that one shot never settles all.
_WIDEST_ANGLE = 1.4
#: Exponents beyond this are as good as infinite, and much slower to work with.
_LARGEST_EXPONENT = 80.0


def angles_between(first: Array, second: Array) -> Array:
    """Bhattacharyya's angle, a metric, between the roots of (candidates, outcomes, ...) chances."""
    chords = np.sqrt(np.square(first - second).sum(axis=1))
    angles: Array = 2 * np.arcsin(np.minimum(chords / 2, 1))
    return angles


def distances_of(angles: Array) -> Array:
    """B = −ln cos(angle), where a negative angle counts as none."""
    distances: Array = -np.log(np.cos(np.clip(angles, 0, _WIDEST_ANGLE)))
    return distances


@dataclass(frozen=True, eq=False)
class Risks:
    """Σ_k stakes[k] exp(−Σ_e n_e distances[e, k])."""

    stakes: Array
    distances: Array

    @classmethod
    def none(cls, candidates: int) -> Self:
        return cls(np.empty(0), np.empty((candidates, 0)))

    def plus(self, other: "Risks") -> "Risks":
        return Risks(np.r_[self.stakes, other.stakes], np.hstack([self.distances, other.distances]))

    def within_reach(self, most_shots: Array) -> "Risks":
        """The risks that some candidate could lower much with all the shots that it may have. The
        others are the same for any round, and would only hide what a round can do."""
        can_fall = (self.distances * most_shots[:, None]).max(axis=0, initial=0) > 1
        return Risks(self.stakes[can_fall], self.distances[:, can_fall])

    def among(self, kept: Array) -> "Risks":
        return Risks(self.stakes, self.distances[kept])

    def _terms(self, exponents: Array) -> Array:
        terms: Array = self.stakes * np.exp(-np.minimum(exponents, _LARGEST_EXPONENT))
        return terms

    def value_and_gains(self, shots: Array) -> tuple[float, Array]:
        """The cost, and what one more shot of each candidate would take off it."""
        terms = self._terms(shots.dot(self.distances))
        return float(terms.sum()), self.distances.dot(terms)

    def values(self, shots: Array) -> Array:
        """The cost of each of (allocations, candidates) shots."""
        values: Array = self._terms(shots.dot(self.distances)).sum(axis=1)
        return values

    def gains(self, shots: Array) -> Array:
        """For each of (allocations, candidates) shots, what one more of each would take off."""
        gains: Array = self._terms(shots.dot(self.distances)).dot(self.distances.T)
        return gains
