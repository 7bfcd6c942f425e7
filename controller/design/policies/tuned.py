"""Policies that tune shallow circuits to the device, where exact ones have too many gates.

Each round starts from the last one's circuits, for all the copies and for a single use. Both are
climbed again. The first is also changed a little, and held against products of the second.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.circuits.repetition import lengthened
from metroloop.compiler.circuits.simulation import ideal_tester
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.comb import Comb, realise
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.tuning.engine import Engine, Pace
from metroloop.compiler.tuning.shallow.search import search
from metroloop.compiler.tuning.shallow.seeds import one_use, stacked
from metroloop.compiler.tuning.shallow.sketch import Sketch, circuit_of, sketch_of
from metroloop.compiler.tuning.shallow.template import Template
from metroloop.compiler.tuning.shallow.tune import most_qubits
from metroloop.compiler.tuning.shallow.tuner import Found, Tuner
from metroloop.compiler.tuning.shallow.wiring import NoisyDevice, Wiring
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.policies.base import SLOW_COST_POINTS, Option, Policy, Solved
from metroloop.controller.design.policies.roles import Probing
from metroloop.controller.problem import Problem

#: The engine's work for a round of two copies, in its nominal seconds.
_WORK = 0.13
#: Each further copy multiplies that by this factor.
_PER_COPY = 3
#: The first round has nothing to start from, and takes this many times the work.
_FIRST = 20
#: In the next few steps the belief still changes its shape, and they take this many times.
_EARLY = 1.6
#: The last of those early steps.
_EARLY_STEPS = 12
#: Points on which a circuit is designed for a built-in cost. Bayes' rule still uses them all.
_POINTS = 2500
#: Products of fresh one-use circuits are tried once in this many rounds.
_PRODUCTS_CYCLE = 2
#: They then get this share of the work.
_PRODUCTS = 0.3
#: Random starts of each kind for one use, if there is no earlier circuit; else there is one.
_FIRST_STARTS = 3
#: The belief will have moved before a climb's last digits could matter.
_PACE = Pace(80, 1e-3)
#: Once a use removes less than this share of the loss, the next one hardly gains by knowing its
#: outcome.
_SLIGHT = 0.08
#: An outcome that is rarer than this is not followed.
_RARE = 1e-4
#: No round is taken to leave less than this share of the loss.
_LEAST_LEFT = 1e-4
#: Gains within this factor are a tie, in which a round stays one job.
_TIE = 1.0005


@storable
class LastCircuits(NamedTuple):
    """The last circuits for all the copies and for one use, not yet placed on the device."""

    together: Circuit
    alone: Circuit


class _Best(NamedTuple):
    """The best circuits at one setting, for all the copies and for one use."""

    choice: Choice
    together: Found
    alone: Found


class TunedPolicy(Policy, Probing):
    """A round is one job."""

    def __init__(self, problem: Problem, apparatus: Apparatus) -> None:
        super().__init__(problem, apparatus)
        self.leaves_fringes = True  # Copies that act together have fringes too.
        self._slots = problem.slots
        self._one_use = one_use(problem.slots)
        self._budget = Budget(problem)
        self._most_gates = problem.strategy.gates
        self._work = _WORK * _PER_COPY ** max(self._slots.copies - 2, 0)
        bench = NoisyDevice(apparatus.target, apparatus.device.noise, apparatus.device.blur)
        # The apparatus knows on how many qubits a likelihood can follow the noise.
        qubits = self._slots.probe_qubits + max(apparatus.ansatzes)
        qubits = min(qubits, most_qubits(self._slots, problem.strategy, bench))
        self._bench = bench
        self._qubits = qubits
        for_one = 2 * self._one_use.probe_qubits
        self._qubits_for_one = min(for_one, most_qubits(self._one_use, problem.strategy, bench))
        self._wirings: dict[float | None, tuple[Wiring, Wiring]] = {}

    def _both_wirings(self, time: float | None) -> tuple[Wiring, Wiring]:
        if time not in self._wirings:
            if len(self._wirings) > limits.TIMES:
                self._wirings.clear()
            wiring = Wiring(self._bench, self._qubits, time)
            self._wirings[time] = wiring, wiring.narrowed(self._qubits_for_one)
        return self._wirings[time]

    def _wiring(self, time: float | None) -> Wiring:
        return self._both_wirings(time)[0]

    def _narrow(self, time: float | None) -> Wiring:
        """The wiring of a circuit for one use."""
        return self._both_wirings(time)[1]

    def solve(
        self, situation: Situation, options: Sequence[Option], state: Any, solves: int
    ) -> Solved:
        situation = _thinned(situation)
        choices = _choices(options)
        choices = self._affordable(choices, self._slots.copies, situation) or choices
        best = self._best_of(choices, state, situation, np.random.default_rng(situation.seed))
        circuits = self._circuits_of(best)
        return self._solved(circuits.together, best.choice, circuits)

    def can_continue(self, state: Any) -> bool:
        return isinstance(state, LastCircuits)

    def probe(self, state: LastCircuits) -> Comb:
        return realise(ideal_tester(state.alone, self._one_use))

    def _solved(self, circuit: Circuit, choice: Choice, state: LastCircuits | None) -> Solved:
        if choice.repeats > 1:
            circuit = lengthened(circuit, choice.repeats, choice.control)
        return Solved(self._apparatus.of_circuit(circuit, choice.knobs), choice, state)

    def _circuits_of(self, best: _Best) -> LastCircuits:
        together = circuit_of(best.together.sketch, self._slots)
        return LastCircuits(together, circuit_of(best.alone.sketch, self._one_use))

    def _affordable(
        self, choices: Sequence[Choice], copies: int, situation: Situation
    ) -> list[Choice]:
        affords = self._budget.affords
        return [
            each for each in choices if affords(situation.spent, each.knobs, copies * each.repeats)
        ]

    def _price(self, choice: Choice, situation: Situation) -> float:
        uses = self._slots.copies * choice.repeats
        return self._budget.price(situation.spent, situation.clock, choice.knobs, uses)

    def _engine(self, belief: Belief, slots: Slots, choice: Choice) -> Engine:
        return Engine(belief, slots, self._apparatus.setting(choice))

    def _best_of(
        self,
        choices: list[Choice],
        last: LastCircuits | None,
        situation: Situation,
        rng: np.random.Generator,
    ) -> _Best:
        work = self._work / len(choices)
        if last is None:
            work *= _FIRST
        elif situation.step <= _EARLY_STEPS:
            work *= _EARLY
        found = [self._best_at(choice, last, situation, work, rng) for choice in choices]
        return max(found, key=lambda best: best.together.gain / self._price(best.choice, situation))

    def _best_at(
        self,
        choice: Choice,
        last: LastCircuits | None,
        situation: Situation,
        work: float,
        rng: np.random.Generator,
    ) -> _Best:
        slots = self._slots
        wiring = self._wiring(choice.knobs.time)
        single = self._single(situation.belief, choice, self._last_alone(last), rng)
        product = stacked([single.best.sketch] * slots.copies, slots, wiring)
        starts = [sketch_of(last.together, slots), product] if last else [product]
        seeds = [sketch for sketch in starts if sketch and wiring.carries(sketch)]
        engine = self._engine(situation.belief, slots, choice)
        tuner = Tuner(engine, wiring, rng, work, most=self._most_gates, pace=_PACE)
        if last is None:
            return _Best(choice, search(tuner, seeds), single.best)
        for sketch in seeds:
            tuner.admitted(sketch)
        if situation.clock.rounds % _PRODUCTS_CYCLE or not product:
            tuner.plain(1)
            tuner.products(_PRODUCTS * work, single)
        tuner.evolved(tuner.best, work - engine.spent)
        return _Best(choice, tuner.best, single.best)

    def _last_alone(self, last: LastCircuits | None) -> Sketch | None:
        return sketch_of(last.alone, self._one_use) if last else None

    def _single(
        self, belief: Belief, choice: Choice, last: Sketch | None, rng: np.random.Generator
    ) -> Tuner:
        """A finished search for one use."""
        wiring = self._narrow(choice.knobs.time)
        engine = self._engine(belief, self._one_use, choice)
        tuner = Tuner(engine, wiring, rng, _WORK, most=self._most_gates, pace=_PACE)
        starts = _FIRST_STARTS if last is None else 1
        tuner.plain(starts)
        sketches = [] if last is None else [last]
        sketches += [tuner.one_use_start(wide=True).sketch for _ in range(starts)]
        for sketch in filter(wiring.carries, sketches):
            tuner.admitted(sketch)
        return tuner


class SplittingPolicy(TunedPolicy):
    """Where single uses are worth more than all the copies at once, a round is a job for each
    copy, chosen in the light of the one before."""

    def __init__(self, problem: Problem, apparatus: Apparatus) -> None:
        super().__init__(problem, apparatus)
        self.fewest_uses = 1

    def solve(
        self, situation: Situation, options: Sequence[Option], state: Any, solves: int
    ) -> Solved:
        # One use is enough to rule out a fringe.
        needs_one_use = situation.clock.is_mid_round or not situation.belief.is_of_theta
        situation = _thinned(situation)
        rng = np.random.default_rng(situation.seed)
        choices = _choices(options)
        whole = self._affordable(choices, self._slots.copies, situation)
        if needs_one_use or not whole:
            return self._next_single_use(choices, state, situation, rng)
        best = self._best_of(whole, state, situation, rng)
        circuits = self._circuits_of(best)
        splits = self._splitting_pays(best, situation, rng)
        return self._solved(circuits.alone if splits else circuits.together, best.choice, circuits)

    def _next_single_use(
        self,
        choices: list[Choice],
        last: LastCircuits | None,
        situation: Situation,
        rng: np.random.Generator,
    ) -> Solved:
        """Solve for one use, at the first affordable choice or else at the shortest of all."""
        shortest = Choice(min(self._apparatus.knobs, key=lambda knobs: knobs.length))
        choice = next(iter(self._affordable(choices, 1, situation)), shortest)
        found = self._single(situation.belief, choice, self._last_alone(last), rng).best
        alone = circuit_of(found.sketch, self._one_use)
        return self._solved(alone, choice, last._replace(alone=alone) if last else None)

    def _splitting_pays(self, best: _Best, situation: Situation, rng: np.random.Generator) -> bool:
        """Whether single uses add more to 1 / loss for their price than all the copies at once."""
        belief = situation.belief
        copies = self._slots.copies

        def merit(gain: float) -> float:
            if belief.frame is None:
                return gain
            return gain / max(belief.frame.loss - gain, _LEAST_LEFT * belief.frame.loss + 1e-300)

        one_by_one = merit(self._gain_in_turn(belief, best.choice, best.alone, copies, rng))
        price = self._budget.price(
            situation.spent, situation.clock, best.choice.knobs, 1, jobs=copies
        )
        together = merit(best.together.gain) / self._price(best.choice, situation)
        return one_by_one / price > _TIE * together

    def _gain_in_turn(
        self, belief: Belief, choice: Choice, first: Found, uses: int, rng: np.random.Generator
    ) -> float:
        """The expected gain of so many single uses, of which the `first` is given. Each later one
        is chosen in the light of the outcomes before it."""
        if uses == 1:
            return first.gain
        frame = belief.frame
        if frame and (self._problem.run.most_shots > 1 or first.gain < _SLIGHT * frame.loss):
            # Each use then adds the same amount to 1 / loss.
            return uses * first.gain / (1 + (uses - 1) * first.gain / frame.loss)
        template = Template(first.sketch, self._narrow(choice.knobs.time), self._one_use)
        joint = self._engine(belief, self._one_use, choice).joint(template.chances).clip(0)
        gain = first.gain
        for with_outcome in joint:
            if (chance := float(with_outcome.sum())) > _RARE:
                after = belief.reweighted(with_outcome / chance)
                following = self._single(after, choice, first.sketch, rng).best
                gain += chance * self._gain_in_turn(after, choice, following, uses - 1, rng)
        return gain


def _thinned(situation: Situation) -> Situation:
    belief = situation.belief
    few = belief.thinned(_POINTS) if belief.frame else belief.for_design(SLOW_COST_POINTS)
    return situation._replace(belief=few)


def _choices(options: Sequence[Option]) -> list[Choice]:
    """The choices that have the best option's repeats, since only the screening can weigh other
    numbers of repeats."""
    return [each.choice for each in options if each.choice.repeats == options[0].choice.repeats]
