"""The best circuit for one round on a device, under the prior."""

import time as clock
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import RESET, Circuit
from metroloop.compiler.circuits.export import Compiled, by_bit_string
from metroloop.compiler.circuits.noise import QUIET
from metroloop.compiler.circuits.simulation import ideal_tester
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.quadrature import Quadrature, integrate_round
from metroloop.compiler.testers.scoring import costs_of, earned
from metroloop.compiler.testers.solve import Report, Solution
from metroloop.compiler.testers.strategy import Slots, Strategy
from metroloop.compiler.tuning.chain import simulation_of
from metroloop.compiler.tuning.engine import Engine, Pace
from metroloop.compiler.tuning.shallow.search import MOST_GATES, search
from metroloop.compiler.tuning.shallow.sketch import circuit_of, sketch_of
from metroloop.compiler.tuning.shallow.tuner import WORTH_A_GATE, Found, Tuner
from metroloop.compiler.tuning.shallow.wiring import NoisyDevice, Wiring

#: The engine's seconds for a whole search, by the copies: one, two, and more.
_WORK = 4.0, 40.0, 65.0
#: A gate error below which the exact circuit of the ideal optimum is worth climbing from.
SMALL_GATE_ERROR = 3e-4
#: How many interrogation times get a brief search.
_FINALISTS = 5
#: The share of the work for all those searches.
_SCREENING = 0.15
#: A circuit that is expected to suffer this many gate errors cannot win.
_HOPELESS_ERRORS = 3
#: Rounds of better estimates and a further climb, for a user's cost.
_REFINEMENTS = 4


@dataclass(frozen=True, eq=False)
class Tuning:
    """`logical` is the circuit before it was fitted to the device.

    `front` is the best score found for each number of two-qubit gates that beats all smaller ones.
    """

    compiled: Compiled
    logical: Circuit
    front: list[tuple[int, float]] = field(repr=False)


class _ScoredCircuit(NamedTuple):
    logical: Circuit
    placed: Circuit
    gain: float
    estimates: Array


def most_qubits(slots: Slots, strategy: Strategy, bench: NoisyDevice) -> int:
    """How many qubits a search may use.

    No more than an ancilla for each use's probe has been seen to help, or two for a single use.
    """
    useful = max(2 * slots.copies, 3) * slots.qubits_per_use
    allowed = useful if strategy.ancillas is None else slots.probe_qubits + strategy.ancillas
    room = min(useful, allowed, len(bench.target.layout), limits.NOISY_QUBITS)
    return max(room, slots.probe_qubits)


def _promising_time(
    belief: Belief, slots: Slots, wirings: list[Wiring], prices: list[float], work: float
) -> int:
    """The index of the best interrogation time, after a brief search at the likely ones."""
    if len(wirings) == 1:
        return 0
    rng = np.random.default_rng(0)
    tuners = []
    worths = []
    for wiring, price in zip(wirings, prices, strict=True):
        tuners.append(Tuner(Engine(belief, slots, wiring.time), wiring, rng, work))
        worths.append(tuners[-1].plain(2).gain / price)
    finalists = np.argsort(worths)[::-1][:_FINALISTS].tolist()
    for tuner in (tuners[number] for number in finalists):
        tuner.products(work / _FINALISTS / 2, tuner.single())
        tuner.evolved(tuner.best, work / _FINALISTS / 2)
    return int(max(finalists, key=lambda number: tuners[number].best.gain / prices[number]))


def tune(
    model: Model,
    strategy: Strategy,
    bench: NoisyDevice,
    exact: Compiled | None,
    report: Report,
    effort: float = 1.0,
) -> Tuning:
    """Search for the circuit that scores best under the device's noise.

    `exact` is the circuit of the ideal optimum, if that is at hand. The result is never worse.
    """
    slots = strategy.slots(model.dimensions)
    target = bench.target
    started = clock.perf_counter()
    quadrature = integrate_round(model, slots.copies)
    belief = quadrature.belief
    work = effort * _WORK[min(slots.copies, 3) - 1]
    qubits = most_qubits(slots, strategy, bench)
    times = list(dict.fromkeys(map(target.realised, model.channel.times)))
    if exact and bench.noise.is_absent:
        times = [target.realised(exact.time)]
        if _fits(exact.circuit, bench):
            qubits = max(qubits, exact.qubits)
    wirings = [Wiring(bench, qubits, t) for t in times]
    prices = list(map(strategy.price, times))
    report("tuning")
    wiring = wirings[_promising_time(belief, slots, wirings, prices, _SCREENING * work)]
    engine = Engine(belief, slots, wiring.time)
    limit = np.inf
    seeds = []

    def played(logical: Circuit) -> _ScoredCircuit:
        placed = target.place(logical, wiring.time)
        simulation = simulation_of(placed, bench.noise, wiring.time, bench.blur)
        return _ScoredCircuit(logical, placed, *engine.answer(simulation))

    if exact and bench.is_ideal and exact.time == wiring.time and belief.frame:
        limit = exact.solution.gain
    if exact and wiring.link_error < SMALL_GATE_ERROR and exact.two_qubit_gates <= MOST_GATES:
        seed = sketch_of(exact.circuit, slots)
        if wiring.carries(seed):
            seeds.append(seed)
    rng = np.random.default_rng(0)
    tuner = Tuner(engine, wiring, rng, work, most=strategy.gates, limit=limit)
    found = search(tuner, seeds, report)
    best = played(circuit_of(found.sketch, slots))
    for _ in range(_REFINEMENTS if engine.payoff.is_table else 0):
        engine.payoff.learn(best.estimates)
        found = tuner.fit(found.sketch, Pace(300, 1e-8))
        best = max(best, played(circuit_of(found.sketch, slots)), key=lambda p: p.gain)
    if exact and _fits(exact.circuit, bench) and _may_win(exact, best, wiring, tuner.most):
        report("scoring the exact circuit on the device")
        rival = played(exact.circuit)
        wins = rival.gain > best.gain * (1 + 1.5 * WORTH_A_GATE) + engine.payoff.floor
        best = rival if wins and rival.placed.two_qubit_gates <= tuner.most else best

    def noisy_score(each: _ScoredCircuit) -> float:
        simulation = simulation_of(each.placed, bench.noise, wiring.time, bench.blur)
        scorer = engine.scorer(simulation, each.estimates)
        return earned(quadrature, engine.score(each.gain), scorer).score

    compiled = replace(_compiled(best, engine, quadrature, started), noisy_score=noisy_score(best))
    smaller = [played(circuit_of(held.sketch, slots)) for held in _front(tuner, best)]
    front = [(each.placed.two_qubit_gates, noisy_score(each)) for each in smaller]
    assert compiled.noisy_score is not None
    return Tuning(
        compiled, best.logical, [*front, (compiled.two_qubit_gates, compiled.noisy_score)]
    )


def _fits(circuit: Circuit, bench: NoisyDevice) -> bool:
    narrow = len(circuit.qubits) <= min(len(bench.target.layout), limits.NOISY_QUBITS)
    return narrow and (RESET not in circuit.names or bench.target.capabilities.reset)


def _may_win(exact: Compiled, best: _ScoredCircuit, wiring: Wiring, most: float) -> bool:
    """A circuit that all but surely has an error is not worth a slow simulation."""
    gates = exact.two_qubit_gates
    return (
        best.gain < exact.solution.gain
        and gates <= most
        and gates * wiring.link_error < _HOPELESS_ERRORS
    )


def _front(tuner: Tuner, best: _ScoredCircuit) -> list[Found]:
    """The circuits below the best one's size, of which each beats all smaller ones."""
    front: list[Found] = []
    for gates, held in sorted(tuner.front.items()):
        is_below = gates < best.logical.two_qubit_gates and held.gain < best.gain
        if is_below and (not front or held.gain > front[-1].gain):
            front.append(held)
    return front


def _compiled(
    best: _ScoredCircuit, engine: Engine, quadrature: Quadrature, started: float
) -> Compiled:
    """The result of a search. Its `score` is that of the same estimates with perfect gates."""
    belief = engine.belief
    slots = engine.slots
    cost = engine.belief.model.cost
    simulation = simulation_of(best.placed, QUIET, engine.time)
    score = float(np.vdot(engine.joint(simulation), costs_of(belief, best.estimates)))
    solution = Solution(
        score=score,
        bound=None,
        gap=None,
        prior_score=belief.score,
        gain=(score - belief.score) * (1 if cost.maximize else -1),
        time=engine.time,
        seconds=clock.perf_counter() - started,
        warnings=(),
        tester=None if slots.is_long else ideal_tester(best.placed, slots),
        estimates=best.estimates,
        _quadrature=quadrature,
    )._confirmed(engine.scorer(simulation, best.estimates))
    estimates = by_bit_string(best.estimates)
    return Compiled(solution.score, engine.time, best.placed, estimates, solution)
