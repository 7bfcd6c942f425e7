"""A value for each error of a bench, and what those of the slot do to one use of the channel."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import PAULI, Array, dagger
from metroloop.compiler.problem.channels.base import Channel, Time, Value
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.storable import storable


@storable
class PulseErrors(NamedTuple):
    """A qubit starts in |1> with the chance `excited`. Each of its pulses turns too far by the
    share `angle`, turns by `phase` about z, and loses the share `loss` of the contrast."""

    excited: float = 0.0
    angle: float = 0.0
    phase: float = 0.0
    loss: float = 0.0


@storable
class Bend(NamedTuple):
    """A knob that is set to k acts as k (1 + Σ_n coefficients[n] x^(n + 1)).

    x is (k / k₀)² − 1 if the channel has a `pivot` k₀ for the knob, and otherwise (k / `reach`)².
    """

    knob: str
    reach: float
    coefficients: tuple[float, ...]


@storable
class SlotErrors(NamedTuple):
    """Each use lasts `time` seconds longer, has its knobs bent, is seen from a frame that is turned
    by the rotation vector `tilt`, and loses the share `loss` of the contrast."""

    time: float = 0.0
    bends: tuple[Bend, ...] = ()
    tilt: tuple[float, ...] = ()
    loss: float = 0.0

    def time_for(self, time: Time) -> Time:
        if time is None or not self.time:
            return time
        longer = time + self.time
        return np.maximum(longer, 0) if isinstance(longer, np.ndarray) else max(longer, 0.0)

    def knobs_for(
        self, knobs: dict[str, Value], channel: Channel, encoded: Array
    ) -> dict[str, Value]:
        """The values as which these knobs act, at each point of what the channel encodes."""
        bent = dict(knobs)
        for name, reach, coefficients in self.bends:
            if name in knobs and any(coefficients):
                pivot = channel.pivot(name, encoded)
                value = knobs[name]
                x = (value / reach) ** 2 if pivot is None else (value / pivot) ** 2 - 1
                terms = (coefficient * x**n for n, coefficient in enumerate(coefficients, 1))
                bent[name] = value * (1 + sum(terms))
        return bent

    def around(self, use: Expansion) -> Expansion:
        """One use of a channel on a qubit, tilted and faded."""
        if not (any(self.tilt) or self.loss):
            return use
        basis = use.basis
        if any(self.tilt):
            frame = _on_choi(self.tilt)
            basis = frame @ basis @ dagger(frame)
        if self.loss:
            of_input = basis[:, ::2, ::2] + basis[:, 1::2, 1::2]
            basis = (1 - self.loss) * basis
            basis[:, ::2, ::2] += self.loss / 2 * of_input
            basis[:, 1::2, 1::2] += self.loss / 2 * of_input
        return Expansion(use.coefficients, basis)


@lru_cache(maxsize=16)
def _on_choi(tilt: tuple[float, ...]) -> Array:
    """R* ⊗ R for the rotation R by this vector. It turns the Choi matrix of Λ into RΛR†'s."""
    angle = math.hypot(*tilt)
    axis = sum(part / angle * PAULI[name] for part, name in zip(tilt, "XYZ", strict=True))
    rotation = math.cos(angle / 2) * PAULI["I"] - 1j * math.sin(angle / 2) * axis
    return np.kron(rotation.conj(), rotation)


@storable
class BenchErrors(NamedTuple):
    """`pulses` and `readout` have an entry for the qubit that is read into each bit, and the last
    one serves all further qubits. That of `readout` is (P(1 given 0), P(0 given 1)).

    A qubit relaxes during a wait, and a last pulse of the wrong angle reads some of that. So each
    (lifetime, size) of `offsets` adds size × (1 − exp(−exposure / lifetime)) to the chance of a 1.
    """

    slot: SlotErrors = SlotErrors()
    pulses: tuple[PulseErrors, ...] = ()
    readout: tuple[tuple[float, float], ...] = ()
    offsets: tuple[tuple[float, float], ...] = ()

    def offset_at(self, exposure: float) -> float:
        return sum(-size * math.expm1(-exposure / lifetime) for lifetime, size in self.offsets)
