"""The work of a lone probe, some of it done while the device is still measuring.

While a single shot is out, the next round is decided for each outcome that it may have. What was
worked out is used only if the target is then exactly as was assumed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from metroloop.backends.readings import Counts
from metroloop.compiler.errors import MetroloopError
from metroloop.controller.design.budget import Clock, Spent
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.design.memory import Memory
from metroloop.controller.inference.observation import Observation
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.executors.base import Executor
from metroloop.controller.rounds.loop import Loop, answer_to


class _Foreseen(NamedTuple):
    """An `observation` that may come at this `clock`, the target once it has `learned` that, and
    the `batch` and `memory` of its next decision."""

    observation: Observation
    clock: Clock
    learned: Estimator
    batch: Batch
    memory: Memory

    def suits(self, target: Estimator) -> bool:
        """Not once shots were lost, the device was described anew, or it set a key unasked."""
        assumed = self.learned
        is_alike = target.designer is assumed.designer and target.habits is assumed.habits
        return is_alike and target.spent == assumed.spent

    def has_come_to(self, target: Estimator) -> bool:
        """Whether its observation is all that the target has to learn."""
        if len(target.lessons) != 1 or not self.suits(target):
            return False
        (lesson,) = target.lessons
        is_same = lesson.observations[0].predictor is self.observation.predictor
        return is_same and lesson.is_own and lesson.clock == self.clock


class Lookahead(Executor):
    def __init__(self) -> None:
        #: By the outcome of the shot that is out.
        self._foreseen: dict[int | None, _Foreseen] = {}
        #: The one that came true, until its decision is asked for.
        self._fulfilled: _Foreseen | None = None

    def learn(self, targets: Sequence[Estimator]) -> None:
        (target,) = targets
        foreseen = self._foreseen.get(target.lessons[0].observations[0].outcome)
        self._foreseen = {}
        self._fulfilled = None
        if foreseen and foreseen.has_come_to(target):
            target.adopt(foreseen.learned)
            self._fulfilled = foreseen
        else:
            target.learn()

    def decide(
        self, targets: Sequence[Estimator], spent: Sequence[Spent], clock: Clock
    ) -> list[Batch]:
        (target,) = targets
        foreseen = self._fulfilled
        self._foreseen = {}
        self._fulfilled = None
        if not (foreseen and foreseen.suits(target)):
            return super().decide(targets, spent, clock)
        target.memory = foreseen.memory
        return [foreseen.batch]

    def preparations(self, loop: Loop, out: Order | None) -> Iterator[Callable[[], object]]:
        """Steps of the next round that need no outcome. Any of them may be left for later."""
        (target,) = loop.targets
        belief = target.learner.prepare(loop.clock).belief
        if out is None:
            return
        experiment = out.experiment
        if belief is not target.posterior.belief and not loop.problem.channel.is_bare:
            yield partial(belief.expansion, experiment.setting)
            yield partial(getattr, belief, "lift")
        if loop.problem.slots.copies == 1:
            yield partial(experiment.predictor.table, belief)

    def branches(self, loop: Loop, out: Order | None) -> Iterator[tuple[int, Callable[[], None]]]:
        """If one shot is `out`: (size, step) to decide the next round for each of its outcomes,
        the likeliest first."""
        (target,) = loop.targets
        is_last = loop.clock.rounds + 1 >= loop.problem.run.last_round
        # A drift's times and jumps are recorded as they come.
        if is_last or loop.problem.run.most_shots > 1 or loop.problem.drifts or out is None:
            return
        if target.habits.values or not (size := target.designer.work(target.memory)):
            return
        experiment = out.experiment
        belief = target.learner.prepare(loop.clock).belief
        chances = experiment.predictor.table(belief) @ belief.weights
        for outcome in np.argsort(-chances).tolist():
            if outcome not in self._foreseen:
                yield size, partial(self._solve_ahead, loop, out, outcome)

    def _solve_ahead(self, loop: Loop, order: Order, outcome: int) -> None:
        with suppress(MetroloopError):  # It is raised again if this outcome comes.
            answer = answer_to(order, Counts({outcome: 1}))
            updated = loop.branch([answer])
            (learned,) = updated.targets
            _ = learned.glance
            if not updated.is_spent:
                decided = updated.copy()
                batch = decided.decide()
                memory = decided.targets[0].memory
                self._foreseen[outcome] = _Foreseen(
                    answer.observation, loop.clock, learned, batch, memory
                )
