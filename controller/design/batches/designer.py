"""Step 1 of the loop for a round of many circuits, or of a size that the controller picks."""

import itertools
from collections.abc import Iterator

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.design.batches.model_tests import Tested
from metroloop.controller.design.batches.sharing.allocation import Allocation
from metroloop.controller.design.batches.sharing.portions import Portions, in_portions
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
        portions = self._portions(allocation)
        orders = [*self._orders(survey, allocation.chosen, portions)]
        orders.sort(key=lambda order: order.experiment.uses * order.experiment.knobs.length)
        tested = tests.after(tested, allocation.chosen, portions.shots)
        return Decision(tuple(orders), memory.holding(tested))

    def _portions(self, allocation: Allocation) -> Portions:
        device = self._context.apparatus.capabilities
        if device.equal_shots:
            return in_portions(allocation, self._context.problem.run.circuits, device.max_shots)
        return Portions(allocation.allowance.whole(allocation.shots))

    def _orders(self, survey: Survey, chosen: Array, portions: Portions) -> Iterator[Order]:
        """Each candidate's shots, in even jobs that keep to the device's `max_shots`. Circuits that
        are still free go to the twins of those with the most shots."""
        shots = portions.shots
        jobs = portions.jobs_needed(self._context.apparatus.capabilities.max_shots)
        spare = max(self._context.problem.run.circuits - jobs.sum(), 0)
        room = np.minimum(jobs + spare * shots // shots.sum(), shots // _SHOTS_A_TWIN)
        room = np.minimum(room, portions.counts)
        families = {}
        for place in np.flatnonzero(shots).tolist():
            candidate = survey.candidates[chosen[place]]
            twins = survey.twins(candidate, min(int(room[place]) - 1, _MOST_TWINS))
            families[place] = [each.proposal.compile() for each in (candidate, *twins)]
            jobs[place] = max(jobs[place], len(families[place]))
        while jobs.sum() < portions.fewest_jobs:
            jobs[(portions.counts / np.maximum(jobs, 1)).argmax()] += 1
        for place, experiments in families.items():
            yield from map(Order, itertools.cycle(experiments), portions.dealt(place, jobs[place]))

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        context = self._context
        if self._is_automatic and context.budget.share_left(spent) < _LEAST_SHARE_LEFT:
            return False
        return context.affords_a_shot(spent, context.problem.strategy.fewest_uses)
