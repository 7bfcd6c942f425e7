"""Random circuits to start from, and small changes to a circuit's structure."""

import math
from collections.abc import Iterator

import numpy as np

from metroloop.compiler.circuits.circuit import RESET, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.tuning.shallow.sketch import (
    IDENTITY,
    LAYER,
    LINK,
    LOOSE,
    TURN,
    Sketch,
    turn,
    width,
)
from metroloop.compiler.tuning.shallow.wiring import Wiring

#: A free angle this near to 0 or π, in radians, is rounded to it.
_SNAP = 0.35
#: The width over which the kinks of the penalty in `sparsity` are rounded off.
_SOFTNESS = 0.1
#: The weight of its term |sin φ|, which draws an angle to 0 or π.
_KINK = 0.6
#: The size of the random rotations that take a changed circuit off its saddle point.
PERTURBATION = 0.05
#: The size of a start's rotations between uses, where starts near the identity converge far better.
_NEAR_IDENTITY = 0.2
#: The standard deviation of the angle of a newly inserted controlled phase, in radians.
_NEW_PHASE = 0.3
#: The probability that a move may bring in one more qubit, and that it inserts a reset.
_WIDENING_CHANCE = 0.25
_RESET_CHANCE = 0.2
#: The changes that a move draws from, as (gates removed, gates added). The second list is drawn
#: from only if the circuit may grow.
_CHANGES = [(1, 0), (1, 0), (2, 0), (1, 1), (1, 1), (2, 1), (2, 2)]
_GROWING_CHANGES = [(0, 1), (1, 2)]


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
    """The sketch with each controlled phase replaced by none, one or two CZ gates."""

    def parts(gate: Gate) -> Iterator[Gate]:
        angle = math.remainder(gate.params[0], math.tau)
        link = Gate(LINK, gate.qubits)
        if abs(angle) > math.pi - _SNAP:
            yield link
            angle = math.remainder(angle - math.pi, math.tau)
        elif abs(angle) > _SNAP:
            second = gate.qubits[1]
            yield from (turn(second, "y", math.pi / 2), link, turn(second, "x", -angle / 2))
            yield from (link, turn(second, "y", -math.pi / 2))
        yield from (turn(qubit, "z", angle / 2) for qubit in gate.qubits)

    return tuple(
        part for gate in sketch for part in (parts(gate) if gate.name == LOOSE else [gate])
    )


def without(sketch: Sketch, *places: int) -> Sketch:
    return tuple(gate for place, gate in enumerate(sketch) if place not in places)


def places_of(sketch: Sketch, *names: str) -> list[int]:
    return [place for place, gate in enumerate(sketch) if gate.name in names]


def _nearest(places: list[int], place: int) -> list[int]:
    """The three of the `places` that are closest to this one."""
    return sorted(places, key=lambda other: abs(other - place))[:3]


class Moves:
    """Draws random circuits, and random changes to them, that a device's wiring can play."""

    def __init__(self, wiring: Wiring, slots: Slots, rng: np.random.Generator) -> None:
        self._wiring = wiring
        self._slots = slots
        self._rng = rng
        self._resets = wiring.target.capabilities.reset and slots.layers > 2

    def _turn(self, qubit: int, size: float = np.inf) -> Gate:
        """A random rotation: near the identity for a small `size`, and uniform by default."""
        vector = self._rng.normal(size=4)
        vector[0] += 1 / size
        return Gate(TURN, (qubit,), tuple(vector / np.linalg.norm(vector)))

    def _pair(self, qubits: int, last: tuple[int, ...] = ()) -> tuple[int, ...]:
        """A link among the first qubits, if they have one, and other than the `last`."""
        links = [pair for pair in self._wiring.links if pair[1] < qubits] or self._wiring.links
        links = [pair for pair in links if pair != last] or links
        return links[self._rng.integers(len(links))]

    def random(self, qubits: int, gates: int, *, loose: bool) -> Sketch:
        """A circuit with `gates` two-qubit gates, which are controlled phases if `loose`.

        The measurement, which has the most to do, gets the largest share of the gates.
        """
        rng = self._rng
        layers = self._slots.layers
        shares = np.array([0.7, *[1.0] * (layers - 1), 2.0 if layers == 1 else 1.5])
        sketch: list[Gate] = []
        for number, count in enumerate(rng.multinomial(gates, shares / shares.sum())):
            size = _NEAR_IDENTITY if 0 < number < layers and layers > 3 else np.inf
            if number > 0:
                sketch.append(Gate(LAYER, ()))
            sketch += [self._turn(qubit, size) for qubit in range(qubits)]
            pair: tuple[int, ...] = ()
            for _ in range(count if self._wiring.links else 0):
                pair = self._pair(qubits, pair)
                angle = rng.uniform(-np.pi, np.pi) * min(size, 1)
                sketch.append(Gate(LOOSE, pair, (angle,)) if loose else Gate(LINK, pair))
                sketch += [self._turn(qubit, size) for qubit in pair]
        return tuple(sketch)

    def one_use_start(self, rounds: int) -> Sketch:
        """A circuit for one use that links each probe qubit to an ancilla.

        They are linked once before the use and `rounds` times after it, or never if that is 0.
        """
        size = self._slots.probe_qubits
        pairs = [(qubit, size + qubit) for qubit in range(size)] if rounds else []
        pairs = [pair for pair in pairs if pair in self._wiring.links]

        def turns() -> list[Gate]:
            return [self._turn(qubit) for qubit in range(2 * size)]

        sketch = turns()
        for number in range(rounds + 1):
            sketch += [*(Gate(LINK, pair) for pair in pairs), *turns()]
            # Drawn in every round, though only the first needs them: seeded searches depend on it.
            after_use = turns()
            if number == 0:
                sketch += [Gate(LAYER, ()), *after_use]
        return tuple(sketch)

    def perturbed(self, sketch: Sketch, size: float) -> Sketch:
        """The sketch with every rotation moved a little, which takes it off a saddle point."""
        return tuple(
            part
            for gate in sketch
            for part in ([gate, self._turn(gate.qubits[0], size)] if gate.name == TURN else [gate])
        )

    def _inserted(self, sketch: Sketch, name: str, qubits: int, place: int | None = None) -> Sketch:
        """The sketch with one more two-qubit gate about random axes, at `place` or a random one.

        A controlled phase starts near the identity.
        """
        pair = self._pair(qubits)
        rng = self._rng
        place = int(rng.integers(len(sketch) + 1)) if place is None else place
        axes = [self._turn(qubit) for qubit in pair]
        back = [axis._replace(params=(-axis.params[0], *axis.params[1:])) for axis in axes]
        angle = rng.normal(0, _NEW_PHASE)  # Drawn for a CZ too: seeded searches depend on it.
        gate = Gate(name, pair, (angle,) if name == LOOSE else ())
        return (*sketch[:place], *axes, gate, *back, *sketch[place:])

    def padded(self, sketch: Sketch, pairs: int) -> Sketch:
        """The sketch with `pairs` more pairs of CZ gates, each of which nearly cancels at first."""
        for _ in range(pairs):
            place = int(self._rng.integers(len(sketch) + 1))
            sketch = self._inserted(sketch, LINK, self._wiring.qubits, place)
            link = sketch[place + 2]
            turns = [Gate(TURN, (qubit,), IDENTITY) for qubit in link.qubits]
            sketch = (*sketch[: place + 3], *turns, link, *sketch[place + 3 :])
        return self.perturbed(sketch, PERTURBATION)

    def _room(self, sketch: Sketch) -> int:
        """How many qubits a move may use: those of the sketch, and now and then one more."""
        return width(sketch, self._slots) + int(self._rng.random() < _WIDENING_CHANCE)

    def loosened(self, sketch: Sketch) -> Sketch:
        """With all angles free, and some more gates that do next to nothing yet."""
        sketch = tuple(Gate(LOOSE, g.qubits, (math.pi,)) if g.name == LINK else g for g in sketch)
        qubits = self._room(sketch)
        for _ in range(self._rng.integers(2, 7)):
            sketch = self._inserted(sketch, LOOSE, qubits)
        return sketch

    def changed(self, sketch: Sketch, *, grow: bool) -> Sketch:
        """A gate or two removed, added or moved."""
        rng = self._rng
        qubits = self._room(sketch)
        if self._resets and qubits > 1 and rng.random() < _RESET_CHANCE:
            at = int(rng.integers(len(sketch)))
            return (*sketch[:at], Gate(RESET, (int(rng.integers(qubits)),)), *sketch[at:])
        options = _CHANGES + _GROWING_CHANGES if grow else _CHANGES
        removed, added = options[rng.integers(len(options))]
        place: int | None = None  # Where the last gate was removed.
        for _ in range(removed):
            if places := places_of(sketch, LINK, RESET):
                # Gates that work together are usually neighbours.
                place = int(rng.choice(places if place is None else _nearest(places, place)))
                sketch = without(sketch, place)
        for _ in range(added):
            sketch = self._inserted(sketch, LINK, qubits, place if rng.random() < 0.5 else None)
        return self.perturbed(sketch, PERTURBATION)
