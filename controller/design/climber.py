"""The online ascent of one candidate circuit, from round to round."""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.compiler.testers.objective import Climb, Effort, Objective
from metroloop.controller.inference.regions import is_at_edge

#: Steps × outcomes × dim² that one live climb may spend.
_WORK = 1e6
#: Shares of a round's gain: where a live climb stops, and what may be given up to keep the last
#: circuit or to use a different one.
_TOLERANCE, _KEEP, _VARIETY = 1.5e-4, 2e-3, 5e-3
#: The best tester for a belief that is cut off by the prior's edge sees θ and its mirror image
#: outside the prior alike. More gain is given up there, to notice a truth beyond the edge.
_VARIETY_AT_EDGE = 0.3
#: A belief is sharp once a round removes less than this share of its loss.
_SHARP = 0.03
#: Added to each outcome's chance, so that one which never occurs does not decide what is lopsided.
_CUSHION = 0.02


class Climber:
    def __init__(self, objective: Objective, ansatz: Ansatz, confusion: Array) -> None:
        self._objective, self._ansatz, self._confusion = objective, ansatz, confusion
        dim = ansatz.slots.dim
        self._steps = min(max(int(_WORK / (ansatz.outcomes * dim**2)), 25), 40 if dim <= 4 else 100)

    def _climb(self, x: Array, effort: Effort) -> Climb:
        return self._objective.climb(self._ansatz, x, effort, self._confusion)

    def search(self, x: Array | None, seed: list[int]) -> Climb:
        """The best of long climbs from random points, and from the last round's point `x`."""
        rng = np.random.default_rng(seed)
        effort = Effort(6 * self._steps, 1e-9 if x is None else 1e-6)
        quick = self._ansatz.slots.dim <= 4 and self._objective.belief.frame is not None
        starts = [self._ansatz.random(rng) for _ in range(3 if quick else 1)]
        climbs = [self._climb(start, effort) for start in (*starts, x) if start is not None]
        return max(climbs, key=lambda climb: climb.gain)

    def follow(
        self, x: Array, fresh: int, seed: list[int], *, patient: bool, enough: float
    ) -> Climb:
        """A short climb from the last round's point. Unless that removes `enough` of the loss, it
        is challenged from `fresh` random points.

        A `patient` climb does not stop on a plateau, and nor does a challenged one.

        Once the belief is sharp, many testers are almost equally good. New ones are then preferred,
        the most lopsided first: only varied measurements can show that the model is wrong, and
        only rare outcomes show noise.
        """
        tolerance = _TOLERANCE / 100 if fresh or patient else _TOLERANCE
        held, belief = self._climb(x, Effort(self._steps, tolerance)), self._objective.belief
        if not fresh:
            lost = 1 - held.start_gain / max(held.gain, 1e-300)
            kept = lost <= _KEEP or (lost <= _VARIETY_AT_EDGE and is_at_edge(belief))
            return Climb(held.ansatz, x, held.start_gain, True, held.start_gain) if kept else held
        if held.gain >= enough * self._objective.loss:
            return held
        target, at_edge = np.inf, False
        if held.gain < _SHARP * self._objective.loss * self._ansatz.slots.copies**2:
            at_edge = is_at_edge(belief)
            target = held.gain * (1 - (_VARIETY_AT_EDGE if at_edge else _VARIETY))
        rng, effort = np.random.default_rng(seed), Effort(self._steps, _TOLERANCE, target)
        tries = fresh if np.isfinite(target) and belief.frame is not None else 1
        rivals = [self._climb(self._ansatz.random(rng), effort) for _ in range(tries)]
        good = [rival for rival in rivals if rival.gain >= min(target, held.gain)]
        if len(good) < 2:
            return good[0] if good else held
        preferred = max if at_edge else min  # There the lopsided ones have the mirror.
        return preferred(
            good, key=lambda rival: np.prod(self._objective.chances(rival.tester) + _CUSHION)
        )
