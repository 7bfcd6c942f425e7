"""Small chips, and a simulated one that shares no code with the controller."""

import numpy as np
from harness import generator, starter

import metroloop as ml

#: A line of qubits, as (control, target) pairs.
LINE = ((0, 1), (1, 2), (2, 3), (3, 4))


def chip(qubits=3, **changes):
    """The starter, small and on the quick ideal device."""
    small = {"run__total_shots": 3000, "run__circuits": 8, "run__particles": 1800}
    small["nuisance__readout"] = {"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]}
    return starter("chip", **small | {"device__kind": "ideal", "device__qubits": qubits} | changes)


class Lifetimes:
    """A released adapter for T1, which sees only a job's circuit and time.

    `faults` maps a qubit to a function of its true chance of 1, which gives what is read.
    """

    def __init__(self, lifetimes, faults=None, coupling=None):
        self.lifetimes, self.faults, self.coupling = lifetimes, faults or {}, coupling
        self.rng = generator(5)

    def capabilities(self):
        return ml.Capabilities(qubits=len(self.lifetimes), coupling=self.coupling)

    def run(self, job):
        (qubit,) = job.circuit.qubits
        state = np.diag([1.0 + 0j, 0])
        for gate in job.circuit.gates:
            if gate.name == "sense":
                kept = np.exp(-job.time / self.lifetimes[qubit])
                fallen = (1 - kept) * state[1, 1]
                state = state * [[1, kept**0.5], [kept**0.5, kept]] + np.diag([fallen, 0])
            else:
                state = gate.matrix() @ state @ gate.matrix().conj().T
        one = 0.02 + 0.95 * np.clip(state[1, 1].real, 0, 1)
        ones = int(self.rng.binomial(job.shots, self.faults.get(qubit, float)(one)))
        return {0: job.shots - ones, 1: ones}

    def close(self):
        pass


def played(problem, device, **options):
    """The result, and the jobs of each submission."""
    submissions = []
    with ml.Controller(problem, capabilities=device.capabilities(), **options) as controller:
        while not controller.finished:
            submissions.append(controller.suggest_batch())
            for job in submissions[-1]:
                try:
                    controller.ingest(job, device.run(job))
                except ml.LostShot:
                    controller.ingest(job, {})
        return controller.report(), submissions


def layers_of(jobs):
    layers = {}
    for job in jobs:
        layers.setdefault(job.layer, []).append(job)
    return [*layers.values()]
