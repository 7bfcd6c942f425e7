"""What the devices with real pulses have in common: the key `slot`, and the gates on offer."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, get_args

from metroloop.backends.devices.base import Device
from metroloop.backends.devices.pulsed.fillings import Filling, SlotName, filling_for
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities


class PulsedDevice(Device):
    """A device with the key `slot`, which by default is what the channel describes."""

    playable: ClassVar[tuple[SlotName, ...]] = get_args(SlotName)

    @property
    def _probe(self) -> tuple[int, ...]:
        """The key `probe`, of a device that has it."""
        return tuple(self.keyed().get("probe", ()))

    def check(self, model: Model) -> None:
        super().check(model)
        self.filling(model)

    def unused_keys(self, slots: Slots) -> dict[str, str]:
        unused = super().unused_keys(slots)
        if len(self._probe) > slots.probe_qubits:
            unused["probe"] = (
                f"the slot takes {slots.probe_qubits} qubit(s), so the rest is not used"
            )
        return unused

    def filling(self, model: Model) -> Filling:
        return filling_for(model, self.keyed()["slot"], self.playable)

    def offer(
        self,
        pulse_times: Mapping[int, float | None],
        slots: Slots,
        coupling: Sequence[tuple[int, int]] | None,
    ) -> "Capabilities":
        """`pulse_times` has every qubit of the device, with the length of its pulses if known.
        `coupling` has each pair in both orders, or is None if any two qubits make a pair.

        A run with no targets is offered only the qubits of its slot: those of `probe`, and then
        their neighbours. The errors of two-qubit gates are not known, so no ancilla is trusted.
        """
        from metroloop.compiler.circuits.hardware import Calibration, Capabilities, GateNoise

        probe = self._probe
        if strays := [qubit for qubit in probe if qubit not in pulse_times]:
            raise InputError(f"device.probe: the device has no qubit {strays[0]}")
        qubits = tuple(pulse_times)
        if not self.chip_plan:
            first = probe[0] if probe else qubits[0]
            neighbours = [other for qubit, other in coupling or () if qubit == first]
            qubits = tuple(dict.fromkeys([first, *probe, *neighbours, *qubits]))
            qubits = qubits[: slots.probe_qubits]
        gates = [
            GateNoise(name=name, qubits=(qubit,), duration=seconds)
            for qubit in qubits
            for name in ("sx", "x")
            if (seconds := pulse_times[qubit])
        ]
        return Capabilities(
            name=self.to_table()["kind"],
            qubits=qubits,
            probes=() if self.chip_plan else qubits,
            coupling=None if coupling is None else tuple(coupling),
            one_qubit_gates="rz_sx",
            x=True,
            two_qubit_gate="cz",
            repeat=True,
            calibration=Calibration(gates=tuple(gates)),
        )
