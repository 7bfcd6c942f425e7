"""What every purpose of a round provides, and what they all have to work with.

The aim is the least expected cost when the run ends. Repeats make 1 / error grow in proportion to
what is spent, so a round is worth what it adds to that, over its price.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.experiment import Batch, Experiment, Order
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.policies.base import Option, Policy
from metroloop.controller.design.settings.menu import Menu
from metroloop.controller.design.settings.questions import Losses, Question
from metroloop.controller.design.settings.ranking import Ranked, narrowing, ranked
from metroloop.controller.design.settings.screening import screened
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem


class Decision(NamedTuple):
    batch: Batch
    memory: Memory


@storable
class Course(NamedTuple):
    """How θ was last narrowed: the choice of setting, and the policy's state after that."""

    choice: Choice
    solver_state: Any
    #: How many such choices were made. Work that is done in turns counts these, and not rounds.
    solves: int
    #: The step at which the choice is made anew.
    stale_at: int


class DesignContext:
    """What stays the same from one decision to the next."""

    def __init__(
        self, problem: Problem, apparatus: Apparatus, diligence: Diligence, policy: Policy
    ) -> None:
        self.problem = problem
        self.apparatus = apparatus
        self.diligence = diligence
        self.policy = policy
        self.budget = Budget(problem)
        self.menu = Menu(problem, apparatus, diligence)
        self.shortest = apparatus.space.quickest

    def affords_a_shot(self, spent: Spent, uses: int) -> bool:
        """Whether the budget pays for the quickest shot, which has so many uses unless the rules
        ask for more repeats."""
        strategy = self.problem.strategy
        more = strategy.rules.repeats_for(self.shortest)[0] / strategy.allowed_repeats[0]
        return self.budget.affords(spent, self.shortest, round(uses * more))

    def whole_round(self, experiment: Experiment, memory: Memory) -> Decision:
        """All the round's shots go to one experiment."""
        return Decision((Order(experiment, self.problem.run.most_shots),), memory)

    def option(self, entry: Ranked) -> Option:
        """A screened setting in the terms in which a policy is asked to solve for it."""
        return Option(entry.choice, entry.worth / entry.removed_by_one_shot)


class Outlook:
    """One decision. What several purposes need of it is worked out once, when first asked for."""

    def __init__(self, context: DesignContext, situation: Situation, memory: Memory) -> None:
        self._context = context
        self.situation = situation
        self.memory = memory
        #: The last course, with the knobs that the present device has.
        self.course = course = memory.get(Course)
        if course and course.choice.knobs not in context.apparatus.knobs:
            knobs = context.apparatus.space.nearest(course.choice.knobs)
            self.course = course._replace(choice=course.choice._replace(knobs=knobs))
        #: Whether the policy can go on from it.
        self.is_under_way = course is not None and context.policy.can_continue(course.solver_state)
        self.solves = course.solves if course else 0

    @cached_property
    def losses(self) -> Losses:
        return Losses(self.situation.belief)

    @cached_property
    def shortlist(self) -> list[Ranked]:
        """The best few settings for narrowing θ, by the screening."""
        context = self._context
        situation = self.situation
        diligence = self._context.diligence
        question = self.losses.of_theta(diligence.screening_points)
        last = self.course.choice if self.course else None
        survey = self.solves % diligence.survey_cycle == 0
        offers = context.menu.for_narrowing(question, situation, last, survey=survey)
        removed = screened(question, offers, context.apparatus, context.problem.run.most_shots)
        merits = narrowing(removed.by_all_shots) - 1
        return ranked(offers, removed, merits, context.budget, situation, diligence.finalists)

    def solve_for(self, question: Question, entry: Ranked) -> Experiment:
        """The best experiment at this setting for another question than θ itself. The policy goes
        on from the state of the course, which must be under way."""
        assert self.course is not None
        context = self._context
        state = self.course.solver_state
        asked = self.situation._replace(belief=question.scored)
        return context.policy.solve(
            asked, [context.option(entry)], state, self.solves + 1
        ).experiment


class Purpose(ABC):
    def __init__(self, context: DesignContext) -> None:
        self._context = context

    @abstractmethod
    def propose(self, outlook: Outlook) -> Decision | None:
        """The round's batch, or None to leave the round to the next purpose."""

    def after_reading(
        self, memory: Memory, step: int, belief: Belief, observation: Observation
    ) -> Memory:
        """The memory once any purpose's experiment was read at this step. `belief` is the one from
        before that reading."""
        return memory
