"""Rounds of one circuit on a bench that is not exact.

The greedy choice asks only what narrows θ on the bench that fits best. Once the doubt about that
bench is a fair part of the error bar, the rounds to come are designed together, as one batch, and
then played one by one. So one rule trades shot noise against imperfections in rounds of any size.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.design.budget import Spent
from metroloop.controller.design.designer import Designer, GreedyDesigner, Kept
from metroloop.controller.design.experiment import Batch, Experiment
from metroloop.controller.design.knobs.space import Resonant
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.purposes.base import Decision, DesignContext
from metroloop.controller.inference.bench.bench import bench_of
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import spread_about
from metroloop.controller.problem import Problem

#: Rounds are designed together once the bench adds this share to the variance of a parameter.
_WORTH_A_TIMETABLE = 0.3
#: That is looked at once in this many steps.
_LOOK_EVERY = 4
#: A timetable has this many times the rounds so far, so a run designs only a few.
_GROWTH = 2
#: It has at least this many rounds, which is room for a mirrored pair and its references.
_FEWEST_ROUNDS = 8
#: It has at most this many different circuits.
_CIRCUITS = 12
#: While θ drifts, only exposures below this share of a timetable's longest are kept. They measure
#: the bench wherever θ has gone, and the greedy choice fills the other rounds.
_REFERENCE = 0.3


@storable
class Timetable(NamedTuple):
    """Some `experiments`, each with the rounds that it is `due` in all and has `played`.

    None stands for the greedy choice.
    """

    experiments: tuple[Kept | None, ...]
    due: tuple[int, ...]
    played: tuple[int, ...]

    @property
    def is_over(self) -> bool:
        return self.played == self.due

    def next(self) -> tuple[Kept | None, "Timetable"]:
        """The experiment that is furthest behind, so that a run may stop at any point."""
        behind = [(had + 0.5) / due for had, due in zip(self.played, self.due, strict=True)]
        place = int(np.argmin(behind))
        played = tuple(had + (number == place) for number, had in enumerate(self.played))
        return self.experiments[place], self._replace(played=played)


class WithTimetables(Designer):
    """`batch_designer` makes the designer of a problem whose rounds have many circuits."""

    def __init__(
        self,
        context: DesignContext,
        greedy: GreedyDesigner,
        batch_designer: Callable[[Problem], Designer],
    ) -> None:
        self._context = context
        self._greedy = greedy
        self._batch_designer = batch_designer

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        timetable = memory.get(Timetable)
        if (timetable is None or timetable.is_over) and self._is_due(situation, timetable):
            timetable, memory = self._designed(situation, memory)
        if timetable is None or timetable.is_over:
            return self._greedy.choose(situation, memory)
        if test := self._greedy.due_test(situation, memory):
            return test
        kept, timetable = timetable.next()
        memory = memory.holding(timetable)
        context = self._context
        if kept is not None:
            experiment = _experiment(kept, context)
            if context.budget.affords(situation.spent, experiment.knobs, experiment.uses):
                return context.whole_round(experiment, self._greedy.after_lab(memory))
        return self._greedy.choose(situation, memory)

    def _is_due(self, situation: Situation, last: Timetable | None) -> bool:
        bench = bench_of(self._context.problem)
        if bench is None or situation.bench is None:
            return False
        # A timetable of a few rounds cannot climb a ladder of resonances, and stalls on its way.
        if isinstance(self._context.problem.channel, Resonant):
            return False
        if bench.bends_knobs:  # The greedy choice would start where a knob is least to be trusted.
            return True
        if last is None and situation.step % _LOOK_EVERY:
            return False
        belief = situation.belief
        added = situation.bench.variances[: belief.model.size]
        return bool(np.any(added > _WORTH_A_TIMETABLE * spread_about(belief, belief.centre) ** 2))

    def _designed(self, situation: Situation, memory: Memory) -> tuple[Timetable, Memory]:
        problem = self._context.problem
        shots = problem.run.most_shots
        done = situation.clock.rounds
        rounds = min(max(_GROWTH * done, _FEWEST_ROUNDS), problem.run.last_round - done)
        most_shots = _CIRCUITS * self._context.apparatus.capabilities.max_shots
        rounds = max(min(rounds, most_shots // shots, limits.SHOTS // shots), 1)
        together = {"run.shots": rounds * shots, "run.circuits": min(rounds, _CIRCUITS)}
        batch, memory = self._batch_designer(problem.changed(together)).choose(situation, memory)
        due = _whole_rounds(batch, shots)
        longest = max(order.experiment.setting.exposure for order in batch)
        experiments = [
            None
            if problem.drifts and each.setting.exposure > _REFERENCE * longest
            else Kept(each.knobs, each.circuit, None if each.circuit else each.tester)
            for each in (order.experiment for order in batch)
        ]
        used = tuple(compress(experiments, due))
        return Timetable(used, tuple(filter(None, due)), (0,) * len(used)), memory

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        return self._greedy.can_afford(memory, spent)

    def after_reading(
        self, memory: Memory, step: int, belief: Belief, observation: Observation
    ) -> Memory:
        return self._greedy.after_reading(memory, step, belief, observation)

    def after_lab(self, memory: Memory) -> Memory:
        return self._greedy.after_lab(memory)

    def work(self, memory: Memory) -> int | None:
        return None if memory.get(Timetable) else self._greedy.work(memory)


def _whole_rounds(batch: Batch, shots: int) -> list[int]:
    """Each order's shots as rounds, rounded by the largest remainders."""
    exact = np.array([order.shots for order in batch]) / shots
    counts = np.floor(exact).astype(int)
    spare = max(round(exact.sum()), 1) - counts.sum()
    counts[np.argsort(counts - exact, kind="stable")[:spare]] += 1
    return list(counts.tolist())


@lru_cache(maxsize=2 * _CIRCUITS)
def _experiment(kept: Kept, context: DesignContext) -> Experiment:
    return Experiment(context.apparatus.device, kept.knobs, kept.circuit, kept.tester)
