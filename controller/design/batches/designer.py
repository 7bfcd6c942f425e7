"""Step 1 of the loop for a round of many circuits, or of a size that the controller picks."""

import math
from collections.abc import Iterator

from metroloop.controller.design.batches.model_tests import Tested
from metroloop.controller.design.batches.sizing import AutomaticSize, StatedSize
from metroloop.controller.design.batches.survey import Survey
from metroloop.controller.design.budget import Spent
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.experiment import Order
from metroloop.controller.design.memory import Memory, Turn
from metroloop.controller.design.purposes.base import Decision, Workshop

#: With automatic sizes, a rest of the budget below this share is not worth a round.
_CRUMBS = 0.01


class BatchDesigner(Designer):
    def __init__(self, workshop: Workshop) -> None:
        self._workshop = workshop
        self._is_automatic = workshop.problem.run.shots == "auto"

    def choose(self, turn: Turn, memory: Memory) -> Decision:
        survey, tested = Survey(self._workshop, turn), memory.get(Tested)
        kind = AutomaticSize if self._is_automatic else StatedSize
        sizing = kind(self._workshop, turn, survey, tested)
        allocation = sizing.allocation()
        shots = allocation.allowance.whole(allocation.shots)
        orders = [
            Order(survey.candidates[place].proposal.compile(), count)
            for place, count in zip(allocation.chosen.tolist(), shots.tolist(), strict=True)
            if count
        ]
        orders.sort(key=lambda order: order.experiment.uses * order.experiment.knobs.length)
        batch = tuple(part for order in orders for part in self._split(order))
        return Decision(batch, memory.holding(sizing.tests.after(tested, allocation.chosen, shots)))

    def _split(self, order: Order) -> Iterator[Order]:
        """Into even jobs that keep to the device's `max_shots`."""
        jobs = math.ceil(order.shots / self._workshop.apparatus.capabilities.max_shots)
        each, rest = divmod(order.shots, jobs)
        for number in range(jobs):
            yield order._replace(shots=each + 1 if number < rest else each)

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        workshop = self._workshop
        if self._is_automatic and workshop.budget.share_left(spent) < _CRUMBS:
            return False
        return workshop.budget.affords(
            spent, workshop.shortest, workshop.problem.strategy.fewest_uses
        )
