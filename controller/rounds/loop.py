"""The greedy loop of the paper's Box 2. Live runs, resumed runs, plans and studies all use it."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from metroloop.backends.readings import Reading
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Clock
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.design.selection import designer_for
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.stopping import has_ended, wants_more


class Answer(NamedTuple):
    """An order as it was run, and what it showed."""

    order: Order
    observation: Observation


def answer_to(order: Order, reading: Reading) -> Answer:
    """For a reading that holds all the order's shots."""
    return Answer(order, order.experiment.observation(reading, order.shots))


class Loop:
    """The targets share the clock and the duration. Each has its own posterior and design."""

    def __init__(self, problem: Problem, targets: Sequence[Estimator]) -> None:
        self.problem, self.targets = problem, tuple(targets)
        self.clock, self._budget = Clock(problem.slots.copies), Budget(problem)

    def rounds(self, measure: Callable[[Batch], Sequence[Answer]]) -> Iterator["Loop"]:
        """The four steps, yielding after each pass. A live run and a study make the same calls,
        but from outside, since they wait for a device or follow every outcome in between."""
        while not self.is_finished:  # 4. Repeat, until the stopping rule is met.
            batch = self.decide()  # 1. Find the best testers for the present posterior.
            answers = measure(batch)  # 2. Measure.
            self.charge(batch)
            self.update(answers)  # 3. Apply Bayes' rule.
            yield self

    def decide(self) -> Batch:
        """For each target that wants more; or, once the run has been finished, for all."""
        active = [target for target in self.targets if wants_more(target, self.clock)]
        orders = [order for each in active or self.targets for order in each.decide(self.clock)]
        return self.affordable(orders)

    def update(self, answers: Sequence[Answer]) -> None:
        """With all that came back of one batch."""
        for target in self.targets:
            own = [answer.observation for answer in answers if answer.order.target == target.number]
            target.learn(own, self.clock)
        self.clock = self.clock.after(tuple(answer.order for answer in answers))

    @property
    def is_finished(self) -> bool:
        return has_ended(self.problem.run, self.clock, self.targets)

    # The budget.

    def affordable(self, orders: Sequence[Order]) -> Batch:
        """The orders in turn, each with as many of its shots as are left to pay for."""
        if not self.problem.run.has_budget:
            return tuple(orders)
        spent, batch = [target.spent for target in self.targets], []
        for order in orders:
            order = self._budget.trimmed(spent[order.target], order)
            if order.shots:
                batch.append(order)
                spent = self._budget.charged(spent, order)
        return tuple(batch)

    def charge(self, orders: Sequence[Order]) -> None:
        """The device has played these in one submission, whether or not their shots came back."""
        for target in self.targets if orders else ():
            target.spent = self._budget.after_latency(target.spent)
        for order in orders:
            self._pay(order)
            if order.experiment.uses:  # A readout calibration is no part of the design.
                self.targets[order.target].note_played(order.experiment)

    def _pay(self, order: Order) -> None:
        charged = self._budget.charged([target.spent for target in self.targets], order)
        for target, spent in zip(self.targets, charged, strict=True):
            target.spent = spent

    @property
    def is_spent(self) -> bool:
        """Whether the budget pays for no further shot."""
        return not any(target.can_afford for target in self.targets)

    # Other ways for a run to go on.

    def observe(self, answer: Answer) -> None:
        """Take in an experiment that the lab chose itself, as a round."""
        self._pay(answer.order)
        self.targets[answer.order.target].learn_from_lab(answer.observation, self.clock)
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
