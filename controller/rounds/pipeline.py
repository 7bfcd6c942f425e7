"""The loop and the model check, with their work put off or done early to fit the device's time.

That changes when work is done, and never what comes of it.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.inference.model_check import ModelCheck
from metroloop.controller.inference.observation import Observation, table_of
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop

#: Single shots that may wait for the model check.
_BACKLOG = 8
#: Points enough to call a kernel with.
_FEW = 16


class _Ahead(NamedTuple):
    """The loop after one outcome. It counts as `decided` only once the job is really issued."""

    updated: Loop
    decided: Loop
    experiment: Experiment


class Pipeline:
    def __init__(self, problem: Problem) -> None:
        self.loop, self.check = Loop(problem), ModelCheck(problem.model)
        #: The round's experiment, until it has been measured.
        self.experiment: Experiment | None = None
        #: By outcome of that experiment, and for the outcome that the last one had.
        self._ahead: dict[int, _Ahead] = {}
        self._foreseen: _Ahead | None = None
        #: Observations, and whether each was the loop's own.
        self._unapplied: deque[tuple[Observation, bool]] = deque()
        self._unchecked: deque[tuple[Belief, Observation, bool]] = deque()

    def use(self, apparatus: Apparatus) -> None:
        self.loop.use(apparatus)
        self._ahead, self._foreseen = {}, None

    def load_kernels(self, experiment: Experiment) -> None:
        """Go through an update and a check on a few points, so that no later round waits."""
        posterior = self.loop.posterior
        posterior.load_kernels(experiment.likelihood, experiment.setting)
        check = ModelCheck(self.loop.problem.model)
        check.observe(posterior.belief.thinned(_FEW), experiment.observation({0: 2}, 2))

    def decide(self) -> Experiment:
        if self._foreseen:
            (_, self.loop, experiment), self._foreseen = self._foreseen, None
            return experiment
        _ = self.belief
        return self.loop.decide()

    def take(
        self, experiment: Experiment, shots: int, observation: Observation | None, *, is_own: bool
    ) -> None:
        """Pay for an experiment's shots, and learn from those that were not lost."""
        outcome = observation.outcome if observation and experiment is self.experiment else None
        self._foreseen = None if outcome is None or shots > 1 else self._ahead.get(outcome)
        if self._foreseen and observation:
            self._unchecked.append((self.loop.prepare().belief, observation, is_own))
            self.loop = self._foreseen.updated
        else:
            self.loop.charge(experiment, shots, is_own=is_own)
            self._unapplied += [(observation, is_own)] if observation else []
        self._ahead = {}

    @property
    def belief(self) -> Belief:
        """The posterior after every answered round."""
        while self._unapplied:
            before = self.loop.prepare().belief
            observation, is_own = self._unapplied[0]
            self.loop.update(observation, is_own=is_own)
            self._unchecked.append((before, *self._unapplied.popleft()))
        return self.loop.posterior.belief

    def catch_up(self, *, has_time: Callable[[], bool] = lambda: True) -> None:
        """Run the model check until no round waits for it, or time is up."""
        _ = self.belief
        while self._unchecked and has_time():
            belief, observation, is_own = self._unchecked.popleft()
            self.check.observe(belief, observation, in_order=is_own)

    def keep_up(self, *, in_bursts: bool) -> None:
        """Run the model check so that only a few rounds wait. Bursts take half the time in all."""
        _, problem = self.belief, self.loop.problem
        # Batches and drift move the particles, so each waiting round would hold a set of its own.
        most = 0 if problem.run.shots > 1 or problem.drifts else _BACKLOG
        if len(self._unchecked) > most:
            self.catch_up(has_time=lambda: in_bursts or len(self._unchecked) > most)

    def preparations(self) -> Iterator[Callable[[], object]]:
        """Steps of the next round that need no outcome. Any of them may be left for later."""
        present, belief = self.belief, self.loop.prepare().belief
        if (experiment := self.experiment) and belief is not present:
            yield partial(belief.expansion, experiment.setting)
            yield lambda: belief.lift
        if experiment and experiment.likelihood.slots.copies == 1:
            yield partial(table_of, belief, experiment.likelihood, experiment.setting)

    def branches(self) -> Iterator[tuple[int, Callable[[], None]]]:
        """(size, step) to decide the next round for each outcome of a shot, the likeliest first."""
        _ = self.belief
        experiment, run, size = self.experiment, self.loop.problem.run, self.loop.next_effort
        if not (
            experiment and size and run.shots == 1 and self.loop.clock.rounds + 1 < run.last_round
        ):
            return

        def solve(outcome: int) -> None:
            with suppress(MetroloopError):  # It is raised again if this outcome comes.
                decided = copy.copy(updated := self.loop.branch(experiment, {outcome: 1}))
                if not updated.is_spent:
                    self._ahead[outcome] = _Ahead(updated, decided, decided.decide())

        mean = self.loop.prepare().belief.mean_choi(experiment.setting, 1)
        for outcome in np.argsort(-experiment.likelihood.probabilities(mean)).tolist():
            if outcome not in self._ahead:
                yield size, partial(solve, outcome)
