"""Circuits of global rotations and one-axis twists, read by a count of the ones.

Such a circuit comes close to the best of all protocols with only a few twists (Kaubruegger,
Vasilyev, Schulte, Hammerer and Zoller, Phys. Rev. X 11, 041045).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.ensembles import spin
from metroloop.compiler.ensembles.encoders import Collective, means_of
from metroloop.compiler.ensembles.rotation import NoisyRotation
from metroloop.compiler.ensembles.stakes import Stakes
from metroloop.compiler.storable import storable

#: The columns of a layer, in the order in which its gates are played.
TWIST, ABOUT_Z, ABOUT_X = range(3)


@storable
@dataclass(frozen=True, eq=False)
class Interferometer:
    """`before` and `after` the slot are (layers, 3) angles, in the channel's working frame.

    A layer is exp(−i χ Jz²), then exp(−i α Jz), then exp(−i β Jx). Only rotations come first and
    last before the slot, and first after it. Every other layer has a twist.
    """

    atoms: int
    before: Array
    after: Array

    @classmethod
    def without_twists(cls, atoms: int, angles: Array) -> Self:
        """Rotations about x and z by the first two angles, and after the slot about z and x."""
        before = np.array([[0, 0, angles[0]], [0, angles[1], 0]], dtype=float)
        return cls(atoms, before, np.array([[0, angles[2], angles[3]]], dtype=float))

    @property
    def twists(self) -> tuple[int, int]:
        return len(self.before) - 2, len(self.after) - 1

    @cached_property
    def _is_free(self) -> Array:
        """Which of all layers' angles make a difference."""
        free = np.ones((len(self.before) + len(self.after), 3), dtype=bool)
        last = len(self.before) - 1
        free[[0, last, last + 1], TWIST] = free[0, ABOUT_Z] = free[last, ABOUT_X] = False
        return free

    @property
    def _units(self) -> Array:
        """A twist by 1 / N turns the state's edge about as far as a rotation by 1 does."""
        return np.array([1 / self.atoms, 1, 1])

    @property
    def vector(self) -> Array:
        """The free angles, on one scale."""
        vector: Array = (np.vstack([self.before, self.after]) / self._units)[self._is_free]
        return vector

    def at(self, vector: Array) -> Self:
        angles = np.zeros(self._is_free.shape)
        angles[self._is_free] = vector
        angles *= self._units
        return type(self)(self.atoms, angles[: len(self.before)], angles[len(self.before) :])

    def gradient(self, before: Array, after: Array) -> Array:
        """The gradient in `vector`, from those in the angles."""
        gradient: Array = (np.vstack([before, after]) * self._units)[self._is_free]
        return gradient

    def padded(self, twists: tuple[int, int]) -> Self:
        """The same circuit, with further layers that do nothing."""
        more_before, more_after = (np.zeros((n, 3)) for n in np.subtract(twists, self.twists))
        before = np.vstack([self.before[:-1], more_before, self.before[-1:]])
        return type(self)(self.atoms, before, np.vstack([self.after, more_after]))

    def turned(self, angle: float) -> Self:
        """The same circuit, with a further rotation about z just before the slot."""
        before = self.before.copy()
        before[-1, ABOUT_Z] += angle
        return type(self)(self.atoms, before, self.after)

    @property
    def state(self) -> Array:
        """What meets the slot."""
        return _AppliedLayers(self.before, _axes(self.atoms, 1), _ground(self.atoms)).result[
            0, :, 0
        ]


def _ground(atoms: int) -> Array:
    return np.eye(atoms + 1, 1, dtype=complex)[None]


def _axes(atoms: int, blocks: int) -> Array:
    """The `x_axes` of the first blocks, each at its own levels of an identity: (blocks, n, n)."""
    axes = np.tile(np.eye(atoms + 1), (blocks, 1, 1))
    for block in range(blocks):
        levels = slice(block, atoms + 1 - block)
        axes[block, levels, levels] = spin.x_axes(atoms - 2 * block)
    return axes


def _stacked(blocks: list[Array]) -> Array:
    """(count, blocks, n, n): each block at its own levels."""
    count, size, _ = blocks[0].shape
    stack = np.zeros((count, len(blocks), size, size), dtype=complex)
    for number, block in enumerate(blocks):
        stack[:, number, number : size - number, number : size - number] = block
    return stack


def _times(real: Array, columns: Array) -> Array:
    product: Array = (real @ columns.view(float)).view(complex)
    return product


class _AppliedLayers:
    """Layers applied to (blocks, n, count) columns, and the chain rule back to their angles."""

    def __init__(self, layers: Array, axes: Array, columns: Array) -> None:
        heights = spin.heights(axes.shape[1] - 1)
        self._generators = np.array([heights**2, heights])
        self._axes = axes
        self._in_z = np.exp(-1j * (layers[:, :ABOUT_X] @ self._generators))[:, :, None]
        self._in_x = np.exp(-1j * (layers[:, ABOUT_X:] * heights))[:, :, None]
        self._tape = []
        for in_z, in_x in zip(self._in_z, self._in_x, strict=True):
            turned = in_z * columns
            tipped = in_x * _times(axes.swapaxes(1, 2), turned)
            columns = _times(axes, tipped)
            self._tape.append((turned, tipped))
        self.result = columns

    def slopes(self, pull: Array) -> Array:
        """The gradient of 2 Re Σ pull × result, entry by entry: (layers, 3)."""
        axes = self._axes
        slopes = np.empty((len(self._tape), 3))
        pull = np.ascontiguousarray(pull)
        for layer in reversed(range(len(slopes))):
            turned, tipped = self._tape[layer]
            pull = _times(axes.swapaxes(1, 2), pull)
            slopes[layer, ABOUT_X] = (
                self._generators[1] @ np.einsum("bij,bij->i", pull, tipped).imag
            )
            pull = _times(axes, self._in_x[layer] * pull)
            slopes[layer, :ABOUT_X] = self._generators @ np.einsum("bij,bij->i", pull, turned).imag
            pull *= self._in_z[layer]
        return 2 * slopes


class Counting:
    """Plays interferometers around one channel, with these `harmonics` of a belief.

    `confusion[j, k]` is the chance to read j ones for k.
    """

    def __init__(
        self, stakes: Stakes, harmonics: Array, rotation: NoisyRotation, confusion: Array
    ) -> None:
        self.stakes = stakes
        self.atoms = len(confusion) - 1
        self._encoder = Collective(means_of(harmonics), rotation)
        self._confusion = confusion
        blocks = 1 if rotation.noise.is_absent else self.atoms // 2 + 1
        self._axes = _axes(self.atoms, blocks)
        self._identity = np.tile(np.eye(self.atoms + 1, dtype=complex), (blocks, 1, 1))

    def work(self, circuit: Interferometer) -> float:
        """The multiplications of one `value`, roughly."""
        return float(len(self._axes) * (self.atoms + 1) ** 3 * (2 + len(circuit.after)))

    def value(self, circuit: Interferometer) -> tuple[float, Array]:
        """The gain, and its gradient in the circuit's `vector`."""
        prepared = _AppliedLayers(circuit.before, self._axes[:1], _ground(self.atoms))
        state = prepared.result[0, :, 0]
        read = _AppliedLayers(circuit.after, self._axes, self._identity)
        unitary = read.result
        half = unitary @ _stacked(self._encoder.moments(state))
        moments = np.einsum("abij,bij->ia", half, unitary.conj()).real
        gain, payoffs = self.stakes.of_outcomes(self._confusion @ moments)
        payoffs = (payoffs.T @ self._confusion)[:, None, :, None]
        after = read.slopes((payoffs * half).sum(axis=0).conj())
        duals = dagger(unitary) @ (payoffs * unitary)
        size = self.atoms + 1
        blocks = [duals[:, b, b : size - b, b : size - b] for b in range(len(unitary))]
        before = prepared.slopes(self._encoder.slope(blocks, state).conj()[None, :, None])
        return gain, circuit.gradient(before, after)


def series_around(circuit: Interferometer, rotation: NoisyRotation) -> Array:
    """The (counts, harmonics) A for which the true counts have the chances Re Σ_n A_n exp(i n φ).

    Harmonic n comes from the entries |k + n⟩⟨k| of the state.
    """
    size = circuit.atoms + 1
    noisy = Collective(np.ones((1, size, size)), rotation)
    rho = np.outer(circuit.state, circuit.state.conj())
    (whole,) = _stacked(noisy.disturbed(rho[None]))
    identity = np.tile(np.eye(size, dtype=complex), (len(whole), 1, 1))
    unitary = _AppliedLayers(circuit.after, _axes(circuit.atoms, len(whole)), identity).result
    conjugate = unitary.conj()
    series = np.empty((size, size), dtype=complex)
    for n in range(size):
        if rotation.tilt:
            (part,) = _stacked(noisy.disturbed(rho[None] * np.eye(size, k=-n)))
            series[:, n] = np.einsum("bkj,bkj->k", unitary @ part, conjugate)
        else:  # Noise about the same axis leaves each entry on its own diagonal.
            entries = np.diagonal(whole, -n, axis1=1, axis2=2)
            rows, columns = unitary[:, :, n:], conjugate[:, :, : size - n]
            series[:, n] = np.einsum("bkj,bj,bkj->k", rows, entries, columns)
    series[:, 1:] *= 2
    return series
