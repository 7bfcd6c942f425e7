"""The greedy loop of the paper's Box 2. Live runs, resumed runs, plans and studies all use it."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from metroloop.backends.readings import Reading
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Clock, Spent
from metroloop.controller.design.chip.layout import Layout, LoneProbe
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.design.selection import designer_for
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.stopping import has_ended, wants_more


class Answer(NamedTuple):
    """An order as it was run, and what it showed. With no time `at`, that is the duration spent."""

    order: Order
    observation: Observation
    at: float | None = None


def answer_to(order: Order, reading: Reading) -> Answer:
    """For a reading that holds all the order's shots."""
    return Answer(order, order.experiment.observation(reading, order.shots))


#: The batch that each of some targets would choose, if it had spent so much.
Wishes = Callable[[Sequence[Estimator], Sequence[Spent], Clock], list[Batch]]


def each_decides(targets: Sequence[Estimator], spent: Sequence[Spent], clock: Clock) -> list[Batch]:
    return [target.decide(clock, own) for target, own in zip(targets, spent, strict=True)]


class Loop:
    """The targets share the clock and the duration. Each has its own posterior and design."""

    def __init__(
        self, problem: Problem, targets: Sequence[Estimator], layout: Layout | None = None
    ) -> None:
        self.problem = problem
        self.targets = tuple(targets)
        self.layout = layout or LoneProbe()
        self.clock = Clock(problem.slots.copies)
        self._budget = Budget(problem)

    def rounds(self, measure: Callable[[Batch], Sequence[Answer]]) -> Iterator["Loop"]:
        """The four steps, yielding after each pass. A live run and a study make the same calls,
        but from outside, since they wait for a device or follow every outcome in between."""
        while not self.is_finished:  # 4. Repeat, until the stopping rule is met.
            batch = self.decide()  # 1. Find the best testers for the present posterior.
            answers = measure(batch)  # 2. Measure.
            self.charge(batch)
            self.update(answers)  # 3. Apply Bayes' rule.
            yield self

    def decide(self, wishes_of: Wishes = each_decides) -> Batch:
        """For each target that wants more; or, once the run has been finished, for all."""
        active = [target for target in self.targets if wants_more(target)]
        if not active:
            active = [target for target in self.targets if not target.is_silent]
        numbers = [target.number for target in active]
        turns = self.layout.turns(numbers)
        shares = [self._budget.in_turn(target.spent, turns) for target in active]
        wishes = dict(zip(numbers, wishes_of(active, shares, self.clock), strict=True))
        return self.affordable(self.layout.scheduled(wishes, self._spent))

    def update(self, answers: Sequence[Answer]) -> None:
        """With all that came back of one batch."""
        by_target: list[list[Answer]] = [[] for _ in self.targets]
        for answer in answers:
            by_target[answer.order.target].append(answer)
        for target, own in zip(self.targets, by_target, strict=True):
            at = self._time_of(own or answers[-1:])
            target.learn([answer.observation for answer in own], self.clock, at)
        self.clock = self.clock.after(tuple(answer.order for answer in answers))

    def _time_of(self, answers: Sequence[Answer]) -> float:
        """θ is taken to stand still during a batch, so its jobs count as measured at one time."""
        times = [self.duration if answer.at is None else answer.at for answer in answers]
        return sum(times) / len(times)

    @property
    def is_finished(self) -> bool:
        return has_ended(self.problem.run, self.clock, self.targets)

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

    def charge(self, orders: Sequence[Order]) -> None:
        """The device has played these in one submission, whether or not their shots came back."""
        for target in self.targets if orders else ():
            target.spent = self._budget.after_latency(target.spent)
        self._pay(orders)
        for order in orders:
            if order.experiment.uses:  # A readout calibration is no part of the design.
                self.targets[order.target].note_played(order.experiment)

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
        """Take in an experiment that the lab chose itself, as a round."""
        self._pay([answer.order])
        self.targets[answer.order.target].learn_from_lab(
            answer.observation, self.clock, self._time_of([answer])
        )
        self.clock = self.clock.after_whole_round()

    def branch(self, answers: Sequence[Answer]) -> "Loop":
        """A copy that has paid for these answers and seen them. This loop stays as it is."""
        for target in self.targets:
            target.prepare(self.clock)  # Once, for all the branches.
        child = self.copy()
        child.charge([answer.order for answer in answers])
        child.update(answers)
        return child

    def copy(self) -> "Loop":
        """With no model checks."""
        twin = copy.copy(self)
        twin.targets = tuple(target.unchecked_copy() for target in self.targets)
        return twin

    def adopt(self, branch: "Loop") -> None:
        """Become one of its own branches, but for the model checks."""
        self.clock = branch.clock
        for target, other in zip(self.targets, branch.targets, strict=True):
            target.adopt(other)


def simulated_loop(
    problem: Problem, apparatus: Apparatus, diligence: Diligence, *, nodes: Belief | None = None
) -> Loop:
    """Where the model is true, and so needs no check. See `Estimator` for `nodes`."""
    target = Estimator(problem, nodes=nodes)
    target.designer = designer_for(problem, apparatus, diligence)
    return Loop(problem, [target])
