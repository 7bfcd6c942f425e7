"""A simulated qubit that shares no code with the controller, and many runs against it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from loky import cpu_count, get_reusable_executor
from scipy.spatial.transform import Rotation

import metroloop as ml

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: That of the `ramsey` starter.
T2 = 200e-6
#: Reported figures use seeds from here on; the constants were tuned on those below.
FIRST_SEED = 10_000


def turn(axis: Any, angle: float, kept: Any = 1.0) -> np.ndarray:
    """What a rotation does to a Bloch vector, of which each component then keeps a share."""
    return np.reshape(kept, (-1, 1)) * Rotation.from_rotvec(np.multiply(axis, angle)).as_matrix()


@dataclass
class Qubit:
    """`slot(job)` lists the Bloch matrices among which one use jumps from shot to shot."""

    slot: Callable[[ml.Job], list[np.ndarray]]
    seed: int
    readout: tuple[float, float] = (0.0, 0.0)
    declared: tuple[float, float] = (0.0, 0.0)
    photons: tuple[float, float] | None = None

    def capabilities(self) -> ml.Capabilities:
        noise = ml.QubitNoise(readout=self.declared, photons=self.photons)
        return ml.Capabilities(qubits=1, calibration=ml.Calibration(qubits=(noise,)), exact=True)

    def chance(self, job: ml.Job) -> float:
        """Of reading 1."""
        assert job.circuit is not None
        heights = []
        for use in self.slot(job):
            state = np.array([0.0, 0, 1])
            for gates, times in job.circuit.stretches:
                block = np.eye(3)
                for gate in gates:
                    block = (use if gate.name == "sense" else _bloch(gate.matrix())) @ block
                state = np.linalg.matrix_power(block, times) @ state
            heights.append(state[2])
        one = np.clip((1 - np.mean(heights)) / 2, 0, 1)
        return float(one * (1 - sum(self.readout)) + self.readout[0])

    def run(self, job: ml.Job) -> Any:
        rng = np.random.default_rng([self.seed, job.id])
        ones = int(rng.binomial(job.shots, self.chance(job)))
        if self.photons:
            return ml.Photons(int(rng.poisson(np.dot(self.photons, [job.shots - ones, ones]))))
        return {0: job.shots - ones, 1: ones}

    def close(self) -> None:
        pass


def _bloch(gate: np.ndarray) -> np.ndarray:
    return np.einsum("aij,bji->ab", PAULIS, gate @ PAULIS @ gate.conj().T).real / 2


def ramsey(truth, seed, *, t2=T2, lines=(0.0,), slide=0.0, rounds=100, **readout):
    """The truth is the middle of the lines, in the last of so many rounds."""

    def slot(job):
        now, kept = truth[0] + slide * (job.round - rounds) / rounds, np.exp(-job.time / t2)
        return [turn((0, 0, 1), 2 * np.pi * (now + f) * job.time, [kept, kept, 1]) for f in lines]

    return Qubit(slot, seed, **readout)


def gate(
    truth, seed, *, angle=np.pi / 2, depolarizing=3e-4, tilt=0.0, azimuth=0.0, readout=(0.01, 0.01)
):
    axis = np.cos(tilt) * np.cos(azimuth), np.cos(tilt) * np.sin(azimuth), np.sin(tilt)
    use = turn(axis, angle + truth[0], 1 - depolarizing)
    return Qubit(lambda job: [use], seed, readout, (0.01, 0.01))


def truth_of(problem: ml.Problem, seed: int) -> np.ndarray:
    return problem.prior.draw(1, np.random.default_rng([seed, 99]))[0]


def drive(
    problem: ml.Problem, device: Any, seed: int, watch: Callable[[ml.Job, Any], None] | None = None
) -> ml.RunResult:
    """A run with no socket."""
    controller = ml.Controller(
        problem.changed({"run.seed": seed}), capabilities=device.capabilities()
    )
    while not controller.finished:
        for job in controller.suggest_batch():
            outcomes = device.run(job)
            controller.ingest(job, outcomes)
            if watch:
                watch(job, outcomes)
    return controller.report()


def losses(problem: ml.Problem, result: ml.RunResult, truth: Any) -> np.ndarray:
    """The claimed loss and the true one."""
    true = problem.cost.value(np.array([truth]).reshape(1, -1), np.array(result.estimate))[0]
    scores = np.array([result.expected_score, true])
    return 1 - scores if problem.cost.maximize else scores


def over_seeds(run: Callable[[int], Any], count: int) -> np.ndarray:
    """A row for each seed, on all cores."""
    pool = get_reusable_executor(cpu_count(), env={"OPENBLAS_NUM_THREADS": "1"})
    return np.array(list(pool.map(run, range(FIRST_SEED, FIRST_SEED + count))), dtype=float)


def mean_and_error(values: np.ndarray) -> str:
    return f"{values.mean():.2f} ± {values.std(ddof=1) / len(values) ** 0.5:.2f}"
