"""IBM's fake backends by name, and a simulator that does what their calibration says."""

from collections.abc import Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any

from metroloop.backends.devices.aer_runs import AerRun, qubits_in_use, run_on_aer
from metroloop.compiler.errors import InputError, expected_names


def find_fake_backend(name: str) -> Any | None:
    """The fake backend of this name, or None if the name does not start with "fake"."""
    if not name.startswith("fake"):
        return None
    try:
        from qiskit_ibm_runtime import fake_provider
    except ImportError:
        raise InputError(f"device.backend: {name} needs metroloop's `ibm` extra") from None
    kinds = {getattr(kind, "backend_name", ""): kind for kind in vars(fake_provider).values()}
    kinds.pop("", None)
    if name not in kinds:
        raise InputError(f"device.backend: unknown name '{name}'; {expected_names(name, kinds)}")
    return kinds[name]()


class FakeSimulator:
    """Aer with a fake backend's noise.

    The backend's own `run` fails on a delay where T2 exceeds 2 T1, and takes milliseconds for each
    other delay. The runtime's local mode would make every readout error symmetric.
    """

    def __init__(self, backend: Any, aer_class: Any = None) -> None:
        from qiskit_aer import AerSimulator, noise

        self._target = backend.target
        self._readout = noise.device.basic_device_readout_errors(backend.properties())
        self.aer = (aer_class or AerSimulator).from_backend(backend, noise_model=noise.NoiseModel())
        self._relaxation = cache(self._relaxed)
        self._noise = cache(self._noise_of)

    def narrow_to(self, circuits: Sequence[Any]) -> None:
        """Give `aer` the noise of these circuits' qubits. A large chip's takes seconds a job."""
        qubits = {qubit for circuit in circuits for qubit in qubits_in_use(circuit)}
        self.aer.set_options(noise_model=self._noise(frozenset(qubits)))

    def _noise_of(self, qubits: frozenset[int]) -> Any:
        from qiskit.transpiler import Target
        from qiskit_aer.noise import NoiseModel

        whole = self._target
        part = Target(
            num_qubits=whole.num_qubits, dt=whole.dt, qubit_properties=whole.qubit_properties
        )
        for name, entries in whole.items():
            if own := {at: known for at, known in entries.items() if at and qubits.issuperset(at)}:
                part.add_instruction(whole.operation_from_name(name), own, name)
        # All that Aer reads of a backend.
        names = list(whole.operation_names)
        model = NoiseModel.from_backend(
            SimpleNamespace(version=2, target=part, operation_names=names, dt=whole.dt)
        )
        for at, error in self._readout:
            if qubits.issuperset(at):
                model.add_readout_error(error, at, warnings=False)
        return model

    def _relaxed(self, qubit: int, samples: int) -> Any:
        from qiskit_aer.noise import thermal_relaxation_error

        times = self._target.qubit_properties[qubit]
        t1 = times.t1 or float("inf")
        t2 = min(times.t2 or 2 * t1, 2 * t1)
        error = thermal_relaxation_error(t1, t2, samples * self._target.dt)
        return error.to_instruction()

    def run(self, runs: Sequence[AerRun]) -> list[dict[int, int]]:
        self.narrow_to([run.circuit for run in runs])
        relaxing = [run._replace(circuit=self._relaxing(run.circuit)) for run in runs]
        return run_on_aer(self.aer, relaxing)

    def readout_errors(self, qubit: int) -> tuple[float, float]:
        for at, error in self._readout:
            if list(at) == [qubit]:
                return error.probabilities[0][1], error.probabilities[1][0]
        return 0.0, 0.0

    def _relaxing(self, circuit: Any) -> Any:
        """With each kind of delay turned into its relaxation only once."""
        played = circuit.copy()
        for number, item in enumerate(circuit.data):
            if item.name == "delay":
                relaxation = self._relaxation(circuit.find_bit(item.qubits[0]).index, *item.params)
                played.data[number] = item.replace(operation=relaxation, params=[])
        return played
