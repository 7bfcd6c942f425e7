"""Channels with unknown parameters: the base class and the paper's three."""

from abc import abstractmethod
from functools import lru_cache
from typing import Annotated, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler import limits
from metroloop.compiler.conventions import PAULI, Array, choi_from_kraus, kraus_from_choi
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.keys import Positive, Positives, Probability, choice, each
from metroloop.compiler.problem.section import Section
from metroloop.compiler.problem.spaces import quaternions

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


def _entry(row: int, column: int, value: complex = 1) -> Array:
    """A Hermitian 4 × 4 matrix with one entry and its mirror image."""
    matrix = np.zeros((4, 4), dtype=complex)
    matrix[row, column], matrix[column, row] = value, np.conj(value)
    return matrix


class Phase(Channel):
    """exp(-i θ time Z / 2)."""

    kind: ClassVar[str] = "phase"
    unit = "rad"
    _BASIS: ClassVar[Array] = np.array(
        [_entry(0, 0) + _entry(3, 3), _entry(0, 3), _entry(0, 3, -1j)]
    )

    time: Times = (1.0,)

    @property
    def names(self) -> tuple[str, ...]:
        return ("theta",)

    def _encode(self, points: Array, time: float | None) -> Expansion:
        angle = points[:, 0] * time
        return Expansion(np.array([np.ones(len(angle)), np.cos(angle), np.sin(angle)]), self._BASIS)


class Ramsey(Channel):
    """exp(-i 2π f time Z / 2) for a detuning f in Hz, with coherence exp(-time / t2)."""

    kind: ClassVar[str] = "ramsey"
    unit = "Hz"

    time: Times
    t2: Positive | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return ("detuning",)

    def _encode(self, points: Array, time: float | None) -> Expansion:
        assert time is not None
        rotation = Phase()._encode(2 * np.pi * points, time)
        coherence = np.exp(-time / self.t2) if self.t2 else 1.0
        decay = np.array([1, coherence, coherence])[:, None, None]
        return Expansion(rotation.coefficients, rotation.basis * decay)


def _su2_basis() -> Array:
    """The Choi matrix of q_0 - i q·σ is Σ_{a ≤ b} q_a q_b basis[ab]."""
    units = np.array([PAULI["I"], *(-1j * PAULI[axis] for axis in "XYZ")])
    single = choi_from_kraus(units[:, None])
    return np.array(
        [
            single[a] if a == b else choi_from_kraus((u + v)[None]) - single[a] - single[b]
            for a, u in enumerate(units)
            for b, v in enumerate(units)
            if a <= b
        ]
    )


def pair_products(vectors: Array) -> Array:
    """v_a v_b for a ≤ b, in the order of `np.triu_indices`. (n, count) -> (n(n+1)/2, count)."""
    size = len(vectors)
    products = np.empty((size * (size + 1) // 2, vectors.shape[1]))
    start = 0
    for a in range(size):
        np.multiply(vectors[a], vectors[a:], out=products[start : start + size - a])
        start += size - a
    return products


class SU2(Channel):
    """exp(-i θ·σ), with three parameters."""

    kind: ClassVar[str] = "su2"
    unit = "rad"
    _BASIS: ClassVar[Array] = _su2_basis()

    @property
    def names(self) -> tuple[str, ...]:
        return ("theta_x", "theta_y", "theta_z")

    def _encode(self, points: Array, time: float | None) -> Expansion:
        return Expansion(pair_products(quaternions(points)), self._BASIS)


_Bath = Literal["bosonic", "fermionic"]


class Thermometry(Channel):
    """A qubit of energy `gap` relaxing for `time` in a bath of temperature θ (rotating frame).

    With N the bath's occupation at the gap, it is excited at rate coupling · N and decays at rate
    coupling · (1 + N) for bosons or coupling · (1 - N) for fermions.
    """

    kind: ClassVar[str] = "thermometry"
    unit = "units of energy"
    _BASIS: ClassVar[Array] = np.array(
        [
            _entry(0, 0) + _entry(3, 3),
            _entry(1, 1) - _entry(0, 0),
            _entry(2, 2) - _entry(3, 3),
            _entry(0, 3),
        ]
    )

    time: Times
    gap: Positive = 1.0
    coupling: Positive = 1.0
    bath: Annotated[_Bath, choice(_Bath)] = "bosonic"

    @property
    def names(self) -> tuple[str, ...]:
        return ("temperature",)

    def _encode(self, points: Array, time: float | None) -> Expansion:
        assert time is not None
        if points.min() < 0:
            raise InputError(
                f"a temperature cannot be negative, but the prior or truth reaches "
                f"{points.min():g}; set prior.low"
            )
        # tanh(gap / 2θ) is 1 / (2N + 1) for bosons and 1 - 2N for fermions.
        polarisation = np.tanh(self.gap / (2 * np.maximum(points[:, 0], 1e-3 * self.gap)))
        rate = self.coupling / (polarisation if self.bath == "bosonic" else np.ones(len(points)))
        relaxed = -np.expm1(-rate * time)
        up, down = relaxed * (1 - polarisation) / 2, relaxed * (1 + polarisation) / 2
        terms = [np.ones(len(points)), up, down, np.exp(-rate * time / 2)]
        return Expansion(np.array(terms), self._BASIS)
