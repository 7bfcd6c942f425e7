"""Channels in which a drive of some frequency looks for a line."""

from typing import Annotated, ClassVar

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.channels.base import Channel, Time, entry
from metroloop.compiler.problem.channels.rotations import Rabi, coherence, driven
from metroloop.compiler.problem.channels.times import Times
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.spaces import pair_products
from metroloop.compiler.schema.keys import Number, Positive, Probability, within


class Spectroscopy(Channel):
    """exp(-i π time (rabi X + (frequency - θ) Z)) for a line at θ, all in Hz.

    With `t2` the Bloch vector shrinks by exp(-time / t2).
    """

    kind: ClassVar[str] = "spectroscopy"
    unit = "Hz"
    broadcasts_time = True
    needed = ("frequency", "rabi")
    #: The terms of `Rabi` that have no part along Y.
    _BASIS: ClassVar[Array] = Rabi._BASIS[[0, 1, 3, 4, 6, 9, 10]]

    frequency: Number | None = None
    rabi: Annotated[Number, within(0)] | None = None
    time: Times
    t2: Positive | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return ("line",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None and self.frequency is not None and self.rabi is not None
        quaternion = driven(self.rabi, self.frequency - points[:, 0], time)
        terms = np.empty((len(self._BASIS), len(points)))
        kept = coherence(time, self.t2)
        terms[:-1] = kept * pair_products(quaternion[[0, 1, 3]])
        terms[-1] = 1 - kept
        return Expansion(terms, self._BASIS)


class Line(Channel):
    """An X with probability depth / (1 + (2 (frequency - θ) / width)²), for a line at θ in Hz.

    It is a saturated line or an ODMR dip, whose full width at half its depth is `width`.
    """

    kind: ClassVar[str] = "line"
    unit = "Hz"
    broadcasts_time = True
    needed = ("frequency", "width", "depth")
    _STAY: ClassVar[Array] = entry(0, 0) + entry(3, 3) + entry(0, 3)
    _BASIS: ClassVar[Array] = np.array([_STAY, entry(1, 1) + entry(2, 2) + entry(1, 2) - _STAY])

    frequency: Number | None = None
    width: Positive | None = None
    depth: Probability | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return ("line",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert self.frequency is not None and self.width is not None and self.depth is not None
        terms = np.ones((2, len(points)))
        terms[1] = self.depth / (1 + np.square(2 * (self.frequency - points[:, 0]) / self.width))
        return Expansion(terms, self._BASIS)
