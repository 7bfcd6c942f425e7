"""The greedy loop of the paper's Box 2. Live runs, replays, scans, plans and studies all use it.

    while not loop.has_ended():     # 4. Repeat, until the stopping rule is met.
        batch = loop.decide()       # 1. Find the best testers for the present posterior.
        answers = measure(batch)    # 2. Measure,
        loop.charge(batch)          #    and pay for the shots.
        loop.update(answers)        # 3. Apply Bayes' rule.

Step 2 is the caller's, and so is the `while`: a `Run` waits for a device there, and a study follows
every outcome.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from metroloop.backends.readings import Reading
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Clock, Spent
from metroloop.controller.design.chip.layout import Layout, LoneProbe
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.renewal.base import FixedPoints
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.executors.base import Executor
from metroloop.controller.rounds.learner import Learner
from metroloop.controller.rounds.lessons import Lesson
from metroloop.controller.rounds.light.lessons import follow_light
from metroloop.controller.rounds.stopping import wants_more

#: Single shots that may wait for the model check.
_BACKLOG = 8


class Answer(NamedTuple):
    """An order as it was run, and what it showed. With no time `at`, that is the duration spent."""

    order: Order
    observation: Observation
    at: float | None = None


def answer_to(order: Order, reading: Reading) -> Answer:
    """For a reading that holds all the order's shots."""
    return Answer(order, order.experiment.observation(reading, order.shots))


class Loop:
    """The targets share the clock and the duration. Each has its own posterior and design.

    The `layout` says which of them can be played at once, and the `executor` does their work.
    """

    def __init__(
        self,
        problem: Problem,
        targets: Sequence[Estimator],
        layout: Layout | None = None,
        executor: Executor | None = None,
    ) -> None:
        self.problem = problem
        self.targets = tuple(targets)
        self.layout = layout or LoneProbe()
        self.executor = executor or Executor()
        self.clock = Clock(problem.slots.copies)
        self._budget = Budget(problem)
        self._has_lessons = False

    def decide(self) -> Batch:
        """For each target that wants more; or, once the run has ended, for all."""
        self.learn()
        active = [target for target in self.targets if wants_more(target)]
        if not active:
            active = [target for target in self.targets if not target.is_silent]
        numbers = [target.number for target in active]
        turns = self.layout.turns(numbers)
        shares = [self._budget.in_turn(target.spent, turns) for target in active]
        wishes = dict(zip(numbers, self.executor.decide(active, shares, self.clock), strict=True))
        return self.affordable(self.layout.scheduled(wishes, self._spent))

    def charge(self, orders: Sequence[Order]) -> None:
        """The device has played these in one submission, whether or not their shots came back."""
        for target in self.targets if orders else ():
            target.spent = self._budget.after_latency(target.spent)
        self._pay(orders)
        for order in orders:
            if order.experiment.uses:  # A readout calibration is no part of the design.
                self.targets[order.target].note_played(order.experiment)

    def update(self, answers: Sequence[Answer]) -> None:
        """Hand each target its part of all that came back of one batch.

        Bayes' rule waits for `learn`, so that a reading can reach the disk first, and a planned
        round need not apply it at all.
        """
        by_target: list[list[Answer]] = [[] for _ in self.targets]
        for answer in answers:
            by_target[answer.order.target].append(answer)
        for target, own in zip(self.targets, by_target, strict=True):
            # Short exposures go first, as their fringes are widest.
            seen = sorted((answer.observation for answer in own), key=_exposure)
            target.lessons += (Lesson(tuple(seen), self.clock, self._time_of(own or answers[-1:])),)
        self._has_lessons = True
        self.clock = self.clock.after(tuple(answer.order for answer in answers))

    def learn(self) -> None:
        """Apply Bayes' rule to all that waits. Call it before reading a target's posterior."""
        if self._has_lessons:
            self._teach([target for target in self.targets if target.lessons])
            self._has_lessons = False

    def _teach(self, targets: Sequence[Estimator]) -> None:
        for target in targets:
            follow_light(target)
        self.executor.learn(targets)

    def has_ended(self) -> bool:
        """At the last round, or once no target wants more."""
        if self.clock.whole_rounds >= self.problem.run.last_round:
            return True
        if self.problem.run.precision:
            self.learn()
        return not any(wants_more(target) for target in self.targets)

    def _time_of(self, answers: Sequence[Answer]) -> float:
        """θ is taken to stand still during a batch, so its jobs count as measured at one time."""
        times = [self.duration if answer.at is None else answer.at for answer in answers]
        return sum(times) / len(times)

    def catch_up(self, has_time: Callable[[], bool] = lambda: True) -> None:
        """Learn, and then run the model checks until no reading waits for them or time is up."""
        self.learn()
        for target in self.targets:
            if check := target.learner.check:
                check.catch_up(has_time)

    def keep_up(self, *, in_bursts: bool) -> None:
        """The same, but a few readings may go on waiting. Bursts take half the time in all."""
        self.learn()
        # Many shots and drift move the particles, so each waiting round would hold its own set.
        most = 0 if self.problem.run.most_shots > 1 or self.problem.drifts else _BACKLOG
        for target in self.targets:
            if (check := target.learner.check) and check.backlog > most:
                check.catch_up(partial(_is_behind, check, 0 if in_bursts else most))

    # The budget.

    @property
    def _spent(self) -> list[Spent]:
        return [target.spent for target in self.targets]

    @property
    def duration(self) -> float:
        return self.targets[0].spent.duration

    def duration_after(self, orders: Sequence[Order]) -> float:
        """Once these have been played in one submission."""
        return self._budget.after_latency(self._budget.charged(self._spent, orders)[0]).duration

    def affordable(self, orders: Sequence[Order]) -> Batch:
        """The orders in turn, each with as many of its shots as are left to pay for."""
        if not self.problem.run.has_budget:
            return tuple(orders)
        return self._budget.affordable(self._spent, orders)

    def _pay(self, orders: Sequence[Order]) -> None:
        charged = self._budget.charged(self._spent, orders)
        for target, spent in zip(self.targets, charged, strict=True):
            target.spent = spent

    @property
    def is_spent(self) -> bool:
        """Whether the budget pays for no further shot."""
        return not any(target.can_afford and not target.is_silent for target in self.targets)

    # Other ways for a run to go on.

    def observe(self, answer: Answer) -> None:
        """Learn from an experiment that the lab chose itself, and check it, as a round."""
        self.learn()
        self._pay([answer.order])
        target = self.targets[answer.order.target]
        at = self._time_of([answer])
        target.lessons = (Lesson((answer.observation,), self.clock, at, is_own=False),)
        try:
            self._teach([target])
        finally:
            target.lessons = ()  # One that a user's model fails on must not block all later ones.
        self.clock = self.clock.after_whole_round()
        if check := target.learner.check:
            check.catch_up()

    def wait(self, seconds: float) -> None:
        """A pause, in which θ drifts by the clock and the earlier choices grow stale."""
        self.learn()
        for target in self.targets:
            target.learner.wait(seconds, self.clock)
            target.memory = target.designer.after_lab(target.memory)

    def branch(self, answers: Sequence[Answer]) -> "Loop":
        """A copy that has paid for these answers and learned from them. This loop is unchanged."""
        for target in self.targets:
            target.learner.prepare(self.clock)  # Once, for all the branches.
        child = self.copy()
        child.charge([answer.order for answer in answers])
        child.update(answers)
        child.learn()
        return child

    def copy(self) -> "Loop":
        """With no model checks, and the plain executor."""
        twin = copy.copy(self)
        twin.targets = tuple(target.unchecked_copy() for target in self.targets)
        twin.executor = Executor()
        return twin


def _is_behind(check: ModelCheck, most: int) -> bool:
    return check.backlog > most


def _exposure(observation: Observation) -> float:
    return observation.setting.exposure


def simulated_loop(
    problem: Problem, apparatus: Apparatus, diligence: Diligence, *, nodes: Belief | None = None
) -> Loop:
    """Where the model is true, and so needs no check.

    With `nodes`, the posterior lives on those points and is never renewed.
    """
    posterior = None if nodes is None else Posterior(nodes, FixedPoints())
    target = Estimator(Learner(problem, posterior))
    target.use(apparatus, diligence)
    return Loop(problem, [target])
