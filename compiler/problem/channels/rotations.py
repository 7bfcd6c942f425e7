"""Channels that turn a qubit."""

from typing import ClassVar

import numpy as np

from metroloop.compiler.conventions import PAULI, Array, choi_from_kraus
from metroloop.compiler.problem.channels.base import Channel, Time, Times, entry
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.spaces import fill_turns, pair_products, quaternions
from metroloop.compiler.schema.keys import Number, Positive


class Phase(Channel):
    """exp(-i θ time Z / 2)."""

    kind: ClassVar[str] = "phase"
    unit = "rad"
    broadcasts_time = True
    _BASIS: ClassVar[Array] = np.array([entry(0, 0) + entry(3, 3), entry(0, 3), entry(0, 3, -1j)])

    time: Times = (1.0,)

    @property
    def names(self) -> tuple[str, ...]:
        return ("theta",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        return Expansion(_fringe(points[:, 0] * time), self._BASIS)


class Ramsey(Channel):
    """exp(-i 2π f time Z / 2) for a detuning f in Hz, with coherence exp(-time / t2).

    f is the drive's frequency minus the qubit's. A fixed exp(-i `phase` Z / 2) follows the wait.
    """

    kind: ClassVar[str] = "ramsey"
    unit = "Hz"
    broadcasts_time = True

    time: Times
    t2: Positive | None = None
    phase: Number = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return ("detuning",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        terms = _fringe(points[:, 0] * (2 * np.pi * time) + self.phase)
        terms[1:] *= _kept(time, self.t2)
        return Expansion(terms, Phase._BASIS)


def _fringe(angle: Array) -> Array:
    """1, cos and sin."""
    terms = np.empty((3, len(angle)))
    terms[0] = 1
    fill_turns(angle, terms[1], terms[2])
    return terms


def _kept(time: Array | float, t2: float | None) -> Array | float:
    return 1.0 if t2 is None else np.exp(-time / t2)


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


class Rotation(Channel):
    """exp(-i (angle + θ) n·σ / 2): a gate whose over-rotation is θ.

    n = (cos tilt cos azimuth, cos tilt sin azimuth, sin tilt).
    """

    kind: ClassVar[str] = "rotation"
    unit = "rad"

    angle: Number
    azimuth: Number = 0.0
    tilt: Number = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return ("over_rotation",)

    def _encode(self, points: Array, time: float | None) -> Expansion:
        half = (self.angle + points[:, 0]) / 2
        flat = np.sin(half) * np.cos(self.tilt)
        axis = [flat * np.cos(self.azimuth), flat * np.sin(self.azimuth)]
        quaternion = np.array([np.cos(half), *axis, np.sin(half) * np.sin(self.tilt)])
        return Expansion(pair_products(quaternion), SU2._BASIS)


class Rabi(Channel):
    """exp(-i π time (θ X + detuning Z)) for a Rabi frequency θ, both in Hz.

    With `t2` the Bloch vector shrinks by exp(-time / t2).
    """

    kind: ClassVar[str] = "rabi"
    unit = "Hz"
    broadcasts_time = True
    _BASIS: ClassVar[Array] = np.concatenate([SU2._BASIS, [np.eye(4) / 2]])

    time: Times
    detuning: Number = 0.0
    t2: Positive | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return ("rabi_frequency",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        zero, kept = np.zeros(len(points)), _kept(time, self.t2)
        field = np.column_stack([points[:, 0], zero, zero + self.detuning])
        turned = pair_products(quaternions(np.pi * np.reshape(time, (-1, 1)) * field))
        return Expansion(np.vstack([kept * turned, zero + 1 - kept]), self._BASIS)
