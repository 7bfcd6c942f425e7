"""The local part of a batch's expected cost: the width of the right fringe.

With n_e shots of each candidate e, it is the mean over some truths of

    Σ_a w_a [(P + Σ_e n_e F_e)⁻¹]_aa,

where F_e is one shot's Fisher information on θ and the nuisances, P the belief's precision, and w_a
the cost of parameter a. Faults of the bench count as further nuisances.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.design.batches.candidates import Candidate
from metroloop.controller.design.batches.kernels import invert_each
from metroloop.controller.design.batches.scales import Scales
from metroloop.controller.design.batches.tables import chance_tables


def amplitude_slopes(
    scales: Scales, candidates: Sequence[Candidate], points: Array, unknowns: int, step: float
) -> tuple[Array, Array]:
    """The (candidates, outcomes, points) chances p, and the slopes of 2√p along the first so many
    unknowns as (unknowns, candidates, outcomes, points). Fisher's matrix is their Gram matrix."""
    nudged = [scales.nudged(points, column, step) for column in range(unknowns)]
    everywhere = np.vstack([points, *(moved for moved, _ in nudged)])
    tables = chance_tables(scales.belief.model, candidates, everywhere)
    tables = np.moveaxis(tables.reshape(*tables.shape[:2], 1 + unknowns, len(points)), 2, 0)
    roots = np.sqrt(tables)
    steps = np.array([steps for _, steps in nudged])[:, None, None]
    return tables[0], (roots[1:] - roots[0]) * (2 / steps)


class Unknowns(NamedTuple):
    """The (unknowns, candidates, outcomes, truths) `slopes` of 2√p, and their prior `precision`."""

    slopes: Array
    precision: Array


@dataclass(frozen=True, eq=False)
class LocalCost:
    """`fisher` is (candidates, truths, unknowns, unknowns), and `weights` (truths, unknowns)."""

    fisher: Array
    precision: Array
    weights: Array

    @classmethod
    def of(cls, scales: Scales, truths: Array, unknowns: Unknowns) -> Self:
        slopes, precision = unknowns
        by_truth = np.ascontiguousarray(slopes.transpose(1, 3, 0, 2))
        weights = np.zeros((len(truths), len(precision)))
        weights[:, : scales.belief.model.size] = scales.cost_weights(truths) / len(truths)
        return cls(by_truth @ by_truth.swapaxes(2, 3), precision, weights)

    def among(self, kept: Array) -> Self:
        """The same cost with only the candidates that are `kept`."""
        return replace(self, fisher=self.fisher[kept])

    def information(self, shots: Array) -> Array:
        """Σ n_e F_e at each truth."""
        total: Array = shots.dot(self.fisher.reshape(len(shots), -1))
        return total.reshape(self.fisher.shape[1:])

    def covariances(self, information: Array) -> Array:
        """(P + information)⁻¹, for any stack of such sums."""
        matrices: Array = self.precision + information
        invert_each(matrices.reshape(-1, *self.precision.shape), np.empty(len(self.precision)))
        return matrices

    def value_of(self, information: Array) -> Array:
        """The cost, for any stack of (truths, unknowns, unknowns) sums."""
        variances = self.covariances(information).diagonal(axis1=-2, axis2=-1)
        value: Array = np.sum(variances * self.weights, axis=(-2, -1))
        return value

    def value_and_gains(self, shots: Array) -> tuple[float, Array]:
        """The cost, and what one more shot of each candidate would take off it."""
        covariances = self.covariances(self.information(shots))
        weighted = covariances * self.weights[:, None, :]
        gains = self.fisher.reshape(len(shots), -1).dot((weighted @ covariances).ravel())
        return float(np.einsum("jaa->", weighted)), gains

    def values(self, shots: Array) -> Array:
        """The cost of each of (allocations, candidates) shots."""
        flat = shots.dot(self.fisher.reshape(len(self.fisher), -1))
        return self.value_of(flat.reshape(-1, *self.fisher.shape[1:]))
