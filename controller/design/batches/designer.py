"""Step 1 of the loop for a round of many circuits, or of a size that the controller picks."""

from collections.abc import Iterator

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.design.batches.model_tests import Tested
from metroloop.controller.design.batches.sizing import AutomaticSize, StatedSize
from metroloop.controller.design.batches.survey import Survey
from metroloop.controller.design.budget import Spent
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.experiment import Order
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.purposes.base import Decision, DesignContext

#: With automatic sizes, a rest of the budget below this share is not worth a round.
_LEAST_SHARE_LEFT = 0.01
#: A candidate has at most this many twins.
_MOST_TWINS = 7
#: No twin has fewer shots than this: below that, shot noise hides any shift that twins could
#: average out.
_SHOTS_A_TWIN = 80


class BatchDesigner(Designer):
    def __init__(self, context: DesignContext) -> None:
        self._context = context
        self._is_automatic = context.problem.run.shots == "auto"

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        survey = Survey(self._context, situation)
        tested = memory.get(Tested)
        kind = AutomaticSize if self._is_automatic else StatedSize
        sizing = kind(self._context, situation, survey, tested)
        allocation, tests = sizing.allocation()
        shots = allocation.allowance.whole(allocation.shots)
        orders = [*self._orders(survey, allocation.chosen[shots > 0], shots[shots > 0])]
        orders.sort(key=lambda order: order.experiment.uses * order.experiment.knobs.length)
        tested = tests.after(tested, allocation.chosen, shots)
        return Decision(tuple(orders), memory.holding(tested))

    def _orders(self, survey: Survey, chosen: Array, shots: Array) -> Iterator[Order]:
        """Each candidate's shots, in even jobs that keep to the device's `max_shots`. Circuits that
        are still free go to the twins of those with the most shots."""
        needed = -(-shots // self._context.apparatus.capabilities.max_shots)
        spare = max(self._context.problem.run.circuits - needed.sum(), 0)
        room = np.minimum(needed + spare * shots // shots.sum(), shots // _SHOTS_A_TWIN)
        for place, count, jobs, most in np.column_stack([chosen, shots, needed, room]).tolist():
            candidate = survey.candidates[place]
            family = [candidate, *survey.twins(candidate, min(most - 1, _MOST_TWINS))]
            experiments = [each.proposal.compile() for each in family]
            jobs = max(jobs, len(family))
            for number in range(jobs):
                yield Order(experiments[number % len(family)], (count + jobs - 1 - number) // jobs)

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        context = self._context
        if self._is_automatic and context.budget.share_left(spent) < _LEAST_SHARE_LEFT:
            return False
        return context.budget.affords(spent, context.shortest, context.problem.strategy.fewest_uses)
