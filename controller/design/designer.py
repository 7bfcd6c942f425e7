"""Step 1 of the loop: what to measure next. These designers give a round one circuit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.discrimination import lift_of_odds
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.design.budget import Spent
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.policies.roles import Quick
from metroloop.controller.design.purposes.base import (
    Course,
    Decision,
    DesignContext,
    Outlook,
    Purpose,
)
from metroloop.controller.design.purposes.fringes import RuleOutFringes
from metroloop.controller.design.purposes.jumps import FollowTheta, WatchForJumps
from metroloop.controller.design.purposes.model_test import TestTheModel, schedule_for
from metroloop.controller.design.purposes.narrowing import CarryOn, NarrowTheta
from metroloop.controller.inference.observation import Observation


class Designer(ABC):
    """It has no state of its own: a decision depends only on the situation and the memory."""

    @abstractmethod
    def choose(self, situation: Situation, memory: Memory) -> Decision:
        """The next batch. The budget may still trim its shots."""

    @abstractmethod
    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        """Whether the budget pays for one more shot of anything that it may choose."""

    def after_playing(self, memory: Memory, experiment: Experiment) -> Memory:
        """Once the device has run one of the loop's own experiments, as it really did."""
        return memory

    def after_reading(
        self, memory: Memory, step: int, belief: Belief, observation: Observation
    ) -> Memory:
        """Once one of the loop's own experiments was read, with the belief from before it."""
        return memory

    def after_lab(self, memory: Memory) -> Memory:
        """Once the lab has added an experiment of its own."""
        return memory

    def work(self, memory: Memory) -> int | None:
        """About how many short climbs the next decision takes; None if it is a larger job."""
        return None


class GreedyDesigner(Designer):
    """The purposes are asked in order, and the first that wants the round gets it."""

    def __init__(self, context: DesignContext) -> None:
        self._context = context
        self._tests = TestTheModel(context, schedule_for(context))
        usual = [self._tests, CarryOn(context), RuleOutFringes(context)]
        self._purposes: Sequence[Purpose] = (
            [WatchForJumps(context), *usual, FollowTheta(context)]
            if context.problem.drifts
            else [*usual, NarrowTheta(context)]
        )

    def due_test(self, situation: Situation, memory: Memory) -> Decision | None:
        """A test of the model, if it is time for one."""
        return self._tests.propose(Outlook(self._context, situation, memory))

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        outlook = Outlook(self._context, situation, memory)
        return next(filter(None, (purpose.propose(outlook) for purpose in self._purposes)))

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        context = self._context
        return context.affords_a_shot(spent, context.policy.fewest_uses)

    def after_reading(
        self, memory: Memory, step: int, belief: Belief, observation: Observation
    ) -> Memory:
        for purpose in self._purposes:
            memory = purpose.after_reading(memory, step, belief, observation)
        return memory

    def after_lab(self, memory: Memory) -> Memory:
        course = memory.get(Course)
        return memory.holding(course._replace(stale_at=0)) if course else memory

    def work(self, memory: Memory) -> int | None:
        course = memory.get(Course)
        policy = self._context.policy
        if course is None or not isinstance(policy, Quick):
            return None
        return policy.work(course.solver_state, course.solves + 1)


class OddsDesigner(GreedyDesigner):
    """The first round and the last are the best for the chance to be right, as `solve` finds them.

    The others sharpen the odds, since that chance soon stops depending on the next outcome.
    """

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        if 0 < situation.clock.rounds < self._context.problem.run.last_round - 1:
            belief = situation.belief
            situation = situation._replace(belief=belief.scored_by(lift_of_odds(belief.theta)))
        return super().choose(situation, memory)


@storable
@dataclass(frozen=True, eq=False)
class Kept:
    """The first experiment, as it was run."""

    knobs: Knobs
    circuit: Circuit | None
    tester: Tester | None


class FixedDesigner(Designer):
    """The first round is chosen greedily, and every later one is the same."""

    def __init__(self, context: DesignContext) -> None:
        self._context = context
        self._first = GreedyDesigner(context)
        self._experiments: dict[Kept, Experiment] = {}

    def _experiment(self, kept: Kept) -> Experiment:
        if kept not in self._experiments:
            device = self._context.apparatus.device
            self._experiments[kept] = Experiment(device, kept.knobs, kept.circuit, kept.tester)
        return self._experiments[kept]

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        if kept := memory.get(Kept):
            return self._context.whole_round(self._experiment(kept), memory)
        return self._first.choose(situation, memory)

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        if kept := memory.get(Kept):
            return self._context.budget.affords(spent, kept.knobs, self._experiment(kept).uses)
        return self._first.can_afford(memory, spent)

    def after_playing(self, memory: Memory, experiment: Experiment) -> Memory:
        if memory.get(Kept):
            return memory
        tester = None if experiment.circuit else experiment.tester
        return memory.holding(Kept(experiment.knobs, experiment.circuit, tester))
