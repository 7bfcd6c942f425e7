"""Solving and compiling a sequential comb that is too long to be held as a tester."""

import time as clock
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metroloop.compiler.circuits.circuit import RESET, SENSE
from metroloop.compiler.circuits.compilation import TOLERANCE
from metroloop.compiler.circuits.export import Compiled, by_bit_string
from metroloop.compiler.circuits.noise import QUIET
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.quadrature import Quadrature, integrate_round
from metroloop.compiler.testers.solve import Report, Solution, silent
from metroloop.compiler.testers.strategy import Slots, Strategy
from metroloop.compiler.tuning.chain import simulation_of
from metroloop.compiler.tuning.engine import Engine, Pace
from metroloop.compiler.tuning.long.bound import bound_on_score, closed_form
from metroloop.compiler.tuning.long.coded import coded_teeth
from metroloop.compiler.tuning.long.teeth import Around, Teeth
from metroloop.compiler.tuning.nodes import Channels

#: The most work for a search, in the engine's seconds.
_MOST_WORK = 70.0
#: A search takes no more work than this many steps need, since they are usually enough.
_STEPS = 8000
#: If the work pays for fewer steps than this, a comb of that length is not searched for.
_HOPELESS = 250
#: A comb is grown through these lengths. The best at each is a start for the next, and is kept if
#: that does no better, so that more copies do not score worse.
_LENGTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
#: The growth ends after this many lengths in a row have added less than `_NO_USE` of the gain.
_PATIENCE = 3
_NO_USE = 1e-6
#: One leg of a climb. After each, the family of combs is centred on the point that was reached.
_LEG = Pace(200, 1e-10)
#: A climb has ended if a leg adds less than this share of the gain.
_SETTLED = 2e-7
#: How many combs are still in the race at each stage, and the stage's share of the work.
_RACE = (8, 0.3), (3, 0.25), (1, 0.45)
#: The uses between two resets in each start for a noisy channel. None stands for no resets.
_RESET_PERIODS = (None, 1, 2, 1, None, 1, 3)
#: The number of starts where resets are of no use.
_UNITARY_STARTS = 4
#: How far from their pattern the teeth between uses start, in radians.
_NEAR = 0.2
#: The same for the first and the last unitary: far enough to make them random.
_FAR = 3.0
#: Interrogation times that are searched in full.
_FINALISTS = 2
#: Values of θ at which a compiled circuit is checked.
_CHECKED = 4
#: A score that is this close to its bound has reached it.
_ROUNDING = 1e-12


class _LongComb(NamedTuple):
    teeth: Teeth
    gain: float = -np.inf
    settled: bool = False


class _Winner(NamedTuple):
    engine: Engine
    teeth: Teeth
    gain: float
    estimates: Array
    quadrature: Quadrature
    worth: float


def _start(slots: Slots, qubits: int, every: int | None, rng: np.random.Generator) -> _LongComb:
    """A random start with a reset after every `every` uses, or with none if that is None."""
    between: list[str] = []
    for use in range(1, slots.copies + 1):
        between.append(SENSE)
        if every is not None and use % every == 0 and use < slots.copies:
            between.append(RESET)
    identities = np.array([np.eye(2**qubits, dtype=complex)] * (len(between) + 1))
    return _scattered(Teeth(identities, tuple(between), slots.probe_qubits), rng)


def _scattered(teeth: Teeth, rng: np.random.Generator) -> _LongComb:
    """The comb with a random first and last unitary, and with the others moved a little."""
    x = rng.normal(size=teeth.unitaries.shape) / 2 ** (teeth.qubits / 2)
    x[1:-1] *= _NEAR / _FAR
    return _LongComb(Around(teeth).teeth(_FAR * x.ravel()))


class _Race:
    """Combs with different patterns of resets, and any code, for one interrogation time."""

    def __init__(
        self, engine: Engine, qubits: int, resets: bool, shorter: Teeth | None, report: Report
    ) -> None:
        self.engine = engine
        self._report = report
        slots = engine.slots
        rng = np.random.default_rng(0)
        best = closed_form(engine.belief.model, slots.copies, engine.time)
        self._enough = np.inf if best is None else (best - engine.belief.score) * (1 - _SETTLED / 2)
        # A channel without noise leaves nothing in the memory to be cleared away.
        chois = engine.channels.expansion.chois()
        noisy = np.linalg.matrix_rank(chois, 1e-9, hermitian=True).max() > 1
        may_reset = resets and noisy and qubits > slots.probe_qubits
        periods = _RESET_PERIODS if may_reset else (None,) * _UNITARY_STARTS
        self.combs = [_start(slots, qubits, every, rng) for every in periods]
        self.step = Around(self.combs[-1].teeth).work(len(engine.channels), 0)
        if may_reset and (coded := coded_teeth(engine.belief, slots, engine.time, qubits)):
            # A wide prior needs more outcomes than the code's two, so a scattered copy joins it.
            self.combs = [_LongComb(coded), _scattered(coded, rng), *self.combs]
        if shorter is not None:
            self.combs.insert(0, _LongComb(shorter.lengthened(slots.copies)))

    @property
    def best(self) -> _LongComb:
        return max(self.combs, key=lambda comb: comb.gain)

    def _leg(self, comb: _LongComb, work: float) -> _LongComb:
        engine = self.engine
        family = Around(comb.teeth)
        steps = int(np.clip(work / family.work(len(engine.channels), 0), 5, _LEG.steps))

        def watch(gain: float) -> None:
            self._report(f"searching: score {engine.score(max(gain, self.best.gain)):.8g}")

        pace = Pace(steps, _LEG.tolerance, enough=self._enough)
        x, gain = engine.climb(family, family.x, pace, watch=watch)
        teeth = family.teeth(x)
        settled = gain - comb.gain <= _SETTLED * gain + engine.payoff.floor
        if engine.payoff.is_table:
            engine.payoff.learn(engine.answer(teeth.chances).estimates)
        return _LongComb(teeth, gain, settled)

    def stage(self, size: int, work: float) -> None:
        """Share the work among the best `size` combs."""
        self.combs = sorted(self.combs, key=lambda comb: -comb.gain)[:size]
        for number in range(len(self.combs)):
            end = self.engine.spent + work / len(self.combs)
            while self.engine.spent < end and self.best.gain < self._enough:
                if self.combs[number].settled:
                    break
                self.combs[number] = self._leg(self.combs[number], end - self.engine.spent)


class _Contest:
    """The races at all interrogation times, for combs of one length."""

    def __init__(
        self,
        model: Model,
        strategy: Strategy,
        slots: Slots,
        resets: bool,
        shorter: Teeth | None,
        report: Report,
    ) -> None:
        self._strategy = strategy
        self._quadrature = integrate_round(model, slots.copies)
        qubits = slots.probe_qubits + (strategy.ancillas or 0)
        engines = [Engine(self._quadrature.belief, slots, time) for time in model.channel.times]
        self._races = [_Race(engine, qubits, resets, shorter, report) for engine in engines]
        self._step = max(race.step for race in self._races)
        self.is_hopeless = _MOST_WORK / self._step < _HOPELESS

    def _worth(self, race: _Race) -> float:
        return race.best.gain / self._strategy.price(race.engine.time)

    def winner(self) -> _Winner:
        races = self._races
        work = min(_MOST_WORK, _STEPS * self._step)
        if len(races) > _FINALISTS:
            for race in races:
                rest = race.combs[2:]
                race.combs = race.combs[:2]
                race.stage(2, work / len(races))
                race.combs += rest
        for size, share in _RACE:
            races = sorted(races, key=self._worth, reverse=True)[: min(size, _FINALISTS)]
            for race in races:
                race.stage(size, share * work)
        engine = races[0].engine
        teeth = races[0].best.teeth
        gain, estimates = engine.answer(teeth.chances)
        worth = gain / self._strategy.price(engine.time)
        return _Winner(engine, teeth, gain, estimates, self._quadrature, worth)


def _grown(model: Model, strategy: Strategy, resets: bool, report: Report) -> _Winner:
    """The best comb of any length on the way to the whole. A shorter one discards the other uses,
    which takes a reset."""
    slots = strategy.slots(model.dimensions)
    lengths = [copies for copies in _LENGTHS if copies < slots.copies and resets]
    best = None
    useless = 0
    for copies in (*lengths, slots.copies):
        shorter = None if best is None else best.teeth
        contest = _Contest(model, strategy, replace(slots, copies=copies), resets, shorter, report)
        if best is not None and contest.is_hopeless:
            break
        winner = contest.winner()
        is_better = best is None or winner.worth > best.worth * (1 + _NO_USE)
        # A channel that tells nothing in a few uses may yet do so in many.
        useless = 0 if is_better or winner.gain <= winner.engine.payoff.floor else useless + 1
        if is_better:
            best = winner
        if useless == _PATIENCE:
            break
    assert best is not None
    return best


def solve_long(
    model: Model,
    strategy: Strategy,
    *,
    bound: bool = True,
    report: Report = silent,
    resets: bool = True,
) -> Solution:
    """The best comb that is found. Only a bound can show that there is no better."""
    slots = strategy.slots(model.dimensions)
    started = clock.perf_counter()
    times = model.channel.times
    with one_thread():
        report("integrating the prior")
        engine, teeth, gain, estimates, quadrature, _ = _grown(model, strategy, resets, report)
        scorer = engine.scorer(teeth.chances, estimates)
        warnings: tuple[str, ...] = ()
        if wasted := slots.copies - engine.slots.copies:
            teeth = replace(teeth, wasted=wasted)
            warnings += (
                f"the search found no use for more than {engine.slots.copies} of the "
                f"{slots.copies} copies, and the comb discards what the others do",
            )
        belief = engine.belief
        gain = max(gain, 0.0)
        score = engine.score(gain)
        limit = None
        if bound:
            report(f"score {score:.8g}; looking for a bound")
            limit = bound_on_score(
                belief, slots, times if strategy.per == "shot" else [engine.time]
            )
    if bound and limit is None:
        warnings += ("no bound is known for so long a comb: this one may not be the best",)
    elif limit is not None and abs(limit - score) < _ROUNDING:
        limit = score
    solution = Solution(
        score=score,
        bound=limit,
        gap=None if limit is None else (limit - score) * (1 if model.cost.maximize else -1),
        prior_score=belief.score,
        gain=gain,
        time=engine.time,
        seconds=clock.perf_counter() - started,
        warnings=warnings,
        tester=None,
        estimates=estimates,
        _quadrature=quadrature,
        _protocol=teeth,
    )
    with one_thread():
        return solution._confirmed(scorer)


def compile_long(solution: Solution, slots: Slots) -> Compiled:
    """The circuit of a long solution, once it is seen to give the comb's probabilities."""
    teeth = solution._protocol
    assert isinstance(teeth, Teeth)
    with one_thread():
        circuit = teeth.circuit()
        channels = Channels(solution._nodes.thinned(_CHECKED).expansion(solution.time), slots)
        made = simulation_of(circuit, QUIET, solution.time)(channels)
        error = np.abs(made - teeth.chances(channels)).max()
    if not error <= TOLERANCE * slots.copies:
        raise MetroloopError(f"a compiled circuit differs from its comb by {error:.1e}")
    estimates = by_bit_string(solution.estimates)
    return Compiled(solution.score, solution.time, circuit, estimates, solution)
