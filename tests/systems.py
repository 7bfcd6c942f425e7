"""Small reference systems, and second methods to check the package against."""

from functools import reduce

import numpy as np
from qiskit.quantum_info import DensityMatrix, Kraus, Operator

from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.compiler.testers.classes import excess


def random_kraus(rng, input_dim=2, output_dim=2, rank=3):
    matrix = rng.normal(size=(rank * output_dim, input_dim, 2)) @ [1, 1j]
    return np.linalg.qr(matrix)[0].reshape(rank, output_dim, input_dim)


def choi_by_definition(kraus):
    dim = kraus.shape[2]
    units = [np.outer(a, b) for a in np.eye(dim) for b in np.eye(dim)]
    return sum(np.kron(unit, sum(k @ unit @ k.conj().T for k in kraus)) for unit in units)


def born(elements, kraus, copies):
    """Tr(T_i J^⊗k), written out."""
    power = reduce(np.kron, [choi_by_definition(kraus)] * copies)
    return np.einsum("iab,ba->i", elements, power).real


def random_comb(rng, slots, memories, outcomes):
    ansatz = Ansatz(slots, tuple(memories), outcomes)
    return ansatz.comb(ansatz.random(rng))


def qiskit_probabilities(circuit, kraus):
    """Exact outcome probabilities of a Qiskit circuit with `kraus` in place of `sense`."""
    state, measured = DensityMatrix.from_int(0, 2**circuit.num_qubits), {}
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name == "measure":
            measured[circuit.find_bit(item.clbits[0]).index] = qubits[0]
        elif item.name == "sense":
            size = 2 ** len(qubits)
            padded = [np.pad(k, [(0, size - n) for n in k.shape]) for k in np.asarray(kraus)]
            state = state.evolve(Kraus(padded), qubits)
        elif item.name not in ("delay", "barrier"):
            state = state.evolve(Operator(item.operation), qubits)
    return state.probabilities([measured[bit] for bit in sorted(measured)])


def defect(tester):
    """The largest entry by which a tester's sum misses the constraints of its class."""
    return np.abs(excess(tester.slots, tester.total)).max()
