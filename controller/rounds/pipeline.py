"""A live run's loop, with its work put off or done early to fit the device's time.

That changes when work is done, and never what comes of it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from metroloop.backends.readings import Counts
from metroloop.compiler.errors import MetroloopError
from metroloop.controller.design import diligence
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.chip.layout import Layout
from metroloop.controller.design.experiment import Batch, Experiment, Order
from metroloop.controller.design.selection import designer_for
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.loop import Answer, Loop, answer_to

#: Single shots that may wait for the model check.
_BACKLOG = 8
#: Points enough to call a kernel with.
_FEW = 16


class _Ahead(NamedTuple):
    """The loop after one outcome. It counts as `decided` only once the batch is really issued."""

    updated: Loop
    decided: Loop
    batch: Batch


class Pipeline:
    """`assumed` has each target's own problem, which may have one more nuisance than the run's."""

    def __init__(self, problem: Problem, assumed: Sequence[Problem], layout: Layout) -> None:
        self.checks = [*map(ModelCheck, assumed)]
        pairs = enumerate(zip(assumed, self.checks, strict=True))
        targets = [Estimator(own, number=number, check=check) for number, (own, check) in pairs]
        self.loop = Loop(problem, targets, layout)
        #: By the outcome of the single shot that is out, and for the outcome that the last one had.
        self._ahead: dict[tuple[Experiment, int | None], _Ahead] = {}
        self._foreseen: _Ahead | None = None

    def use(self, apparatuses: Sequence[Apparatus]) -> None:
        for target, apparatus in zip(self.loop.targets, apparatuses, strict=True):
            problem = target.problem
            target.designer = designer_for(problem, apparatus, diligence.live(problem))
        self._forget()

    def _forget(self) -> None:
        self._ahead = {}
        self._foreseen = None

    def load_kernels(self, order: Order) -> None:
        """Go through an update and a check on a few points, so that no later round waits."""
        posterior = self.loop.targets[order.target].posterior
        posterior.load_kernels(order.experiment.observation(Counts({0: 1}), 1))
        check = ModelCheck(self.loop.targets[order.target].problem)
        check.expect(
            posterior.belief.thinned(_FEW), order.experiment.observation(Counts({0: 2}), 2)
        )
        check.catch_up()

    def decide(self) -> Batch:
        if (foreseen := self._foreseen) is None:
            return self.loop.decide()
        self._forget()
        self.loop.adopt(foreseen.decided)
        return foreseen.batch

    def charge(self, orders: Sequence[Order], *, only_lost: bool) -> None:
        """Rounds that were solved ahead reckoned with one shot being paid for, and no more."""
        self.loop.charge(orders)
        if only_lost:
            self._forget()

    def note_unasked(self, number: int, values: Mapping[str, float], estimate: float) -> None:
        """The next design allows for such keys, which rounds that were solved ahead did not."""
        target = self.loop.targets[number]
        if values or target.has_unasked:
            target.note_unasked(values, estimate)
            self._forget()

    def update(self, answers: Sequence[Answer]) -> None:
        order, observation, _ = answers[0]
        ahead = self._ahead.get((order.experiment, observation.outcome))
        self._forget()
        if ahead is None:
            self.loop.update(answers)
            return
        before = self.loop.targets[order.target].prepare(self.loop.clock).belief
        self.checks[order.target].expect(before, observation)
        self.loop.targets[order.target].log.add([observation], is_own=True)
        self.loop.adopt(ahead.updated)
        self._foreseen = ahead

    def observe(self, answer: Answer) -> None:
        self._forget()
        self.loop.observe(answer)

    def catch_up(self, has_time: Callable[[], bool] = lambda: True) -> None:
        """Apply Bayes' rule, and run the model checks until no round waits or time is up."""
        for target, check in zip(self.loop.targets, self.checks, strict=True):
            _ = target.posterior
            check.catch_up(has_time)

    def keep_up(self, *, in_bursts: bool) -> None:
        """Run the model checks so that only a few rounds wait. Bursts take half the time in all."""
        problem = self.loop.problem
        # Many shots and drift move the particles, so each waiting round would hold its own set.
        most = 0 if problem.run.most_shots > 1 or problem.drifts else _BACKLOG
        for target, check in zip(self.loop.targets, self.checks, strict=True):
            _ = target.posterior
            if check.backlog > most:
                check.catch_up(partial(_is_behind, check, 0 if in_bursts else most))

    @property
    def must_renew(self) -> bool:
        return any(target.must_renew for target in self.loop.targets)

    def prepare(self) -> None:
        for target in self.loop.targets:
            target.prepare(self.loop.clock)

    def preparations(self, out: Order | None) -> Iterator[Callable[[], object]]:
        """Steps of the next round that need no outcome. Any of them may be left for later."""
        self.prepare()
        if out is not None:
            target = self.loop.targets[out.target]
            experiment = out.experiment
            belief = target.prepare(self.loop.clock).belief
            if belief is not target.belief:
                yield partial(belief.expansion, experiment.setting)
                yield partial(getattr, belief, "lift")
            if self.loop.problem.slots.copies == 1:
                yield partial(experiment.predictor.table, belief)

    def branches(self, out: Order | None) -> Iterator[tuple[int, Callable[[], None]]]:
        """If one shot is out: (size, step) to decide the next round for each of its outcomes, the
        likeliest first."""
        loop = self.loop
        is_last = loop.clock.rounds + 1 >= loop.problem.run.last_round
        # A drift's times and jumps are recorded as they come.
        if is_last or loop.problem.run.most_shots > 1 or loop.problem.drifts or out is None:
            return
        target = loop.targets[out.target]
        experiment = out.experiment
        if target.has_unasked:
            return
        belief = target.prepare(loop.clock).belief
        if not (size := target.designer.work(target.memory)):
            return
        chances = experiment.predictor.table(belief) @ belief.weights
        for outcome in np.argsort(-chances).tolist():
            if (experiment, outcome) not in self._ahead:
                yield size, partial(self._solve_ahead, out, outcome)

    def _solve_ahead(self, order: Order, outcome: int) -> None:
        with suppress(MetroloopError):  # It is raised again if this outcome comes.
            updated = self.loop.branch([answer_to(order, Counts({outcome: 1}))])
            _ = updated.targets[order.target].glance
            if not updated.is_spent:
                decided = updated.copy()
                self._ahead[order.experiment, outcome] = _Ahead(updated, decided, decided.decide())


def _is_behind(check: ModelCheck, most: int) -> bool:
    return check.backlog > most
