"""The schedule of a search over circuits: fresh starts, a race, and a descent to fewer gates."""

from collections.abc import Sequence

import numpy as np

from metroloop.compiler.testers.solve import Report
from metroloop.compiler.tuning.shallow.moves import places_of, without
from metroloop.compiler.tuning.shallow.sketch import LINK, Sketch, links, width
from metroloop.compiler.tuning.shallow.tuner import FINE, MOST_STARTS, Found, Tuner

#: The shares of the work for products of one-use circuits, for random starts, for pruning those,
#: and for thinning the winner out. The rest is for the race between them.
_PRODUCTS = 0.05
_STARTS = 0.25
_PRUNING = 0.25
_THINNING = 0.04

#: The climbs from circuits with no two-qubit gate, with which a search begins.
_PLAIN_STARTS = 6
#: The number of qubits that has done best so far gets this many times the starts' work of another.
_FAVOUR = 5
#: A large start scores badly until it is pruned, which removes about this share of its gates.
_SPARE = 0.5
#: How many of the most promising starts are pruned.
_PRUNED = 6

#: How many circuits are still in the race at each stage.
_RACE = 6, 4, 2, 1
#: Circuits of one size whose gains differ by less than this share are taken for the same.
_ALIKE = 1e-3

#: With gates that are free of errors, this further share of the work goes to growing a circuit to
#: the optimum and cutting it down again.
_DESCENT = 0.7
#: The circuit grows by this share of its gates at a time.
_GROWTH = 0.3
#: The first cut removes this share of its gates, and each failure halves the cut.
_STRIDE = 0.12
#: The share of the gain that such a gate is taken to cost in the race. Without it, large circuits
#: that are nearly optimal would crowd out the small ones whose structure can be exactly so.
_NOMINAL_ERROR = 3e-3
#: A small circuit that is exactly optimal lies among many that nearly are, and a short attempt
#: finds it more often for its work than a long one. For two copies of SU(2), one attempt of this
#: much work in five succeeds. So many of them still end within two minutes.
_RESTART_WORK = 10.0
_RESTARTS = 12
#: A search with less work than this is meant to be quick, and makes no such attempts.
_RESTARTS_FROM = 20.0
#: More gates than this are too slow to climb with.
MOST_GATES = 160


def search(tuner: Tuner, seeds: Sequence[Sketch], report: Report | None = None) -> Found:
    """Race the `seeds` and fresh starts, keeping ever fewer as each is given more changes."""
    if report:
        tuner.after_climb = lambda: report(_progress(tuner))
    engine = tuner.engine
    work = tuner.work
    candidates = [tuner.plain(_PLAIN_STARTS)]
    if tuner.most and not tuner.is_optimal(candidates[0]):
        reachable = tuner.limit < np.inf
        tuner.nominal_error = (
            _NOMINAL_ERROR if tuner.gates_are_free and tuner.most == np.inf else 0.0
        )
        if not reachable:
            candidates += map(tuner.admitted, seeds)
        _attempt(tuner, candidates, work, end=(1 - _THINNING) * work)
        for _ in range(_restarts(tuner)):
            if tuner.is_optimal(tuner.best):
                break
            _attempt(tuner, [], _RESTART_WORK, end=engine.spent + _RESTART_WORK)
        winner = tuner.best
        tuner.nominal_error = 0.0
        if reachable:
            _descent(tuner, winner, seeds, _DESCENT * work)
        elif tuner.gates_are_free:
            tuner.evolved(tuner.best, _DESCENT * work)
        found = tuner.best
        end = engine.spent + _THINNING * work
        while found.gates > 1 and engine.spent < end:
            found = tuner.front[tuner.thinned(found).gates]
    tuner.fit(tuner.best.sketch, FINE)
    return tuner.best


def _attempt(tuner: Tuner, given: Sequence[Found], work: float, *, end: float) -> None:
    """Make fresh starts, prune the best of them, and race them with the `given` circuits."""
    engine = tuner.engine
    candidates = [*given, *tuner.products(_PRODUCTS * work, tuner.single())]
    candidates += _starts(tuner, _STARTS * work)
    candidates.sort(key=lambda found: _promise(tuner, found), reverse=True)
    end_of_pruning = engine.spent + _PRUNING * work
    candidates[:_PRUNED] = [
        tuner.pruned(found, (engine.spent + end_of_pruning) / 2) for found in candidates[:_PRUNED]
    ]
    _race(tuner, candidates, end)


def _restarts(tuner: Tuner) -> int:
    """How often a search may start afresh while it knows that it has missed the optimum."""
    if tuner.limit == np.inf or tuner.most < np.inf or tuner.work < _RESTARTS_FROM:
        return 0
    return _RESTARTS


def _race(tuner: Tuner, candidates: list[Found], end: float) -> None:
    """Share the work up to `end` among ever fewer of the best circuits.

    A circuit that no change has helped for long leaves its place to the next.
    """
    engine = tuner.engine
    for stage, size in enumerate(_RACE):
        share = (end - engine.spent) / (len(_RACE) - stage) / size
        candidates = _distinct(tuner, candidates)
        runners = candidates[:size]
        candidates = candidates[size:]
        for found in runners:
            before = engine.spent
            evolved = tuner.evolved(found, share)
            if engine.spent - before >= share:
                candidates.append(evolved)


def _distinct(tuner: Tuner, candidates: list[Found]) -> list[Found]:
    """Best first, without those that have reached the same point."""
    kept: list[Found] = []
    for found in sorted(candidates, key=tuner.merit, reverse=True):
        if not any(
            other.gates == found.gates and other.gain - found.gain < _ALIKE * found.gain
            for other in kept
        ):
            kept.append(found)
    return kept


def _promise(tuner: Tuner, found: Found) -> float:
    """The merit that a start can be expected to have once it is pruned."""
    return tuner.merit(found) * (1 + _SPARE * tuner.gate_price * found.gates)


def _starts(tuner: Tuner, work: float) -> list[Found]:
    """The numbers of qubits share the work, so the costly ones get few tries."""
    widths = range(max(tuner.slots.probe_qubits, 2), tuner.wiring.qubits + 1)
    spent = dict.fromkeys(widths, 0.0)
    candidates: list[Found] = []
    while sum(spent.values()) < work and len(candidates) < MOST_STARTS * len(widths):
        best = width(tuner.best.sketch, tuner.slots)
        before = tuner.engine.spent
        qubits = min(widths, key=lambda n: spent[n] / (_FAVOUR if n == best else 1))
        candidates.append(tuner.start(qubits))
        spent[qubits] += tuner.engine.spent - before
    return candidates


def _descent(tuner: Tuner, found: Found, seeds: Sequence[Sketch], work: float) -> None:
    """Grow a circuit until it is optimal, and cut it down while it stays so.

    With enough gates a climb meets no local optimum, and unlike an exactly synthesised circuit,
    which is the last resort, the result can make up for a lost gate with all the others.
    """
    engine = tuner.engine
    halfway = engine.spent + work / 2
    end = engine.spent + work
    while not tuner.is_optimal(found) and engine.spent < halfway:
        pairs = 1 + int(_GROWTH * found.gates / 2)
        if found.gates + 2 * pairs > min(tuner.most, MOST_GATES):
            break
        lacking = tuner.limit - found.gain
        found = tuner.tried(tuner.moves.padded(found.sketch, pairs), tuner.limit)
        if tuner.limit - found.gain > lacking / 2:  # It is held in a local optimum.
            fresh = tuner.moves.random(tuner.wiring.qubits, found.gates, loose=False)
            found = max(found, tuner.tried(fresh, tuner.limit), key=tuner.merit)
    for seed in seeds:
        if not tuner.is_optimal(tuner.best) or links(seed) < tuner.best.gates:
            tuner.admitted(seed)
    found = tuner.best
    failures = 0
    stride = int(_STRIDE * found.gates)
    while tuner.is_optimal(found) and failures < found.gates and tuner.engine.spent < end:
        if stride > 1:
            dropped = tuner.rng.permutation(places_of(found.sketch, LINK))[:stride]
            rival = tuner.tried(without(found.sketch, *dropped), tuner.limit)
        else:
            rival = tuner.thinned(found, tuner.limit)
        if tuner.is_optimal(rival):
            found = rival
            failures = 0
        else:
            stride //= 2
            failures += 1
    tuner.evolved(tuner.best, end - tuner.engine.spent)


def _progress(tuner: Tuner) -> str:
    total = tuner.work * (1 + _DESCENT) if tuner.gates_are_free else tuner.work
    total += _restarts(tuner) * _RESTART_WORK
    best = tuner.best
    done = min(tuner.engine.spent / total, 1)
    return (
        f"tuning, {done:.0%}: score {tuner.engine.score(best.gain):.7g} "
        f"with {best.gates} two-qubit gates"
    )
