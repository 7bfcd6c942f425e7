"""A tester, held in factored form so that it is positive by construction."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from metroloop.compiler.conventions import ZERO_EIGENVALUE, Array, dagger
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.strategy import Slots


@storable
@dataclass(frozen=True, eq=False)
class Tester:
    """T_i = Σ L_r† L_r over the rows r of `amplitudes` (rows, dim) with `labels[r]` = i.

    With `confusion`, outcome i is then recorded as j with probability confusion[j, i].
    """

    slots: Slots
    amplitudes: Array
    labels: Array
    confusion: Array | None = None

    @classmethod
    def of_rows(cls, slots: Slots, amplitudes: Array) -> Self:
        """One outcome for each row."""
        return cls(slots, amplitudes, np.arange(len(amplitudes)))

    @classmethod
    def of_elements(cls, slots: Slots, elements: Array, *, cutoff: float = 1e-15) -> Self:
        """From (outcomes, dim, dim) matrices, without their eigenvalues below `cutoff`."""
        values, vectors = np.linalg.eigh(elements)
        keep = values > cutoff
        keep[:, -1] = True
        rows = np.sqrt(np.maximum(values, 0))[:, :, None] * dagger(vectors)
        return cls(slots, rows[keep], np.nonzero(keep)[0])

    @cached_property
    def outcomes(self) -> int:
        return int(max(self.labels.tolist())) + 1

    @cached_property
    def elements(self) -> Array:
        """The matrices T_i: (outcomes, dim, dim)."""
        return np.array([self.element(outcome) for outcome in range(self.outcomes)])

    def blurred(self, confusion: Array) -> Self:
        """The tester with this further mixing of its outcomes."""
        earlier = self.confusion
        return replace(self, confusion=confusion if earlier is None else confusion @ earlier)

    def shares(self, outcome: int) -> Array:
        """The probability that each row is recorded as this outcome."""
        mixing = self.confusion
        labels = self.labels
        shares: Array = (
            1.0 * (labels == outcome) if mixing is None else mixing[outcome].take(labels)
        )
        return shares

    def element(self, outcome: int) -> Array:
        shares = self.shares(outcome)
        rows = self.amplitudes[shares > 0] * np.sqrt(shares[shares > 0])[:, None]
        element: Array = dagger(rows) @ rows
        return element

    @property
    def total(self) -> Array:
        """W = Σ_i T_i."""
        total: Array = dagger(self.amplitudes) @ self.amplitudes
        return total

    def traces(self, operators: Array) -> Array:
        """Tr(T_i X_a) for (count, dim, dim) Hermitian operators: (outcomes, count)."""
        rows = ((self.amplitudes @ operators) * self.amplitudes.conj()).real.sum(axis=2).T
        traces = np.zeros((self.outcomes, len(operators)))
        np.add.at(traces, self.labels, rows)
        return traces if self.confusion is None else self.confusion @ traces

    def probabilities(self, choi: Array) -> Array:
        """Tr(T_i J^⊗k) for one Choi matrix J."""
        power = reduce(np.kron, [choi] * self.slots.copies)
        probabilities: Array = np.maximum(self.traces(power[None])[:, 0], 0)
        return probabilities


def square_root(total: Array) -> Array:
    """R of shape (rank, dim) with R†R = W."""
    values, vectors = np.linalg.eigh(total)
    keep = values > ZERO_EIGENVALUE
    root: Array = np.sqrt(values[keep])[:, None] * dagger(vectors[:, keep])
    return root


def nearest_isometry(matrix: Array) -> Array:
    """The isometry of the polar decomposition, which is the closest one in the Frobenius norm."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    isometry: Array = left @ right
    return isometry
