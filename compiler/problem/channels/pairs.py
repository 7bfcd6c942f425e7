"""Channels on two qubits."""

from typing import ClassVar

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.channels.base import Channel, Time, entry
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.spaces import fill_turns
from metroloop.compiler.schema.keys import Number

#: The two levels of each coherence.
_LOWER, _UPPER = np.triu_indices(4, 1)


def _diagonal_basis() -> Array:
    """For diag(e^{iφ}): the populations, then the factors of cos and sin of φ_upper - φ_lower."""
    places = 5 * np.arange(4)  # Of |level, level> in a Choi matrix.
    populations = np.zeros((16, 16), dtype=complex)
    populations[places, places] = 1
    coherences = [
        entry(upper, lower, value, size=16)
        for value in (1, 1j)
        for lower, upper in zip(places[_LOWER].tolist(), places[_UPPER].tolist(), strict=True)
    ]
    return np.array([populations, *coherences])


class CPhase(Channel):
    """diag(1, e^{i phase_0}, e^{i phase_1}, e^{i (angle + θ + phase_0 + phase_1)}).

    θ is the error of the conditional phase. Qubit 0 is the lowest bit, and gains `phase_0`.
    """

    kind: ClassVar[str] = "cphase"
    unit = "rad"
    broadcasts_time = True
    needed = ("angle",)
    _BASIS: ClassVar[Array] = _diagonal_basis()

    angle: Number | None = None
    phase_0: Number = 0.0
    phase_1: Number = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return ("phase_error",)

    def dimensions(self, point: Array) -> tuple[int, int]:
        return 4, 4

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert self.angle is not None
        phases = np.zeros((4, len(points)))
        phases[1], phases[2] = self.phase_0, self.phase_1
        phases[3] = self.angle + points[:, 0] + self.phase_0 + self.phase_1
        terms = np.ones((len(self._BASIS), len(points)))
        fill_turns(phases[_UPPER] - phases[_LOWER], *np.split(terms[1:], 2))
        return Expansion(terms, self._BASIS)
