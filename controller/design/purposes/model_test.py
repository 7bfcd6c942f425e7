"""Rounds that could refute the model.

The best experiment sits in the middle of a fringe, where every contrast predicts the same. A test
measures where the prediction is sharpest instead, at this and at other exposures.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.repetition import lengthened
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.comb import Comb
from metroloop.compiler.testers.strategy import Slots
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.policies.roles import Probing, SelfTesting
from metroloop.controller.design.policies.variants import flipped, sharpest
from metroloop.controller.design.purposes.base import Decision, DesignContext, Outlook, Purpose
from metroloop.controller.design.purposes.bias import BiasLog
from metroloop.controller.inference.check.contrast import doubt
from metroloop.controller.inference.observation import Observation

#: Usually one step in this many is a test, which costs a tenth in variance.
_CYCLE = 11
#: While the tests leave the model in doubt, one step in this many is a test. That settles the
#: matter at little cost to a sound model.
_CYCLE_IN_DOUBT = 2
#: Where other rounds do part of that work, tests are this many times rarer.
_RARER = 4
#: The first test may come as early as this step, where it takes a quarter of the rounds so far.
_EARLIEST_STEP = 4
#: It does if a small loss of contrast would have shifted the estimate by this many error bars.
_WORRYING_BIAS = 0.5
#: Doubt is in nats for a fault. Beyond this much, the cause is clear too and needs no more tests.
_SETTLED = 30.0
#: Doubt falls no further below zero than this, so that a fault that comes late is still noticed.
_MOST_CREDIT = 2.0
#: No one round adds more doubt than this.
_MOST_AT_ONCE = 4.0
#: Before this many shots, a tenth of them could not tell any fault from chance.
_FIRST_SHOT = 200
#: Each test's share of the best exposure, in turn. Extra decay shows most at about a half, and
#: a second line where the two are out of step. With none at all, only the readout is tested.
_EXPOSURES = (0.0, 0.6, 0.35, 0.5, 1.0, 0.25, 0.7, 0.4, 0.55)


class ModelTestSchedule(NamedTuple):
    """The steps from one test to the next: `cycle` as a rule, and `cycle_in_doubt` once the tests
    have cast more than `doubtful` nats of doubt on the model."""

    cycle: int
    cycle_in_doubt: int
    doubtful: float = 0.0

    def steps_between_tests(self, doubt: float) -> int:
        return self.cycle_in_doubt if self.doubtful < doubt < _SETTLED else self.cycle


_USUAL = ModelTestSchedule(_CYCLE, _CYCLE_IN_DOUBT)
#: A run that follows a drift watches for jumps, and those rounds test the contrast too.
_WITH_DRIFT = ModelTestSchedule(_RARER * _CYCLE, _RARER * _CYCLE_IN_DOUBT)
#: A sum of photons scatters both ways, so a sound model is in slight doubt half of the time.
#: Chasing that would take a fifth of the rounds, each of which tells less than a nat.
_IN_FAINT_LIGHT = ModelTestSchedule(cycle=25, cycle_in_doubt=_CYCLE_IN_DOUBT, doubtful=1.5)


def schedule_for(context: DesignContext) -> ModelTestSchedule:
    if context.problem.drifts:
        return _WITH_DRIFT
    return _IN_FAINT_LIGHT if context.apparatus.device.detector().photons else _USUAL


@storable
class Tests(NamedTuple):
    """The tests so far, the step of the last, and the doubt that they have cast."""

    made: int = 0
    last_step: int = 0
    doubt: float = 0.0


class TestTheModel(Purpose):
    def __init__(self, context: DesignContext, schedule: ModelTestSchedule) -> None:
        super().__init__(context)
        self._schedule = schedule

    def propose(self, outlook: Outlook) -> Decision | None:
        context = self._context
        situation = outlook.situation
        course = outlook.course
        tests = outlook.memory.get(Tests) or Tests()
        if not (course and outlook.is_under_way and self._is_due(tests, outlook)):
            return None
        share = _EXPOSURES[tests.made % len(_EXPOSURES)]
        if share and self._tests_itself(situation.belief):
            return None
        choice = context.menu.shortened(situation.spent, course.choice, share)
        tests = tests._replace(made=tests.made + 1, last_step=situation.step)
        memory = outlook.memory.holding(tests)
        policy = context.policy
        if isinstance(policy, SelfTesting):
            choices = self._around(choice, situation)
            experiment = policy.own_test(situation.belief, choices, tests.made)
            return context.whole_round(experiment, memory)
        if not isinstance(policy, Probing):
            return None
        probe = policy.probe(course.solver_state)
        uses = probe.slots.copies * choice.repeats
        if not context.budget.affords(situation.spent, choice.knobs, uses):
            return None
        # The two orders of the outcomes take turns, so that both readout errors are seen.
        is_flipped = tests.made % 2 == 0
        # At the shortest exposure the ground state tests the readout best. But an early test is
        # for the contrast, of which that state has none to lose.
        is_early = situation.step < _CYCLE and tests.made == 1
        probes = [probe] if share or is_early or probe.slots.layers > 1 else []
        probes.append(_from_ground(probe.slots))
        experiment = self._sharpest_allowed(probes, choice, situation.belief, is_flipped=is_flipped)
        return context.whole_round(experiment, memory)

    def _around(self, choice: Choice, situation: Situation) -> Iterator[Choice]:
        """The choice itself, and those with other knobs that last no longer."""
        yield choice
        rules = self._context.problem.strategy.rules
        for knobs in self._context.apparatus.space.near(choice.knobs, situation.seed):
            is_allowed = choice.repeats in rules.repeats_for(knobs)
            if is_allowed and knobs.length <= choice.knobs.length and knobs != choice.knobs:
                yield choice._replace(knobs=knobs)

    def _is_due(self, tests: Tests, outlook: Outlook) -> bool:
        situation = outlook.situation
        if situation.spent.shots < _FIRST_SHOT:
            return False
        if situation.step >= tests.last_step + self._schedule.steps_between_tests(tests.doubt):
            return True
        log = outlook.memory.get(BiasLog)
        if log is None or tests.made or situation.step < _EARLIEST_STEP:
            return False
        return log.by_lost_contrast(situation.belief) > _WORRYING_BIAS

    def _tests_itself(self, belief: Belief) -> bool:
        """Whether the rounds that narrow θ test the model already. With one setting and a noiseless
        unitary channel, testers with rare outcomes are as good as any, and the climber prefers
        them."""
        context = self._context
        apparatus = self._context.apparatus
        if context.policy.leaves_fringes or context.diligence.guards_against_bias:
            return False
        likeliest = belief.expansion(apparatus.knobs[0]).select(np.array([belief.weights.argmax()]))
        return apparatus.device.is_noiseless and np.linalg.matrix_rank(likeliest.chois()[0]) == 1

    def _sharpest_allowed(
        self, probes: list[Comb], choice: Choice, belief: Belief, *, is_flipped: bool
    ) -> Experiment:
        """The sharpest measurement of the first probe whose circuit keeps to the limit on gates. If
        none does, it is the bare slot with no gate at all."""
        apparatus = self._context.apparatus
        most_gates = self._context.problem.strategy.gates
        slots = probes[0].slots
        mean = belief.mean_choi(apparatus.setting(choice), slots.copies)
        for probe in probes:
            comb = sharpest(probe, mean)
            experiment = apparatus.of_comb(flipped(comb) if is_flipped else comb, choice)
            if most_gates is None or experiment.two_qubit_gates <= most_gates:
                return experiment
        qubits = tuple(range(slots.qubits_per_use))
        bare = Circuit((Gate(SENSE, qubits),), qubits)
        return apparatus.of_circuit(lengthened(bare, choice.repeats, choice.control), choice.knobs)

    def after_reading(
        self, memory: Memory, step: int, belief: Belief, observation: Observation
    ) -> Memory:
        tests = memory.get(Tests)
        if tests is None or tests.last_step != step:
            return memory
        added = min(doubt(belief, observation), _MOST_AT_ONCE)
        return memory.holding(tests._replace(doubt=max(tests.doubt + added, -_MOST_CREDIT)))


def _from_ground(slots: Slots) -> Comb:
    """Probes in |0>, and no ancilla."""
    input_dim, output_dim = slots.layer_dims
    steps = np.eye(input_dim, 1, dtype=complex), np.eye(output_dim, dtype=complex)
    return Comb(slots, steps, np.arange(output_dim))
