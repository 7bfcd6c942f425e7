"""The policy for a tester that will be played in every round.

The smallest optimal measurement often cannot tell θ from its mirror images. A greedy round mends
that, and a fixed one never would.
"""

from dataclasses import replace

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.compiler.testers.objective import objective_for
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.design.apparatus import NO_CONFUSION
from metroloop.controller.design.policies.ascent import AscentPolicy, Contender

#: Gains for one round that differ by less than this share are a tie.
_TIE = 1e-6
#: The share of the gain of two rounds that a smaller circuit may give up.
_SLACK = 0.02


class LastingPolicy(AscentPolicy):
    def _confusion(self, ansatz: Ansatz) -> Array:
        """Noise would break the ties among which the tester is chosen."""
        return NO_CONFUSION

    def _finalists(self, climbed: list[list[Contender]], solves: int) -> list[Contender]:
        """Of the best testers for one round, the smallest that is also best when used twice."""
        candidates = [candidate for sizes in climbed for candidate in sizes]
        top = max(candidate.promise for candidate in candidates)
        ties = [each for each in candidates if each.promise >= top - _TIE * abs(top)]
        gains = [_gain_of_two_rounds(candidate) for candidate in ties]
        good = [
            candidate
            for candidate, gain in zip(ties, gains, strict=True)
            if gain >= (1 - _SLACK) * max(gains) - candidate.objective.floor
        ]
        return good[:1]


def _gain_of_two_rounds(candidate: Contender) -> float:
    once = candidate.climb.tester
    objective = candidate.objective
    twice = Tester.of_rows(replace(once.slots, copies=2), np.kron(once.amplitudes, once.amplitudes))
    return objective_for(objective.belief, 2, objective.setting).gain(twice)
