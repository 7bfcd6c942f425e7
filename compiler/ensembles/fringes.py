"""The chance of each count of an interferometer, as a Fourier series in the channel's angle."""

import math
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles import spin
from metroloop.compiler.ensembles.encoders import powers_of
from metroloop.compiler.ensembles.rotation import NoisyRotation, about
from metroloop.compiler.ensembles.twists import ABOUT_X, ABOUT_Z, Interferometer, series_around

#: Harmonic n of independent atoms is below exp(−n² / 2N). Beyond so many times √N, it is rounding.
_REACH = 8.5


class AtomReadout(NamedTuple):
    """The chance that one atom is read as 1 for 0, and as 0 for 1."""

    up: float = 0.0
    down: float = 0.0

    def of_counts(self, atoms: int) -> Array:
        return spin.count_confusion(atoms, *self) if any(self) else np.eye(atoms + 1)


def even_angles(highest: int) -> Array:
    """Angles at which a series with harmonics up to `highest` is fixed by its values."""
    return np.linspace(0, 2 * np.pi, 2 * highest + 1, endpoint=False)


def highest_harmonic(atoms: int) -> int:
    """Of atoms that are independent."""
    return min(atoms, math.ceil(_REACH * math.sqrt(atoms)))


def coherent_chances(
    circuit: Interferometer, rotation: NoisyRotation, misreading: AtomReadout, angles: Array
) -> Array:
    """The (counts, angles) chances, without jitter, of a circuit with no twist."""
    (first, last), (read,) = circuit.before, circuit.after
    x, y, z = about("z", last[ABOUT_Z]) @ about("x", first[ABOUT_X])[:, 2]
    axis = about("x", read[ABOUT_X])[2] @ about("z", read[ABOUT_Z])
    matrix, shift = rotation.after_rotation
    turned = complex(x, y) * np.exp(1j * angles)
    seen = axis @ matrix
    height = seen[0] * turned.real + seen[1] * turned.imag + seen[2] * z + axis @ shift
    one = misreading.up + (1 - misreading.up - misreading.down) * (1 - height) / 2
    return spin.binomial(circuit.atoms, one)


def series_of(circuit: Interferometer, rotation: NoisyRotation, misreading: AtomReadout) -> Array:
    """The (counts, harmonics) A for which the chances are Re Σ_n A_n exp(i n φ), without jitter."""
    series: Array
    if any(circuit.twists):
        series = misreading.of_counts(circuit.atoms) @ series_around(circuit, rotation)
        return series
    angles = even_angles(highest_harmonic(circuit.atoms))
    series = np.fft.rfft(coherent_chances(circuit, rotation, misreading, angles)) / len(angles)
    series[:, 1:] *= 2
    return series


def summed(series: Array, rotation: NoisyRotation, angles: Array) -> Array:
    """The (counts, angles) chances, with the jitter."""
    highest = series.shape[1] - 1
    chances: Array = ((series * rotation.washout(highest)) @ powers_of(angles, highest)).real
    return chances


def moments_of(series: Array, harmonics: Array) -> Array:
    """The (counts, 2) moments, from a belief's `harmonics`, which hold the jitter."""
    moments: Array = (series @ harmonics[:, : series.shape[1]].T).real
    return moments
