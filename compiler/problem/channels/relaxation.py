"""Channels in which a qubit relaxes."""

from collections.abc import Collection
from typing import Annotated, ClassVar, Literal

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.channels.base import Channel, Relaxation, Time, entry
from metroloop.compiler.problem.channels.rotations import coherence
from metroloop.compiler.problem.channels.times import Times
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.schema.keys import Positive, choice

_Bath = Literal["bosonic", "fermionic"]
#: Stands in for a lifetime of zero.
_TINY = 1e-100
#: A temperature below this share of the gap is raised to it. Both leave the bath empty.
_COLDEST = 1e-3


class Thermometry(Channel):
    """A qubit of energy `gap` relaxing for `time` in a bath of temperature θ (rotating frame).

    With N the bath's occupation at the gap, it is excited at rate coupling · N and decays at rate
    coupling · (1 + N) for bosons or coupling · (1 - N) for fermions.
    """

    kind: ClassVar[str] = "thermometry"
    unit = "units of energy"
    broadcasts_time = True
    _BASIS: ClassVar[Array] = np.array(
        [
            entry(0, 0) + entry(3, 3),
            entry(1, 1) - entry(0, 0),
            entry(2, 2) - entry(3, 3),
            entry(0, 3),
        ]
    )

    time: Times
    gap: Positive = 1.0
    coupling: Positive = 1.0
    bath: Annotated[_Bath, choice(_Bath)] = "bosonic"

    @property
    def names(self) -> tuple[str, ...]:
        return ("temperature",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        _refuse_negative(points, "temperature")
        # tanh(gap / 2θ) is 1 / (2N + 1) for bosons and 1 - 2N for fermions.
        polarisation = np.tanh(self.gap / (2 * np.maximum(points[:, 0], _COLDEST * self.gap)))
        rate = self.coupling / (polarisation if self.bath == "bosonic" else np.ones(len(points)))
        relaxed = -np.expm1(-rate * time)
        up, down = relaxed * (1 - polarisation) / 2, relaxed * (1 + polarisation) / 2
        terms = [np.ones(len(points)), up, down, np.exp(-rate * time / 2)]
        return Expansion(np.array(terms), self._BASIS)


class T1(Channel):
    """Amplitude damping with probability 1 - exp(-time / θ), for a lifetime θ in seconds."""

    kind: ClassVar[str] = "t1"
    unit = "s"
    broadcasts_time = True

    time: Times

    @property
    def names(self) -> tuple[str, ...]:
        return ("t1",)

    def relaxation(self, unknown: Collection[str]) -> Relaxation:
        return "t1"

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        _refuse_negative(points, "lifetime")
        decay = time / np.maximum(points[:, 0], _TINY)
        terms = [np.ones(len(points)), -np.expm1(-decay), np.exp(-decay / 2)]
        return Expansion(np.array(terms), Thermometry._BASIS[[0, 2, 3]])


class Echo(Channel):
    """Coherence falls as exp(-(time / θ)^stretch), for the T2 of a Hahn echo θ in seconds.

    The device plays half the wait, X, half the wait, X, which undoes any steady detuning.
    """

    kind: ClassVar[str] = "echo"
    unit = "s"
    broadcasts_time = True
    is_refocused = True
    _BASIS: ClassVar[Array] = Thermometry._BASIS[[0, 3]]

    time: Times
    stretch: Positive = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        return ("t2",)

    def relaxation(self, unknown: Collection[str]) -> Relaxation:
        return "t2"

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        _refuse_negative(points, "lifetime")
        terms = np.ones((2, len(points)))
        terms[1] = coherence(time, np.maximum(points[:, 0], _TINY), self.stretch)
        return Expansion(terms, self._BASIS)


def _refuse_negative(points: Array, what: str) -> None:
    if points.min() < 0:
        raise InputError(
            f"a {what} cannot be negative, but the prior or truth reaches {points.min():g}; "
            "set prior.low"
        )
