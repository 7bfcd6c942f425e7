"""Choosing a round's experiment: the best tester, circuit and time for the belief on the device."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.model import Belief
from metroloop.compiler.problem.spaces import Space
from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.compiler.testers.objective import Climb, Effort, Objective, objective_for
from metroloop.compiler.testers.search import Search
from metroloop.compiler.testers.seesaw import Seesaw
from metroloop.compiler.testers.solve import compacted, silent
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.apparatus import Apparatus, Experiment
from metroloop.controller.problem import Problem
from metroloop.controller.regions import uncertainty

#: Points on which a user's own cost is designed for; Bayes' rule still uses them all.
_DESIGN_POINTS = 300
#: Steps × outcomes × dim² that one live climb may spend.
_WORK = 1e6
#: Shares of a round's gain: where a live climb stops, what a smaller circuit may give up, and
#: what a change of tester may.
_TOLERANCE, _SLACK, _VARIETY = 3e-4, 3e-3, 8e-3
#: The best tester for a belief that is cut off by the prior's edge sees θ and its mirror image
#: outside the prior alike. More gain is given up there, to notice a truth beyond the edge.
_VARIETY_AT_EDGE = 0.3
_EARLY_ROUNDS = 24
_THOROUGH_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The last point of each candidate, by (index of the time, ancillas), and the last choice."""

    points: dict[tuple[int, int], Array]
    chosen: tuple[int, int]


class _Candidate(NamedTuple):
    key: tuple[int, int]
    objective: Objective
    climb: Climb


class Policy:
    """With `thorough`, early rounds are solved as carefully as the first: for studies and plans."""

    def __init__(self, problem: Problem, apparatus: Apparatus, *, thorough: bool) -> None:
        self.strategy, self.apparatus, self.thorough = problem.strategy, apparatus, thorough
        fixed = problem.run.policy == "fixed" and problem.slots.copies == 1
        self.repeated = fixed and problem.slots.dim <= 9 and apparatus.noise is None

    def choose(
        self, belief: Belief, warm: WarmStart | None, round_: int, seed: list[int]
    ) -> tuple[Experiment, WarmStart | None]:
        slots = self.apparatus.slots
        design = belief if belief.frame is not None else belief.thinned(_DESIGN_POINTS)
        objectives = [objective_for(design, slots.copies, time) for time in self.apparatus.times]
        if self.strategy.method == "seesaw" or slots.kind == "general":
            return self._solve_anew(objectives, np.random.default_rng(seed)), None
        careful = warm is None or (self.thorough and round_ <= _THOROUGH_ROUNDS)
        points = dict(warm.points) if warm else {}
        slack = 1e-6 if warm is None and self.thorough else _SLACK
        candidates = []
        for number, objective in enumerate(objectives):
            enough = -np.inf
            for ancillas in self._sizes(None if careful else warm, round_):
                key = number, ancillas
                if careful or key not in points:
                    climb = self._search(objective, ancillas, points.get(key), [*seed, *key])
                else:
                    fresh = warm is not None and key == warm.chosen and _is_fresh_round(round_)
                    climb = self._follow(objective, ancillas, points[key], seed if fresh else None)
                points[key] = climb.x
                # A larger circuit has to earn its qubits, which a repeated one may do later.
                if climb.gain > enough or self.repeated:
                    candidates.append(_Candidate(key, objective, climb))
                    enough = climb.gain * (1 + slack) + objective.floor
        if self.repeated:
            candidates = [self._best_when_repeated(candidates)]
        key, experiment = self._best_on_device(candidates)
        return experiment, WarmStart(points, key)

    def _sizes(self, warm: WarmStart | None, round_: int) -> list[int]:
        """The ancilla counts to try, in rising order.

        The last choice now and then meets a neighbour. Early on, and under noise, the small
        circuits are tried every round.
        """
        ansatzes = self.apparatus.ansatzes
        if warm is None:
            return list(ansatzes)
        last = min(max(warm.chosen[1], min(ansatzes)), max(ansatzes))
        one_copy, early = self.apparatus.slots.copies == 1, round_ <= _EARLY_ROUNDS
        larger = round_ % 6 == 0 or (one_copy and early)
        tried = last, last + larger, last - (round_ % 6 == 3 or round_ == 2)
        small = 4 if early or self.apparatus.noise or len(self.apparatus.times) > 1 else 0
        return [a for a, ansatz in ansatzes.items() if ansatz.outcomes <= small or a in tried]

    def _steps(self, ansatz: Ansatz) -> int:
        dim = self.apparatus.slots.dim
        return min(max(int(_WORK / (ansatz.outcomes * dim**2)), 25), 40 if dim <= 4 else 100)

    def _search(
        self, objective: Objective, ancillas: int, x: Array | None, seed: list[int]
    ) -> Climb:
        """The best of long climbs from random points, and from the last round's point `x`."""
        ansatz, rng = self.apparatus.ansatzes[ancillas], np.random.default_rng(seed)
        effort = Effort(6 * self._steps(ansatz), 1e-9 if x is None else 1e-6)
        quick = ansatz.slots.dim <= 4 and objective.belief.frame is not None
        starts = [ansatz.random(rng) for _ in range(3 if quick and x is None else 1)]
        confusion = self.apparatus.confusion(ansatz)
        climbs = [
            objective.climb(ansatz, s, effort, confusion) for s in (*starts, x) if s is not None
        ]
        return max(climbs, key=lambda climb: climb.gain)

    def _follow(
        self, objective: Objective, ancillas: int, x: Array, seed: list[int] | None
    ) -> Climb:
        """A short climb from the last round's point, and with a `seed` one from a random point."""
        ansatz = self.apparatus.ansatzes[ancillas]
        confusion, steps = self.apparatus.confusion(ansatz), self._steps(ansatz)
        held = objective.climb(ansatz, x, Effort(steps, _TOLERANCE), confusion)
        if seed is None:
            return held
        # Once the belief is sharp, many testers are equally good. A new one that is as good as the
        # old is preferred, because only varied measurements can show that the model is wrong.
        target = np.inf
        if held.gain < 0.03 * objective.loss:
            target = held.gain * (
                1 - (_VARIETY_AT_EDGE if _is_at_edge(objective.belief) else _VARIETY)
            )
        start = ansatz.random(np.random.default_rng(seed))
        rival = objective.climb(ansatz, start, Effort(steps, _TOLERANCE, target), confusion)
        return rival if rival.gain >= min(target, held.gain) else held

    def _best_when_repeated(self, candidates: list[_Candidate]) -> _Candidate:
        """Of the best testers for one round, the smallest that is also best when used twice.

        The smallest optimal measurement often cannot tell θ from its mirror images, which a
        greedy round mends and a fixed policy never would.
        """
        top = max(map(self._promise, candidates))
        equals = [c for c in candidates if self._promise(c) >= top - 1e-6 * abs(top)]
        worths = []
        for _, objective, climb in equals:
            rows = climb.tester.amplitudes
            twice = Tester.of_rows(replace(climb.ansatz.slots, copies=2), np.kron(rows, rows))
            worths.append(objective_for(objective.belief, 2, objective.time).gain(twice))
        return next(
            c
            for c, worth in zip(equals, worths, strict=True)
            if worth >= 0.98 * max(worths) - c.objective.floor
        )

    def _promise(self, candidate: _Candidate) -> float:
        return candidate.climb.gain / self.strategy.price(candidate.objective.time)

    def _best_on_device(self, candidates: list[_Candidate]) -> tuple[tuple[int, int], Experiment]:
        """Compile candidates, most promising first, while one could still win under the noise."""

        scored: list[tuple[float, tuple[int, int], Experiment]] = []
        for candidate in sorted(candidates, key=self._promise, reverse=True):
            key, objective, climb = candidate
            if scored and self._promise(candidate) <= max(entry[0] for entry in scored):
                break
            experiment = self.apparatus.of_comb(climb.ansatz.comb(climb.x), objective.time)
            if self.apparatus.noise is None or len(candidates) == 1:
                return key, experiment
            gain = objective.gain(experiment.likelihood)
            scored.append((gain / self.strategy.price(objective.time), key, experiment))
        return max(scored, key=lambda entry: entry[0])[1:]

    @cached_property
    def _seesaw(self) -> Seesaw:
        return Seesaw(self.apparatus.slots)

    def _solve_anew(self, objectives: list[Objective], rng: np.random.Generator) -> Experiment:
        found = []
        for objective in objectives:
            if self.strategy.method == "seesaw":
                tester = compacted(self._seesaw.search(objective, rng), objective)
            else:
                tester = Search(objective, self.apparatus.slots, None, silent).run(prove=False)
            worth = objective.gain(tester) / self.strategy.price(objective.time)
            found.append((worth, tester, objective.time))
        return self.apparatus.of_tester(*max(found, key=lambda entry: entry[0])[1:])


def _is_at_edge(belief: Belief) -> bool:
    if type(belief.model.particle_space) is not Space:
        return False
    low, high = belief.model.prior.bounds()
    room = np.minimum(belief.estimate - low, high - belief.estimate)
    spread = uncertainty(belief)
    return bool(np.any((room < 3.5 * spread) & (spread < 0.1 * (high - low))))


def _is_fresh_round(round_: int) -> bool:
    """Early beliefs change so much that the last optimum may be a poor start."""
    return round_ <= _EARLY_ROUNDS or round_ % 3 == 1
