"""Channels with unknown parameters: what all of them share."""

from abc import abstractmethod
from functools import lru_cache
from typing import Annotated, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler import limits
from metroloop.compiler.conventions import PAULI, Array, kraus_from_choi
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.schema.keys import Positives, Probability, each
from metroloop.compiler.schema.section import Section

Times = Annotated[Positives, each(float, most=limits.TIMES)]


class Channel(Section):
    """An encoding θ -> Λ_θ, followed on a qubit by damping, dephasing and depolarizing.

    `damping` is the probability that |1> decays, `dephasing` that of a Z flip, and
    `depolarizing` that of the state being replaced by the maximally mixed one.
    """

    section = "channel"
    #: The unit of the parameters, for summaries and axes. Empty if it is the user's own.
    unit: ClassVar[str] = ""

    damping: Probability = 0.0
    dephasing: Probability = 0.0
    depolarizing: Probability = 0.0

    @property
    def names(self) -> tuple[str, ...] | None:
        """The parameters' names, or None if the prior decides how many there are."""
        return None

    @property
    def times(self) -> tuple[float | None, ...]:
        """The interrogation times to choose from; (None,) if the channel has none."""
        return getattr(self, "time", None) or (None,)

    def dimensions(self, point: Array) -> tuple[int, int]:
        """(d_in, d_out). `point` is a parameter value at which the channel is defined."""
        return 2, 2

    @abstractmethod
    def _encode(self, points: Array, time: float | None) -> Expansion:
        """The encoding alone, at (count, parameters) points."""

    def expand(self, points: Array, time: float | None) -> Expansion:
        """The Choi matrices of the whole channel at (count, parameters) points."""
        encoding = self._encode(points, time)
        if not (self.damping or self.dephasing or self.depolarizing):
            return encoding
        if (output_dim := self.dimensions(points[0])[1]) != 2:
            raise InputError(
                "channel: damping, dephasing and depolarizing need a qubit output, "
                f"but this channel's has dimension {output_dim}"
            )
        noise = _qubit_noise(self.damping, self.dephasing, self.depolarizing)
        terms, dim, _ = encoding.basis.shape
        basis = encoding.basis.reshape(terms, dim // 2, 2, dim // 2, 2)
        noisy = np.einsum("miajb,abcd->micjd", basis, noise, order="C")
        return Expansion(encoding.coefficients, noisy.reshape(terms, dim, dim))

    def choi(self, theta: ArrayLike, time: float | None = None) -> Array:
        """The Choi matrix (input ⊗ output) at one θ; `time` defaults to the first listed."""
        points = np.asarray(theta, dtype=float).reshape(1, -1)
        if self.names and points.size != len(self.names):
            raise InputError(f"θ: expected a value for each of {self.names}, got {points.size}")
        choi: Array = self.expand(points, self.times[0] if time is None else time).chois()[0]
        return choi

    def kraus(self, theta: ArrayLike, time: float | None = None) -> Array:
        """Kraus operators at one θ: (rank, d_out, d_in)."""
        point = np.asarray(theta, dtype=float).ravel()
        return kraus_from_choi(self.choi(point, time), self.dimensions(point)[0])


@lru_cache(maxsize=64)
def _qubit_noise(damping: float, dephasing: float, depolarizing: float) -> Array:
    """N[a, b, c, d] = <c| noise(|a><b|) |d>."""
    identity, x, y, z = PAULI.values()
    steps = [
        [np.diag([1, np.sqrt(1 - damping)]), np.array([[0, np.sqrt(damping)], [0, 0]])],
        [np.sqrt(1 - dephasing) * identity, np.sqrt(dephasing) * z],
        [np.sqrt(1 - 0.75 * depolarizing) * identity]
        + [np.sqrt(depolarizing / 4) * pauli for pauli in (x, y, z)],
    ]
    kraus = np.array([c @ b @ a for a in steps[0] for b in steps[1] for c in steps[2]])
    noise: Array = np.einsum("kca,kdb->abcd", kraus, kraus.conj())
    return noise


def entry(row: int, column: int, value: complex = 1) -> Array:
    """A Hermitian 4 × 4 matrix with one entry and its mirror image."""
    matrix = np.zeros((4, 4), dtype=complex)
    matrix[row, column], matrix[column, row] = value, np.conj(value)
    return matrix
