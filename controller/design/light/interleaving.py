"""Batches whose jobs take turns, so that a change of the light strikes them all alike."""

from metroloop.controller.design.budget import Spent
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.experiment import Order
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.purposes.base import Decision
from metroloop.controller.inference.light.counts import seconds_of
from metroloop.controller.inference.light.wander import Wander
from metroloop.controller.problem import Problem

#: No order is cut into jobs of fewer photons than this, whose shot noise is 10%.
_FEWEST_PHOTONS = 100


class Interleaved(Designer):
    """The circuits that a batch has to spare cut its longest orders into pieces. Mirrored
    experiments then alternate, and are each other's references."""

    def __init__(self, problem: Problem, photons_a_shot: float, designer: Designer) -> None:
        self._problem = problem
        self._fewest_shots = _FEWEST_PHOTONS / photons_a_shot
        self._designer = designer

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        batch, memory = self._designer.choose(situation, memory)
        if memory.get(Wander) is None:
            return Decision(batch, memory)
        strategy = self._problem.strategy
        seconds = [
            seconds_of(strategy, each.experiment.knobs, each.experiment.uses, each.shots)
            for each in batch
        ]
        pieces = [1] * len(batch)
        for _ in range(self._problem.run.circuits - len(batch)):
            can_be_cut = [
                n
                for n, each in enumerate(batch)
                if each.shots / (pieces[n] + 1) >= self._fewest_shots
            ]
            if can_be_cut:
                pieces[max(can_be_cut, key=lambda n: seconds[n] / pieces[n])] += 1
        timed: list[tuple[tuple[float, float], Order]] = []
        for order, count in zip(batch, pieces, strict=True):
            for piece in range(count):
                # Readings are learned by rising exposure, which must be their order in time too.
                turn = order.experiment.setting.exposure, (piece + 0.5) / count
                timed.append((turn, order._replace(shots=(order.shots + piece) // count)))
        timed.sort(key=lambda pair: pair[0])
        return Decision(tuple(order for _, order in timed), memory)

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        return self._designer.can_afford(memory, spent)
