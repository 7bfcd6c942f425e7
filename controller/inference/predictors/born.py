"""The Born rule: P(outcome i | point) = Tr(T_i J(point)^⊗k)."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.expansion import FULL_BASIS_SIDE, Expansion
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.inference.predictors.base import Predictor


@storable
@dataclass(frozen=True, eq=False)
class BornRule(Predictor):
    """The slot is a quantum channel, and the `tester` is all that is played around it."""

    tester: Tester

    @property
    def outcomes(self) -> int:
        return self.tester.outcomes

    @property
    def uses(self) -> int:
        return self.tester.slots.copies * self.setting.repeats

    @cached_property
    def sequence(self) -> Hashable:
        tester = self.tester
        confusion = None if tester.confusion is None else tester.confusion.tobytes()
        return tester.amplitudes.tobytes(), tester.labels.tobytes(), confusion

    def _slot(self, belief: Belief) -> Expansion:
        """The whole slot's channel at each point."""
        return belief.expansion(self.setting)

    def _chances(self, belief: Belief) -> Array:
        tester = self.tester
        slot = self._slot(belief)
        if tester.slots.copies > 1:
            return slot.probabilities(tester.elements, tester.slots.copies)
        chances: Array = tester.traces(slot.basis).dot(slot.coefficients)
        return chances

    def _chances_of(self, belief: Belief, outcomes: list[int]) -> Array:
        tester = self.tester
        slot = self._slot(belief)
        if tester.slots.copies > 1:
            elements = np.array([*map(tester.element, outcomes)])
            return slot.probabilities(elements, tester.slots.copies)
        chances: Array = tester.traces(slot.basis).take(outcomes, axis=0).dot(slot.coefficients)
        return chances

    @cached_property
    def blank_chances(self) -> Array:
        """Each use gives the maximally mixed state."""
        slots = self.tester.slots
        choi = np.eye(slots.dim, dtype=complex) / slots.output_dim**slots.copies
        return self.tester.traces(choi[None]).ravel()

    def departures(self, belief: Belief) -> Array:
        """Along each Hermitian direction of one use's Choi matrix. A large probe has too many, so
        there they are the mean channel's contrast and the population of each level."""
        slots = self.tester.slots
        if (side := slots.input_dim * slots.output_dim) <= FULL_BASIS_SIDE:
            return self.slopes_along(belief, hermitian_basis(side))
        levels = np.tile(np.eye(slots.output_dim), slots.input_dim)
        changes = np.array([belief.mean_choi(self.setting, 1), *map(np.diag, levels)])
        return self.slopes_along(belief, changes)

    def slopes_along(self, belief: Belief, changes: Array) -> Array:
        """The (outcomes, changes) slopes of the chances along these changes of the mean Choi matrix
        of one use."""
        copies = self.tester.slots.copies
        if copies > 1:
            mean = belief.mean_choi(self.setting, 1)
            changes = np.array([_derivative_of_power(mean, each, copies) for each in changes])
        return self.tester.traces(changes)

    def blurred(self, confusion: Array) -> Self:
        return replace(self, tester=self.tester.blurred(confusion))


def _derivative_of_power(choi: Array, change: Array, copies: int) -> Array:
    """The derivative of J^⊗copies at J = `choi`, in the direction `change`."""
    terms = [[choi] * use + [change] + [choi] * (copies - use - 1) for use in range(copies)]
    total: Array = np.sum([reduce(np.kron, term) for term in terms], axis=0)
    return total
