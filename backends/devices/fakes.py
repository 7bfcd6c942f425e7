"""IBM's fake backends by name, and a simulator that does what their calibration says."""

from functools import cache
from typing import Any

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

    def __init__(self, backend: Any) -> None:
        from qiskit_aer import AerSimulator, noise

        self._target = backend.target
        model = noise.NoiseModel.from_backend(backend)
        for qubits, error in noise.device.basic_device_readout_errors(backend.properties()):
            model.add_readout_error(error, qubits, warnings=False)
        self.aer = AerSimulator.from_backend(backend, noise_model=model)
        self._relaxation = cache(self._relaxed)

    def _relaxed(self, qubit: int, samples: int) -> Any:
        from qiskit_aer.noise import thermal_relaxation_error

        times = self._target.qubit_properties[qubit]
        t1 = times.t1 or float("inf")
        t2 = min(times.t2 or 2 * t1, 2 * t1)
        error = thermal_relaxation_error(t1, t2, samples * self._target.dt)
        return error.to_instruction()

    def run(self, circuit: Any, **options: Any) -> Any:
        """As `BackendV2.run`, with each kind of delay turned into its relaxation only once."""
        played = circuit.copy()
        for number, item in enumerate(circuit.data):
            if item.name == "delay":
                relaxation = self._relaxation(circuit.find_bit(item.qubits[0]).index, *item.params)
                played.data[number] = item.replace(operation=relaxation, params=[])
        return self.aer.run(played, **options)
