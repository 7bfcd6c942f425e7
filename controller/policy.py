"""Choosing a round's experiment: the best tester, circuit and time for the belief on the device."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.model import Belief
from metroloop.compiler.testers.objective import Climb, Effort, Objective, objective_for
from metroloop.compiler.testers.search import Search
from metroloop.compiler.testers.seesaw import Seesaw
from metroloop.compiler.testers.solve import compacted, silent
from metroloop.compiler.testers.strategy import Strategy
from metroloop.controller.apparatus import Apparatus, Experiment

#: Points on which a user's own cost is designed for; Bayes' rule still uses them all.
_DESIGN_POINTS = 300
#: Complex multiplications that one live climb may spend.
_WORK = 1.2e7
#: Every so many rounds a climb starts afresh.
_FRESH_EVERY = 3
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

    def __init__(self, strategy: Strategy, apparatus: Apparatus, *, thorough: bool) -> None:
        self.strategy, self.apparatus, self.thorough = strategy, apparatus, thorough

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
        candidates = []
        for number, objective in enumerate(objectives):
            climbs = {}
            for ancillas in self._sizes(None if careful else warm, round_):
                key = number, ancillas
                fresh = (
                    careful
                    or key not in points
                    or (warm is not None and key == warm.chosen and _is_fresh_round(round_))
                )
                rng = np.random.default_rng([*seed, *key]) if fresh else None
                climbs[key] = self._climb(objective, ancillas, points.get(key), rng, careful)
                points[key] = climbs[key].x
            # A larger circuit has to earn its qubits.
            enough, slack = (
                -np.inf,
                (2e-4 if warm else 1e-6) if self.thorough and careful else 1.5e-3,
            )
            for key, climb in climbs.items():
                if climb.gain > enough:
                    candidates.append(_Candidate(key, objective, climb))
                    enough = climb.gain * (1 + slack) + objective.floor
        key, experiment = self._best_on_device(candidates)
        return experiment, WarmStart(points, key)

    def _sizes(self, warm: WarmStart | None, round_: int) -> list[int]:
        """The ancilla counts to try, in rising order.

        Small circuits are tried every round. Of the costly ones, the last choice meets one
        neighbour at a time.
        """
        ansatzes = self.apparatus.ansatzes
        if warm is None:
            return list(ansatzes)
        last = min(max(warm.chosen[1], min(ansatzes)), max(ansatzes))
        rival = last + (1, 0, -1)[round_ % 3]
        return [a for a, ansatz in ansatzes.items() if ansatz.outcomes <= 4 or a in (last, rival)]

    def _climb(
        self,
        objective: Objective,
        ancillas: int,
        x: Array | None,
        rng: np.random.Generator | None,
        careful: bool,
    ) -> Climb:
        """From the last round's point `x`, and with `rng` also from random points."""
        ansatz = self.apparatus.ansatzes[ancillas]
        confusion, dim = self.apparatus.confusion(ansatz), self.apparatus.slots.dim
        steps = int(np.clip(_WORK / (13 * ansatz.outcomes * dim**2), 25, 60 if dim <= 4 else 150))
        effort = Effort(8 * steps, 1e-9) if careful else Effort(steps, 2e-4)
        best = None if x is None else objective.climb(ansatz, x, effort, confusion)
        if rng is None:
            assert best is not None
            return best
        if best is not None and not careful:
            # Once the belief is sharp, many testers are equally good. A new one as good as the old
            # is preferred, because only varied measurements can show that the model is wrong.
            sharp = best.gain < 0.03 * objective.loss
            target = best.gain * (1 - 1.5e-3) if sharp else np.inf
            rival = objective.climb(
                ansatz, ansatz.random(rng), Effort(steps, 2e-4, target), confusion
            )
            return rival if rival.gain >= min(target, best.gain) else best
        starts = 3 if careful and dim <= 4 and objective.belief.frame is not None else 1
        climbs = [
            objective.climb(ansatz, ansatz.random(rng), effort, confusion) for _ in range(starts)
        ]
        return max([*climbs, best] if best else climbs, key=lambda climb: climb.gain)

    def _best_on_device(self, candidates: list[_Candidate]) -> tuple[tuple[int, int], Experiment]:
        """Compile candidates, most promising first, while one could still win under the noise."""

        def promise(candidate: _Candidate) -> float:
            return candidate.climb.gain / self.strategy.price(candidate.objective.time)

        scored: list[tuple[float, tuple[int, int], Experiment]] = []
        for candidate in sorted(candidates, key=promise, reverse=True):
            key, objective, climb = candidate
            if scored and promise(candidate) <= max(entry[0] for entry in scored):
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


def _is_fresh_round(round_: int) -> bool:
    """Early beliefs change so much that the last optimum may be a poor start."""
    return round_ <= 30 or round_ % _FRESH_EVERY == 1
