"""Circuits of one-qubit gates before and after the slot, from lists or free.

A *sequence* has the angles of one `u` for each side: the preparation of each probe qubit, and then
the measurement of each. A probe that is not made of qubits gets gates on its two lowest levels.
"""

import itertools
import math
from functools import reduce

import numpy as np

from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.schema.gate_words import Turn
from metroloop.compiler.testers.strategy import Slots, Strategy

_QUARTER = math.pi / 2
#: The poles, and eight points on the equator, as polar and azimuthal angles.
_DIRECTIONS = [(0.0, 0.0), (math.pi, 0.0), *((_QUARTER, n * _QUARTER / 2) for n in range(8))]
#: In radians: the steps by which each angle of a free side is tried.
_STEPS = np.outer([-1, 1], [0.4, 0.2, 0.08, 0.03, 0.01]).ravel()
#: So many sequences stand for all, if there are more.
_SAMPLE = 128


class Side:
    """What may be played at one end of the slot on one qubit."""

    def __init__(self, listed: list[tuple[Turn, ...]] | None, *, is_preparation: bool) -> None:
        self.is_free = listed is None
        #: The angle of `u` that turns a prepared state, or the measured axis, about z.
        self._azimuth = 1 if is_preparation else 2
        self._turns = {_product(turns): turns for turns in listed or ()}
        self.options = np.array([*self._turns]).reshape(-1, 3)
        if self.is_free:
            self.options = np.zeros((len(_DIRECTIONS), 3))
            self.options[:, [0, self._azimuth]] = _DIRECTIONS

    def alternatives(self, angles: Array) -> Array:
        """The (count, 3) angles to try in the place of these: the options, and for a free side also
        small steps."""
        if not self.is_free:
            return self.options
        steps = np.zeros((2, len(_STEPS), 3))
        steps[0, :, 0] = steps[1, :, self._azimuth] = _STEPS
        return np.vstack([self.options, angles + steps.reshape(-1, 3)])

    def opposite(self, angles: Array) -> Array:
        """The antipode, or for a list the nearest to it."""
        flipped = angles.copy()
        flipped[0], flipped[self._azimuth] = math.pi - angles[0], angles[self._azimuth] + math.pi
        if self.is_free:
            return flipped
        polar = self.options[:, 0]
        azimuth = self.options[:, self._azimuth] - flipped[self._azimuth]
        along = np.cos(polar) * math.cos(flipped[0])
        along += np.sin(polar) * math.sin(flipped[0]) * np.cos(azimuth)
        nearest: Array = self.options[along.argmax()]
        return nearest

    def gates(self, angles: Array, qubit: int) -> list[Gate]:
        """The lab's own pulses for these angles. A free side has one gate, or none at the pole."""
        polar, after, before = angles.tolist()
        own = (polar, after, before)
        if self.is_free:
            return [Gate("u", (qubit,), own)] if polar else []
        return [Gate("u", (qubit,), turn) for turn in self._turns[own]]


def _product(turns: tuple[Turn, ...]) -> Turn:
    matrices = [Gate("u", (0,), turn).matrix() for turn in turns]
    total = reduce(lambda earlier, later: later @ earlier, matrices, np.eye(2, dtype=complex))
    return euler_angles(*total.ravel().tolist())


class Pulses:
    def __init__(self, strategy: Strategy, slots: Slots) -> None:
        self._slots = slots
        is_qubits = slots.input_dim == slots.output_dim == 2**slots.qubits_per_use
        self._qubits = count = slots.qubits_per_use if is_qubits else 1
        nothing: list[tuple[Turn, ...]] = [()]
        before = strategy.pulses("prepare") if slots.input_dim > 1 else nothing
        self.sides = [Side(before, is_preparation=True)] * count
        self.sides += [Side(strategy.pulses("measure"), is_preparation=False)] * count
        sizes = [len(side.options) for side in self.sides]
        if math.prod(sizes) <= _SAMPLE:
            picks = np.array([*itertools.product(*map(range, sizes))])
        else:
            picks = np.random.default_rng(0).integers(sizes, size=(_SAMPLE, len(sizes)))
        #: (sequences, sides, 3): all of them if the sides are listed and few, or else a sample.
        self.sample = np.stack([s.options[p] for s, p in zip(self.sides, picks.T, strict=True)], 1)
        self.is_all = len(picks) == math.prod(sizes) and not any(s.is_free for s in self.sides)

    def neighbours(self, sequence: Array) -> Array:
        """The (count, sides, 3) sequences that differ from this one on one side only."""
        found = []
        for place, side in enumerate(self.sides):
            alternatives = side.alternatives(sequence[place])
            found.append(np.tile(sequence, (len(alternatives), 1, 1)))
            found[-1][:, place] = alternatives
        return np.concatenate(found)

    def mirror_images(self, sequence: Array) -> list[Array]:
        """Three sequences: this one, the same with the opposite measurement, and the same with the
        opposite preparation."""
        opposite = np.array([s.opposite(a) for s, a in zip(self.sides, sequence, strict=True)])
        is_preparation = (np.arange(len(sequence)) < self._qubits)[:, None]
        halves = (np.where(keep, sequence, opposite) for keep in (is_preparation, ~is_preparation))
        return [sequence, *halves]

    def _unitaries(self, angles: Array, levels: int) -> Array:
        """(sequences, levels, levels), for the (sequences, qubits, 3) angles of one end."""
        polar, after, before = np.moveaxis(angles, 2, 0)
        cosine, sine = np.cos(polar / 2), np.sin(polar / 2)
        after = np.exp(1j * after)
        before = np.exp(1j * before)
        singles = np.stack([cosine, -before * sine, after * sine, after * before * cosine], 2)
        total = singles[:, 0].reshape(-1, 2, 2)
        for higher in np.moveaxis(singles[:, 1:], 1, 0):
            product = higher.reshape(-1, 2, 1, 2, 1) * total[:, None, :, None, :]
            total = product.reshape(len(total), 2 * total.shape[1], -1)
        if total.shape[1] >= levels:
            return total[:, :levels, :levels]
        widened = np.tile(np.eye(levels, dtype=complex), (len(total), 1, 1))
        widened[:, :2, :2] = total
        return widened

    def traces(self, sequences: Array, operators: Array) -> Array:
        """Tr(T_i X) for operators on input ⊗ output, as (sequences, outcomes, operators)."""
        slots = self._slots
        count = self._qubits
        states = self._unitaries(sequences[:, :count], slots.input_dim)[:, :, 0]
        bases = self._unitaries(sequences[:, count:], slots.output_dim)
        rows = (states[:, None, :, None] * bases[:, :, None, :]).reshape(-1, slots.dim)
        traces = np.einsum("xra,ra->rx", rows @ operators, rows.conj()).real
        found = np.zeros((len(sequences), 2**slots.qubits_per_use, len(operators)))
        found[:, : slots.output_dim] = traces.reshape(len(sequences), slots.output_dim, -1)
        return found

    def circuit(self, sequence: Array) -> Circuit:
        count = self._qubits
        probe = tuple(range(self._slots.qubits_per_use))
        pairs = enumerate(zip(self.sides, sequence, strict=True))
        gates = [side.gates(angles, place % count) for place, (side, angles) in pairs]
        played = itertools.chain(*gates[:count], [Gate(SENSE, probe)], *gates[count:])
        return Circuit(tuple(played), probe)
