"""N qubits in states that are symmetric under their exchange.

Level k of the spin N / 2 has k ones, so Jz = N / 2 − k. Independent noise moves weight to the
spins N / 2 − b. Each of those is a *block*, whose levels have b to N − b ones. All copies of one
spin hold the same state, so a block stands for their sum (Chase and Geremia, Phys. Rev. A 78,
052101).
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special

from metroloop.compiler.conventions import Array

#: A probability of noise below this is a rounding error of the channel's matrices.
_ROUNDING = 1e-13
#: An entry of the noise's map below this cannot change a score.
_NEGLIGIBLE = 1e-18
#: The spins whose axes are kept: all the blocks of the largest noisy ensemble.
_KEPT_SPINS = 80
#: The maps of noise that are kept: one for each wait that a run goes back and forth between.
_KEPT_MAPS = 16


class AxialNoise(NamedTuple):
    """Noise on one qubit that commutes with rotations about z.

    `coherence` multiplies ⟨0|ρ|1⟩. `up` is the chance of 0 → 1, and `down` that of 1 → 0.
    """

    coherence: float = 1.0
    up: float = 0.0
    down: float = 0.0

    @property
    def flips(self) -> bool:
        return max(self.up, self.down) > _ROUNDING

    @property
    def is_absent(self) -> bool:
        return not self.flips and 1 - self.coherence <= _ROUNDING


def heights(atoms: int) -> Array:
    """Jz of each level."""
    return atoms / 2 - np.arange(atoms + 1)


@lru_cache(_KEPT_SPINS)
def x_axes(atoms: int) -> Array:
    """The real V for which Jx = V diag(`heights`) Vᵀ."""
    ones = np.arange(atoms)
    ladder = np.sqrt((ones + 1.0) * (atoms - ones)) / 2
    return np.ascontiguousarray(
        scipy.linalg.eigh_tridiagonal(np.zeros(atoms + 1), ladder)[1][:, ::-1]
    )


def x_rotation(atoms: int, angle: float) -> Array:
    """exp(−i angle Jx)."""
    axes = x_axes(atoms)
    rotation: Array = (axes * np.exp(-1j * angle * heights(atoms))) @ axes.T
    return rotation


def binomial(trials: int, chances: Array) -> Array:
    """The chance of each number of successes: (trials + 1, chances)."""
    ones = np.arange(trials + 1)[:, None]
    ways = -np.log(trials + 1) - scipy.special.betaln(ones + 1, trials - ones + 1)
    success, failure = np.log(np.maximum([chances, 1 - chances], 1e-300))
    table: Array = np.exp(ways + ones * success + (trials - ones) * failure)
    return table


def count_confusion(atoms: int, up: float, down: float) -> Array:
    """[j, k] is the chance to read j ones for k. A 0 is misread with `up`, a 1 with `down`."""
    columns = [
        np.convolve(
            binomial(ones, np.array([1 - down]))[:, 0], binomial(atoms - ones, np.array([up]))[:, 0]
        )
        for ones in range(atoms + 1)
    ]
    return np.column_stack(columns)


def ghz_state(atoms: int) -> Array:
    state = np.zeros(atoms + 1)
    state[[0, -1]] = 0.5**0.5
    return state


def block_levels(atoms: int) -> list[Array]:
    """The number of ones in each level of each block."""
    return [np.arange(block, atoms - block + 1) for block in range(atoms // 2 + 1)]


@lru_cache(_KEPT_MAPS)
def noise_map(atoms: int, noise: AxialNoise) -> scipy.sparse.csr_array:
    """Takes a flat density matrix of the spin N / 2 to all blocks, flat and one after another."""
    rises = noise.up > _ROUNDING
    falls = noise.down > _ROUNDING
    table = np.ones((1, 1, 1, 1))
    for _ in range(atoms):
        table = _with_another_atom(table, noise, rises, falls)
    block, shift, row, column = np.nonzero(np.abs(table) > _NEGLIGIBLE)
    entries = table[block, shift, row, column]
    sides = atoms + 1 - 2 * np.arange(len(table))
    starts = np.cumsum(sides**2) - sides**2
    moved = shift - falls * atoms - block
    places = starts[block] + (row + moved) * sides[block] + column + moved
    shape = int(np.sum(sides**2)), (atoms + 1) ** 2
    return scipy.sparse.csr_array((entries, (places, row * (atoms + 1) + column)), shape=shape)


def _with_another_atom(table: Array, noise: AxialNoise, rises: bool, falls: bool) -> Array:
    """The table of n + 1 atoms from that of n, by Clebsch and Gordan's coefficients.

    table[b, s, k, l] is what the noise makes of |k⟩⟨l| in block b, at |k + d⟩⟨l + d|. The ones that
    it adds, d, rise with s from −n if an atom can fall, and otherwise from 0.
    """
    blocks, shifts, size, _ = table.shape
    atoms = size - 1
    grown = np.zeros((blocks + 1, shifts + rises + falls, size + 1, size + 1))
    # Each step is the new atom's bit in the row and in the column, the one it gains, and a weight.
    steps = [(0, 0, 0, 1 - noise.up), (1, 1, 0, 1 - noise.down)]
    steps += [(0, 1, 0, noise.coherence), (1, 0, 0, noise.coherence)]
    steps += [(0, 0, 1, noise.up)] * rises + [(1, 1, -1, noise.down)] * falls
    ones = np.arange(size)
    split = np.sqrt(np.array([size - ones, ones + 1]) / size)  # The new atom's share of a level.
    ones_after = ones + (np.arange(shifts) - falls * atoms)[:, None]
    for block in range(blocks):
        side = size - 2 * block
        level = ones_after - block
        inside = (level >= 0) & (level < side)
        # By the new atom's bit, the amplitudes of the larger spin and of the smaller.
        larger = np.sqrt(inside * np.array([side - level, level + 1]) / side)
        smaller = np.sqrt(inside * np.array([level, side - 1 - level]) / side)
        smaller[0] *= -1
        for row_bit, column_bit, gained, weight in steps:
            first = falls + gained
            place = np.s_[first : first + shifts, row_bit:, column_bit:]
            for target, coupling in (block, larger), (block + 1, smaller):
                rows = weight * split[row_bit] * coupling[row_bit + gained]
                columns = split[column_bit] * coupling[column_bit + gained]
                term = table[block] * rows[:, :, None]
                term *= columns[:, None]
                grown[target][place][:, :size, :size] += term
    return grown[: size // 2 + 1]
