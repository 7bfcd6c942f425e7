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
from metroloop.controller.design.memory import Memory, Turn
from metroloop.controller.design.policies.variants import flipped, sharpest
from metroloop.controller.design.purposes.base import Decision, Outlook, Purpose
from metroloop.controller.design.purposes.bias import BiasLog
from metroloop.controller.inference.check.contrast import doubt
from metroloop.controller.inference.observation import Observation

#: One step in so many is a test, which costs a tenth in variance; and one in so many while the
#: tests leave the model in doubt, which settles the matter at little cost to a sound one.
_CYCLE, _CYCLE_IN_DOUBT = 11, 2
#: Where other rounds do part of that work, tests are this many times rarer.
_RARER = 4
#: The first test comes as early as this step, and so costs at most a quarter, if a small loss of
#: contrast would by then have shifted the estimate by this many error bars.
_EARLIEST_STEP, _WORRYING_BIAS = 4, 0.5
#: In nats for a fault: doubt begins at the first, and by the second its cause is clear too.
_DOUBTFUL, _SETTLED = 0.0, 30.0
#: With summed photons: the steps from test to test, and the nats at which doubt begins.
_CYCLE_IN_LIGHT, _DOUBTFUL_IN_LIGHT = 25, 1.5
#: No more credit than this is stored up, and no one round adds more doubt than that.
_MOST_CREDIT, _MOST_AT_ONCE = 2.0, 4.0
#: Before this many shots, a tenth of them could not tell any fault from chance.
_FIRST_SHOT = 200
#: Each test's share of the best exposure, in turn. Extra decay shows most at about a half, and
#: a second line where the two are out of step. With none at all, only the readout is tested.
_EXPOSURES = (0.0, 0.6, 0.35, 0.5, 1.0, 0.25, 0.7, 0.4, 0.55)


@storable
class Tests(NamedTuple):
    """The tests so far, the step of the last, and the doubt that they have cast."""

    made: int = 0
    last_step: int = 0
    doubt: float = 0.0


class TestTheModel(Purpose):
    def propose(self, outlook: Outlook) -> Decision | None:
        workshop, turn, course = self._workshop, outlook.turn, outlook.course
        tests = outlook.memory.get(Tests) or Tests()
        if not (course and outlook.is_under_way and self._is_due(tests, outlook)):
            return None
        share = _EXPOSURES[tests.made % len(_EXPOSURES)]
        if share and self._tests_itself(turn.belief):
            return None
        choice = workshop.menu.shortened(turn.spent, course.choice, share)
        tests = tests._replace(made=tests.made + 1, last_step=turn.step)
        memory = outlook.memory.holding(tests)
        if experiment := workshop.policy.own_test(
            turn.belief, self._around(choice, turn), tests.made
        ):
            return workshop.whole_round(experiment, memory)
        probe = workshop.policy.probe(course.solver_state)
        if not workshop.budget.affords(
            turn.spent, choice.knobs, probe.slots.copies * choice.repeats
        ):
            return None
        # The two orders of the outcomes take turns, so that both readout errors are seen.
        is_flipped = tests.made % 2 == 0
        # At the shortest exposure the ground state tests the readout best. But an early test is
        # for the contrast, of which that state has none to lose.
        is_early = turn.step < _CYCLE and tests.made == 1
        probes = [probe] if share or is_early or probe.slots.layers > 1 else []
        probes.append(_from_ground(probe.slots))
        experiment = self._sharpest_allowed(probes, choice, turn.belief, is_flipped=is_flipped)
        return workshop.whole_round(experiment, memory)

    def _around(self, choice: Choice, turn: Turn) -> Iterator[Choice]:
        """The choice itself, and those with other knobs that last no longer."""
        yield choice
        for knobs in self._workshop.apparatus.space.near(choice.knobs, turn.seed):
            if knobs.length <= choice.knobs.length and knobs != choice.knobs:
                yield choice._replace(knobs=knobs)

    def _cycle(self, tests: Tests) -> int:
        return _CYCLE_IN_DOUBT if _DOUBTFUL < tests.doubt < _SETTLED else _CYCLE

    def _is_due(self, tests: Tests, outlook: Outlook) -> bool:
        turn = outlook.turn
        if turn.spent.shots < _FIRST_SHOT:
            return False
        cycle = self._cycle(tests)
        if turn.step >= tests.last_step + cycle:
            return True
        log = outlook.memory.get(BiasLog)
        if log is None or tests.made or turn.step < _EARLIEST_STEP:
            return False
        return log.by_lost_contrast(turn.belief) > _WORRYING_BIAS

    def _tests_itself(self, belief: Belief) -> bool:
        """With one setting and no noise, lopsided testers are as good as any, and are preferred."""
        workshop, apparatus = self._workshop, self._workshop.apparatus
        if workshop.policy.leaves_fringes or workshop.diligence.guards_against_bias:
            return False
        likeliest = belief.expansion(apparatus.knobs[0]).select(np.array([belief.weights.argmax()]))
        return apparatus.device.is_noiseless and np.linalg.matrix_rank(likeliest.chois()[0]) == 1

    def _sharpest_allowed(
        self, probes: list[Comb], choice: Choice, belief: Belief, *, is_flipped: bool
    ) -> Experiment:
        """With the first probe whose circuit keeps to the limit on gates, or else with no gate."""
        apparatus, slots = self._workshop.apparatus, probes[0].slots
        mean = belief.mean_choi(apparatus.setting(choice), slots.copies)
        for probe in probes:
            comb = sharpest(probe, mean)
            experiment = apparatus.of_comb(flipped(comb) if is_flipped else comb, choice)
            if self._workshop.policy.allows(experiment):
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


class RareModelTests(TestTheModel):
    """For a run whose watch for jumps tests the contrast too."""

    def _cycle(self, tests: Tests) -> int:
        return _RARER * super()._cycle(tests)


class TestsInFaintLight(TestTheModel):
    """A sum of photons scatters both ways, so a sound model is in slight doubt half of the time.
    Chasing that would take a fifth of the rounds, each of which tells less than a nat."""

    def _cycle(self, tests: Tests) -> int:
        is_in_doubt = _DOUBTFUL_IN_LIGHT < tests.doubt < _SETTLED
        return _CYCLE_IN_DOUBT if is_in_doubt else _CYCLE_IN_LIGHT


def _from_ground(slots: Slots) -> Comb:
    """Probes in |0>, and no ancilla."""
    input_dim, output_dim = slots.layer_dims
    steps = np.eye(input_dim, 1, dtype=complex), np.eye(output_dim, dtype=complex)
    return Comb(slots, steps, np.arange(output_dim))
