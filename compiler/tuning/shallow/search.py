"""The search over circuits' structures, for the best one at each number of two-qubit gates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metroloop.compiler.circuits.circuit import RESET
from metroloop.compiler.conventions import Array
from metroloop.compiler.tuning.engine import Engine, Pace, Penalty, Point
from metroloop.compiler.tuning.shallow.moves import (
    PERTURBATION,
    Moves,
    places_of,
    sparsity,
    tightened,
    without,
)
from metroloop.compiler.tuning.shallow.seeds import one_use, stacked
from metroloop.compiler.tuning.shallow.sketch import LINK, Sketch, links, width
from metroloop.compiler.tuning.shallow.template import Template
from metroloop.compiler.tuning.shallow.wiring import Wiring

#: The share of the gain that a gate has to earn, and by which an optimal circuit may fall short.
WORTH_A_GATE = 1e-6
#: A circuit this near to the optimum, as a share of the gain, is climbed to the end.
_NEARLY = 1e-3

#: The pace of an ordinary climb.
_TRIAL = Pace(400, 3e-5, hope=5)
#: That of a climb with free angles.
_LOOSE = Pace(250, 3e-4)
#: That of a one-use circuit which only serves to build a larger one.
_PART = Pace(30, 1e-2)
#: That of a climb to the very top.
_FINE = Pace(3000, 1e-9)
#: That of a few steps, which are enough to tell how much a removed gate is missed.
_QUICK = Pace(8, 0)

#: The shares of the work for products of one-use circuits, for random starts, for pruning those,
#: and for thinning the winner out. The rest is for the race between them.
_PRODUCTS = 0.05
_STARTS = 0.25
_PRUNING = 0.25
_THINNING = 0.04
#: A single climb may take this share of the work, or `_SHORT_CLIMB` seconds of it if that is more.
_CLIMB = 0.05
_SHORT_CLIMB = 0.1
#: A search with less work than this has no time to free a circuit's angles.
_BRIEF = 1.0

#: The most random starts for each number of qubits. More have found nothing new.
_MOST_STARTS = 30
#: The climbs from circuits with no two-qubit gate, with which a search begins.
_PLAIN_STARTS = 6
#: The range of the number of controlled phases in a start, for each qubit and layer.
_DEPTH = (0.7, 2.1)
#: The number of qubits that has done best so far gets this many times the starts' work of another.
_FAVOUR = 5
#: A large start scores badly until it is pruned, which removes about this share of its gates.
_SPARE = 0.5
#: How many of the most promising starts are pruned.
_PRUNED = 6
#: A pass of pruning ends after this many removals in a row have failed.
_MISSES = 4
#: How many gates are tried when exactly one has to be removed.
_REMOVALS = 12
#: The size of the random rotations that follow a removal, to leave the saddle point.
_AFTER_REMOVAL = 0.02

#: How many circuits are still in the race at each stage.
_RACE = 6, 4, 2, 1
#: Circuits of one size whose gains differ by less than this share are taken for the same.
_ALIKE = 1e-3
#: A walk of changes ends after this many in a row, for each gate and qubit, have found nothing.
_PATIENCE = 20
#: What a change may lose on average and yet be kept, as a share of what a gate's error costs.
_TEMPERATURE = 0.7
#: The probability that a change frees all angles, which is slow.
_LOOSENING = 0.08

#: A gate that destroys less than this share of the gain counts as free of errors.
_LOW_PRICE = 3e-4
#: With such gates, this further share of the work goes to growing a circuit to the optimum and
#: cutting it down again.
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


class Found(NamedTuple):
    sketch: Sketch
    gain: float

    @property
    def gates(self) -> int:
        return links(self.sketch)


class Tuner:
    """`front` holds the best circuit at each number of gates up to `most`.

    `work` is in the engine's seconds, which are counted and not measured, so a search repeats.
    `limit` is the optimal gain, if some circuit can reach it. `pace` is that of an ordinary climb.
    """

    def __init__(
        self,
        engine: Engine,
        wiring: Wiring,
        rng: np.random.Generator,
        work: float,
        *,
        most: int | None = None,
        limit: float = np.inf,
        report: Callable[[str], None] | None = None,
        pace: Pace = _TRIAL,
    ) -> None:
        self.engine = engine
        self.wiring = wiring
        self.slots = engine.slots
        self._rng = rng
        self._most = most
        self.most = np.inf if most is None else most
        if not wiring.links:
            self.most = 0
        self._work = work
        self._limit = limit
        self._report = report
        self._pace = pace
        self._moves = Moves(wiring, self.slots, rng)
        self._error = wiring.link_error
        self._gates_are_free = self._error < _LOW_PRICE
        self._nominal_error = 0.0
        self.front: dict[int, Found] = {}

    def merit(self, found: Found) -> float:
        """Any optimal circuit beats all others, and of equals the smallest wins."""
        extras = width(found.sketch, self.slots) + len(places_of(found.sketch, RESET))
        gain = found.gain * (1 - self._nominal_error * found.gates)
        gain = 2 * self._limit if self._is_optimal(found) else gain
        return gain - abs(gain) * WORTH_A_GATE * (found.gates + extras / 10)

    @property
    def best(self) -> Found:
        return max(self.front.values(), key=self.merit)

    @property
    def _gate_price(self) -> float:
        """The share of the gain that one more two-qubit gate is taken to cost."""
        return self._error + self._nominal_error

    def _is_optimal(self, found: Found) -> bool:
        return found.gain >= self._limit * (1 - WORTH_A_GATE)

    def _climb(
        self, template: Template, x: Array, pace: Pace, penalty: Penalty | None = None
    ) -> Point:
        allowed = max(_CLIMB * self._work, _SHORT_CLIMB)
        affordable = allowed / template.work(*self.engine.payoff.features.shape)
        pace = replace(pace, steps=int(np.clip(affordable, 1, pace.steps)))
        return self.engine.climb(template, x, pace, penalty)

    def fit(self, sketch: Sketch, pace: Pace) -> Found:
        """Climb with the structure as it is."""
        template = Template(sketch, self.wiring, self.slots)
        x, gain = self._climb(template, template.x, pace)
        found = Found(template.sketch(x), gain)
        held = self.front.get(found.gates)
        rank = self.merit(found), gain
        if found.gates <= self.most and (held is None or rank > (self.merit(held), held.gain)):
            self.front[found.gates] = found
        if self._report and self.front:
            total = self._work * (1 + _DESCENT) if self._gates_are_free else self._work
            total += self._restarts * _RESTART_WORK
            best = self.best
            done = min(self.engine.spent / total, 1)
            self._report(
                f"tuning, {done:.0%}: score {self.engine.score(best.gain):.7g} "
                f"with {best.gates} two-qubit gates"
            )
        return found

    def _tried(self, sketch: Sketch, target: float = -np.inf) -> Found:
        """Climb only while the circuit may reach `target`, and to the end if it may be optimal."""
        aim = self._limit * (1 - WORTH_A_GATE / 2)
        found = self.fit(sketch, replace(self._pace, target=min(target, aim * (1 - _NEARLY))))
        if aim * (1 - _NEARLY) < found.gain < aim:
            found = self.fit(found.sketch, replace(_FINE, target=min(target, aim), enough=aim))
        return found

    def admitted(self, sketch: Sketch) -> Found:
        """A climb from this circuit, after which it loses any gates that are too many."""
        found = self._tried(sketch)
        while (excess := found.gates - self.most) > 2:
            dropped = self._rng.permutation(places_of(found.sketch, LINK))[: int(excess) // 2]
            found = self._tried(without(found.sketch, *dropped))
        while found.gates > self.most:
            found = self._thinned(found)
        return found

    def _relaxed(self, sketch: Sketch, scale: float) -> Sketch:
        """Climb with free angles and a price on them, which drives most to 0 or π."""
        template = Template(sketch, self.wiring, self.slots)
        rng = self._rng
        error = self._gate_price
        share = error * rng.uniform(0.3, 1.5)
        if error < _LOW_PRICE or self.most < np.inf:
            share = max(share, _LOW_PRICE * 10 ** rng.uniform(-1.5, 1.5))

        def penalty(x: Array) -> tuple[float, Array]:
            slope = np.zeros(len(x))
            cost, slope[template.angles] = sparsity(x[template.angles])
            return share * scale * cost, share * scale * slope

        x = self._climb(template, template.x, replace(_LOOSE, steps=30)).x
        return tightened(template.sketch(self._climb(template, x, _LOOSE, penalty).x))

    def _thinned(self, found: Found, target: float = -np.inf) -> Found:
        """The circuit with one gate less, by the better of the two most promising removals."""
        places = self._rng.permutation(places_of(found.sketch, LINK))[:_REMOVALS]
        options = [
            self._moves.perturbed(without(found.sketch, place), _AFTER_REMOVAL) for place in places
        ]
        brief = sorted((self.fit(sketch, _QUICK) for sketch in options), key=self.merit)
        best = self._tried(brief[-1].sketch, target)
        if self._is_optimal(best) or len(brief) == 1:
            return best
        return max(best, self._tried(brief[-2].sketch, target), key=self.merit)

    def plain(self, tries: int) -> Found:
        """The best circuit with no two-qubit gate."""
        starts = [self._moves.random(self.slots.probe_qubits, 0, loose=False) for _ in range(tries)]
        return max(map(self._tried, starts), key=self.merit)

    def start(self, qubits: int) -> Found:
        """A climb from a random circuit."""
        gates = round(qubits * (self.slots.layers + 2) * self._rng.uniform(*_DEPTH))
        if gates > 3 * self.most and self._rng.random() < 0.7:
            return self._tried(self._moves.random(qubits, int(self.most), loose=False))
        sketch = self._moves.random(qubits, int(min(gates, 3 * self.most)), loose=True)
        return self.admitted(self._relaxed(sketch, self.best.gain))

    def _promise(self, found: Found) -> float:
        """The merit that a start can be expected to have once it is pruned."""
        return self.merit(found) * (1 + _SPARE * self._gate_price * found.gates)

    def _pruned(self, found: Found, end: float) -> Found:
        """The circuit without the gates that cost more than they earn.

        Removals are tried in the order of a quick climb's gain, until the work spent reaches `end`.
        """

        def less(sketch: Sketch, numbers: Iterable[int]) -> Sketch:
            places = places_of(sketch, LINK)
            return self._moves.perturbed(
                without(sketch, *(places[n] for n in numbers)), _AFTER_REMOVAL
            )

        while self.engine.spent < end:
            pairs = [gate.qubits for gate in found.sketch if gate.name == LINK]
            left = list(range(len(pairs)))
            misses = 0
            options = [{n} for n in left]
            options += [{n - 1, n} for n in left[1:] if pairs[n] == pairs[n - 1]]
            options.sort(key=lambda option: -self.fit(less(found.sketch, option), _QUICK).gain)
            for option in options:
                if option.issubset(left) and misses < _MISSES and self.engine.spent < end:
                    sketch = less(found.sketch, map(left.index, option))
                    rival = self._tried(
                        sketch, found.gain * (1 - self._nominal_error * len(option))
                    )
                    misses += 1
                    if self.merit(rival) > self.merit(found):
                        found = rival
                        left = [n for n in left if n not in option]
                        misses = 0
            if len(left) == len(pairs):
                break
        return found

    def _starts(self, work: float) -> list[Found]:
        """The numbers of qubits share the work, so the costly ones get few tries."""
        widths = range(max(self.slots.probe_qubits, 2), self.wiring.qubits + 1)
        spent = dict.fromkeys(widths, 0.0)
        candidates: list[Found] = []
        while sum(spent.values()) < work and len(candidates) < _MOST_STARTS * len(widths):
            best = width(self.best.sketch, self.slots)
            before = self.engine.spent
            qubits = min(widths, key=lambda n: spent[n] / (_FAVOUR if n == best else 1))
            candidates.append(self.start(qubits))
            spent[qubits] += self.engine.spent - before
        return candidates

    def _descent(self, found: Found, seeds: Sequence[Sketch], work: float) -> None:
        """Grow a circuit until it is optimal, and cut it down while it stays so.

        With enough gates a climb meets no local optimum, and unlike an exactly synthesised circuit,
        which is the last resort, the result can make up for a lost gate with all the others.
        """
        engine = self.engine
        halfway = engine.spent + work / 2
        end = engine.spent + work
        while not self._is_optimal(found) and engine.spent < halfway:
            pairs = 1 + int(_GROWTH * found.gates / 2)
            if found.gates + 2 * pairs > min(self.most, MOST_GATES):
                break
            lacking = self._limit - found.gain
            found = self._tried(self._moves.padded(found.sketch, pairs), self._limit)
            if self._limit - found.gain > lacking / 2:  # It is held in a local optimum.
                fresh = self._moves.random(self.wiring.qubits, found.gates, loose=False)
                found = max(found, self._tried(fresh, self._limit), key=self.merit)
        for seed in seeds:
            if not self._is_optimal(self.best) or links(seed) < self.best.gates:
                self.admitted(seed)
        found = self.best
        failures = 0
        stride = int(_STRIDE * found.gates)
        while self._is_optimal(found) and failures < found.gates and self.engine.spent < end:
            if stride > 1:
                dropped = self._rng.permutation(places_of(found.sketch, LINK))[:stride]
                rival = self._tried(without(found.sketch, *dropped), self._limit)
            else:
                rival = self._thinned(found, self._limit)
            if self._is_optimal(rival):
                found = rival
                failures = 0
            else:
                stride //= 2
                failures += 1
        self.evolved(self.best, end - self.engine.spent)

    def single(self) -> "Tuner":
        """A search for one use, on a probe and as many ancillas."""
        engine = Engine(self.engine.belief, one_use(self.slots), self.engine.setting)
        wiring = self.wiring.narrowed(2 * self.slots.qubits_per_use)
        return Tuner(engine, wiring, self._rng, self._work, most=self._most, pace=self._pace)

    def one_use_start(self, wide: bool) -> Found:
        """A climb for one use from the shape of its best circuits, with ancillas if `wide`."""
        draws = [int(self._rng.integers(1, 3)) for _ in range(2)]
        rounds = draws if wide else [0, 0]
        return max((self.fit(self._moves.one_use_start(n), _PART) for n in rounds), key=self.merit)

    def products(self, work: float, single: "Tuner") -> list[Found]:
        """Climbs from circuits for one use each, which are what several uses have to beat."""
        slots = self.slots
        rng = self._rng
        engine = self.engine
        room = min(slots.copies, self.wiring.qubits // slots.qubits_per_use - slots.copies)
        if room < 0:
            return []
        candidates: list[Found] = []
        end = engine.spent + work
        for number in range(_MOST_STARTS):
            if engine.spent >= end:
                break
            before = single.engine.spent
            count = room if number % 2 == 0 else rng.integers(room + 1)
            parts = [
                single.one_use_start(use < count).sketch for use in rng.permutation(slots.copies)
            ]
            engine.spent += single.engine.spent - before
            if sketch := stacked(parts, slots, self.wiring):
                candidates.append(self.admitted(self._moves.perturbed(sketch, PERTURBATION)))
        return candidates

    def evolved(self, found: Found, work: float) -> Found:
        """The best circuit on a walk of small changes, which may lose a little to gain later."""
        end = self.engine.spent + work
        failures = 0
        best = found
        patience = _PATIENCE * (found.gates + self.wiring.qubits) if self.most else 0
        temperature = _TEMPERATURE * self._gate_price if self._work > _BRIEF else 0.0
        while self.engine.spent < end and failures < patience:
            failures += 1
            optimal = self._is_optimal(found)
            if self._rng.random() < _LOOSENING and self._work > _BRIEF:
                sketch = self._relaxed(self._moves.loosened(found.sketch), found.gain)
            else:
                grow = found.gates < self.most and not optimal
                sketch = self._moves.changed(found.sketch, grow=grow)
            if links(sketch) <= (found.gates if optimal else self.most):
                slack = 0.0 if optimal else temperature * self._rng.exponential()
                price = 0.0 if optimal else self._nominal_error * (links(sketch) - found.gates)
                rival = self._tried(sketch, found.gain * (1 + price - slack))
                if self.merit(rival) > self.merit(best) * (1 + WORTH_A_GATE / 2):
                    failures = 0
                found = rival if self.merit(rival) > self.merit(found) * (1 - slack) else found
                best = max(best, found, key=self.merit)
        return best

    def search(self, seeds: Sequence[Sketch] = ()) -> Found:
        """Race the `seeds` and fresh starts, keeping ever fewer as each is given more changes."""
        engine = self.engine
        work = self._work
        candidates = [self.plain(_PLAIN_STARTS)]
        if self.most and not self._is_optimal(candidates[0]):
            reachable = self._limit < np.inf
            self._nominal_error = (
                _NOMINAL_ERROR if self._gates_are_free and self.most == np.inf else 0.0
            )
            if not reachable:
                candidates += map(self.admitted, seeds)
            self._attempt(candidates, work, end=(1 - _THINNING) * work)
            for _ in range(self._restarts):
                if self._is_optimal(self.best):
                    break
                self._attempt([], _RESTART_WORK, end=engine.spent + _RESTART_WORK)
            winner = self.best
            self._nominal_error = 0.0
            if reachable:
                self._descent(winner, seeds, _DESCENT * work)
            elif self._gates_are_free:
                self.evolved(self.best, _DESCENT * work)
            found = self.best
            end = engine.spent + _THINNING * work
            while found.gates > 1 and engine.spent < end:
                found = self.front[self._thinned(found).gates]
        self.fit(self.best.sketch, _FINE)
        return self.best

    def _attempt(self, given: Sequence[Found], work: float, *, end: float) -> None:
        """Make fresh starts, prune the best of them, and race them with the `given` circuits."""
        engine = self.engine
        candidates = [*given, *self.products(_PRODUCTS * work, self.single())]
        candidates += self._starts(_STARTS * work)
        candidates.sort(key=self._promise, reverse=True)
        end_of_pruning = engine.spent + _PRUNING * work
        candidates[:_PRUNED] = [
            self._pruned(found, (engine.spent + end_of_pruning) / 2)
            for found in candidates[:_PRUNED]
        ]
        self._race(candidates, end)

    @property
    def _restarts(self) -> int:
        """How often a search may start afresh while it knows that it has missed the optimum."""
        if self._limit == np.inf or self.most < np.inf or self._work < _RESTARTS_FROM:
            return 0
        return _RESTARTS

    def _race(self, candidates: list[Found], end: float) -> None:
        """Share the work up to `end` among ever fewer of the best circuits.

        A circuit that no change has helped for long leaves its place to the next.
        """
        engine = self.engine
        for stage, size in enumerate(_RACE):
            share = (end - engine.spent) / (len(_RACE) - stage) / size
            candidates = self._distinct(candidates)
            runners = candidates[:size]
            candidates = candidates[size:]
            for found in runners:
                before = engine.spent
                evolved = self.evolved(found, share)
                if engine.spent - before >= share:
                    candidates.append(evolved)

    def _distinct(self, candidates: list[Found]) -> list[Found]:
        """Best first, without those that have reached the same point."""
        kept: list[Found] = []
        for found in sorted(candidates, key=self.merit, reverse=True):
            if not any(
                other.gates == found.gates and other.gain - found.gain < _ALIKE * found.gain
                for other in kept
            ):
                kept.append(found)
        return kept
