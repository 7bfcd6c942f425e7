"""All the imperfections of one target, as a vector of unknowns.

A vector of *scores* has each of their numbers in units of its prior: (value − mean) / deviation.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.bench.errors import BenchErrors, PulseErrors
from metroloop.compiler.problem.bench.section import Imperfections
from metroloop.controller.inference.bench.imperfections import KINDS, Nonlinearity
from metroloop.controller.inference.bench.setup import Setup
from metroloop.controller.problem import Problem

#: Slopes are taken over this change of a score: far above rounding, and small enough for a pulse
#: that is repeated a hundred thousand times.
STEP = 1e-6
#: No score is fitted beyond this, where it would stand in for another fault altogether.
FURTHEST = 8.0
#: The errors that may have gone unseen in all the shots, by the rule of three.
_UNSEEN_ERRORS = 3.0


class Bench:
    """For each score, `keys` has its key of [imperfections], `highest` its greatest value, and
    `turns` whether it turns the state. It `bends_knobs` if the design sets one that may bend."""

    def __init__(self, setup: Setup) -> None:
        self.imperfections = [each for each in (kind(setup) for kind in KINDS) if each.sizes]
        self.keys = [each.key for each in self.imperfections for _ in each.sizes]
        self.turns = [each.turns for each in self.imperfections for _ in each.sizes]
        self.takes_contrast = not all(self.turns)
        has_analogue_knob = not setup.problem.knobs.keyed().keys().isdisjoint(setup.analogue_knobs)
        self.bends_knobs = has_analogue_knob and Nonlinearity.key in self.keys
        sizes = [size for each in self.imperfections for size in each.sizes]
        self._means, self._deviations, lowest, highest = np.array(sizes).reshape(-1, 4).T
        self._lowest = np.maximum(lowest, self._means - FURTHEST * self._deviations)
        self.highest: Array = np.minimum((highest - self._means) / self._deviations, FURTHEST)
        self._none = BenchErrors(pulses=(PulseErrors(),) * len(setup.pulsed_qubits))

    @property
    def size(self) -> int:
        return len(self.keys)

    def lowest(self, shots: float) -> Array:
        """The least scores that so many shots can show. No error seen is not yet an error of zero,
        and an outcome with the chance zero would seem to tell infinitely much."""
        least = np.minimum(self._lowest + _UNSEEN_ERRORS / shots, self._means)
        scores: Array = (least - self._means) / self._deviations
        return scores

    def values(self, scores: Array) -> Array:
        values: Array = self._means + self._deviations * scores
        return values

    def errors(self, scores: Array) -> BenchErrors:
        values = self.values(scores).tolist()
        errors = self._none
        start = 0
        for imperfection in self.imperfections:
            end = start + len(imperfection.sizes)
            errors = imperfection.added_to(errors, values[start:end])
            start = end
        return errors

    def nudged(self, belief: Belief, scores: Array) -> list[Belief]:
        """The belief on the bench with these scores, and then with each raised by `STEP`."""
        return belief.on_benches(_nudged_errors(self, tuple(scores.tolist())))


@lru_cache(maxsize=4)
def _nudged_errors(bench: Bench, scores: tuple[float, ...]) -> list[BenchErrors]:
    steps = STEP * np.eye(1 + bench.size, bench.size, -1)
    return [bench.errors(scores + step) for step in steps]


class AssumedImperfections(Imperfections):
    """The section as a run takes it, once its device is known."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(**setup.problem.imperfections.keyed())
        vars(self)["bench"] = Bench(setup)


def with_imperfections(problem: Problem, device: Capabilities) -> Problem:
    """The problem as a run that starts on this device takes it."""
    choice = problem.run.imperfections
    if choice == "none" or (choice == "auto" and device.exact):
        return problem
    if problem.slots.kind == "ensemble":  # The errors of collective gates are not modelled.
        return problem
    return replace(problem, imperfections=AssumedImperfections(Setup(problem, device)))


def bench_of(problem: Problem) -> Bench | None:
    """The imperfections that a problem from `with_imperfections` allows for, if any."""
    bench: Bench | None = vars(problem.imperfections).get("bench")
    return bench if bench and bench.size else None
