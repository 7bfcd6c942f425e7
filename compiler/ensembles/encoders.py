"""From a probe's state to the two moments of what the channel makes of it, and back."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.ensembles import spin
from metroloop.compiler.ensembles.rotation import NoisyRotation
from metroloop.compiler.ensembles.stakes import Stakes

#: A block that no state gives more weight than this is left out.
_NEGLIGIBLE = 1e-16
#: Phases for which all harmonics are held at once.
_CHUNK = 1024


class Encoder(ABC):
    """The output is block-diagonal, with (2, n, n) moments in each block."""

    #: The length of a state vector.
    size: int

    @abstractmethod
    def moments(self, state: Array) -> list[Array]: ...

    @abstractmethod
    def pulled(self, duals: list[Array]) -> Array:
        """The Hermitian W with state† W state = Σ Tr(duals × moments), for every state."""

    def slope(self, duals: list[Array], state: Array) -> Array:
        """W state."""
        slope: Array = self.pulled(duals) @ state
        return slope

    def packed(self, amplitudes: Array) -> Array:
        """The state vector of these amplitudes of the probe's levels."""
        return amplitudes.astype(complex)

    def amplitudes(self, state: Array) -> Array:
        return state


class EntrywiseBlock(NamedTuple):
    """Its moments are the (2, n, n) `means` times a aᵀ, entry by entry, with a = state[places]."""

    places: Array
    means: Array


class Entrywise(Encoder):
    """A channel with diagonal Kraus operators, which only multiplies a density matrix's entries.

    The phases of a state then make no difference, and nor would an ancilla. The gain is concave in
    the populations, so that a local optimum is global, and can be proven.
    """

    def __init__(self, size: int, blocks: list[EntrywiseBlock]) -> None:
        self.size = size
        self.blocks = blocks

    def moments(self, state: Array) -> list[Array]:
        return [means * np.outer(state[places], state[places]) for places, means in self.blocks]

    def _forms(self, duals: list[Array]) -> list[tuple[Array, Array]]:
        return [
            (places, np.einsum("aij,aij->ij", dual.conj(), means).real)
            for (places, means), dual in zip(self.blocks, duals, strict=True)
        ]

    def pulled(self, duals: list[Array]) -> Array:
        total = np.zeros(self.size**2)
        for places, form in self._forms(duals):
            entries = places[:, None] * self.size + places
            total += np.bincount(entries.ravel(), form.ravel(), len(total))
        return total.reshape(self.size, self.size)

    def slope(self, duals: list[Array], state: Array) -> Array:
        parts = [np.bincount(at, form @ state[at], self.size) for at, form in self._forms(duals)]
        slope: Array = np.sum(parts, axis=0)
        return slope

    def packed(self, amplitudes: Array) -> Array:
        return np.abs(amplitudes)

    def ceiling(self, stakes: Stakes, state: Array) -> float:
        """A proven limit on every state's gain. It is tight if the positive `state` is the best."""
        parts = [
            np.bincount(places, stakes.ceilings(means, state[places]), self.size)
            for places, means in self.blocks
        ]
        return float(np.sum(parts, axis=0).max())


class Mirrored(Entrywise):
    """An ensemble under dephasing. Exchanging 0 and 1 only conjugates its moments.

    By concavity, some best state then has equal amplitudes for k ones and for k zeros. A state
    vector has one entry for each such pair. In the basis of the pairs' sums, and of i times their
    differences, the moments are real, which makes a step four times as fast.
    """

    def __init__(self, means: Array, noise: spin.AxialNoise) -> None:
        atoms = means.shape[1] - 1
        ones = np.arange(atoms + 1)
        self._pairs = np.minimum(ones, atoms - ones)
        self._shares = np.bincount(self._pairs)[self._pairs] ** -0.5
        means = means * np.outer(self._shares, self._shares)
        kept = [np.ones(means.shape[1:])]
        if not noise.is_absent:
            kept = _in_blocks(spin.noise_map(atoms, noise) @ kept[0].ravel(), atoms)
        blocks = []
        for levels, factors in zip(spin.block_levels(atoms), kept, strict=False):
            if factors.max() > _NEGLIGIBLE:
                part = _made_real(means[:, levels[:, None], levels] * factors)
                blocks.append(EntrywiseBlock(self._pairs[levels], part))
        super().__init__(atoms // 2 + 1, blocks)

    def packed(self, amplitudes: Array) -> Array:
        return np.sqrt(np.bincount(self._pairs, np.abs(amplitudes) ** 2))

    def amplitudes(self, state: Array) -> Array:
        amplitudes: Array = np.abs(state)[self._pairs] * self._shares
        return amplitudes


def _made_real(means: Array) -> Array:
    """Q† means Q, where Q = (1 + i F) / √2 mixes only pairs: F reverses the levels."""
    real: Array = means.real + means.imag[:, ::-1]
    return real


def _in_blocks(flat: Array, atoms: int) -> list[Array]:
    """Cuts the last axis into the square blocks of an ensemble."""
    sides = [len(levels) for levels in spin.block_levels(atoms)]
    parts = np.split(flat, np.cumsum(np.square(sides))[:-1], axis=-1)
    return [part.reshape(*flat.shape[:-1], n, n) for part, n in zip(parts, sides, strict=True)]


class Collective(Encoder):
    """An ensemble under any `NoisyRotation`, in the working frame."""

    def __init__(self, means: Array, rotation: NoisyRotation) -> None:
        self.size = means.shape[1]
        self._means = means
        atoms = self.size - 1
        self._tilt = spin.x_rotation(atoms, rotation.tilt) if rotation.tilt else None
        self._noise = None if rotation.noise.is_absent else spin.noise_map(atoms, rotation.noise)

    def moments(self, state: Array) -> list[Array]:
        return self.disturbed(self._means * np.outer(state, state.conj()))

    def disturbed(self, matrices: Array) -> list[Array]:
        """The blocks that tilt and noise make of (count, n, n) matrices."""
        if self._tilt is not None:
            matrices = self._tilt @ matrices @ dagger(self._tilt)
        if self._noise is None:
            return [matrices]
        return _in_blocks(_mapped(self._noise, matrices), self.size - 1)

    def pulled(self, duals: list[Array]) -> Array:
        dual = duals[0]
        if self._noise is not None:
            flat = np.hstack([each.reshape(2, -1) for each in duals])
            dual = _mapped(self._noise.T, flat).reshape(self._means.shape)
        if self._tilt is not None:
            dual = dagger(self._tilt) @ dual @ self._tilt
        form: Array = np.einsum("aij,aij->ij", dual, self._means.conj())
        return form


def _mapped(matrix: scipy.sparse.sparray, rows: Array) -> Array:
    """A real sparse map of each complex row, which is flattened first."""
    columns = np.ascontiguousarray(rows.reshape(len(rows), -1).T, dtype=complex)
    mapped: Array = np.ascontiguousarray(matrix @ columns.view(float)).view(complex).T
    return mapped


def harmonics_of(stakes: Stakes, rotation: NoisyRotation, atoms: int) -> Array:
    """(2, atoms + 1): the two moments of exp(i n φ), for each n."""
    return harmonics_at(stakes, rotation.angles(stakes.belief), rotation, atoms)


def harmonics_at(stakes: Stakes, angles: Array, rotation: NoisyRotation, atoms: int) -> Array:
    """The same, if φ has these values at the belief's points."""
    total = np.zeros((2, atoms + 1), dtype=complex)
    for start in range(0, len(angles), _CHUNK):
        few = slice(start, start + _CHUNK)
        total += stakes.features[:, few] @ powers_of(angles[few], atoms).T
    washed: Array = total * rotation.washout(atoms)
    return washed


def powers_of(angles: Array, highest: int) -> Array:
    """exp(i n angle) for n from 0 to `highest`: (highest + 1, angles)."""
    powers = np.empty((highest + 1, len(angles)), dtype=complex)
    powers[0] = 1
    known = 1
    while known <= highest:  # Doubling keeps the rounding error to that of log n products.
        count = min(known, highest + 1 - known)
        np.multiply(powers[:count], np.exp(1j * known * angles), out=powers[known : known + count])
        known += count
    return powers


def means_of(harmonics: Array) -> Array:
    """The (2, n, n) factors by which the rotation multiplies |k⟩⟨l|: the harmonics k − l."""
    return np.array([scipy.linalg.toeplitz(row) for row in harmonics])


def encoder_of(harmonics: Array, rotation: NoisyRotation) -> Encoder:
    if rotation.tilt or rotation.noise.flips:
        return Collective(means_of(harmonics), rotation)
    return Mirrored(means_of(harmonics), rotation.noise)
