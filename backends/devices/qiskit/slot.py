"""What a backend itself plays in the slot: nothing, a wait, an echo, or one of its own gates."""

from typing import Any

from metroloop.backends.chip import Qubits, Wanted, targets_on
from metroloop.backends.devices.qiskit.description import gate_noise
from metroloop.backends.devices.qiskit.dialect import Dialect
from metroloop.backends.devices.qiskit.gate_slot import with_gate_as_slot, with_gate_on_targets
from metroloop.backends.devices.qiskit.waits import Timebase
from metroloop.compiler.circuits.circuit import SENSE, Gate
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.compiler.testers.strategy import Slots


class Slot:
    """The slot of `device.slot = "inject"`, which is empty but for the injected channel."""

    def offered(self, device: Capabilities) -> Capabilities:
        """The backend's capabilities with this slot. Raises an InputError if it cannot play it."""
        return device

    def play(self, circuit: Any, probe: Qubits, time: float | None) -> None:
        """Append one use to a Qiskit circuit."""


class Delay(Slot):
    """A wait of the job's time."""

    def __init__(self, backend: Any) -> None:
        self._target = backend.target
        self._timebase = Timebase.of(backend.target)

    def offered(self, device: Capabilities) -> Capabilities:
        if not device.delay_step:
            raise InputError(f"device.slot: {device.name} has no timed delay")
        return device.changed(slot_is_delay=True)

    def play(self, circuit: Any, probe: Qubits, time: float | None) -> None:
        self._timebase.wait(circuit, probe, self._timebase.samples_in(time or 0))


class EchoSlot(Delay):
    """Half of the wait and an X, twice over."""

    def __init__(self, backend: Any, dialect: Dialect) -> None:
        super().__init__(backend)
        self._dialect = dialect

    def offered(self, device: Capabilities) -> Capabilities:
        """Each half of the wait is a delay of its own, and the slot has the errors of two X."""
        device = super().offered(device)
        assert device.delay_step is not None
        flips = gate_noise(self._target, "x", SENSE) if "x" in self._target else []
        entries = [e.changed(error=min(2 * e.error, 1), duration=2 * e.duration) for e in flips]
        return device.changed(delay_step=2 * device.delay_step).with_gates(entries)

    def play(self, circuit: Any, probe: Qubits, time: float | None) -> None:
        for _ in range(2):
            super().play(circuit, probe, (time or 0) / 2)
            self._dialect.play(circuit, Gate("x", (probe[0],)))


class NativeGate(Slot):
    """The backend's own `gate`. On a chip, `targets` are those of the run."""

    def __init__(self, backend: Any, gate: Any, slots: Slots, targets: Wanted | None) -> None:
        self._target = backend.target
        self._slots = slots
        self._targets = targets
        self._gate = gate

    def offered(self, device: Capabilities) -> Capabilities:
        name = self._gate.name
        entries = gate_noise(self._target, name, SENSE)
        if self._targets is None:
            return with_gate_as_slot(device, name, entries, self._slots)
        targets = targets_on(device, self._targets, self._slots.probe_qubits)
        return with_gate_on_targets(device, name, entries, targets)

    def play(self, circuit: Any, probe: Qubits, time: float | None) -> None:
        circuit.append(self._gate, probe, copy=False)
