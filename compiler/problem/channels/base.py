"""Channels with unknown parameters: what all of them share."""

import copy
from abc import abstractmethod
from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array, kraus_from_choi
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.schema.keys import Positives, Probability, each, read_text
from metroloop.compiler.schema.section import Section

Times = Annotated[Positives, each(float, most=limits.TIMES)]
#: Seconds; for a channel that `broadcasts_time`, also one for each point.
Time = Array | float | None
Names = Annotated[tuple[str, ...], each(read_text)]
Relaxation = Literal["t1", "t2"] | None


class Channel(Section):
    """An encoding θ -> Λ_θ, followed on a qubit by damping, dephasing and depolarizing.

    `damping` is the probability that |1> decays, `dephasing` that of a Z flip, and
    `depolarizing` that of the state being replaced by the maximally mixed one.
    """

    section = "channel"
    #: The unit of the parameters, for summaries and axes. Empty if it is the user's own.
    unit: ClassVar[str] = ""
    #: Whether `_encode` is a short formula that also takes a time for each point.
    broadcasts_time: ClassVar[bool] = False

    damping: Probability = 0.0
    dephasing: Probability = 0.0
    depolarizing: Probability = 0.0

    def _check(self) -> None:
        names = self.names or ()
        if len({name.strip().lower() for name in names}) < len(names):
            raise InputError(f"parameters must be distinct names, got {list(names)}")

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
    def _encode(self, points: Array, time: Any) -> Expansion:
        """The encoding alone, at (count, parameters) points. Its basis is that of any time."""

    def relaxation(self, unknown: Collection[str]) -> Relaxation:
        """Which of a qubit's lifetimes is being measured, if these keys are unknown too."""
        return "t2" if "t2" in unknown else None

    def expand(self, points: Array, time: Time, **keys: Array) -> Expansion:
        """The Choi matrices of the whole channel at (count, parameters) points.

        `keys` gives numeric keys a value for each point, so `_encode` must let them broadcast.
        """
        channel = copy.copy(self) if keys else self
        vars(channel).update(keys)
        encoding = channel._encode(points, time)
        noise = channel.damping, channel.dephasing, channel.depolarizing
        varies = any(isinstance(strength, np.ndarray) for strength in noise)
        if not (varies or any(noise)):
            return encoding
        if (output_dim := self.dimensions(points[0])[1]) != 2:
            raise InputError(
                "channel: damping, dephasing and depolarizing need a qubit output, "
                f"but this channel's has dimension {output_dim}"
            )
        if varies:
            return Expansion.of(_with_noise(encoding.chois(), *noise))
        return Expansion(encoding.coefficients, _with_noise(encoding.basis, *noise))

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


def _with_noise(chois: Array, *strengths: ArrayLike) -> Array:
    """Each of (count, d, d) Choi matrices after damping, dephasing and depolarizing of a qubit."""
    damping, dephasing, depolarizing = (np.reshape(s, (-1, 1, 1)) for s in strengths)
    coherence = np.sqrt(1 - damping) * (1 - 2 * dephasing) * (1 - depolarizing)
    noisy, total = chois * coherence, chois[:, ::2, ::2] + chois[:, 1::2, 1::2]
    excited = (1 - damping) * (1 - depolarizing) * chois[:, 1::2, 1::2] + depolarizing / 2 * total
    noisy[:, ::2, ::2], noisy[:, 1::2, 1::2] = total - excited, excited
    return np.ascontiguousarray(noisy)


def entry(row: int, column: int, value: complex = 1) -> Array:
    """A Hermitian 4 × 4 matrix with one entry and its mirror image."""
    matrix = np.zeros((4, 4), dtype=complex)
    matrix[row, column], matrix[column, row] = value, np.conj(value)
    return matrix
