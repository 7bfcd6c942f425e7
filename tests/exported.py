"""What an exported protocol for a flat phase earns, by Qiskit alone."""

import json
from pathlib import Path

import numpy as np
from qiskit import qasm3
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator


def damped_phase(theta, damping):
    decay = np.array([[[1, 0], [0, np.sqrt(1 - damping)]], [[0, np.sqrt(damping)], [0, 0]]])
    return decay @ np.diag(np.exp([-0.5j * theta, 0.5j * theta]))


def earned(folder, damping, noise=None, *, shots=None):
    """The mean of cos²(error / 2). Without `shots` it is exact, and has no readout errors."""
    loaded = qasm3.load(Path(folder) / "circuit.qasm")
    estimates = json.loads((Path(folder) / "protocol.json").read_text())["estimates"]
    aer, scores = AerSimulator(method="density_matrix", noise_model=noise), []
    # So many even steps integrate a fringe of each use, and the cost's, exactly.
    angles = np.linspace(0, 2 * np.pi, loaded.count_ops()["sense"] + 2, endpoint=False)
    for number, theta in enumerate(angles):
        circuit, measured = loaded.copy_empty_like(), {}
        for item in loaded.data:
            if item.name == "sense":
                circuit.append(Kraus(list(damped_phase(theta, damping))), item.qubits)
            elif item.name == "measure" and not shots:
                measured[loaded.find_bit(item.clbits[0]).index] = item.qubits[0]
            else:
                circuit.append(item)
        if not shots:
            circuit.save_probabilities_dict([measured[bit] for bit in sorted(measured)])
        data = aer.run(circuit, shots=shots or 1, seed_simulator=number << 20).result().data()
        chances = data.get("probabilities") or {
            int(key, 16): count / shots for key, count in data["counts"].items()
        }
        guesses = {int(bits, 2): estimate[0] for bits, estimate in estimates.items()}
        scores.append(sum(p * np.cos((theta - guesses[n]) / 2) ** 2 for n, p in chances.items()))
    return np.mean(scores)
