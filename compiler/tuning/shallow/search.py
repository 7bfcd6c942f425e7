"""The search over circuits' structures, for the best one at each number of two-qubit gates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metroloop.compiler.circuits.circuit import RESET
from metroloop.compiler.conventions import Array
from metroloop.compiler.tuning.engine import Engine, Pace, Penalty, Point
from metroloop.compiler.tuning.shallow.moves import Moves, places_of, sparsity, tightened, without
from metroloop.compiler.tuning.shallow.seeds import one_use, stacked
from metroloop.compiler.tuning.shallow.sketch import LINK, Sketch, links, width
from metroloop.compiler.tuning.shallow.template import Template
from metroloop.compiler.tuning.shallow.wiring import Wiring

#: The share of the gain that a gate has to earn, and by which an optimal circuit may fall short.
WORTH_A_GATE = 1e-6
#: A circuit this near to the optimum, as a share of the gain, is climbed to the end.
_NEARLY = 1e-3
#: Climbs: an ordinary one, one with free angles, one of a part to build with, and the last.
_TRIAL, _LOOSE = Pace(400, 3e-5, hope=5), Pace(250, 3e-4)
_PART, _FINE = Pace(30, 1e-2), Pace(3000, 1e-9)
#: Enough to tell how much a gate is missed.
_GLANCE = Pace(8, 0)
#: The shares of the work for products of one-use circuits, for random starts, for pruning those,
#: and for thinning the winner out. The rest is for their race.
_PRODUCTS, _STARTS, _PRUNING, _THINNING = 0.05, 0.25, 0.25, 0.04
#: A large start scores badly until it is pruned, which removes about this share of its gates. So
#: many are pruned, each until so many removals in a row have failed.
_SPARE, _PRUNED, _MISSES = 0.5, 6, 4
#: The number of qubits that has done best so far gets this many times the starts' work of another.
_FAVOUR = 5
#: The largest share for a single climb, unless that is less than so many seconds of work.
_CLIMB, _SHORT_CLIMB = 0.05, 0.1
#: A search with less work than this has no time to free a circuit's angles.
_BRIEF = 1.0
#: How many circuits are still in the race at each stage.
_RACE = 6, 4, 2, 1
#: Circuits of one size whose gains differ by less than this share are taken for the same.
_ALIKE = 1e-3
#: More starts, and more changes to a circuit for each gate and qubit, find nothing new.
_MOST_STARTS, _PATIENCE = 30, 20
#: What a change may lose on average and yet be kept, as a share of what a gate's error costs.
_HEAT = 0.7
#: Free gates in a start, for each qubit and layer; and a low price for one, as a share of the gain.
_DEPTH, _LOW_PRICE = (0.7, 2.1), 3e-4
#: How often a change frees all angles, which is slow; and how many removals of a gate are tried.
_LOOSENING, _REMOVALS = 0.08, 12
#: Where gates make next to no errors: the further share of the work for growing a circuit to the
#: optimum and cutting it down, and the shares of its gates that it gains, and first tries to lose,
#: at a time.
_DESCENT, _GROWTH, _STRIDE = 0.7, 0.3, 0.12
#: The share of the gain that a gate is then taken to cost in the race. Without it, large circuits
#: that are nearly optimal would crowd out the small ones whose structure can be exactly so.
_TOLL = 3e-3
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
        self.engine, self.wiring, self.slots, self._rng = engine, wiring, engine.slots, rng
        self._most = most
        self.most = 0 if not wiring.links else np.inf if most is None else most
        self._work, self._limit, self._report, self._pace = work, limit, report, pace
        self._moves, self._error = Moves(wiring, self.slots, rng), wiring.link_error
        self._gates_are_free, self._toll = self._error < _LOW_PRICE, 0.0
        self.front: dict[int, Found] = {}

    def merit(self, found: Found) -> float:
        """Any optimal circuit beats all others, and of equals the smallest wins."""
        extras = width(found.sketch, self.slots) + len(places_of(found.sketch, RESET))
        gain = found.gain * (1 - self._toll * found.gates)
        gain = 2 * self._limit if self._is_optimal(found) else gain
        return gain - abs(gain) * WORTH_A_GATE * (found.gates + extras / 10)

    @property
    def best(self) -> Found:
        return max(self.front.values(), key=self.merit)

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
            total = self._work * (1 + _DESCENT * self._gates_are_free)
            best, done = self.best, min(self.engine.spent / total, 1)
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
        template, rng = Template(sketch, self.wiring, self.slots), self._rng
        share = (error := self._error + self._toll) * rng.uniform(0.3, 1.5)
        if error < _LOW_PRICE or self.most < np.inf:
            share = max(share, _LOW_PRICE * 10 ** rng.uniform(-1.5, 1.5))

        def penalty(x: Array) -> tuple[float, Array]:
            slope = np.zeros(len(x))
            cost, slope[template.angles] = sparsity(x[template.angles])
            return share * scale * cost, share * scale * slope

        x = self._climb(template, template.x, replace(_LOOSE, steps=30)).x
        return tightened(template.sketch(self._climb(template, x, _LOOSE, penalty).x))

    def _thinned(self, found: Found, target: float = -np.inf) -> Found:
        """With one gate less: the better of the two removals that hurt least at first."""
        places = self._rng.permutation(places_of(found.sketch, LINK))[:_REMOVALS]
        options = [self._moves.shaken(without(found.sketch, place), 0.02) for place in places]
        brief = sorted((self.fit(sketch, _GLANCE) for sketch in options), key=self.merit)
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
        return self.merit(found) * (1 + _SPARE * (self._error + self._toll) * found.gates)

    def _pruned(self, found: Found, end: float) -> Found:
        """Without the gates that cost more than they earn, tried in the order of a first glance."""

        def less(sketch: Sketch, numbers: Iterable[int]) -> Sketch:
            places = places_of(sketch, LINK)
            return self._moves.shaken(without(sketch, *(places[n] for n in numbers)), 0.02)

        while self.engine.spent < end:
            pairs = [gate.qubits for gate in found.sketch if gate.name == LINK]
            left, misses = list(range(len(pairs))), 0
            options = [{n} for n in left]
            options += [{n - 1, n} for n in left[1:] if pairs[n] == pairs[n - 1]]
            options.sort(key=lambda option: -self.fit(less(found.sketch, option), _GLANCE).gain)
            for option in options:
                if option.issubset(left) and misses < _MISSES and self.engine.spent < end:
                    sketch = less(found.sketch, map(left.index, option))
                    rival = self._tried(sketch, found.gain * (1 - self._toll * len(option)))
                    misses += 1
                    if self.merit(rival) > self.merit(found):
                        found, left, misses = rival, [n for n in left if n not in option], 0
            if len(left) == len(pairs):
                break
        return found

    def _starts(self, work: float) -> list[Found]:
        """The numbers of qubits share the work, so the costly ones get few tries."""
        widths = range(max(self.slots.probe_qubits, 2), self.wiring.qubits + 1)
        spent = dict.fromkeys(widths, 0.0)
        field: list[Found] = []
        while sum(spent.values()) < work and len(field) < _MOST_STARTS * len(widths):
            best, before = width(self.best.sketch, self.slots), self.engine.spent
            qubits = min(widths, key=lambda n: spent[n] / (_FAVOUR if n == best else 1))
            field.append(self.start(qubits))
            spent[qubits] += self.engine.spent - before
        return field

    def _descent(self, found: Found, seeds: Sequence[Sketch], work: float) -> None:
        """Grow a circuit until it is optimal, and cut it down while it stays so.

        With enough gates a climb meets no local optimum, and unlike an exactly synthesised circuit,
        which is the last resort, the result can make up for a lost gate with all the others.
        """
        engine = self.engine
        halfway, end = engine.spent + work / 2, engine.spent + work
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
        found, failures = self.best, 0
        stride = int(_STRIDE * found.gates)
        while self._is_optimal(found) and failures < found.gates and self.engine.spent < end:
            if stride > 1:
                dropped = self._rng.permutation(places_of(found.sketch, LINK))[:stride]
                rival = self._tried(without(found.sketch, *dropped), self._limit)
            else:
                rival = self._thinned(found, self._limit)
            if self._is_optimal(rival):
                found, failures = rival, 0
            else:
                stride, failures = stride // 2, failures + 1
        self.evolved(self.best, end - self.engine.spent)

    def single(self) -> "Tuner":
        """A search for one use, on a probe and as many ancillas."""
        engine = Engine(self.engine.belief, one_use(self.slots), self.engine.setting)
        wiring = self.wiring.narrowed(2 * self.slots.qubits_per_use)
        return Tuner(engine, wiring, self._rng, self._work, most=self._most, pace=self._pace)

    def echo(self, wide: bool) -> Found:
        """For one use: a climb from the shape that its best circuits have."""
        rounds = [int(self._rng.integers(1, 3) * wide) for _ in range(2)]
        return max((self.fit(self._moves.echo(n), _PART) for n in rounds), key=self.merit)

    def products(self, work: float, single: "Tuner") -> list[Found]:
        """Climbs from circuits for one use each, which are what several uses have to beat."""
        slots, rng, engine = self.slots, self._rng, self.engine
        room = min(slots.copies, self.wiring.qubits // slots.qubits_per_use - slots.copies)
        field: list[Found] = []
        end = engine.spent + work
        for number in range(_MOST_STARTS * (room >= 0)):
            if engine.spent >= end:
                break
            before, count = single.engine.spent, room if number % 2 == 0 else rng.integers(room + 1)
            parts = [single.echo(use < count).sketch for use in rng.permutation(slots.copies)]
            engine.spent += single.engine.spent - before
            if sketch := stacked(parts, slots, self.wiring):
                field.append(self.admitted(self._moves.shaken(sketch, 0.05)))
        return field

    def evolved(self, found: Found, work: float) -> Found:
        """The best circuit on a walk of small changes, which may lose a little to gain later."""
        end, failures, best = self.engine.spent + work, 0, found
        patience = _PATIENCE * (found.gates + self.wiring.qubits) * bool(self.most)
        heat = _HEAT * (self._error + self._toll) * (self._work > _BRIEF)
        while self.engine.spent < end and failures < patience:
            failures, optimal = failures + 1, self._is_optimal(found)
            if self._rng.random() < _LOOSENING and self._work > _BRIEF:
                sketch = self._relaxed(self._moves.loosened(found.sketch), found.gain)
            else:
                grow = found.gates < self.most and not optimal
                sketch = self._moves.changed(found.sketch, grow=grow)
            if links(sketch) <= (found.gates if optimal else self.most):
                slack = 0.0 if optimal else heat * self._rng.exponential()
                toll = 0.0 if optimal else self._toll * (links(sketch) - found.gates)
                rival = self._tried(sketch, found.gain * (1 + toll - slack))
                failures *= self.merit(rival) <= self.merit(best) * (1 + WORTH_A_GATE / 2)
                found = rival if self.merit(rival) > self.merit(found) * (1 - slack) else found
                best = max(best, found, key=self.merit)
        return best

    def search(self, seeds: Sequence[Sketch] = ()) -> Found:
        """Race the `seeds` and fresh starts, halving the field as each is given more changes."""
        engine, work, field = self.engine, self._work, [self.plain(6)]
        if self.most and not self._is_optimal(field[0]):
            reachable = self._limit < np.inf
            self._toll = _TOLL * (self._gates_are_free and self.most == np.inf)
            field += [] if reachable else map(self.admitted, seeds)
            field += self.products(_PRODUCTS * work, self.single()) + self._starts(_STARTS * work)
            field.sort(key=self._promise, reverse=True)
            end = engine.spent + _PRUNING * work
            field[:_PRUNED] = [
                self._pruned(found, (engine.spent + end) / 2) for found in field[:_PRUNED]
            ]
            self._race(field, (1 - _THINNING) * work)
            winner, self._toll = self.best, 0.0
            if reachable:
                self._descent(winner, seeds, _DESCENT * work)
            elif self._gates_are_free:
                self.evolved(self.best, _DESCENT * work)
            found, end = self.best, engine.spent + _THINNING * work
            while found.gates > 1 and engine.spent < end:
                found = self.front[self._thinned(found).gates]
        self.fit(self.best.sketch, _FINE)
        return self.best

    def _race(self, field: list[Found], end: float) -> None:
        """A circuit that no change has helped for long leaves its place to the next."""
        engine = self.engine
        for stage, size in enumerate(_RACE):
            share = (end - engine.spent) / (len(_RACE) - stage) / size
            field = self._distinct(field)
            runners, field = field[:size], field[size:]
            for found in runners:
                before, found = engine.spent, self.evolved(found, share)
                field += [found] * (engine.spent - before >= share)

    def _distinct(self, field: list[Found]) -> list[Found]:
        """Best first, without those that have reached the same point."""
        kept: list[Found] = []
        for found in sorted(field, key=self.merit, reverse=True):
            if not any(
                other.gates == found.gates and other.gain - found.gain < _ALIKE * found.gain
                for other in kept
            ):
                kept.append(found)
        return kept
