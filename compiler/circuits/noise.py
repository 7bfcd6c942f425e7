"""A calibration as channels: after each gate, depolarizing and then relaxation.

The depolarizing strength is what remains of the gate's reported infidelity once relaxation over
its duration is accounted for. Qiskit Aer builds its device models the same way.
"""

import logging
import math
from collections.abc import Callable, Iterable
from functools import lru_cache, reduce
from typing import TypeVar

import numpy as np

from metroloop.compiler.circuits.circuit import RESET, SENSE, SIGNATURES, Gate
from metroloop.compiler.circuits.hardware import Capabilities, GateNoise, QubitNoise
from metroloop.compiler.conventions import Array

_log = logging.getLogger(__name__)
_Entry = TypeVar("_Entry", QubitNoise, GateNoise)
_Key = TypeVar("_Key")
#: The cache of noise channels is emptied beyond this size, since each new delay adds an entry.
_MOST_CHANNELS = 10_000


def superoperator(kraus: Array) -> Array:
    """The matrix that acts on a density matrix flattened row by row."""
    result: Array = np.einsum("kac,kbd->abcd", kraus, kraus.conj())
    return result.reshape(kraus.shape[1] ** 2, -1)


def _merged(
    entries: Iterable[_Entry], key: Callable[[_Entry], _Key], general: Callable[[_Key], _Key]
) -> dict[_Key, _Entry]:
    """Each entry by its key, with what it leaves out taken from earlier ones or the general one."""
    merged: dict[_Key, _Entry] = {}
    for entry in entries:
        earlier = merged.get(key(entry))
        merged[key(entry)] = earlier.model_copy(update=entry.given) if earlier else entry
    return {
        name: base.model_copy(update=entry.given) if (base := merged.get(general(name))) else entry
        for name, entry in merged.items()
    }


@lru_cache(maxsize=64)  # So that it is said once.
def _report_unused(name: str, reason: str) -> None:
    _log.warning("the device's calibration of gate %.40r is not used: %s", name, reason)


def _check_gates(capabilities: Capabilities) -> None:
    """Warn of each calibration of a gate that the device's circuits cannot contain."""
    played = [*capabilities.one_qubit_gates.split("_"), capabilities.two_qubit_gate, SENSE]
    # These are played on some occasions only.
    known = {*played, RESET, "delay"}
    if "sx" in played or capabilities.x:
        known.add("x")
    for entry in capabilities.calibration.gates:
        widths = (1, 2) if entry.name == SENSE else SIGNATURES.get(entry.name, (1,))[:1]
        if entry.name not in known:
            _report_unused(entry.name, f"its circuits are made of {', '.join(played)}")
        elif len(entry.qubits) not in (0, *widths):
            counts = " or ".join(map(str, widths))
            _report_unused(entry.name, f"each entry must name {counts} qubit(s), or none")


class Noise:
    """A device's errors as superoperators, and as confusion matrices for its readout."""

    def __init__(self, capabilities: Capabilities) -> None:
        calibration = capabilities.calibration
        self.waits_for_real = capabilities.slot_is_delay
        self._pulses = [name for name in capabilities.one_qubit_gates.split("_") if name != "rz"]
        self._qubits = _merged(calibration.qubits, lambda e: e.qubit, lambda _: None)
        self._gates = _merged(calibration.gates, lambda e: (e.name, e.qubits), lambda k: (k[0], ()))
        _check_gates(capabilities)
        self._channels: dict[tuple[str, tuple[int, ...], float], Array] = {}
        self._confusions: dict[tuple[int, ...], Array] = {}
        self._fixed: dict[Gate, Array] = {}
        relaxes = any(entry.t1 or entry.t2 for entry in calibration.qubits)
        self.is_readout_only = not relaxes and not any(gate.error for gate in calibration.gates)
        self.is_absent = self.is_readout_only and not any(
            any(q.readout) for q in calibration.qubits
        )

    def of_qubit(self, qubit: int) -> QubitNoise:
        return self._qubits.get(qubit) or self._qubits.get(None) or _QUIET_QUBIT

    def of_gate(self, name: str, qubits: tuple[int, ...]) -> GateNoise:
        for key in (qubits, qubits[::-1], ()):
            if (name, key) in self._gates:
                return self._gates[name, key]
        return _QUIET_GATE

    def pulse_time(self, qubit: int) -> float | None:
        """The seconds that a pulse on this qubit lasts, or None if the device does not say."""
        durations = [self.of_gate(name, (qubit,)).duration for name in self._pulses]
        return max(durations) or None

    def _slot_parts(self, probe: tuple[int, ...]) -> list[tuple[int, ...]]:
        """The groups of a slot's qubits that each suffer one error.

        A pair errs as one two-qubit gate does, unless only its single qubits are calibrated.
        """
        singles: list[tuple[int, ...]] = [(qubit,) for qubit in probe]
        if len(probe) != 2:
            return singles
        if any((SENSE, pair) in self._gates for pair in (probe, probe[::-1])):
            return [probe]
        if any((SENSE, single) in self._gates for single in singles):
            return singles
        return [probe] if (SENSE, ()) in self._gates else singles

    def _waited(self, time: float | None) -> float:
        return (time or 0.0) if self.waits_for_real else 0.0

    def slot_duration(self, probe: tuple[int, ...], time: float | None) -> float:
        """The seconds that one use of the channel takes on these qubits."""
        durations = [self.of_gate(SENSE, part).duration for part in self._slot_parts(probe)]
        return self._waited(time) + max(durations)

    def confusion(self, measured: tuple[int, ...]) -> Array:
        """Entry [j, i] is the probability of reading the bit string j in basis state i."""
        if measured not in self._confusions:
            errors = [self.of_qubit(qubit).readout for qubit in reversed(measured)]
            single = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in errors]
            self._confusions[measured] = reduce(np.kron, single)
        return self._confusions[measured]

    def excited(self, qubit: int) -> float:
        """The chance that the qubit starts in |1>, which no calibration declares."""
        return 0.0

    def after_gate(self, gate: Gate) -> Array:
        """The superoperator of the noise that follows a gate."""
        return self._channel(gate.name, gate.qubits, 0.0)

    def gate(self, gate: Gate) -> Array:
        """The superoperator of a gate with its noise."""
        if gate.name == "delay":
            return self._channel(gate.name, gate.qubits, gate.params[0])
        if gate in self._fixed:
            return self._fixed[gate]
        if gate.name == RESET:
            emptied: Array = self._channel(RESET, gate.qubits, 0.0) @ superoperator(gate.kraus())
            return emptied
        unitary = gate.matrix()
        ideal = (unitary[:, None, :, None] * unitary.conj()[:, None]).reshape(unitary.size, -1)
        noisy: Array = self.after_gate(gate).dot(ideal)
        if not gate.params:
            self._fixed[gate] = noisy
        return noisy

    def slot(
        self, probe: tuple[int, ...], time: float | None
    ) -> list[tuple[Array, tuple[int, ...]]]:
        """What a use's qubits suffer besides the channel: superoperators, each with its qubits."""
        waited = self._waited(time)
        return [(self._channel(SENSE, part, waited), part) for part in self._slot_parts(probe)]

    def _channel(self, name: str, qubits: tuple[int, ...], waited: float) -> Array:
        """The noise that follows a gate, if its qubits also relax for `waited` seconds more.

        The depolarizing strength brings the process fidelity of relaxation alone down to the one
        that the gate's reported error implies.
        """
        key = name, qubits, waited
        if key not in self._channels:
            if len(self._channels) > _MOST_CHANNELS:
                self._channels.clear()
            entry = self.of_gate(name, qubits)
            dim = 2 ** len(qubits)
            fidelity = float(np.trace(self._relaxation(qubits, entry.duration)).real) / dim**2
            wanted = 1 - entry.error * (dim + 1) / dim
            strength = (fidelity - wanted) / max(fidelity - 1 / dim**2, 1e-12)
            strength = min(max(strength, 0), dim**2 / (dim**2 - 1)) if entry.error else 0
            mixed = np.eye(dim).ravel()
            depolarizing = (1 - strength) * np.eye(dim**2) + strength * np.outer(mixed, mixed) / dim
            relaxation = self._relaxation(qubits, entry.duration + waited)
            self._channels[key] = (relaxation @ depolarizing).astype(complex)
        return self._channels[key]

    def _relaxation(self, qubits: tuple[int, ...], duration: float) -> Array:
        """The superoperator of T1 and T2 decay of these qubits over `duration` seconds."""
        total: Array = np.ones((1, 1, 1, 1))
        for qubit in qubits:
            entry = self.of_qubit(qubit)
            t1 = entry.t1 or math.inf
            survival = math.exp(-duration / t1)
            coherence = math.exp(-duration / min(entry.t2 or math.inf, 2 * t1))
            single = np.diag([1, coherence, coherence, survival])
            single[0, 3] = 1 - survival
            total = np.kron(single.reshape(2, 2, 2, 2), total)
        return total.reshape(4 ** len(qubits), -1)


_QUIET_QUBIT = QubitNoise()
_QUIET_GATE = GateNoise(name="")
#: The noise of a device that makes no errors.
QUIET = Noise(Capabilities())
