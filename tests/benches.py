"""A three-level qubit with real pulses, none of whose faults is declared.

It shares no code with the product. Each pulse is a Gaussian, integrated in the drive's frame.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from harness import generator
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import metroloop as ml

LOWER = np.diag([1, 2**0.5], 1)
NUMBER = np.diag([0.0, 1, 2])
ONE = np.eye(3)
SLICES = 16
ENVELOPE = np.exp(-(np.linspace(-2, 2, SLICES) ** 2) / 2)
ENVELOPE /= ENVELOPE.mean()


def commutator(hamiltonian):
    return -2j * np.pi * (np.kron(hamiltonian, ONE) - np.kron(ONE, hamiltonian.T))


def dissipator(jump):
    square = jump.T @ jump
    return np.kron(jump, jump) - (np.kron(square, ONE) + np.kron(ONE, square)) / 2


@dataclass(frozen=True)
class Physics:
    """`rabi` is the mean Rabi frequency at amplitude 1, before the amplifier's `compression` there.
    The calibrated pulses turn too far by the share `too_far`."""

    detuning: float = 0.0
    t1: float = 80e-6
    t2: float = 60e-6
    anharmonicity: float = -220e6
    length: float = 32e-9
    rabi: float = 61e6
    compression: float = 0.0
    too_far: float = 0.0
    excited: float = 0.0
    readout: tuple[float, float] = (0.02, 0.04)


@lru_cache(maxsize=64)
def idling(qubit):
    dephasing = 2 * (1 / qubit.t2 - 0.5 / qubit.t1)
    energies = np.diag([0, -qubit.detuning, qubit.anharmonicity - 2 * qubit.detuning])
    return commutator(energies) + dissipator(LOWER) / qubit.t1 + dephasing * dissipator(NUMBER)


@lru_cache(maxsize=256)
def wait(qubit, time):
    return expm(idling(qubit) * time)


@lru_cache(maxsize=256)
def pulse(qubit, rabi):
    total = np.eye(9)
    for height in ENVELOPE:
        drive = commutator(rabi * height * (LOWER + LOWER.T) / 2)
        total = expm((idling(qubit) + drive) * qubit.length / SLICES) @ total
    return total


def driven(qubit, amplitude):
    return pulse(qubit, qubit.rabi * amplitude * (1 - qubit.compression * amplitude**2))


def pi_amplitude(qubit):
    """The amplitude at which each pulse of a train turns by π."""

    def turn_beyond_pi(amplitude):
        values, vectors = np.linalg.eig(driven(qubit, amplitude))
        of_qubit = np.argsort(np.linalg.norm(vectors[[0, 1, 3, 4]], axis=0))[-4:]
        return np.pi - np.abs(np.angle(values[of_qubit])).max()

    nominal = 1 / (2 * qubit.length * qubit.rabi)
    bounds = 0.95 * nominal, 1.1 * nominal
    return minimize_scalar(turn_beyond_pi, bounds=bounds, options={"xatol": 1e-8}).x


class Bench:
    """The slot is a pulse if the job has an amplitude, and else a wait."""

    def __init__(self, seed, **physics):
        self.qubit = Physics(**physics)
        self.rng = generator(20_000 + seed)

    def capabilities(self):
        return ml.Capabilities(qubits=1, one_qubit_gates="rz_sx", max_circuits=1000)

    def step(self, gate, job):
        qubit = self.qubit
        if gate.name == "rz":
            turn = np.exp(1j * gate.params[0] * np.arange(3))
            return np.diag(np.outer(turn, turn.conj()).ravel())
        if gate.name == "sx":
            return pulse(qubit, (1 + qubit.too_far) / (4 * qubit.length))
        if "amplitude" in job.knobs:
            return driven(qubit, job.knobs["amplitude"])
        return wait(qubit, job.time)

    def chance(self, job):
        state = np.diag([1 - self.qubit.excited, self.qubit.excited, 0j]).ravel()
        for gate in job.circuit.gates:
            state = self.step(gate, job) @ state
        up, down = self.qubit.readout
        return up + (1 - up - down) * np.clip(1 - state[0].real, 0, 1)

    def run(self, job):
        ones = int(self.rng.binomial(job.shots, self.chance(job)))
        return {0: job.shots - ones, 1: ones}

    def close(self):
        pass
