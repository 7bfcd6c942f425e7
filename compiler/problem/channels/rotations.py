"""Channels that turn a qubit."""

from typing import ClassVar

import numpy as np

from metroloop.compiler.conventions import PAULI, Array, choi_from_kraus
from metroloop.compiler.problem.channels.base import Channel, Times, entry
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.spaces import pair_products, quaternions
from metroloop.compiler.schema.keys import Positive


class Phase(Channel):
    """exp(-i θ time Z / 2)."""

    kind: ClassVar[str] = "phase"
    unit = "rad"
    _BASIS: ClassVar[Array] = np.array([entry(0, 0) + entry(3, 3), entry(0, 3), entry(0, 3, -1j)])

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
