"""Rounds of several uses on a noisy device: the last round's circuit, tuned to the new belief."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.circuits.simulation import ideal_tester
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.testers.comb import Comb, realise
from metroloop.compiler.tuning.engine import Engine, Pace
from metroloop.compiler.tuning.shallow.search import Found, Tuner
from metroloop.compiler.tuning.shallow.seeds import one_use, stacked
from metroloop.compiler.tuning.shallow.sketch import Sketch, circuit_of, sketch_of
from metroloop.compiler.tuning.shallow.template import Template
from metroloop.compiler.tuning.shallow.tune import most_qubits
from metroloop.compiler.tuning.shallow.wiring import Bench, Wiring
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.budget import Budget, Turn
from metroloop.controller.design.menu import Choice
from metroloop.controller.design.policy import Option
from metroloop.controller.problem import Problem

#: The engine's seconds for a round of two copies, and the factor for each further copy.
_WORK, _PER_COPY = 0.13, 3
#: The first round has nothing to start from, and takes this many times as much. In the next few
#: the belief still changes its shape, and they take somewhat more.
_FIRST, _EARLY, _EARLY_ROUNDS = 20, 1.6, 12
#: Points on which a circuit is designed, for a built-in cost and for a user's own. Bayes' rule
#: still uses them all.
_POINTS, _SLOW_POINTS = 2500, 300
#: Once in so many rounds, this share of the work goes to products of fresh one-use circuits.
_CHALLENGE_CYCLE, _PRODUCTS = 2, 0.3
#: The belief will have moved before a climb's last digits could matter.
_PACE = Pace(80, 1e-3)
#: Once a use removes less than this share of the loss, the next one hardly gains by knowing its
#: outcome. An outcome rarer than `_RARE` is not followed.
_SLIGHT, _RARE = 0.08, 1e-4
#: Gains within this factor are a tie, in which a round stays one job.
_TIE = 1.0005


def applies(problem: Problem, apparatus: Apparatus) -> bool:
    """Whether rounds have several uses, on a device whose gates are known to make errors."""
    noise, strategy = apparatus.noise, problem.strategy
    plain = strategy.method == "auto" and strategy.allowed_repeats[-1] == 1
    limited = strategy.gates is not None and apparatus.runs_circuits
    noisy = noise is not None and not noise.is_readout_only
    return plain and (limited or (noisy and problem.slots.copies > 1))


def may_split(problem: Problem, apparatus: Apparatus) -> bool:
    """Whether a round may spend its copies one at a time."""
    adapts = problem.run.policy == "greedy"
    return adapts and problem.slots.copies > 1 and applies(problem, apparatus)


class _Best(NamedTuple):
    """At one time: the circuit for all copies, and that for one use."""

    time: int
    together: Found
    alone: Found


class TunedPolicy:
    """A state is the last circuits for all copies and for one, before they met the device.

    Each round both are climbed again, and the first is changed a little and challenged by copies
    of the second. Where single uses are worth more, the round is a job for each, chosen in the
    light of the one before.
    """

    def __init__(self, problem: Problem, apparatus: Apparatus) -> None:
        self._problem, self._apparatus, self._slots = problem, apparatus, problem.slots
        bench = Bench(apparatus.target, apparatus.noise, apparatus.blur)
        # The apparatus knows on how many qubits a likelihood can follow the noise.
        qubits = self._slots.probe_qubits + max(apparatus.ansatzes)
        qubits = min(qubits, most_qubits(self._slots, problem.strategy, bench))
        self._wirings = [Wiring(bench, qubits, time) for time in apparatus.times]
        self._one = one_use(self._slots)
        narrow = min(2 * self._one.probe_qubits, most_qubits(self._one, problem.strategy, bench))
        self._narrow = [wiring.narrowed(narrow) for wiring in self._wirings]
        self._budget, self._may_split = Budget(problem), may_split(problem, apparatus)
        self._work = _WORK * _PER_COPY ** max(self._slots.copies - 2, 0)

    def choose(
        self, belief: Belief, options: Sequence[Option], state: Any, turn: Turn
    ) -> tuple[Experiment, Choice, Any]:
        """At the best of the options' times. One use is enough to rule out a fringe."""
        is_single = turn.clock.owed or not belief.is_of_theta
        belief = belief.thinned(_POINTS) if belief.frame else belief.for_design(_SLOW_POINTS)
        times = [option.choice.time for option in options]
        whole = self._affordable(times, self._slots.copies, turn)
        if self._may_split and (is_single or not whole):
            time, circuit, state = self._one_use(belief, times, state, turn)
        else:
            time, circuit, state = self._whole_round(belief, whole or times, state, turn)
        return self._apparatus.of_circuit(circuit, self._apparatus.times[time]), Choice(time), state

    def _one_use(
        self, belief: Belief, times: list[int], state: Any, turn: Turn
    ) -> tuple[int, Circuit, Any]:
        """At the first of the times that is affordable, or else at the shortest of all."""
        seconds, rng = self._apparatus.times, np.random.default_rng(turn.seed)
        shortest = min(range(len(seconds)), key=lambda time: seconds[time] or 0)
        time = next(iter(self._affordable(times, 1, turn)), shortest)
        alone = self._single(belief, time, self._sketches(state)[1:], rng).best
        circuit = circuit_of(alone.sketch, self._one)
        return time, circuit, state and [state[0], circuit.to_data()]

    def _whole_round(
        self, belief: Belief, times: list[int], state: Any, turn: Turn
    ) -> tuple[int, Circuit, Any]:
        """All the copies at once, or the first of as many single uses."""
        sketches, rng = self._sketches(state), np.random.default_rng(turn.seed)
        share = _FIRST if not state else _EARLY if turn.number <= _EARLY_ROUNDS else 1
        work = self._work * share / len(times)
        best = max(
            (self._best_at(time, belief, sketches, turn, work, rng) for time in times),
            key=lambda best: best.together.gain / self._price(best.time, turn),
        )
        together = circuit_of(best.together.sketch, self._slots)
        alone = circuit_of(best.alone.sketch, self._one)
        splits = self._may_split and self._loses(belief, best, turn, rng)
        return best.time, alone if splits else together, [together.to_data(), alone.to_data()]

    def probe(self, state: Any) -> Comb:
        """The last circuit for one use, as a challenge to the model starts from it."""
        return realise(ideal_tester(Circuit.from_data(state[1]), self._one))

    def _sketches(self, state: Any) -> list[Sketch]:
        shapes = zip(state or (), (self._slots, self._one), strict=False)
        return [sketch_of(Circuit.from_data(data), slots) for data, slots in shapes]

    def _affordable(self, times: Sequence[int], uses: int, turn: Turn) -> list[int]:
        seconds = self._apparatus.times
        return [t for t in times if self._budget.shots_for(turn.spent, seconds[t], uses, 1)]

    def _price(self, time: int, turn: Turn, *, singly: bool = False) -> float:
        seconds = self._apparatus.times[time]
        return self._budget.price(turn.spent, turn.clock.rounds, seconds, 1, singly=singly)

    def _loses(self, belief: Belief, best: _Best, turn: Turn, rng: np.random.Generator) -> bool:
        """Whether single uses add more to 1 / loss for their price than all the copies at once."""
        gains = np.array(
            [
                self._in_turn(belief, best.time, best.alone, self._slots.copies, rng),
                best.together.gain,
            ]
        )
        if belief.frame:
            gains /= np.maximum(belief.frame.loss - gains, _RARE * belief.frame.loss + 1e-300)
        singly, together = gains / [self._price(best.time, turn, singly=s) for s in (True, False)]
        return bool(singly > _TIE * together)

    def _best_at(
        self,
        time: int,
        belief: Belief,
        sketches: list[Sketch],
        turn: Turn,
        work: float,
        rng: np.random.Generator,
    ) -> _Best:
        slots, wiring = self._slots, self._wirings[time]
        single = self._single(belief, time, sketches[1:], rng)
        product = stacked([single.best.sketch] * slots.copies, slots, wiring)
        seeds = [s for s in (*sketches[:1], product) if s and wiring.carries(s)]
        engine = Engine(belief, slots, wiring.time)
        tuner = Tuner(engine, wiring, rng, work, most=self._problem.strategy.gates, pace=_PACE)
        if not sketches:
            return _Best(time, tuner.search(seeds), single.best)
        for sketch in seeds:
            tuner.admitted(sketch)
        if turn.clock.rounds % _CHALLENGE_CYCLE or not product:
            tuner.plain(1)
            tuner.products(_PRODUCTS * work, single)
        tuner.evolved(tuner.best, work - engine.spent)
        return _Best(time, tuner.best, single.best)

    def _single(
        self, belief: Belief, time: int, seeds: Sequence[Sketch], rng: np.random.Generator
    ) -> Tuner:
        """A finished search for one use."""
        wiring, most = self._narrow[time], self._problem.strategy.gates
        engine = Engine(belief, self._one, wiring.time)
        single = Tuner(engine, wiring, rng, _WORK, most=most, pace=_PACE)
        single.plain(1 if seeds else 3)
        fresh = [single.echo(True).sketch for _ in range(1 if seeds else 3)]
        for sketch in filter(wiring.carries, (*seeds, *fresh)):
            single.admitted(sketch)
        return single

    def _joint(self, belief: Belief, time: int, alone: Found) -> Array:
        template = Template(alone.sketch, self._narrow[time], self._one)
        return Engine(belief, self._one, self._narrow[time].time).joint(template.chances).clip(0)

    def _in_turn(
        self, belief: Belief, time: int, first: Found, uses: int, rng: np.random.Generator
    ) -> float:
        """The gain of so many single uses, each chosen in the light of the last one's outcome."""
        if uses == 1:
            return first.gain
        if belief.frame and (
            self._problem.run.shots > 1 or first.gain < _SLIGHT * belief.frame.loss
        ):  # Each then adds as much to 1 / loss.
            return uses * first.gain / (1 + (uses - 1) * first.gain / belief.frame.loss)
        gain = first.gain
        for joint in self._joint(belief, time, first):
            if (chance := float(joint.sum())) > _RARE:
                after = belief.reweighted(joint / chance)
                best = self._single(after, time, [first.sketch], rng).best
                gain += chance * self._in_turn(after, time, best, uses - 1, rng)
        return gain
