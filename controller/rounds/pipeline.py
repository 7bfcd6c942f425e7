"""The loop and the model check, with their work put off or done early to fit the device's time.

That changes when work is done, and never what comes of it.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.inference.model_check import ModelCheck
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop


class _Ahead(NamedTuple):
    """The loop after one outcome. It counts as `decided` only once the job is really issued."""

    updated: Loop
    decided: Loop
    experiment: Experiment


class Pipeline:
    def __init__(self, problem: Problem) -> None:
        self.loop, self.check = Loop(problem), ModelCheck(problem.slots)
        #: The round's experiment, until it has been measured.
        self.experiment: Experiment | None = None
        #: By outcome of that experiment, and for the outcome that the last one had.
        self._ahead: dict[int, _Ahead] = {}
        self._foreseen: _Ahead | None = None
        self._unapplied: deque[tuple[Experiment, Mapping[int, int]]] = deque()
        self._unchecked: deque[tuple[Belief, Experiment, Mapping[int, int]]] = deque()

    def use(self, apparatus: Apparatus) -> None:
        self.loop.use(apparatus)
        self._ahead, self._foreseen = {}, None

    def decide(self) -> Experiment:
        if self._foreseen:
            (_, self.loop, experiment), self._foreseen = self._foreseen, None
            return experiment
        _ = self.belief
        return self.loop.decide()

    def take(self, counts: Mapping[int, int]) -> None:
        assert self.experiment is not None
        self._foreseen = self._ahead.get(next(iter(counts)))
        if self._foreseen:
            self._unchecked.append((self.loop.prepare().belief, self.experiment, counts))
            self.loop = self._foreseen.updated
        else:
            self._unapplied.append((self.experiment, counts))
        self._ahead, self.experiment = {}, None

    @property
    def belief(self) -> Belief:
        """The posterior after every answered round."""
        while self._unapplied:
            before = self.loop.prepare().belief
            self.loop.update(*self._unapplied[0])
            self._unchecked.append((before, *self._unapplied.popleft()))
        return self.loop.posterior.belief

    def catch_up(self, *, backlog: int = 0, has_time: Callable[[], bool] = lambda: True) -> None:
        """Run the model check until at most `backlog` rounds wait for it, or time is up."""
        _ = self.belief
        while len(self._unchecked) > backlog and has_time():
            belief, experiment, counts = self._unchecked.popleft()
            self.check.observe(belief, experiment.likelihood, experiment.time, counts)

    def preparations(self) -> Iterator[Callable[[], object]]:
        """Steps of the next round that need no outcome. Any of them may be left for later."""
        present, belief = self.belief, self.loop.prepare().belief
        if self.experiment is not None and belief is not present:
            yield partial(belief.expansion, self.experiment.time)
            yield lambda: belief.lift

    def branches(self) -> Iterator[tuple[int, Callable[[], None]]]:
        """(size, step) to decide the next round for each outcome of a shot, the likeliest first."""
        experiment, run, size = self.experiment, self.loop.problem.run, self.loop.next_effort
        if not (experiment and size and run.shots == 1 and self.loop.decided < run.rounds):
            return

        def solve(outcome: int) -> None:
            with suppress(MetroloopError):  # It is raised again if this outcome comes.
                decided = copy.copy(updated := self.loop.branch(experiment, {outcome: 1}))
                self._ahead[outcome] = _Ahead(updated, decided, decided.decide())

        mean = self.loop.prepare().belief.mean_choi(experiment.time, 1)
        for outcome in np.argsort(-experiment.likelihood.probabilities(mean)).tolist():
            if outcome not in self._ahead:
                yield size, partial(solve, outcome)
