"""Qiskit Aer, with the true channel dilated onto environment qubits in every slot."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from metroloop.backends.adapter import Job, circuit_of
from metroloop.backends.devices.simulator import SimulatedDevice, Simulator
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Count, Numbers, Probability, each, within
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities


def _as_pair(errors: tuple[float, ...]) -> tuple[float, float]:
    return errors[0], errors[-1]


class AerDevice(SimulatedDevice):
    """`readout_error` is (P(read 1 given 0), P(read 0 given 1)) on each qubit, and
    `two_qubit_error` the depolarizing probability after each CX. `qubits` limits a circuit's.
    """

    kind: ClassVar[str] = "aer"

    readout_error: Annotated[Numbers, each(within(0, 1), most=2), _as_pair] = (0.0, 0.0)
    two_qubit_error: Probability = 0.0
    qubits: Annotated[Count, within(1, 64)] | None = None

    def open(self, model: Model, slots: Slots, seed: int) -> "AerAdapter":
        return AerAdapter(self, model, slots, seed)

    def capabilities(self, model: Model, slots: Slots) -> "Capabilities":
        from metroloop.compiler.circuits import hardware

        calibration = hardware.Calibration(
            qubits=(hardware.QubitNoise(readout=_as_pair(self.readout_error)),),
            gates=(hardware.GateNoise(name="cx", error=0.75 * self.two_qubit_error),),
        )
        return hardware.Capabilities(name="aer", qubits=self.qubits, calibration=calibration)


class AerAdapter(Simulator):
    def __init__(self, device: AerDevice, model: Model, slots: Slots, seed: int) -> None:
        from qiskit_aer import AerSimulator, noise

        super().__init__(device, model, slots, seed)
        self._device = device
        errors = noise.NoiseModel()
        up, down = device.readout_error
        if up or down:
            errors.add_all_qubit_readout_error([[1 - up, up], [down, 1 - down]])
        if device.two_qubit_error:
            errors.add_all_qubit_quantum_error(
                noise.depolarizing_error(device.two_qubit_error, 2), "cx"
            )
        self._aer = AerSimulator(
            noise_model=None if errors.is_ideal() else errors, max_parallel_threads=1
        )
        self._dilated: tuple[Array, Any] | None = None

    def capabilities(self) -> "Capabilities":
        return self._device.capabilities(self.model, self.slots)

    def _slot(self, job: Job) -> Any:
        from qiskit.circuit.library import UnitaryGate

        from metroloop.compiler.circuits.dilation import dilation

        kraus = self.kraus(job)
        if self._dilated is None or self._dilated[0] is not kraus:
            self._dilated = kraus, UnitaryGate(dilation(kraus, self.slots), check_input=False)
        return self._dilated[1]

    def run(self, job: Job) -> dict[int, int]:
        circuit = circuit_of(job)
        slot = self._slot(job) if job.round else None
        extra = slot.num_qubits - self.slots.qubits_per_use if slot else 0
        first = circuit.qubits[-1] + 1
        environment = iter(range(first, width := first + extra * self.slots.copies))

        def fill(target: Any, probe: tuple[int, ...]) -> None:
            target.append(slot, [*probe, *(next(environment) for _ in range(extra))], copy=False)

        filled = circuit.to_qiskit(fill, qubits=width)
        result = self._aer.run(filled, shots=job.shots, seed_simulator=self.seed(job)).result()
        if not result.success:
            raise MetroloopError(f"Aer failed: {result.status}")
        return {int(key, 16): count for key, count in result.data()["counts"].items()}
