"""Rounds of several uses on a noisy device: the last round's circuit, tuned to the new belief."""

from typing import Any

import numpy as np

from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.tuning.engine import Engine, Pace
from metroloop.compiler.tuning.shallow.search import Found, Tuner
from metroloop.compiler.tuning.shallow.sketch import circuit_of, sketch_of
from metroloop.compiler.tuning.shallow.tune import most_qubits, promising_time
from metroloop.compiler.tuning.shallow.wiring import Bench, Wiring
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.problem import Problem

#: The engine's seconds for a round of two copies, and the factor for each further copy.
_WORK, _PER_COPY = 0.13, 3
#: The first round has nothing to start from, and takes this many times as much. In the next few
#: the belief still changes its shape, and they take somewhat more.
_FIRST, _EARLY, _EARLY_ROUNDS = 28, 1.6, 12
#: Points on which a circuit is designed, for a built-in cost and for a user's own. Bayes' rule
#: still uses them all.
_POINTS, _SLOW_POINTS = 2500, 300
#: Once in so many rounds, this share of the work goes to fresh products of one-use circuits.
_CHALLENGE_CYCLE, _PRODUCTS = 2, 0.3
#: The belief will have moved before a climb's last digits could matter.
_PACE = Pace(80, 1e-3)


def applies(problem: Problem, apparatus: Apparatus) -> bool:
    """Whether rounds have several uses, on a device whose gates are known to make errors."""
    noise, strategy = apparatus.noise, problem.strategy
    plain = strategy.method == "auto" and strategy.allowed_repeats[-1] == 1
    limited = strategy.gates is not None and apparatus.runs_circuits
    noisy = noise is not None and not noise.is_readout_only
    return plain and (limited or (noisy and problem.slots.copies > 1))


class TunedPolicy:
    """A state is the last circuit, before it was fitted to the device, and its time's index.

    Each round it is climbed again and changed a little, and one-use circuits side by side often
    challenge it. Under a budget of uses, a round makes a single one if that is worth more.
    """

    def __init__(self, problem: Problem, apparatus: Apparatus) -> None:
        self._problem, self._apparatus, self._slots = problem, apparatus, problem.slots
        bench = Bench(apparatus.target, apparatus.noise, apparatus.blur)
        # The apparatus knows on how many qubits a likelihood can follow the noise.
        qubits = self._slots.probe_qubits + max(apparatus.ansatzes)
        qubits = min(qubits, most_qubits(self._slots, problem.strategy, bench))
        self._wirings = [Wiring(bench, qubits, time) for time in apparatus.times]
        self._prices = [Budget(problem).price(Spent(), 0, t, 1) for t in apparatus.times]
        self._work = _WORK * _PER_COPY ** max(self._slots.copies - 2, 0)

    def choose(
        self, belief: Belief, time: float | None, state: Any, round_: int, seed: list[int]
    ) -> tuple[Experiment, Any]:
        """`time` is one of the apparatus's, or None to have it chosen here."""
        belief = belief.thinned(_POINTS if belief.frame else _SLOW_POINTS)
        rng, slots, times = np.random.default_rng(seed), self._slots, self._apparatus.times
        work = self._work * (_FIRST if not state else _EARLY if round_ <= _EARLY_ROUNDS else 1)
        numbers = [times.index(time)] if time in times else self._times(belief, state, round_, work)
        results = []
        for number in numbers:
            wiring, share = self._wirings[number], work / len(numbers)
            engine = Engine(belief, slots, wiring.time)
            tuner = Tuner(engine, wiring, rng, share, most=self._problem.strategy.gates, pace=_PACE)
            single = tuner.single()
            found = self._adjusted(tuner, single, state, round_, share) if state else tuner.search()
            results.append((found.gain / self._prices[number], number, found, single))
        _, number, found, single = max(results, key=lambda result: result[0])
        logical = circuit_of(found.sketch, slots)
        state = {"circuit": logical.to_data(), "time": number}
        if alone := self._better_alone(belief, found, single):
            logical = alone
        return self._apparatus.of_circuit(logical, times[number]), state

    def _times(self, belief: Belief, state: Any, round_: int, work: float) -> list[int]:
        """The last time, and each of the others in its turn."""
        if not state:
            return [promising_time(belief, self._slots, self._wirings, self._prices, work)]
        last, count = min(state["time"], len(self._wirings) - 1), len(self._wirings)
        return sorted({last, round_ % count})

    def _adjusted(self, tuner: Tuner, single: Tuner, state: Any, round_: int, work: float) -> Found:
        sketch = sketch_of(Circuit.from_data(state["circuit"]), self._slots)
        if tuner.wiring.carries(sketch):
            tuner.admitted(sketch)
        if round_ % _CHALLENGE_CYCLE == 0 or not tuner.front:
            tuner.plain(1)
            tuner.products(_PRODUCTS * work, single)
        tuner.evolved(tuner.best, work - tuner.engine.spent)
        return tuner.best

    def _better_alone(self, belief: Belief, found: Found, single: Tuner) -> Circuit | None:
        """The circuit of one use, if as many of those would add more to 1 / loss than `found`."""
        run, strategy, frame = self._problem.run, self._problem.strategy, belief.frame
        limited_by_uses = run.uses and not run.duration and not run.is_stated("rounds")
        if not limited_by_uses or strategy.is_stated("per") or frame is None:
            return None
        single.plain(2)
        single.admitted(single.echo(True).sketch)
        one, together = (g / max(frame.loss - g, 1e-300) for g in (single.best.gain, found.gain))
        if self._slots.copies * one <= together:
            return None
        logical = circuit_of(single.best.sketch, single.slots)
        return logical if len(logical.qubits) <= self._wirings[0].qubits else None
