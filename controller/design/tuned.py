"""Rounds of several uses on a noisy device: the last round's circuit, tuned to the new belief."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.tuning.engine import Engine, Pace
from metroloop.compiler.tuning.shallow.search import Found, Tuner
from metroloop.compiler.tuning.shallow.seeds import one_use, stacked
from metroloop.compiler.tuning.shallow.sketch import Sketch, circuit_of, sketch_of
from metroloop.compiler.tuning.shallow.template import Template
from metroloop.compiler.tuning.shallow.tune import most_qubits
from metroloop.compiler.tuning.shallow.wiring import Bench, Wiring
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.budget import Budget, Spent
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
#: Where rounds are counted, a job keeps the shape that was asked for unless that loses this much.
_CLEARLY = 1.03


def applies(problem: Problem, apparatus: Apparatus) -> bool:
    """Whether rounds have several uses, on a device whose gates are known to make errors."""
    noise, strategy = apparatus.noise, problem.strategy
    plain = strategy.method == "auto" and strategy.allowed_repeats[-1] == 1
    limited = strategy.gates is not None and apparatus.runs_circuits
    noisy = noise is not None and not noise.is_readout_only
    return plain and (limited or (noisy and problem.slots.copies > 1))


def may_split(problem: Problem, apparatus: Apparatus) -> bool:
    """Whether a round may make a single use of its copies, since only uses are counted."""
    run, strategy = problem.run, problem.strategy
    counts_uses = bool(run.uses) and not run.duration and not run.is_stated("rounds")
    counts_uses &= strategy.per == "use" or not strategy.is_stated("per")
    return counts_uses and strategy.copies > 1 and applies(problem, apparatus)


def shots_wanted(problem: Problem, experiment: Experiment) -> int:
    """Where rounds are counted, one that falls back on single uses makes a shot for each copy."""
    apparatus, shots, copies = experiment.apparatus, problem.run.shots, problem.strategy.copies
    if copies == 1 or experiment.uses != 1 or may_split(problem, apparatus):
        return shots
    return min(shots * copies, apparatus.capabilities.max_shots)


class _Best(NamedTuple):
    """At one time: the circuit for all copies, and that for one use."""

    time: int
    together: Found
    alone: Found


class TunedPolicy:
    """A state is the last circuits for all copies and for one, before they met the device.

    Each round both are climbed again, and the first is changed a little and challenged by copies
    of the second. Where single uses are worth more, as on a device with too few qubits or links to
    hold them side by side, the second is played.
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
        fits = problem.run.shots * self._slots.copies <= apparatus.capabilities.max_shots
        untimed = not problem.run.duration and problem.strategy.per != "time"
        self._may_repeat = self._slots.copies > 1 and fits and untimed
        self._work = _WORK * _PER_COPY ** max(self._slots.copies - 2, 0)

    def is_ending(self, spent: Spent) -> bool:
        """Whether what is left of the budget pays only for single uses."""
        return self._may_split and self._budget.shots_left(spent, None, self._slots.copies) < 1

    def choose(
        self,
        belief: Belief,
        times: Sequence[int],
        state: Any,
        round_: int,
        spent: Spent,
        seed: list[int],
    ) -> tuple[Experiment, Any]:
        """At the best of these indices of the apparatus's times."""
        belief = belief.thinned(_POINTS) if belief.frame else belief.for_design(_SLOW_POINTS)
        rng, seconds = np.random.default_rng(seed), self._apparatus.times
        work = self._work * (_FIRST if not state else _EARLY if round_ <= _EARLY_ROUNDS else 1)
        time, together, alone = max(
            (self._best_at(time, belief, state, round_, work / len(times), rng) for time in times),
            key=lambda best: (
                best.together.gain / self._budget.price(spent, round_ - 1, seconds[best.time], 1)
            ),
        )
        circuits = circuit_of(together.sketch, self._slots), circuit_of(alone.sketch, self._one)
        if self._may_split:
            in_turn = self._in_turn(belief, time, alone, self._slots.copies, rng)
            split = self.is_ending(spent) or in_turn > together.gain
        else:
            repeated = self._repeated(belief, time, alone) if self._may_repeat else -np.inf
            split = repeated > _CLEARLY * together.gain
        state = [circuit.to_data() for circuit in circuits]
        return self._apparatus.of_circuit(circuits[split], seconds[time]), state

    def _best_at(
        self,
        time: int,
        belief: Belief,
        state: Any,
        round_: int,
        work: float,
        rng: np.random.Generator,
    ) -> _Best:
        slots, wiring, last = self._slots, self._wirings[time], state or ()
        sketches = [
            sketch_of(Circuit.from_data(data), shape)
            for data, shape in zip(last, (slots, self._one), strict=False)
        ]
        single = self._single(belief, time, sketches[1:], rng)
        product = stacked([single.best.sketch] * slots.copies, slots, wiring)
        seeds = [s for s in (*sketches[:1], product) if s and wiring.carries(s)]
        engine = Engine(belief, slots, wiring.time)
        tuner = Tuner(engine, wiring, rng, work, most=self._problem.strategy.gates, pace=_PACE)
        if not state:
            return _Best(time, tuner.search(seeds), single.best)
        for sketch in seeds:
            tuner.admitted(sketch)
        if round_ % _CHALLENGE_CYCLE == 0 or not product:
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

    def _joint(self, belief: Belief, time: int, alone: Found) -> tuple[Engine, Array]:
        engine = Engine(belief, self._one, self._narrow[time].time)
        template = Template(alone.sketch, self._narrow[time], self._one)
        return engine, engine.joint(template.chances).clip(0)

    def _repeated(self, belief: Belief, time: int, alone: Found) -> float:
        """The gain of a shot of this circuit for each copy."""
        engine, joint = self._joint(belief, time, alone)
        chances = joint / np.maximum(joint.sum(axis=0), np.finfo(float).tiny)
        for _ in range(self._slots.copies - 1):
            joint = (joint[:, None] * chances).reshape(-1, joint.shape[1])
        return engine.payoff.answer(belief, joint).gain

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
        for joint in self._joint(belief, time, first)[1]:
            if (chance := float(joint.sum())) > _RARE:
                after = belief.reweighted(joint / chance)
                best = self._single(after, time, [first.sketch], rng).best
                gain += chance * self._in_turn(after, time, best, uses - 1, rng)
        return gain
