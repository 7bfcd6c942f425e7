"""A fake IBM backend whose `sx` turns too far, on top of its usual noise. Needs the `ibm` extra.

Take `metroloop init gate` and put:

[device]
kind = "qiskit"
backend = "miscalibrated_backend.py:manila"
slot = "gate"
gate = "sx"
"""

from qiskit.circuit.library import RXGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

OVER_ROTATION = 0.02  # radians


def manila(over_rotation=OVER_ROTATION):
    """The calibration that it reports knows nothing of the over-rotation."""
    backend = FakeManilaV2()
    noise = NoiseModel.from_backend_properties(backend.properties(), dt=backend.dt)
    turn = coherent_unitary_error(RXGate(over_rotation).to_matrix())
    # Qubit by qubit, since Aer drops an error for all qubits wherever a qubit has its own.
    for qubit in range(backend.num_qubits):
        noise.add_quantum_error(turn, "sx", [qubit], warnings=False)
    return AerSimulator.from_backend(backend, noise_model=noise)
