"""Channels that turn a qubit."""

from collections.abc import Collection, Mapping
from typing import Annotated, ClassVar

import numpy as np

from metroloop.compiler.conventions import PAULI, Array, choi_from_kraus
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.channels.base import Channel, Time, Value, entry
from metroloop.compiler.problem.channels.times import Times
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.spaces import fill_turns, pair_products, quaternions
from metroloop.compiler.schema.keys import Count, Number, Positive, within

#: Far more than the hyperfine lines that a fringe can resolve. Each costs a cosine at every point.
_MOST_LINES = 64


class Phase(Channel):
    """exp(-i θ time Z / 2). `jitter` is the standard deviation of a further phase, which is random
    in each shot and common to all probes."""

    kind: ClassVar[str] = "phase"
    unit = "rad"
    broadcasts_time = True
    _BASIS: ClassVar[Array] = np.array([entry(0, 0) + entry(3, 3), entry(0, 3), entry(0, 3, -1j)])

    time: Times = (1.0,)
    jitter: Annotated[Number, within(0)] = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return ("theta",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        return Expansion(_fringe(points[:, 0] * time, self.jitter), self._BASIS)


class Ramsey(Channel):
    """exp(-i 2π (f + shift) time Z / 2) for a detuning f in Hz.

    f is the drive's frequency minus the qubit's, before the drive was raised by `shift`. Coherence
    falls as exp(-(time / t2)^stretch). There are so many equal `lines`, `splitting` Hz apart and
    centred on f. A fixed exp(-i `phase` Z / 2) follows the wait. `jitter` is as for `Phase`.
    """

    kind: ClassVar[str] = "ramsey"
    unit = "Hz"
    broadcasts_time = True

    time: Times
    t2: Positive | None = None
    phase: Number = 0.0
    stretch: Positive = 1.0
    lines: Annotated[Count, within(1, _MOST_LINES)] = 1
    splitting: Number = 0.0
    shift: Number = 0.0
    jitter: Annotated[Number, within(0)] = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return ("detuning",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        turn = 2 * np.pi * time
        terms = _fringe(points[:, 0] * turn + (self.phase + self.shift * turn), self.jitter)
        terms[1:] *= coherence(time, self.t2, self.stretch)
        if self.lines > 1:
            offsets = np.arange(self.lines) - (self.lines - 1) / 2
            terms[1:] *= np.cos(np.multiply.outer(self.splitting * turn, offsets)).mean(axis=-1)
        return Expansion(terms, Phase._BASIS)


def _fringe(angle: Array, jitter: Value = 0.0) -> Array:
    """The rows 1, cos and sin of each angle, averaged over a Gaussian jitter: (3, points)."""
    terms = np.empty((3, len(angle)))
    terms[0] = 1
    fill_turns(angle, terms[1], terms[2])
    if isinstance(jitter, np.ndarray) or jitter:
        terms[1:] *= np.exp(-(jitter**2) / 2)
    return terms


def coherence(time: Value, t2: Value | None, stretch: Value = 1.0) -> Value:
    """exp(-(time / t2)^stretch), or 1 with no t2."""
    if t2 is None:
        return 1.0
    decay = time / t2
    if isinstance(stretch, np.ndarray) or stretch != 1:
        with np.errstate(over="ignore"):
            decay = np.power(decay, stretch)
    kept: Value = np.exp(-decay)
    return kept


def driven(rabi: Value, detuning: Value, time: Value) -> Array:
    """The quaternions of exp(-i π time (rabi X + detuning Z)): (4, points)."""
    field = np.zeros((np.broadcast(rabi, detuning).size, 3))
    field[:, 0], field[:, 2] = rabi, detuning
    return quaternions(np.pi * np.reshape(time, (-1, 1)) * field)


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
    broadcasts_time = True
    _BASIS: ClassVar[Array] = _su2_basis()

    @property
    def names(self) -> tuple[str, ...]:
        return ("theta_x", "theta_y", "theta_z")

    def _encode(self, points: Array, time: Time) -> Expansion:
        return Expansion(pair_products(quaternions(points)), self._BASIS)


class Rotation(Channel):
    """exp(-i (angle + θ) n·σ / 2): a gate whose over-rotation is θ.

    n = (cos tilt cos azimuth, cos tilt sin azimuth, sin tilt).
    """

    kind: ClassVar[str] = "rotation"
    unit = "rad"
    broadcasts_time = True
    needed = ("angle",)

    angle: Number | None = None
    azimuth: Number = 0.0
    tilt: Number = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return ("over_rotation",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert self.angle is not None
        half = (self.angle + points[:, 0]) / 2
        flat = np.sin(half) * np.cos(self.tilt)
        axis = [flat * np.cos(self.azimuth), flat * np.sin(self.azimuth)]
        quaternion = np.array([np.cos(half), *axis, np.sin(half) * np.sin(self.tilt)])
        return Expansion(pair_products(quaternion), SU2._BASIS)


class Rabi(Channel):
    """exp(-i π time (amplitude θ X + detuning Z)) for a Rabi frequency θ, both in Hz.

    With `t2` the Bloch vector shrinks by exp(-time / t2). A fixed exp(-i `phase` X / 2) follows,
    as a pulse's dead time gives. If the qubit's `line` is given, the drive's `frequency` less that
    adds to the detuning.
    """

    kind: ClassVar[str] = "rabi"
    unit = "Hz"
    broadcasts_time = True
    acts_through: ClassVar[Mapping[str, str]] = {"frequency": "line"}
    _BASIS: ClassVar[Array] = np.concatenate([SU2._BASIS, [np.eye(4) / 2]])

    time: Times
    detuning: Number = 0.0
    t2: Positive | None = None
    amplitude: Number = 1.0
    phase: Number = 0.0
    frequency: Number | None = None
    line: Number | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return ("rabi_frequency",)

    def require_values(self, given: Collection[str]) -> None:
        super().require_values(given)
        if "frequency" in given and self.line is None and "line" not in given:
            raise InputError(
                "`frequency` has no effect unless the qubit's `line` is under [channel] "
                "or [nuisance]"
            )

    def pivot(self, knob: str, points: Array) -> Array | None:
        """The amplitude of a π pulse, if pulses have one length."""
        (time, *others) = self.times
        if knob != "amplitude" or others or not time:
            return None
        amplitudes: Array = 1 / (2 * time * np.maximum(np.abs(points[:, 0]), np.finfo(float).eps))
        return amplitudes

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        detuning = self.detuning
        if self.line is not None and self.frequency is not None:
            detuning = detuning + self.frequency - self.line
        quaternion = driven(self.amplitude * points[:, 0], detuning, time)
        if isinstance(self.phase, np.ndarray) or self.phase:
            w, x, _, z = quaternion
            cos, sin = np.cos(self.phase / 2), np.sin(self.phase / 2)
            quaternion = np.array([cos * w - sin * x, cos * x + sin * w, -sin * z, cos * z])
        terms = np.empty((len(self._BASIS), len(points)))
        kept = coherence(time, self.t2)
        terms[:-1] = kept * pair_products(quaternion)
        terms[-1] = 1 - kept
        return Expansion(terms, self._BASIS)
