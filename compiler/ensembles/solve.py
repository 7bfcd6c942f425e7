"""One round of an ensemble: the best of all protocols, the best with twists, and the baselines."""

import math
import time as clock
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.export import Compiled
from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles import spin
from metroloop.compiler.ensembles.collective import CollectiveCircuit
from metroloop.compiler.ensembles.encoders import Encoder, Entrywise, encoder_of, harmonics_of
from metroloop.compiler.ensembles.fringes import AtomReadout, moments_of, series_of, summed
from metroloop.compiler.ensembles.gates import in_the_lab
from metroloop.compiler.ensembles.optimum import (
    LOCAL,
    Optimum,
    best_measurement,
    best_state,
    gain_of,
    sine_state,
)
from metroloop.compiler.ensembles.rotation import Euler, NoisyRotation
from metroloop.compiler.ensembles.stakes import Stakes
from metroloop.compiler.ensembles.twist_search import Scored, best_coherent, ladder
from metroloop.compiler.ensembles.twists import Counting
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.quadrature import integrate_round
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.scoring import Scorer, mean_cost
from metroloop.compiler.testers.solve import Report, Solution, silent
from metroloop.compiler.testers.strategy import Strategy
from metroloop.compiler.tuning.payoff import Earnings

#: The interrogation times at which a search is made, if no bound can rule the others out.
_FINALISTS = 4
_PERFECT = AtomReadout()
_ANY_READOUT = (
    "this is for an ideal measurement of any kind: readout errors count with strategy.twists"
)

_Found = TypeVar("_Found", Scored, Optimum, Earnings)


class _Wait(NamedTuple):
    """The channel at one interrogation time, with the prior's harmonics and the price of a shot."""

    rotation: NoisyRotation
    harmonics: Array
    price: float

    def encoder(self) -> Encoder:
        return encoder_of(self.harmonics, self.rotation)


def _best(found: Iterable[tuple[_Wait, _Found]]) -> tuple[_Wait, _Found]:
    return max(found, key=lambda pair: pair[1].gain / pair[0].price)


def most_atoms(noise: spin.AxialNoise, *, twisted: bool) -> int:
    if noise.is_absent:
        return limits.TWISTED_ATOMS if twisted else limits.ATOMS
    return limits.NOISY_ATOMS if twisted or noise.flips else limits.DEPHASED_ATOMS


class EnsembleSolver:
    """Each protocol is sought at its own best interrogation time."""

    def __init__(
        self, model: Model, strategy: Strategy, misreading: AtomReadout, report: Report
    ) -> None:
        self._started = clock.perf_counter()
        self._strategy = strategy
        self._atoms = strategy.copies
        self._misreading = misreading
        self._report = report
        self._quadrature = integrate_round(model, self._atoms)
        belief = self._quadrature.belief
        self._stakes = Stakes(belief)
        rotations = [NoisyRotation.of(belief, Knobs(time)) for time in model.channel.times]
        twisted = any(strategy.twists or ())
        self.most_twisted = min(most_atoms(each.noise, twisted=True) for each in rotations)
        if self._atoms > (
            most := min(most_atoms(each.noise, twisted=twisted) for each in rotations)
        ):
            raise InputError(
                f"strategy.copies: under this channel's noise on each atom, at most {most} copies "
                f"fit in an ensemble{' with twists' if twisted else ''}, not {self._atoms}"
            )
        self._waits = [
            _Wait(
                each, harmonics_of(self._stakes, each, self._atoms), strategy.price(each.knobs.time)
            )
            for each in rotations
        ]

    def _gain_of(self, wait: _Wait, *states: Array) -> float:
        """The most that one of these states gains with any measurement."""
        encoder = wait.encoder()
        return max(gain_of(encoder, self._stakes, encoder.packed(state)) for state in states)

    @cached_property
    def _optima(self) -> list[tuple[_Wait, Optimum]]:
        """At each time that could be the best, the most promising first."""
        waits = self._waits
        if len(waits) > 1:
            trials = sine_state(self._atoms + 1), spin.ghz_state(self._atoms)
            waits = sorted(waits, key=lambda wait: -self._gain_of(wait, *trials) / wait.price)
        found: list[tuple[_Wait, Optimum]] = []
        for wait in waits:
            encoder = wait.encoder()
            if len(found) >= _FINALISTS and not isinstance(encoder, Entrywise):
                break
            worth = max((each.gain / at.price for at, each in found), default=-np.inf)
            levels = self._atoms + 1
            optimum = best_state(encoder, self._stakes, levels, self._report, worth * wait.price)
            found.append((wait, optimum))
        return found

    def _ceiling(self, chosen: _Wait) -> float | None:
        """Per shot the bound covers every time; per unit of time, the chosen one."""
        if self._strategy.per == "shot":
            ceilings = [optimum.ceiling for _, optimum in self._optima]
        else:
            ceilings = [optimum.ceiling for wait, optimum in self._optima if wait is chosen]
        proven = [each for each in ceilings if each is not None]
        return max(proven) if proven and proven == ceilings else None

    @cached_property
    def _coherent(self) -> list[tuple[_Wait, Scored]]:
        misreading = _PERFECT if self._strategy.twists is None else self._misreading
        return [
            (wait, best_coherent(self._stakes, wait.harmonics, wait.rotation, misreading))
            for wait in self._waits
        ]

    def optimum(self, *, bound: bool = True) -> Solution:
        """The best symmetric state, with the best of all measurements."""
        wait, optimum = _best(self._optima)
        solution = self._measured(wait, optimum.state, self._ceiling(wait) if bound else None)
        warnings = (LOCAL,) if optimum.ceiling is None else ()
        return replace(solution, warnings=(*solution.warnings, *warnings))

    def ghz(self) -> Solution:
        """The GHZ state along the channel's axis, with the best of all measurements."""
        state = spin.ghz_state(self._atoms)
        wait = self._waits[0]
        if len(self._waits) > 1:
            wait = max(self._waits, key=lambda wait: self._gain_of(wait, state) / wait.price)
        return self._measured(wait, wait.encoder().packed(state), None)

    def coherent(self) -> Solution:
        return self._counted(*_best(self._coherent), None)

    def interferometers(self, twists: tuple[int, int], *, bound: bool = True) -> list[Solution]:
        """The best circuit at each step of `ladder_to(twists)`."""
        steps = [_best(self._coherent)]
        if any(twists):
            confusion = self._misreading.of_counts(self._atoms)
            ladders = []
            for wait, coherent in self._promising():
                counting = Counting(self._stakes, wait.harmonics, wait.rotation, confusion)
                rungs = ladder(counting, coherent, twists, self._report)
                ladders.append([(wait, scored) for scored in rungs])
            steps += map(_best, zip(*ladders, strict=True))
        return [
            self._counted(wait, scored, self._ceiling(wait) if bound else None)
            for wait, scored in steps
        ]

    def _promising(self) -> list[tuple[_Wait, Scored]]:
        """A few of the times from the best for no twists to the best for any protocol."""
        if len(self._waits) == 1:
            return self._coherent
        ordered = sorted(self._coherent, key=lambda pair: pair[0].rotation.knobs.time or 0)
        ends = _best(self._coherent)[0], _best(self._optima)[0]
        places = [
            number for number, (wait, _) in enumerate(ordered) if any(wait is e for e in ends)
        ]
        picks = np.unique(np.linspace(places[0], places[-1], _FINALISTS).round().astype(int))
        return [ordered[number] for number in picks]

    def _measured(self, wait: _Wait, state: Array, ceiling: float | None) -> Solution:
        encoder = wait.encoder()

        def scorer(belief: Belief) -> float:
            stakes = Stakes(belief)
            finer = encoder_of(harmonics_of(stakes, wait.rotation, self._atoms), wait.rotation)
            return belief.score_after(gain_of(finer, stakes, state))

        _, answer = best_measurement(encoder, self._stakes, state)
        return self._solution(wait, answer, encoder.amplitudes(state), ceiling, scorer)

    def _counted(self, wait: _Wait, scored: Scored, ceiling: float | None) -> Solution:
        rotation = wait.rotation
        misreading = _PERFECT if self._strategy.twists is None else self._misreading
        series = series_of(scored.circuit, rotation, misreading)
        answer = self._stakes.answer(moments_of(series, wait.harmonics))

        def scorer(belief: Belief) -> float:
            return mean_cost(
                belief,
                answer.estimates,
                lambda part: summed(series, rotation, rotation.angles(part)),
            )

        solution = self._solution(wait, answer, scored.circuit.state, ceiling, scorer)
        return replace(solution, _protocol=in_the_lab(scored.circuit, rotation))

    def _solution(
        self, wait: _Wait, answer: Earnings, state: Array, ceiling: float | None, scorer: Scorer
    ) -> Solution:
        solution = Solution._of(
            self._quadrature, wait.rotation.knobs.time, *answer, ceiling, self._started
        )
        return replace(solution, state=_lab_state(state, wait.rotation))._confirmed(scorer)


def _lab_state(state: Array, rotation: NoisyRotation) -> Array:
    """The state that the channel's own frame makes this one of the working frame."""
    atoms = len(state) - 1
    first, tilt, last = Euler.of(rotation.entering.T)
    state = state * np.exp(-1j * first * spin.heights(atoms))
    if tilt:
        state = spin.x_rotation(atoms, tilt) @ state
    turned: Array = state * np.exp(-1j * last * spin.heights(atoms))
    return turned


def decibels(score: float, baseline: float, maximize: bool) -> float | None:
    """How much smaller the loss is than a baseline's. None if there is no loss left."""
    loss, other = (1 - each if maximize else each for each in (score, baseline))
    return 10 * math.log10(other / loss) if min(loss, other) > 0 else None


def solve_ensemble(
    model: Model,
    strategy: Strategy,
    *,
    misreading: AtomReadout = _PERFECT,
    bound: bool = True,
    report: Report = silent,
) -> Solution:
    """The best protocol with `strategy.twists`, or else with any measurement."""
    started = clock.perf_counter()
    with one_thread():
        solver = EnsembleSolver(model, strategy, misreading, report)
        warnings: tuple[str, ...] = ()
        if strategy.twists is None:
            solution = solver.optimum(bound=bound)
            warnings = (_ANY_READOUT,) if any(misreading) else ()
        else:
            solution = solver.interferometers(strategy.twists, bound=bound)[-1]
            warnings = (LOCAL,) if bound and solution.bound is None else ()
        baselines = {"coherent": solver.coherent().score, "ghz": solver.ghz().score}
    return replace(
        solution,
        baselines=baselines,
        gain_db=decibels(solution.score, baselines["coherent"], model.cost.maximize),
        seconds=clock.perf_counter() - started,
        warnings=(*solution.warnings, *warnings),
    )


def compile_ensemble(solution: Solution) -> Compiled:
    assert isinstance(solution._protocol, CollectiveCircuit)
    circuit = solution._protocol.spelled_out()
    estimates = solution.estimates.tolist()
    return Compiled(
        solution.score, solution.time, circuit, {}, solution, estimates_by_count=estimates
    )
