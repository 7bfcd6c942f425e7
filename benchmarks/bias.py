"""The starters in a few large rounds, on a qubit with small faults that nobody declared."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from benches import drive, over_seeds
from measure import problem, row

import metroloop as ml

RUN = {"run.rounds": 5, "run.shots": 20_000, "run.particles": 4000}
STARTERS = ("ramsey", "rabi", "t1", "gate", "phase", "thermometry", "su2")
#: The keys of each fault's `Faulty` qubit.
FAULTS = {
    "sound": {},
    "relaxation": {"relaxes": True},
    "readout errors of 1% and 3%": {"readout": (0.01, 0.03)},
    "2% prepared in 1": {"excited": 0.02},
}
#: The chance that |1> decays in a use. In a Ramsey wait it is that of a T1 equal to T2.
DAMPING = {"ramsey": None, "gate": 2e-4}
OTHER_DAMPING = 0.02
FLIP = ml.Gate("u", (0,), (np.pi, 0.0, np.pi))


def relaxing_ramsey(t2, theta, time):
    """With T1 = T2, so that the coherence is what the starter says."""
    kept, turn = np.exp(-time / t2), np.exp(2j * np.pi * theta[0] * time)
    choi = np.diag([1, 0, 1 - kept, kept]).astype(complex)
    choi[3, 0], choi[0, 3] = kept * turn, kept / turn
    return choi


@dataclass
class Faulty:
    """An ideal device that claims to be one qubit with no errors, or two for SU(2)."""

    name: str
    run_as_stated: ml.Problem
    relaxes: bool = False
    readout: tuple[float, float] = (0.0, 0.0)
    excited: float = 0.0

    def __post_init__(self):
        stated, changes = self.run_as_stated, {"device.readout_error": self.readout}
        if self.relaxes and self.name == "ramsey":
            model = partial(relaxing_ramsey, stated.channel.t2)
            changes["channel"] = ml.PythonChannel(model=model, time=1.0, returns="choi")
        elif self.relaxes:
            changes["channel.damping"] = DAMPING.get(self.name, OTHER_DAMPING)
        self.device = ml.open_device(stated.changed(changes))

    def capabilities(self):
        return ml.Capabilities(qubits=2 if self.name == "su2" else 1, exact=True)

    def run(self, job):
        rng = np.random.default_rng([self.run_as_stated.run.seed, job.id])
        wrong = int(rng.binomial(job.shots, self.excited))
        flipped = ml.Circuit((FLIP, *job.circuit.gates), job.circuit.measured)
        right = self.device.run(replace(job, shots=job.shots - wrong))
        others = self.device.run(replace(job, shots=wrong, circuit=flipped))
        return {outcome: count + others[outcome] for outcome, count in right.items()}


def one_run(name, stated, fault, seed):
    """Whether the region holds the truth, the estimate is over 3σ off, and there is a warning."""
    stated = stated.changed({"run.seed": seed})
    truth = np.array(stated.device.truth)
    result = drive(stated, Faulty(name, stated, **fault), seed)
    is_off = np.any(np.abs(result.estimate - truth) > 3 * np.array(result.uncertainty))
    return result.region.contains(truth), is_off, bool(result.warnings)


def large_rounds(runs: int = 100) -> None:
    for name in STARTERS:
        stated = problem(name, RUN).changed({"device.kind": "ideal", "device.readout_error": 0})
        for words, fault in FAULTS.items():
            if name in ("t1", "thermometry") and "relaxes" in fault:
                continue  # That is what they measure.
            holds, off, warned = over_seeds(partial(one_run, name, stated, fault), runs).T
            silent = np.mean(off * (1 - warned))
            figure = f"{silent:.0%} (region holds {holds.mean():.0%}, warned {warned.mean():.0%})"
            row(f"{name}, {words}: 3σ off, unwarned", figure, "5%", silent <= 0.05)
