"""A bench's imperfections as further unknowns of a batch's local cost.

They are more rows of the Fisher matrix, with what the run knows of them as their prior. The least
variance of θ then brings what labs do by habit: mirrored pairs, a reference at the shortest wait,
few pulses, and trains of small pulses in the place of a large one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.batches.candidates import Candidate
from metroloop.controller.design.batches.local import Unknowns
from metroloop.controller.design.batches.tables import misread_each, tables_on
from metroloop.controller.inference.bench.bench import STEP, Bench
from metroloop.controller.inference.bench.fit import Anchor
from metroloop.controller.inference.faults import MISREADING

#: An imperfection is left out if no candidate's 2√p has a larger slope along it than this, which
#: would take a million shots to show.
_UNSEEN = 1e-3
#: A candidate is not trusted if the usual imperfections turn its outcome by more than this angle.
#: Beyond it they have fringes of their own, and the terms that describe them leave too much out.
_TRUSTED_TURN = 0.6
#: If all are turned that far, those are trusted that are turned up to this many times the least.
_RELATIVE_TURN = 2.0
#: The difference between the two readout errors that is guarded against on any bench.
_UNEVEN = MISREADING.usual / 10


def with_uneven_readout(own: Unknowns, candidates: Sequence[Candidate], chances: Array) -> Unknowns:
    """For a bench that is taken as exact. The posterior does not have this unknown, but it shares
    the shots between mirror images, in which small faults cancel."""
    uneven = misread_each(chances, candidates, 0.0, _UNEVEN)
    uneven -= misread_each(chances, candidates, _UNEVEN, 0.0)
    # With the error itself added to each chance, rare outcomes do not count for too much.
    slopes = np.concatenate([own.slopes, (uneven / np.sqrt(chances + _UNEVEN))[None]])
    return Unknowns(slopes, block_diag(own.precision, 1.0))


@dataclass(frozen=True, eq=False)
class BenchSlopes:
    """The (scores, candidates, outcomes, truths) `slopes` of 2√p. `anchor` has what is known."""

    bench: Bench
    anchor: Anchor
    slopes: Array

    @classmethod
    def of(
        cls, bench: Bench, anchor: Anchor, candidates: Sequence[Candidate], truths: Belief
    ) -> Self:
        roots = np.sqrt(tables_on(bench.nudged(truths, anchor.bench.scores), candidates))
        return cls(bench, anchor, (roots[1:] - roots[0]) * (2 / STEP))

    @property
    def turns(self) -> Array:
        """How far the usual imperfections turn each candidate's outcome on the Bloch sphere. That
        is also the Bhattacharyya angle of imperfections of twice their usual size."""
        squares = np.square(self.slopes[self.bench.turns]).sum(axis=(0, 2)).mean(axis=1)
        turns: Array = np.sqrt(squares)
        return turns

    def trusted(self) -> Array:
        """The places of the candidates whose outcome the imperfections cannot turn far."""
        turns = self.turns
        return np.flatnonzero(turns <= max(_TRUSTED_TURN, _RELATIVE_TURN * turns.min()))

    def among(self, places: Array) -> Self:
        return replace(self, slopes=self.slopes[:, places])

    def joined_to(self, own_slopes: Array, widths: Array) -> Unknowns:
        """A belief's own unknowns, in units of these widths, and then the scores that some
        candidate depends on."""
        slopes = np.concatenate([own_slopes, self.slopes])
        units = np.r_[self.anchor.widths / widths, np.ones(self.bench.size)]
        covariance = np.linalg.inv(self.anchor.joint_precision()) * np.outer(units, units)
        is_seen = np.abs(slopes).max(axis=(1, 2, 3)) > _UNSEEN
        is_seen[: len(own_slopes)] = True
        return Unknowns(slopes[is_seen], np.linalg.inv(covariance[np.ix_(is_seen, is_seen)]))
