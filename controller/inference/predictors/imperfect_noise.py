"""A device's declared noise, together with errors of its pulses that nobody declared."""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import RESET, SENSE, Gate
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.bench.errors import PulseErrors
from metroloop.compiler.storable import storable

#: These play no pulse.
_UNDRIVEN = ("rz", "delay", RESET, SENSE)
#: A gate that tips the pole by less than this is a change of frame, but for rounding.
_NO_PULSE = 1e-9
#: The superoperator that leaves a qubit maximally mixed.
_MIXING = np.outer(np.eye(2).ravel(), np.eye(2).ravel()) / 2
#: Room for the benches of a fit, which has one for each error and one more.
_KEPT = 32


@storable
@dataclass(frozen=True)
class DeclaredNoise:
    """What a device says of some qubits, in a form that a checkpoint can hold."""

    capabilities: str

    @classmethod
    def of(cls, device: Capabilities | None, qubits: frozenset[int]) -> Self:
        if device is None:
            return cls("{}")
        calibration = device.calibration.changed(
            qubits=[each for each in device.calibration.qubits if each.qubit in {None, *qubits}],
            gates=[each for each in device.calibration.gates if qubits.issuperset(each.qubits)],
        )
        brief = device.changed(calibration=calibration, coupling=None, qubits=None, probes=())
        return cls(brief.model_dump_json(exclude_defaults=True))


@lru_cache(maxsize=_KEPT)
def _noise(declared: DeclaredNoise) -> Noise:
    return Noise(Capabilities.model_validate_json(declared.capabilities))


def is_driven(gate: Gate) -> bool:
    return gate.name not in _UNDRIVEN


class ImperfectNoise(Noise):
    """The qubit `first` has the first of the `errors`, and all others the last."""

    def __init__(self, declared: Noise, first: int, errors: tuple[PulseErrors, ...]) -> None:
        vars(self).update(vars(declared))
        self._declared = declared
        self._first = first
        self._errors = errors
        self._played: dict[Gate, Array] = {}

    def _of(self, qubit: int) -> PulseErrors:
        return self._errors[0 if qubit == self._first else -1]

    def excited(self, qubit: int) -> float:
        return self._of(qubit).excited

    def gate(self, gate: Gate) -> Array:
        if not is_driven(gate):
            return _undriven(self._declared, gate)
        if gate in self._played:
            return self._played[gate]
        played = self._pulse(gate) if len(gate.qubits) == 1 else self._entangling(gate)
        if not gate.params:
            self._played[gate] = played
        return played

    def _pulse(self, gate: Gate) -> Array:
        """Rz(after) Ry(tip) Rz(before) with a longer tip, and half the phase error on each side."""
        tip, after, before = _angles(gate)
        if tip < _NO_PULSE:
            return self._declared.gate(gate)
        errors = self._of(gate.qubits[0])
        tip *= 1 + errors.angle
        cosine, sine = math.cos(tip / 2), math.sin(tip / 2)
        later, earlier = (cmath.rect(1, angle + errors.phase / 2) for angle in (after, before))
        unitary = np.array([[cosine, -earlier * sine], [later * sine, later * earlier * cosine]])
        turned = (unitary[:, None, :, None] * unitary.conj()[:, None]).reshape(4, 4)
        faded = (1 - errors.loss) * turned + errors.loss * _MIXING
        noisy: Array = self.after_gate(gate).dot(faded)
        return noisy

    def _entangling(self, gate: Gate) -> Array:
        """Each of its qubits loses contrast as in a pulse."""
        losses = [self._of(qubit).loss for qubit in gate.qubits]
        low, high = (((1 - x) * np.eye(4) + x * _MIXING).reshape(2, 2, 2, 2) for x in losses)
        faded: Array = np.kron(high, low).reshape(16, 16) @ self._declared.gate(gate)
        return faded


@lru_cache(maxsize=_KEPT)
def imperfect(declared: DeclaredNoise, first: int, errors: tuple[PulseErrors, ...]) -> Noise:
    return ImperfectNoise(_noise(declared), first, errors)


# Each bench of a fit plays the same gates, so what the errors leave alone is worked out once.


@lru_cache(maxsize=_KEPT)
def _undriven(noise: Noise, gate: Gate) -> Array:
    return noise.gate(gate)


@lru_cache(maxsize=_KEPT)
def _angles(gate: Gate) -> tuple[float, float, float]:
    return euler_angles(*gate.matrix().ravel().tolist())
