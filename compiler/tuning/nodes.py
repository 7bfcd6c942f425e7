"""The few values of θ at which a circuit has to be simulated.

An outcome's probability is a polynomial of degree `copies` in the channel's entries. On a belief's
points such polynomials span a small space, 2k + 1 dimensions for a phase, so their values at as
many of the points give all the others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from metroloop.compiler.circuits.dilation import leak_kraus
from metroloop.compiler.circuits.noise import superoperator
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.setting import SettingLike
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.tuning.pauli import transfer

#: The error allowed in a probability, relative to the most that it can tell about θ.
_TOLERANCE = 1e-9
#: No smaller error than this is asked for, since rounding makes one of that size anyway.
_ROUNDING = 1e-13
#: Multiplications that finding the space may take: a few seconds.
_WORK = 1.5e10


@dataclass(frozen=True, eq=False)
class Channels:
    """One use of the channel at each of some values of θ, on the probe's qubits."""

    expansion: Expansion
    slots: Slots

    def __len__(self) -> int:
        return int(self.expansion.coefficients.shape[1])

    def select(self, points: Array) -> "Channels":
        return Channels(self.expansion.select(points), self.slots)

    @cached_property
    def _basis(self) -> Array:
        slots = self.slots
        size = 2**self.slots.qubits_per_use
        dims = slots.input_dim, slots.output_dim
        maps = self.expansion.basis.reshape(-1, *dims, *dims).transpose(0, 2, 4, 1, 3)
        maps = np.pad(maps, [(0, 0), *((0, size - dim) for dim in maps.shape[1:])])
        basis: Array = maps.reshape(-1, size**2, size**2) @ superoperator(leak_kraus(slots))
        return basis

    @cached_property
    def superoperators(self) -> Array:
        """(nodes, d², d²), for density matrices flattened row by row."""
        return np.tensordot(self.expansion.coefficients.T, self._basis, 1)

    @cached_property
    def transfers(self) -> Array:
        """Pauli transfer matrices, (d², d², nodes)."""
        maps = np.tensordot(transfer(self._basis), self.expansion.coefficients, (0, 0))
        return np.ascontiguousarray(maps)


@dataclass(frozen=True, eq=False)
class Nodes:
    """Probabilities at `channels`, times `spread`, are those at all points times their weights.

    `error` is about the most by which such a probability can be wrong.
    """

    channels: Channels
    spread: Array
    error: float


def find_nodes(belief: Belief, slots: Slots, setting: SettingLike, most: int) -> Nodes | None:
    """Points of the belief whose probabilities give all others. None if more than `most` do."""
    expansion = belief.expansion(setting)
    root = np.sqrt(belief.weights)
    flat = expansion.basis.reshape(len(expansion.basis), -1)
    entries = np.linalg.qr(np.hstack([flat.real, flat.imag]).T, mode="r") @ expansion.coefficients
    entries = entries - (entries @ belief.weights)[:, None]
    axes, sizes, _ = np.linalg.svd(entries * root, full_matrices=False)
    # The amplitudes of k uses add coherently, where the singular values below add in squares.
    reach = np.sqrt(slots.copies)
    error = max(_TOLERANCE * min(1.0, slots.copies * sizes[0]) ** 2, _ROUNDING)
    changes = reach * (axes[:, sizes > error / slots.copies].T @ entries).T
    factors = np.column_stack([np.ones(len(root)), changes])
    space = root[:, None]
    heights = np.ones(1)
    work = 0.0
    for _ in range(slots.copies):
        work += len(root) * (len(heights) * factors.shape[1]) ** 2
        if work > _WORK:
            return None
        products = (space * heights)[:, :, None] * factors[:, None]
        space, heights, _ = scipy.linalg.svd(products.reshape(len(root), -1), full_matrices=False)
        # No direction weighs more than 1, since no probability does.
        space, heights = space[:, heights > error], np.minimum(heights[heights > error], 1)
        if len(heights) > most:
            return None
    picks = scipy.linalg.qr(space.T, mode="r", pivoting=True)[1][: len(heights)]
    spread = root[picks, None] * np.linalg.solve(space[picks].T, space.T) * root
    return Nodes(Channels(expansion.select(picks), slots), spread, error)
