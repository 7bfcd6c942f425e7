"""The master equation of a three-level transmon, in the frame of its drive.

    H / 2π = -Δ n + α n (n - 1) / 2 + (Ω a† + Ω* a) / 2

Δ is the drive's frequency minus the qubit's, α the anharmonicity and Ω the Rabi frequency. Stark
shifts, leakage and the two-photon line follow from the third level. Superoperators act on density
matrices that are flattened row by row, and a pair's on the Kronecker product of two such.
"""

import math
from functools import lru_cache, reduce

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

from metroloop.backends.devices.pulsed.transmon.chip import Transmon
from metroloop.compiler.conventions import Array

LEVELS = np.arange(3.0)
#: For each entry of a flattened density matrix, the level of its row and that of its column.
ROWS, COLUMNS = np.repeat(LEVELS, 3), np.tile(LEVELS, 3)
_LOWERING = np.diag(np.sqrt(LEVELS[1:]), 1)
#: A pulse's envelope is held for each of so many samples, as by a waveform generator.
_SAMPLES = 32
#: A pulse and its decay take turns in so many parts, which gets the decay right to a percent.
_PARTS = 8
#: Propagators that are kept: those of a round on a large chip.
_KEPT = 1024


def _hamiltonians(qubit: Transmon, detuning: float, rabi: Array) -> Array:
    """In Hz, one for each complex Rabi frequency."""
    energies = -detuning * LEVELS + qubit.anharmonicity * LEVELS * (LEVELS - 1) / 2
    raising = rabi[:, None, None] * _LOWERING.T / 2
    hamiltonians: Array = np.diag(energies) + raising + raising.conj().swapaxes(1, 2)
    return hamiltonians


@lru_cache(_KEPT)
def _dissipator(t1: float, t_phi: float, warm: float) -> Array:
    rates = (1 - warm) / t1, warm / t1, 2 / t_phi
    total = np.zeros((9, 9))
    for rate, jump in zip(rates, (_LOWERING, _LOWERING.T, np.diag(LEVELS)), strict=True):
        loss = jump.T @ jump / 2
        total += rate * (np.kron(jump, jump) - np.kron(loss, np.eye(3)) - np.kron(np.eye(3), loss))
    return total


def _generator(qubit: Transmon, detuning: float, rabi: float) -> Array:
    (hamiltonian,) = _hamiltonians(qubit, detuning, np.array([rabi]))
    commutator = np.kron(hamiltonian, np.eye(3)) - np.kron(np.eye(3), hamiltonian.T)
    generator: Array = _dissipator(qubit.t1, qubit.t_phi, qubit.warm) - 2j * np.pi * commutator
    return generator


def steady_state(qubit: Transmon) -> Array:
    populations = (qubit.warm / (1 - qubit.warm)) ** LEVELS
    return np.diag(populations / populations.sum()).ravel().astype(complex)


@lru_cache(_KEPT)
def constant_drive(qubit: Transmon, detuning: float, rabi: float, seconds: float) -> Array:
    """The superoperator of a tone, or with a `rabi` of 0 that of a wait."""
    superoperator: Array = expm(_generator(qubit, detuning, rabi) * seconds)
    return superoperator


def zz_rates(zz: float) -> Array:
    """How fast each of a pair's (9, 9) entries turns under 2π zz n n', as an exponent."""
    rates: Array = -2j * np.pi * zz * (np.outer(ROWS, ROWS) - np.outer(COLUMNS, COLUMNS))
    return rates


@lru_cache(_KEPT // 8)
def pair_wait(qubits: tuple[Transmon, ...], zz: float, seconds: float) -> Array:
    """The (81, 81) superoperator of a wait, on resonance with both qubits."""
    first, second = (_generator(qubit, 0.0, 0.0) for qubit in qubits)
    generator = np.kron(first, np.eye(9)) + np.kron(np.eye(9), second)
    generator += np.diag(zz_rates(zz).ravel())
    # With no drive, each qubit keeps the difference between its row's level and its column's.
    sectors = np.add.outer(10 * (ROWS - COLUMNS), ROWS - COLUMNS).ravel()
    superoperator = np.zeros_like(generator)
    for sector in np.unique(sectors):
        block = np.ix_(sectors == sector, sectors == sector)
        superoperator[block] = expm(generator[block] * seconds)
    return superoperator


def _pulse_parts(
    qubit: Transmon, detuning: float, peak: float, drag: float, seconds: float
) -> Array:
    """The unitaries of a pulse's equal parts, earliest first.

    Ω = peak (s - i drag s' / 2πα), for the envelope s = sin²(π t / seconds).
    """
    phases = np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    slope = np.pi * np.sin(2 * phases) / seconds
    rabi = peak * (np.sin(phases) ** 2 - 1j * drag * slope / (2 * np.pi * qubit.anharmonicity))
    energies, vectors = np.linalg.eigh(_hamiltonians(qubit, detuning, rabi))
    turns = np.exp(-2j * np.pi * energies * seconds / _SAMPLES)
    steps: Array = (vectors * turns[:, None]) @ vectors.conj().swapaxes(1, 2)
    while len(steps) > _PARTS:
        steps = steps[1::2] @ steps[::2]
    return steps


@lru_cache(_KEPT)
def shaped_pulse(
    qubit: Transmon, detuning: float, peak: float, drag: float, seconds: float
) -> Array:
    """The superoperator of a pulse. Half of each part's decay is put before it, and half after."""
    parts = _pulse_parts(qubit, detuning, peak, drag, seconds)
    decay = _decay(qubit.t1, qubit.t_phi, qubit.warm, seconds / _PARTS / 2)
    turns = np.einsum("pac,pbd->pabcd", parts, parts.conj()).reshape(_PARTS, 9, 9)
    superoperator: Array = reduce(np.dot, (decay @ turns @ decay)[::-1])
    return superoperator


@lru_cache(_KEPT)
def _decay(t1: float, t_phi: float, warm: float, seconds: float) -> Array:
    superoperator: Array = expm(_dissipator(t1, t_phi, warm) * seconds)
    return superoperator


@lru_cache(_KEPT)
def peak_for(qubit: Transmon, angle: float, drag: float, seconds: float) -> float:
    """The peak Rabi frequency at which each resonant pulse of a train turns by this angle."""

    def excess(peak: float) -> float:
        unitary = reduce(np.dot, _pulse_parts(qubit, 0.0, peak, drag, seconds)[::-1])
        (stay, up), (down, back) = unitary[:2, :2]
        cosine = (stay + back) / np.sqrt(stay * back - up * down) / 2
        return float(math.cos(angle / 2) - cosine.real)

    two_level = angle / (np.pi * seconds)
    return float(brentq(excess, 0.5 * two_level, 1.5 * two_level, rtol=1e-10))


def oscillation(qubit: Transmon, detuning: float, rabi: float) -> float:
    """The frequency at which a tone swings the qubit between its two lowest levels."""
    energies, vectors = np.linalg.eigh(_hamiltonians(qubit, detuning, np.array([rabi]))[0])
    lower, upper = np.delete(energies, np.abs(vectors[2]).argmax())
    return float(upper - lower)
