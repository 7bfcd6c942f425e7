"""Channels in which a qubit relaxes."""

from typing import Annotated, ClassVar, Literal

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.channels.base import Channel, Times, entry
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.schema.keys import Positive, choice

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
