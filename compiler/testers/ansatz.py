"""Families of testers in which every point is valid and is already a realisation."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.errors import InputError
from metroloop.compiler.testers import kernels
from metroloop.compiler.testers.comb import Comb, layer_order, swap_columns
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester, nearest_isometry, square_root


@dataclass(frozen=True, eq=False)
class Ansatz:
    """Combs with given memories and number of outcomes. `kernels` describes a point's layout."""

    slots: Slots
    memories: tuple[int, ...]
    outcomes: int

    #: How many of the first isometries a climb leaves as they are.
    frozen = 0

    @cached_property
    def order(self) -> Array:
        """The order of the tensor factors in a point's amplitudes."""
        return layer_order(self.slots)

    def _sizes(self) -> list[tuple[int, int, int]]:
        input_dim, output_dim = self.slots.layer_dims
        rows = [memory * input_dim for memory in self.memories] + [self.outcomes]
        columns = [(1, 1)] + [(memory * output_dim, memory) for memory in self.memories]
        return [(row, *column) for row, column in zip(rows, columns, strict=True)]

    @cached_property
    def shapes(self) -> Array:
        """A row (start, rows, columns, memory) for each isometry of a point."""
        sizes = np.array(self._sizes(), dtype=np.int64)
        lengths = sizes[:, 0] * sizes[:, 1]
        return np.column_stack([np.cumsum(lengths) - lengths, sizes])

    def _blocks(self, x: Array) -> list[Array]:
        """The isometries of a point, as views of it."""
        return [x[s : s + r * c].reshape(r, c) for s, r, c, _ in self.shapes.tolist()]

    def random(self, rng: np.random.Generator) -> Array:
        start, rows, columns, _ = self.shapes[-1]
        x: Array = rng.standard_normal(2 * (start + rows * columns)).view(complex)
        for _ in range(2):  # A second pass removes the rounding error of the first.
            kernels.retract(x, self.shapes, self.frozen)
        return x

    def comb(self, x: Array) -> Comb:
        first, *later = self._blocks(x)
        later = [swap_columns(block, self.slots.layer_dims[1]) for block in later]
        return Comb(self.slots, (first, *later), np.arange(self.outcomes))

    def tester(self, x: Array) -> Tester:
        return self.comb(x).tester()


def point_of(comb: Comb) -> tuple[Ansatz, Array]:
    """The ansatz of a comb's sizes, and the comb as a point of it."""
    first, *later = comb.isometries
    later = [swap_columns(step, m) for step, m in zip(later, comb.memories, strict=True)]
    x = np.concatenate([step.ravel() for step in (first, *later)]).astype(complex)
    return Ansatz(comb.slots, comb.memories, len(comb.labels)), x


@dataclass(frozen=True, eq=False)
class FixedTotal(Ansatz):
    """Testers of any class whose sum is W = root† root: only the measurement is free."""

    root: Array

    frozen = 1

    @classmethod
    def of(cls, slots: Slots, total: Array, outcomes: int) -> "FixedTotal":
        root = square_root(total)
        return cls(slots, (), max(outcomes, len(root)), root)

    @cached_property
    def order(self) -> Array:
        return np.arange(self.slots.dim)

    def _sizes(self) -> list[tuple[int, int, int]]:
        rank = len(self.root)
        return [(rank, self.slots.dim, 1), (self.outcomes, rank, rank)]

    def random(self, rng: np.random.Generator) -> Array:
        x = super().random(rng)
        x[: self.root.size] = self.root.ravel()
        return x

    def near(self, amplitudes: Array) -> Array:
        """The point whose amplitudes are closest to these, which may have fewer rows."""
        padded = np.pad(amplitudes, ((0, self.outcomes - len(amplitudes)), (0, 0)))
        measurement = nearest_isometry(padded @ self.root.conj().T)
        return np.concatenate([self.root.ravel(), measurement.ravel()]).astype(complex)

    def tester(self, x: Array) -> Tester:
        root, measurement = self._blocks(x)
        return Tester.of_rows(self.slots, measurement @ root)


def _full_memories(slots: Slots) -> list[int]:
    """The dimension of the memory beside each layer that is enough for any comb."""
    input_dim, output_dim = slots.layer_dims
    return [input_dim * (input_dim * output_dim) ** layer for layer in range(slots.layers)]


def ancilla_range(slots: Slots) -> tuple[int, int]:
    """The fewest ancillas that any comb needs, and the number that holds every memory."""
    least = 0
    while min(_capped_memories(slots, least)) < 1:
        least += 1
    return least, max(least, qubits_for(_full_memories(slots)[-1]))


def _capped_memories(slots: Slots, ancillas: int) -> list[int]:
    """The largest memories that fit in the ancillas, and that an isometry can carry onward."""
    input_dim, output_dim = slots.layer_dims
    memories = [min(memory, 2**ancillas) for memory in _full_memories(slots)]
    for layer in reversed(range(slots.layers - 1)):
        memories[layer] = min(memories[layer], memories[layer + 1] * input_dim // output_dim)
    return memories


@cache
def with_ancillas(slots: Slots, ancillas: int) -> Ansatz:
    """All that a circuit on the probes and this many ancillas can do."""
    memories = _capped_memories(slots, ancillas)
    if min(memories) < 1:
        raise InputError(
            f"strategy.ancillas: the channel's output is larger than its input, so a sequential "
            f"circuit needs at least {ancilla_range(slots)[0]} ancillas, not {ancillas}"
        )
    _, full = ancilla_range(slots)
    needed = qubits_for(memories[-1] * slots.layer_dims[1]) + max(0, ancillas - full)
    room = slots.probe_qubits + ancillas
    return Ansatz(slots, tuple(memories), 2 ** (room if ancillas < full else min(room, needed)))
