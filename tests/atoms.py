"""Ensembles as problems, and what their circuits earn by Qiskit alone."""

import json
from pathlib import Path

import numpy as np
from qiskit import qasm3
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator

import metroloop as ml


def ensemble(atoms, std=0.7, twists=None, *, channel=None, cost=None, **keys):
    strategy = ml.Strategy(kind="ensemble", copies=atoms, twists=twists)
    prior = ml.Gaussian(mean=0, std=std)
    return ml.Problem(channel or ml.Phase(**keys), prior, cost or ml.MSE(), strategy=strategy)


def counts_in_aer(circuit, kraus):
    """The chance of each number of ones, with these Kraus operators in every slot."""
    is_pure = kraus is None or len(kraus) == 1
    filled = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "sense" and is_pure:
            filled.unitary(kraus[0], item.qubits)
        elif item.name == "sense":
            filled.append(Kraus(list(kraus)), item.qubits)
        elif item.name == "rzz":
            filled.rzz(*item.params, *item.qubits)
        elif item.name != "measure":
            filled.append(item)
    filled.save_probabilities()
    method = "statevector" if is_pure else "density_matrix"
    chances = AerSimulator(method=method).run(filled, shots=1).result().data()["probabilities"]
    return np.bincount([outcome.bit_count() for outcome in range(len(chances))], chances)


def squared_error_in_aer(folder, std, kraus_at, *, jitter=0.0, confusion=None):
    """Of an exported protocol, under a Gaussian prior about 0. The channel has the period 2π.

    Even angles fix each count's Fourier series, whose Gaussian means have closed forms.
    """
    circuit = qasm3.load(Path(folder) / "circuit.qasm")
    protocol = json.loads((Path(folder) / "protocol.json").read_text())
    guesses = np.ravel(protocol["estimates_by_count"])[:, None]
    count = 2 * circuit.num_qubits + 1
    angles = 2 * np.pi * np.arange(count) / count
    chances = np.array([counts_in_aer(circuit, kraus_at(angle)) for angle in angles]).T
    series = np.fft.fft(chances if confusion is None else confusion @ chances) / count
    n = np.fft.fftfreq(count, 1 / count)
    washed = series * np.exp(-(n**2) * (std**2 + jitter**2) / 2)
    return np.sum(washed * (std**2 + (1j * n * std**2 - guesses) ** 2)).real
