"""Channels whose noise a code can remove, in bases that are drawn at random."""

from dataclasses import dataclass

import numpy as np
from harness import generator
from scipy.stats import unitary_group

import metroloop as ml

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def basis(seed, dim=2):
    return unitary_group.rvs(dim, random_state=generator(seed))


@dataclass(frozen=True, eq=False)
class Flips:
    """exp(−iθ `levels`), with the unitary `error` after it, or before, with some `chance`.

    All that stands between the unitaries `first` and `last`.
    """

    chance: float
    error: np.ndarray
    levels: tuple[float, ...]
    first: np.ndarray
    last: np.ndarray
    before: bool = False

    def __call__(self, theta):
        turn = np.diag(np.exp(-1j * theta[0] * np.array(self.levels)))
        wrong = turn @ self.error if self.before else self.error @ turn
        kraus = np.sqrt(1 - self.chance) * turn, np.sqrt(self.chance) * wrong
        return [self.last @ each @ self.first for each in kraus]


def flipped_phase(chance, seed=0, *, tilt=0.0, before=False):
    """The axis of the flips leans `tilt` radians from X towards the signal's Z."""
    error = np.cos(tilt) * X + np.sin(tilt) * Z
    model = Flips(chance, error, (0.5, -0.5), basis(seed), basis(seed + 100), before)
    return ml.PythonChannel(model=model)


def flipped_cz(chance, seed=0):
    """A controlled phase, after which one of its qubits may flip."""
    error, frame = np.kron(X, np.eye(2)), basis(seed, 4)
    return ml.PythonChannel(model=Flips(chance, error, (0, 0, 0, 1), frame, frame.conj().T))


def flipped_qutrit(chance, seed=0):
    """A spin 1, whose outer levels may be exchanged."""
    frame = basis(seed, 3)
    return ml.PythonChannel(model=Flips(chance, np.eye(3)[::-1], (1, 0, -1), frame, frame.conj().T))
