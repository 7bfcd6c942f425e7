"""A qubit that shares no code with the product, and whose faults nobody declared."""

from dataclasses import dataclass

import numpy as np
from harness import diagnosis, finish, generator, seeded
from pooling import Run

import metroloop as ml

WAITS = [1e-6, 2e-6, 3e-6, 5e-6, 8e-6, 12e-6, 20e-6, 30e-6, 50e-6, 80e-6, 120e-6, 200e-6, 300e-6]
FREQUENCY = 73.2e3


@dataclass
class Qubit:
    """It precesses at `frequency`, relaxes with `t1` and `t2`, and starts in |1> with the chance
    `excited`. With `reported_t2`, its calibration has that and its `t1`."""

    seed: int
    frequency: float = FREQUENCY
    t2: float = np.inf
    t1: float = np.inf
    readout: tuple[float, float] = (0.0, 0.0)
    excited: float = 0.0
    reported_t2: float | None = None

    def __post_init__(self):
        self.rng = generator(10_000 + self.seed)

    def capabilities(self):
        if self.reported_t2 is None:
            return ml.Capabilities(qubits=1)
        calibration = ml.Calibration(qubits=[ml.QubitNoise(t1=self.t1, t2=self.reported_t2)])
        return ml.Capabilities(qubits=1, slot_is_delay=True, calibration=calibration)

    def chance(self, job):
        """Of reading 1."""
        rho = np.diag([1 - self.excited, self.excited + 0j])
        for gate in job.circuit.gates:
            if gate.name == "sense":
                upper = rho[1, 1] * np.exp(-job.time / self.t1)
                turned = rho[0, 1] * np.exp(-job.time * (1 / self.t2 + 2j * np.pi * self.frequency))
                rho = np.array([[1 - upper, turned], [turned.conjugate(), upper]])
            else:
                rho = gate.matrix() @ rho @ gate.matrix().conj().T
        return self.readout[0] + np.clip(rho[1, 1].real, 0, 1) * (1 - sum(self.readout))

    def run(self, job):
        ones = int(self.rng.binomial(job.shots, self.chance(job)))
        return {0: job.shots - ones, 1: ones}

    def close(self):
        pass


def ramsey(*, t2=None, **run):
    """A frequency within ±250 kHz, with these keys of [run]. It takes the model as exact, so
    that the guards and the check are all that stand against the qubit's faults."""
    channel, prior = ml.Ramsey(time=WAITS, t2=t2), ml.Uniform(low=-250e3, high=250e3)
    return ml.Problem(
        channel,
        prior,
        ml.MSE(),
        run=ml.RunSettings(**{"particles": 2000, "imperfections": "none"} | run),
    )


def runs_on(problem, count, truth=FREQUENCY, watch=None, **faults):
    runs = []
    for seed in range(count):
        qubit = Qubit(seed, **faults)
        with ml.Controller(seeded(problem, seed), capabilities=qubit.capabilities()) as controller:
            result = finish(controller, qubit, watch)
            runs.append(
                Run(problem.changed({"device.truth": truth}), result, diagnosis(controller))
            )
    return runs
