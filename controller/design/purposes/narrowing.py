"""Rounds that narrow θ: with the last round's experiment while that is fresh, or with a new one."""

from metroloop.controller.design.choice import Choice
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.memory import Memory
from metroloop.controller.design.policies.base import Option
from metroloop.controller.design.policies.roles import Replaying
from metroloop.controller.design.purposes.base import Course, Decision, Outlook, Purpose
from metroloop.controller.design.purposes.bias import least_biased
from metroloop.controller.design.settings.ranking import Ranked

#: Testers are solved for settings within this share of the best one's worth.
_CLOSE = 0.8
#: An experiment stands only while the budget pays for this many more rounds of it.
_ROUNDS_TO_SPARE = 2


class _Narrowing(Purpose):
    def _play(
        self, experiment: Experiment, course: Course, outlook: Outlook, memory: Memory
    ) -> Decision:
        context = self._context
        if context.diligence.guards_against_bias:
            experiment, memory = least_biased(
                context, experiment, course, outlook.situation, memory
            )
        return context.whole_round(experiment, memory)


class CarryOn(_Narrowing):
    """The same experiment again, until its rounds have changed the belief enough."""

    def propose(self, outlook: Outlook) -> Decision | None:
        context = self._context
        situation = outlook.situation
        course = outlook.course
        if not (course and outlook.is_under_way and situation.step < course.stale_at):
            return None
        if not isinstance(context.policy, Replaying):
            return None
        experiment = context.policy.again(course.solver_state, course.choice)
        shots = _ROUNDS_TO_SPARE * context.problem.run.most_shots
        if not context.budget.affords(situation.spent, experiment.knobs, experiment.uses, shots):
            return None
        return self._play(experiment, course, outlook, outlook.memory)


class NarrowTheta(_Narrowing):
    """The best experiment for the present belief. It takes every round that is left to it."""

    def _entries(self, outlook: Outlook) -> list[Ranked]:
        """The settings to solve for."""
        return _close_rivals(outlook.shortlist)

    def propose(self, outlook: Outlook) -> Decision:
        context = self._context
        situation = outlook.situation
        diligence = self._context.diligence
        options = [Option(Choice(context.apparatus.knobs[0]))]
        rounds_to_stand = 0
        if context.policy.leaves_fringes:
            options = [context.option(entry) for entry in self._entries(outlook)]
            removed = outlook.shortlist[0].removed_by_round
            if removed:
                rounds_to_stand = int(min(diligence.stale_share / removed, diligence.longest_stand))
        state = outlook.course.solver_state if outlook.course and outlook.is_under_way else None
        solves = outlook.solves + 1
        experiment, choice, state = context.policy.solve(situation, options, state, solves)
        course = Course(choice, state, solves, situation.step + rounds_to_stand)
        return self._play(experiment, course, outlook, outlook.memory.holding(course))


def _close_rivals(shortlist: list[Ranked]) -> list[Ranked]:
    """The screening ranks controls well enough, so only the best of each kind of slot is left."""
    best_of_kind: dict[object, Ranked] = {}
    for entry in shortlist:
        if entry is shortlist[0] or entry.worth >= _CLOSE * shortlist[0].worth:
            best_of_kind.setdefault((entry.choice.knobs, entry.choice.repeats > 1), entry)
    return [*best_of_kind.values()]
