"""The online ascent of one family of testers, from round to round. A *point* is one of them."""

import math
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.compiler.testers.objective import Climb, Effort, Objective
from metroloop.controller.design.policies.schedule import SMALL
from metroloop.controller.inference.faults import LOST_CONTRAST
from metroloop.controller.inference.regions import is_at_edge

#: A short climb may spend this much, counted as steps × outcomes × dim².
_WORK = 1e6
#: It has at least this many steps.
_FEWEST_STEPS = 25
#: It has at most this many for a small tester, and the next number for any other.
_MOST_SMALL_STEPS = 40
_MOST_STEPS = 100
#: A long climb has this many times the steps of a short one.
_LONG = 6
#: A short climb stops once a step adds less than this share of the gain.
_QUICK = 1.5e-4
#: The same for a climb that must not stop on a plateau.
_PATIENT = 1.5e-6
#: The same for a climb that goes to the very top.
_EXACT = 1e-9
#: The random starts of a search for a small tester, if its cost has a closed form.
_SEARCH_STARTS = 3
#: This share of the gain may be given up to keep the last circuit. Without that, a noisy SU(2) run
#: takes 1.21 times as long.
_KEEP = 2e-3
#: This share of the gain may be given up to use a different tester.
_VARIETY = 5e-3
#: The best tester for a belief that is cut off by the prior's edge sees θ and its mirror image
#: outside the prior alike. More gain is given up there, to notice a truth beyond the edge.
_VARIETY_AT_EDGE = 0.3
#: A belief is sharp once a use removes less than this share of its loss.
_SHARP = 0.03
#: Added to each outcome's chance, so that one which never occurs does not decide what is lopsided.
_CUSHION = 0.02


class Restarts(NamedTuple):
    """So many climbs from random points."""

    climbs: int
    seed: list[int]


class Climber:
    """Once the belief is sharp, many testers are almost equally good. This climber then prefers
    new ones, the most lopsided first: only varied measurements can show that the model is wrong,
    and only rare outcomes show noise."""

    def __init__(self, objective: Objective, ansatz: Ansatz, confusion: Array) -> None:
        self._objective = objective
        self._ansatz = ansatz
        self._confusion = confusion
        dim = ansatz.slots.dim
        affordable = max(int(_WORK / (ansatz.outcomes * dim**2)), _FEWEST_STEPS)
        self._steps = min(affordable, _MOST_SMALL_STEPS if dim <= SMALL else _MOST_STEPS)

    def _climb(self, point: Array, effort: Effort) -> Climb:
        return self._objective.climb(self._ansatz, point, effort, self._confusion)

    def search(self, last: Array | None, seed: list[int]) -> Climb:
        """The best of long climbs from random points, and from the last round's point."""
        rng = np.random.default_rng(seed)
        is_quick = self._ansatz.slots.dim <= SMALL and self._objective.belief.frame is not None
        starts = [self._ansatz.random(rng) for _ in range(_SEARCH_STARTS if is_quick else 1)]
        if last is not None:
            starts.append(last)
        effort = Effort(_LONG * self._steps, _EXACT if last is None else _PATIENT)
        return max((self._climb(start, effort) for start in starts), key=lambda climb: climb.gain)

    def follow(self, last: Array, restarts: Restarts) -> Climb:
        """A short climb from the last round's point, held against any restarts."""
        tolerance = _PATIENT if restarts.climbs else _QUICK
        followed = self._climb(last, Effort(self._steps, tolerance))
        if not restarts.climbs:
            return self._kept_if_good(last, followed)
        copies = self._ansatz.slots.copies
        if followed.gain >= _SHARP * self._objective.loss * copies**2:
            (restarted,) = self._restarted(1, math.inf, restarts.seed)
            return restarted if restarted.gain >= followed.gain else followed
        return self._varied(followed, restarts)

    def _kept_if_good(self, last: Array, followed: Climb) -> Climb:
        """The last point if the climb gained little over it, since that needs no new circuit."""
        lost = 1 - followed.start_gain / max(followed.gain, 1e-300)
        if lost <= _KEEP or (lost <= _VARIETY_AT_EDGE and is_at_edge(self._objective.belief)):
            return Climb(followed.ansatz, last, followed.start_gain, True, followed.start_gain)
        return followed

    def _restarted(self, count: int, target: float, seed: list[int]) -> list[Climb]:
        rng = np.random.default_rng(seed)
        effort = Effort(self._steps, _QUICK, target)
        return [self._climb(self._ansatz.random(rng), effort) for _ in range(count)]

    def _varied(self, followed: Climb, restarts: Restarts) -> Climb:
        """A restarted tester that is nearly as good as the followed one, or else that one."""
        belief = self._objective.belief
        at_edge = is_at_edge(belief)
        target = followed.gain * (1 - (_VARIETY_AT_EDGE if at_edge else _VARIETY))
        count = 1 if belief.frame is None else restarts.climbs  # A user's cost is slow to climb.
        good = [c for c in self._restarted(count, target, restarts.seed) if c.gain >= target]
        if len(good) < 2:
            return good[0] if good else followed
        # At the edge it is the lopsided testers that cannot tell θ from its mirror image.
        return max(good, key=self._evenness) if at_edge else min(good, key=self._evenness)

    def _evenness(self, climb: Climb) -> float:
        """The product of the outcomes' chances, which is small for a lopsided tester."""
        return float(np.prod(self._objective.chances(climb.tester) + _CUSHION))


class ExactClimber(Climber):
    """For large rounds. A tester that is only near the top also reads what the model says does not
    matter, such as the population in a Ramsey wait, and so turns a small fault into a bias.

    It also climbs as if a little contrast were lost. Of testers that are equally good without that,
    the best is then the one in the middle of a fringe, which the loss does not bias.
    """

    def __init__(self, objective: Objective, ansatz: Ansatz, confusion: Array) -> None:
        outcomes = ansatz.outcomes
        even = np.full((outcomes, 1), 1 / outcomes)
        faded = LOST_CONTRAST.effect(np.eye(outcomes), even, LOST_CONTRAST.usual)
        super().__init__(objective, ansatz, faded @ confusion if confusion.size else faded)
        self._real_confusion = confusion

    def search(self, last: Array | None, seed: list[int]) -> Climb:
        return self._to_the_top(super().search(last, seed).x, self._steps)

    def follow(self, last: Array, restarts: Restarts) -> Climb:
        if is_at_edge(self._objective.belief):
            varying = Climber(self._objective, self._ansatz, self._real_confusion)
            return varying.follow(last, restarts)
        followed = self._climb(last, Effort(self._steps, _PATIENT))
        rivals = self._restarted(min(restarts.climbs, 1), math.inf, restarts.seed)
        best = max([followed, *rivals], key=lambda climb: climb.gain)
        return self._to_the_top(best.x, self._steps)

    def from_random(self, rng: np.random.Generator) -> Climb:
        return self._to_the_top(self._ansatz.random(rng), _LONG * self._steps)

    def _to_the_top(self, point: Array, steps: int) -> Climb:
        """Climb with the faded contrast, but return the gain without it: outcomes that never occur
        would make a tester seem safer from fading than it is."""
        top = self._climb(point, Effort(steps, _EXACT)).x
        return self._objective.climb(self._ansatz, top, Effort(0, 0.0), self._real_confusion)
