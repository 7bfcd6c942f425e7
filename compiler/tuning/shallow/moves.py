"""Random circuits to start from, and small changes to a circuit's structure."""

import math
from collections.abc import Iterator

import numpy as np

from metroloop.compiler.circuits.circuit import RESET, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.tuning.shallow.sketch import (
    LAYER,
    LINK,
    LOOSE,
    STILL,
    TURN,
    Sketch,
    turn,
    width,
)
from metroloop.compiler.tuning.shallow.wiring import Wiring

#: A free angle this near to 0 or π, in radians, is rounded to it.
_SNAP = 0.35
#: Rounds off the penalty's kinks, and is the weight of the one at π.
_SOFTNESS, _KINK = 0.1, 0.6


def sparsity(angles: Array) -> tuple[float, Array]:
    """About the CZ gates that these controlled phases take, with its gradient.

    One of angle 0 takes none, one of π takes one, and any other two.
    """
    sines = np.sin(angles)
    away = np.sqrt((1 - np.cos(angles)) / 2 + _SOFTNESS**2)
    between = np.sqrt(sines**2 + _SOFTNESS**2)
    slope = sines / (4 * away) + _KINK * sines * np.cos(angles) / between
    return float(np.sum(away + _KINK * between)), slope


def tightened(sketch: Sketch) -> Sketch:
    """With CZ gates for the controlled phases."""

    def parts(gate: Gate) -> Iterator[Gate]:
        angle, link = math.remainder(gate.params[0], math.tau), Gate(LINK, gate.qubits)
        if abs(angle) > math.pi - _SNAP:
            yield link
            angle = math.remainder(angle - math.pi, math.tau)
        elif abs(angle) > _SNAP:
            second = gate.qubits[1]
            yield from (turn(second, 2, math.pi / 2), link, turn(second, 1, -angle / 2))
            yield from (link, turn(second, 2, -math.pi / 2))
        yield from (turn(qubit, 3, angle / 2) for qubit in gate.qubits)

    return tuple(
        part for gate in sketch for part in (parts(gate) if gate.name == LOOSE else [gate])
    )


def without(sketch: Sketch, *places: int) -> Sketch:
    return tuple(gate for place, gate in enumerate(sketch) if place not in places)


def places_of(sketch: Sketch, *names: str) -> list[int]:
    return [place for place, gate in enumerate(sketch) if gate.name in names]


class Moves:
    def __init__(self, wiring: Wiring, slots: Slots, rng: np.random.Generator) -> None:
        self._wiring, self._slots, self._rng = wiring, slots, rng
        self._resets = wiring.target.capabilities.reset and slots.layers > 2

    def _turn(self, qubit: int, size: float = np.inf) -> Gate:
        vector = self._rng.normal(size=4)
        vector[0] += 1 / size
        return Gate(TURN, (qubit,), tuple(vector / np.linalg.norm(vector)))

    def _pair(self, qubits: int, last: tuple[int, ...] = ()) -> tuple[int, ...]:
        """A link among the first qubits, if they have one, and other than the `last`."""
        links = [pair for pair in self._wiring.links if pair[1] < qubits] or self._wiring.links
        links = [pair for pair in links if pair != last] or links
        return links[self._rng.integers(len(links))]

    def random(self, qubits: int, gates: int, *, loose: bool) -> Sketch:
        """The measurement, which has the most to do, gets the largest share of the gates."""
        rng, layers = self._rng, self._slots.layers
        shares = np.array([0.7, *[1.0] * (layers - 1), 1.5 + (layers == 1) * 0.5])
        sketch: list[Gate] = []
        for number, count in enumerate(rng.multinomial(gates, shares / shares.sum())):
            # Between uses, starts near the identity converge far better.
            size = 0.2 if 0 < number < layers and layers > 3 else np.inf
            sketch += [Gate(LAYER, ())] * (number > 0) + [
                self._turn(q, size) for q in range(qubits)
            ]
            pair: tuple[int, ...] = ()
            for _ in range(count if self._wiring.links else 0):
                pair, angle = self._pair(qubits, pair), rng.uniform(-np.pi, np.pi) * min(size, 1)
                sketch.append(Gate(LOOSE, pair, (angle,)) if loose else Gate(LINK, pair))
                sketch += [self._turn(qubit, size) for qubit in pair]
        return tuple(sketch)

    def echo(self, rounds: int) -> Sketch:
        """For one use: each probe qubit linked to an ancilla, and again `rounds` times after it."""
        size = self._slots.probe_qubits
        pairs = [(qubit, size + qubit) for qubit in range(size * (rounds > 0))]
        pairs = [pair for pair in pairs if pair in self._wiring.links]

        def turns() -> list[Gate]:
            return [self._turn(qubit) for qubit in range(2 * size)]

        sketch = turns()
        for number in range(rounds + 1):
            sketch += [*(Gate(LINK, pair) for pair in pairs), *turns()]
            sketch += [Gate(LAYER, ()), *turns()] * (number == 0)
        return tuple(sketch)

    def shaken(self, sketch: Sketch, size: float) -> Sketch:
        """Every rotation moved a little, which leaves a saddle point."""
        return tuple(
            part
            for gate in sketch
            for part in ([gate, self._turn(gate.qubits[0], size)] if gate.name == TURN else [gate])
        )

    def _inserted(self, sketch: Sketch, name: str, qubits: int, place: int = -1) -> Sketch:
        """With a gate about random axes. A controlled phase starts near the identity."""
        pair, rng = self._pair(qubits), self._rng
        place = int(rng.integers(len(sketch) + 1)) if place < 0 else place
        axes = [self._turn(qubit) for qubit in pair]
        back = [axis._replace(params=(-axis.params[0], *axis.params[1:])) for axis in axes]
        gate = Gate(name, pair, (rng.normal(0, 0.3),) * (name == LOOSE))
        return (*sketch[:place], *axes, gate, *back, *sketch[place:])

    def padded(self, sketch: Sketch, pairs: int) -> Sketch:
        """With so many more pairs of gates, which all but cancel as yet."""
        for _ in range(pairs):
            place = int(self._rng.integers(len(sketch) + 1))
            sketch = self._inserted(sketch, LINK, self._wiring.qubits, place)
            link = sketch[place + 2]
            turns = [Gate(TURN, (qubit,), STILL) for qubit in link.qubits]
            sketch = (*sketch[: place + 3], *turns, link, *sketch[place + 3 :])
        return self.shaken(sketch, 0.05)

    def _room(self, sketch: Sketch) -> int:
        """Now and then a move may bring in one more qubit."""
        return width(sketch, self._slots) + int(self._rng.random() < 0.25)

    def loosened(self, sketch: Sketch) -> Sketch:
        """With all angles free, and some more gates that do next to nothing yet."""
        sketch = tuple(Gate(LOOSE, g.qubits, (math.pi,)) if g.name == LINK else g for g in sketch)
        qubits = self._room(sketch)
        for _ in range(self._rng.integers(2, 7)):
            sketch = self._inserted(sketch, LOOSE, qubits)
        return sketch

    def changed(self, sketch: Sketch, *, grow: bool) -> Sketch:
        """A gate or two removed, added or moved."""
        rng, qubits = self._rng, self._room(sketch)
        if self._resets and qubits > 1 and rng.random() < 0.2:
            place = int(rng.integers(len(sketch)))
            return (*sketch[:place], Gate(RESET, (int(rng.integers(qubits)),)), *sketch[place:])
        options = [(1, 0), (1, 0), (2, 0), (1, 1), (1, 1), (2, 1), (2, 2)] + [(0, 1), (1, 2)] * grow
        removed, added = options[rng.integers(len(options))]
        place = -1
        for _ in range(removed):
            if places := places_of(sketch, LINK, RESET):
                # Gates that work together are usually neighbours.
                near = sorted(places, key=lambda other: abs(other - place))[:3]
                place = int(rng.choice(places if place < 0 else near))
                sketch = without(sketch, place)
        for _ in range(added):
            sketch = self._inserted(sketch, LINK, qubits, place if rng.random() < 0.5 else -1)
        return self.shaken(sketch, 0.05)
