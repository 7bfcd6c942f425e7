"""Climbs over circuits' angles and structures, and the best circuit found at each size."""

from collections.abc import Callable, Iterable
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
FINE = Pace(3000, 1e-9)
#: That of a few steps, which are enough to tell how much a removed gate is missed.
_QUICK = Pace(8, 0)

#: A single climb may take this share of the work, or `_SHORT_CLIMB` seconds of it if that is more.
_CLIMB = 0.05
_SHORT_CLIMB = 0.1
#: A search with less work than this has no time to free a circuit's angles.
_BRIEF = 1.0

#: The most random starts for each number of qubits. More have found nothing new.
MOST_STARTS = 30
#: The range of the number of controlled phases in a start, for each qubit and layer.
_DEPTH = (0.7, 2.1)
#: A pass of pruning ends after this many removals in a row have failed.
_MISSES = 4
#: How many gates are tried when exactly one has to be removed.
_REMOVALS = 12
#: The size of the random rotations that follow a removal, to leave the saddle point.
_AFTER_REMOVAL = 0.02

#: A walk of changes ends after this many in a row, for each gate and qubit, have found nothing.
_PATIENCE = 20
#: What a change may lose on average and yet be kept, as a share of what a gate's error costs.
_TEMPERATURE = 0.7
#: The probability that a change frees all angles, which is slow.
_LOOSENING = 0.08

#: A gate that destroys less than this share of the gain counts as free of errors.
_LOW_PRICE = 3e-4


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
        pace: Pace = _TRIAL,
    ) -> None:
        self.engine = engine
        self.wiring = wiring
        self.slots = engine.slots
        self.rng = rng
        self._most = most
        self.most = np.inf if most is None else most
        if not wiring.links:
            self.most = 0
        self.work = work
        self.limit = limit
        self._pace = pace
        self.moves = Moves(wiring, self.slots, rng)
        self._error = wiring.link_error
        self.gates_are_free = self._error < _LOW_PRICE
        #: The share of the gain that each gate is taken to cost besides its real error.
        self.nominal_error = 0.0
        self.front: dict[int, Found] = {}
        self.after_climb: Callable[[], None] | None = None

    def merit(self, found: Found) -> float:
        """Any optimal circuit beats all others, and of equals the smallest wins."""
        extras = width(found.sketch, self.slots) + len(places_of(found.sketch, RESET))
        gain = found.gain * (1 - self.nominal_error * found.gates)
        gain = 2 * self.limit if self.is_optimal(found) else gain
        return gain - abs(gain) * WORTH_A_GATE * (found.gates + extras / 10)

    @property
    def best(self) -> Found:
        return max(self.front.values(), key=self.merit)

    @property
    def gate_price(self) -> float:
        """The share of the gain that one more two-qubit gate is taken to cost."""
        return self._error + self.nominal_error

    def is_optimal(self, found: Found) -> bool:
        return found.gain >= self.limit * (1 - WORTH_A_GATE)

    def _climb(
        self, template: Template, x: Array, pace: Pace, penalty: Penalty | None = None
    ) -> Point:
        allowed = max(_CLIMB * self.work, _SHORT_CLIMB)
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
        if self.after_climb and self.front:
            self.after_climb()
        return found

    def tried(self, sketch: Sketch, target: float = -np.inf) -> Found:
        """Climb only while the circuit may reach `target`, and to the end if it may be optimal."""
        aim = self.limit * (1 - WORTH_A_GATE / 2)
        found = self.fit(sketch, replace(self._pace, target=min(target, aim * (1 - _NEARLY))))
        if aim * (1 - _NEARLY) < found.gain < aim:
            found = self.fit(found.sketch, replace(FINE, target=min(target, aim), enough=aim))
        return found

    def admitted(self, sketch: Sketch) -> Found:
        """A climb from this circuit, after which it loses any gates that are too many."""
        found = self.tried(sketch)
        while (excess := found.gates - self.most) > 2:
            dropped = self.rng.permutation(places_of(found.sketch, LINK))[: int(excess) // 2]
            found = self.tried(without(found.sketch, *dropped))
        while found.gates > self.most:
            found = self.thinned(found)
        return found

    def _relaxed(self, sketch: Sketch, scale: float) -> Sketch:
        """Climb with free angles and a price on them, which drives most to 0 or π."""
        template = Template(sketch, self.wiring, self.slots)
        rng = self.rng
        error = self.gate_price
        share = error * rng.uniform(0.3, 1.5)
        if error < _LOW_PRICE or self.most < np.inf:
            share = max(share, _LOW_PRICE * 10 ** rng.uniform(-1.5, 1.5))

        def penalty(x: Array) -> tuple[float, Array]:
            slope = np.zeros(len(x))
            cost, slope[template.angles] = sparsity(x[template.angles])
            return share * scale * cost, share * scale * slope

        x = self._climb(template, template.x, replace(_LOOSE, steps=30)).x
        return tightened(template.sketch(self._climb(template, x, _LOOSE, penalty).x))

    def thinned(self, found: Found, target: float = -np.inf) -> Found:
        """The circuit with one gate less, by the better of the two most promising removals."""
        places = self.rng.permutation(places_of(found.sketch, LINK))[:_REMOVALS]
        options = [
            self.moves.perturbed(without(found.sketch, place), _AFTER_REMOVAL) for place in places
        ]
        brief = sorted((self.fit(sketch, _QUICK) for sketch in options), key=self.merit)
        best = self.tried(brief[-1].sketch, target)
        if self.is_optimal(best) or len(brief) == 1:
            return best
        return max(best, self.tried(brief[-2].sketch, target), key=self.merit)

    def plain(self, tries: int) -> Found:
        """The best circuit with no two-qubit gate."""
        starts = [self.moves.random(self.slots.probe_qubits, 0, loose=False) for _ in range(tries)]
        return max(map(self.tried, starts), key=self.merit)

    def start(self, qubits: int) -> Found:
        """A climb from a random circuit."""
        gates = round(qubits * (self.slots.layers + 2) * self.rng.uniform(*_DEPTH))
        if gates > 3 * self.most and self.rng.random() < 0.7:
            return self.tried(self.moves.random(qubits, int(self.most), loose=False))
        sketch = self.moves.random(qubits, int(min(gates, 3 * self.most)), loose=True)
        return self.admitted(self._relaxed(sketch, self.best.gain))

    def pruned(self, found: Found, end: float) -> Found:
        """The circuit without the gates that cost more than they earn.

        Removals are tried in the order of a quick climb's gain, until the work spent reaches `end`.
        """

        def less(sketch: Sketch, numbers: Iterable[int]) -> Sketch:
            places = places_of(sketch, LINK)
            return self.moves.perturbed(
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
                    rival = self.tried(sketch, found.gain * (1 - self.nominal_error * len(option)))
                    misses += 1
                    if self.merit(rival) > self.merit(found):
                        found = rival
                        left = [n for n in left if n not in option]
                        misses = 0
            if len(left) == len(pairs):
                break
        return found

    def single(self) -> "Tuner":
        """A search for one use, on a probe and as many ancillas."""
        engine = Engine(self.engine.belief, one_use(self.slots), self.engine.setting)
        wiring = self.wiring.narrowed(2 * self.slots.qubits_per_use)
        return Tuner(engine, wiring, self.rng, self.work, most=self._most, pace=self._pace)

    def one_use_start(self, wide: bool) -> Found:
        """A climb for one use from the shape of its best circuits, with ancillas if `wide`."""
        draws = [int(self.rng.integers(1, 3)) for _ in range(2)]
        rounds = draws if wide else [0, 0]
        return max((self.fit(self.moves.one_use_start(n), _PART) for n in rounds), key=self.merit)

    def products(self, work: float, single: "Tuner") -> list[Found]:
        """Climbs from circuits for one use each, which are what several uses have to beat."""
        slots = self.slots
        rng = self.rng
        engine = self.engine
        room = min(slots.copies, self.wiring.qubits // slots.qubits_per_use - slots.copies)
        if room < 0:
            return []
        candidates: list[Found] = []
        end = engine.spent + work
        for number in range(MOST_STARTS):
            if engine.spent >= end:
                break
            before = single.engine.spent
            count = room if number % 2 == 0 else rng.integers(room + 1)
            parts = [
                single.one_use_start(use < count).sketch for use in rng.permutation(slots.copies)
            ]
            engine.spent += single.engine.spent - before
            if sketch := stacked(parts, slots, self.wiring):
                candidates.append(self.admitted(self.moves.perturbed(sketch, PERTURBATION)))
        return candidates

    def evolved(self, found: Found, work: float) -> Found:
        """The best circuit on a walk of small changes, which may lose a little to gain later."""
        end = self.engine.spent + work
        failures = 0
        best = found
        patience = _PATIENCE * (found.gates + self.wiring.qubits) if self.most else 0
        temperature = _TEMPERATURE * self.gate_price if self.work > _BRIEF else 0.0
        while self.engine.spent < end and failures < patience:
            failures += 1
            optimal = self.is_optimal(found)
            if self.rng.random() < _LOOSENING and self.work > _BRIEF:
                sketch = self._relaxed(self.moves.loosened(found.sketch), found.gain)
            else:
                grow = found.gates < self.most and not optimal
                sketch = self.moves.changed(found.sketch, grow=grow)
            if links(sketch) <= (found.gates if optimal else self.most):
                slack = 0.0 if optimal else temperature * self.rng.exponential()
                price = 0.0 if optimal else self.nominal_error * (links(sketch) - found.gates)
                rival = self.tried(sketch, found.gain * (1 + price - slack))
                if self.merit(rival) > self.merit(best) * (1 + WORTH_A_GATE / 2):
                    failures = 0
                found = rival if self.merit(rival) > self.merit(found) * (1 - slack) else found
                best = max(best, found, key=self.merit)
        return best
