"""The realisation of a parallel or sequential tester: a state, channels and a measurement."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

NO_CIRCUIT = (
    "a general (indefinite causal order) tester has no known circuit; choose strategy.kind = "
    '"parallel" or "sequential", or run it on device.kind = "ideal"'
)


@cache
def layer_order(slots: Slots) -> Array:
    """Reorders I1 O1 ... Ik Ok to last layer first, each as its outputs and then its inputs."""
    uses = range(slots.copies - 1, -1, -1)
    if slots.kind == "parallel":
        axes = [2 * use + 1 for use in uses] + [2 * use for use in uses]
    else:
        axes = [axis for use in uses for axis in (2 * use + 1, 2 * use)]
    dims = [slots.input_dim, slots.output_dim] * slots.copies
    return np.arange(slots.dim).reshape(dims).transpose(axes).ravel()


def swap_columns(matrix: Array, first_dim: int) -> Array:
    """Exchange the two tensor factors of the columns, of which the first has `first_dim` levels."""
    return matrix.reshape(len(matrix), first_dim, -1).swapaxes(1, 2).reshape(matrix.shape)


@dataclass(frozen=True, eq=False)
class Comb:
    """Isometries on memory ⊗ probe, with one layer of channel uses between each and the next.

    The first has one column, the probe state. The last has a row for each result of the final
    measurement, and `labels` gives the outcome of each. Parallel uses are ordered last first.
    """

    slots: Slots
    isometries: tuple[Array, ...]
    labels: Array

    @property
    def memories(self) -> tuple[int, ...]:
        """The dimension of the memory beside each layer."""
        return tuple(len(step) // self.slots.layer_dims[0] for step in self.isometries[:-1])

    @property
    def state(self) -> Array:
        """The state vector on memory ⊗ input."""
        return self.isometries[0][:, 0]

    @property
    def channels(self) -> tuple[Array, ...]:
        """Kraus operators, memory ⊗ output -> memory ⊗ input, between sequential uses.

        Each is (1, rows, columns): the memory keeps what a channel would discard.
        """
        return tuple(step[None] for step in self.isometries[1:-1])

    @property
    def povm(self) -> Array:
        """The measurement on memory ⊗ output: (outcomes, d, d)."""
        return Tester(self.slots, self.isometries[-1], self.labels).elements

    def tester(self) -> Tester:
        flow = self.isometries[0]
        for step, memory in zip(self.isometries[1:], self.memories, strict=True):
            flow = swap_columns(step, memory).reshape(-1, memory) @ flow.reshape(memory, -1)
        amplitudes = np.empty((len(self.labels), self.slots.dim), dtype=complex)
        amplitudes[:, layer_order(self.slots)] = flow.reshape(amplitudes.shape)
        return Tester(self.slots, amplitudes, self.labels)


def realise(tester: Tester, *, cutoff: float = 1e-9) -> Comb:
    """The comb with the smallest memories. Memory states of amplitude below `cutoff` are dropped.

    Layers are peeled off from the last by singular value decompositions of the amplitudes, which
    works on the supports of singular σ and E and inverts nothing.
    """
    slots = tester.slots
    if slots.kind == "general":
        raise InputError(NO_CIRCUIT)
    input_dim, output_dim = slots.layer_dims
    flow = tester.amplitudes[:, layer_order(slots)]
    steps: list[Array] = []
    for _ in range(slots.layers):
        rows = len(flow)
        left, weights, right = np.linalg.svd(flow.reshape(rows * output_dim, -1), False)
        memory = max(1, int(np.sum(weights > cutoff * weights[0])))
        if steps:
            memory = min(memory, rows // output_dim) or 1
        # Heaviest memory states first, so that orthonormalising leaves those as they are.
        step = swap_columns(left[:, :memory].reshape(rows, -1), output_dim)
        step = np.pad(step, ((0, max(0, step.shape[1] - rows)), (0, 0)))
        orthonormal, triangle = np.linalg.qr(step)
        steps.append(orthonormal * np.where(np.diag(triangle).real < 0, -1, 1))
        flow = (weights[:memory, None] * right[:memory]).reshape(memory * input_dim, -1)
    labels = np.pad(tester.labels, (0, len(steps[0]) - len(tester.labels)))
    return Comb(slots, (flow / np.linalg.norm(flow), *reversed(steps)), labels)
