"""Rounds of |0> between a designer's own, for a device that brings no reference counts."""

from functools import cached_property
from typing import NamedTuple

from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.storable import storable
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.experiment import Experiment, Order
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.purposes.base import Decision
from metroloop.controller.inference.light.counts import seconds_of
from metroloop.controller.inference.light.wander import Wander
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem

#: A reference has to pay for itself by this factor, since mirrored jobs do part of its work anyway.
_MARGIN = 1.02
#: A slot leaves |0> alone if no point of the belief gives it a larger chance to flip than this.
_STILL = 0.02
#: Points enough to see that.
_FEW = 32


@storable
class LastJob(NamedTuple):
    """The last round's slot, unless that round was a reference."""

    knobs: Knobs | None = None
    uses: int = 0


class WithReferences(Designer):
    """A reference follows a round whenever it adds more to the next one's information than to its
    price. Under a duration that is often, since a long sequence takes far longer than a readout."""

    def __init__(self, problem: Problem, apparatus: Apparatus, designer: Designer) -> None:
        self._problem = problem
        self._apparatus = apparatus
        self._budget = Budget(problem)
        self._designer = designer

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        wander = memory.get(Wander)
        last = memory.get(LastJob) or LastJob()
        if wander and (reference := self._reference(situation, wander, last)):
            order = Order(reference, self._problem.run.most_shots)
            return Decision((order,), memory.holding(LastJob()))
        batch, memory = self._designer.choose(situation, memory)
        experiment = batch[-1].experiment
        return Decision(batch, memory.holding(LastJob(experiment.knobs, experiment.uses)))

    def _reference(self, situation: Situation, wander: Wander, last: LastJob) -> Experiment | None:
        budget = self._budget
        run = self._problem.run
        clock = situation.clock
        if last.knobs is None or clock.rounds + 1 >= run.last_round:
            return None
        if not budget.affords(situation.spent, last.knobs, last.uses, 2 * run.most_shots):
            return None
        reference = self._of_ground_state(situation.belief)
        lengths = (
            seconds_of(self._problem.strategy, job.knobs or Knobs(None), job.uses, run.most_shots)
            for job in (LastJob(reference.knobs, reference.uses), last)
        )
        gain = wander.gain_of_a_reference(situation.belief, *lengths)
        own = budget.price(situation.spent, clock, reference.knobs, reference.uses)
        of_next = budget.price(situation.spent, clock, last.knobs, last.uses)
        return reference if gain > _MARGIN * (1 + own / of_next) else None

    def _of_ground_state(self, belief: Belief) -> Experiment:
        """The quickest slot with no gates, which is a job like any other to the device. If that is
        not allowed or may flip the qubit, the slot is left out."""
        bare, empty = self._experiments
        strategy = self._problem.strategy
        lists = strategy.pulses("prepare"), strategy.pulses("measure")
        is_allowed = all(each is None or () in each for each in lists)
        if not is_allowed or 1 not in strategy.rules.repeats_for(bare.knobs):
            return empty
        few = belief.sampled(_FEW)
        flips = bare.predictor.chances(few, [1]) - empty.predictor.chances(few, [1])
        return bare if flips.max() < _STILL else empty

    @cached_property
    def _experiments(self) -> list[Experiment]:
        apparatus = self._apparatus
        circuits = Circuit((Gate(SENSE, (0,)),), (0,)), Circuit((), (0,))
        return [apparatus.of_circuit(circuit, apparatus.space.quickest) for circuit in circuits]

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        return self._designer.can_afford(memory, spent)

    def after_reading(
        self, memory: Memory, step: int, belief: Belief, observation: Observation
    ) -> Memory:
        if memory.get(LastJob) == LastJob():
            return memory
        return self._designer.after_reading(memory, step, belief, observation)

    def after_lab(self, memory: Memory) -> Memory:
        return self._designer.after_lab(memory)
