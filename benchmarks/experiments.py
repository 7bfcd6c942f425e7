"""Beside the real qiskit-experiments, on the same simulated qubit and with the same shots."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from benches import drive, over_seeds, truth_of
from few_rounds import automatic
from frequency import UNKNOWN_T2
from measure import problem, row
from transmon import READOUT, Adapter, Backend, Transmon

UNKNOWN_READOUT = {"nuisance.readout": {"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]}}
#: Seconds for each submission: IBM's five a minute, and a local controller's upload.
LATENCIES = (12.0, 0.075)
#: In Hz. `T2Ramsey` cannot tell the sign, so it adds more than any detuning of the prior.
OFFSET = 300e3


@dataclass
class Task:
    """`key` is the qubit's unknown. `aims` are our error bars in one and two rounds, in `unit`s."""

    starter: str
    key: str
    changes: dict[str, Any]
    shots: int
    unit: tuple[str, float]
    aims: tuple[float, float]

    def qubit(self, seed: int) -> Transmon:
        if self.key == "t1":
            return Transmon(seed, t1=50e-6 * 4 ** np.random.default_rng([seed, 99]).random())
        return Transmon(seed, **{self.key: truth_of(problem(self.starter), seed)[0]})

    def experiment(self, qubit: int):
        """qiskit-experiments' own."""
        from qiskit_experiments.library import T1, FineSXAmplitude, T2Ramsey

        if self.key == "detuning":
            experiment = T2Ramsey([qubit], np.linspace(0, 40e-6, 51), osc_freq=OFFSET)
        elif self.key == "t1":
            experiment = T1([qubit], np.linspace(0, 270e-6, 10))
        else:
            experiment = FineSXAmplitude([qubit])
        experiment.analysis.set_options(plot=False)
        return experiment

    @property
    def result(self) -> str:
        """The name under which its analysis reports the unknown."""
        return {"detuning": "Frequency", "t1": "T1", "over_rotation": "d_theta"}[self.key]

    def scored(self, qubit: Transmon, estimate: float, error: float) -> list[float]:
        """The error bar and the error; of a lifetime, as shares of it."""
        truth = getattr(qubit, self.key)
        scale = truth if self.key == "t1" else 1.0
        return [error / scale, (estimate - truth) / scale]


TASKS = {
    "Ramsey": Task("ramsey", "detuning", UNKNOWN_T2 | UNKNOWN_READOUT, 40_800, ("Hz", 1), (65, 36)),
    "T1": Task("t1", "t1", UNKNOWN_READOUT, 10_000, ("%", 0.01), (3.0, 2.3)),
    "sx": Task(
        "gate", "over_rotation", {"strategy.repeats": 25}, 14_000, ("mrad", 1e-3), (0.47, 0.42)
    ),
}


def theirs(task: Task, seed: int) -> list[float]:
    """The error bar, the error, the qubit's seconds and the processor's."""
    qubit, started = task.qubit(seed), time.process_time()
    experiment, offset = task.experiment(0), OFFSET if task.key == "detuning" else 0
    experiment.backend = Backend(qubit)
    shots = task.shots // len(experiment.circuits())
    data = experiment.run(shots=shots, backend_run=True).block_for_results()
    found = data.analysis_results(task.result, dataframe=True).iloc[0].value
    scores = task.scored(qubit, found.nominal_value - offset, found.std_dev)
    return [*scores, qubit.seconds, time.process_time() - started]


def ours(task: Task, run, seed: int) -> list[float]:
    """The same, and whether the region holds the truth."""
    qubit, started = task.qubit(seed), time.process_time()
    declared = (0.0, 0.0) if "nuisance.readout" in task.changes else READOUT
    result = drive(run, Adapter(qubit, declared), seed)
    scores = task.scored(qubit, result.estimate[0], result.uncertainty[0])
    holds = result.region.contains([getattr(qubit, task.key)])
    return [*scores, qubit.seconds, time.process_time() - started, holds]


def _wall_clock(found: np.ndarray, rounds: int, error: float) -> str:
    """To this error bar, which falls as the root of the shots."""
    bar, _, qubit, processor = np.nanmedian(found[:, :4], axis=0)
    work = qubit * (bar / error) ** 2 + processor
    return ", ".join(f"{rounds * latency + work:.1f} s" for latency in LATENCIES)


def beside_qiskit_experiments(runs: int = 200) -> None:
    for name, task in TASKS.items():
        (unit, size), found = task.unit, {}
        found["qiskit-experiments"] = 1, over_seeds(partial(theirs, task), runs // 4)
        for rounds in (1, 2):
            run = problem(task.starter, automatic(rounds, task.shots) | task.changes)
            found[f"ours in {rounds}"] = rounds, over_seeds(partial(ours, task, run), runs)
        best = np.median(found["ours in 2"][1][:, 0])
        for (who, (rounds, rows)), aim in zip(found.items(), (None, *task.aims), strict=True):
            median, claimed = np.nanmedian(rows[:, 0]), np.sqrt(np.nanmean(rows[:, 0] ** 2))
            true = np.sqrt(np.mean(rows[:, 1] ** 2))
            figure = (
                f"{median / size:.3g} {unit} (rms {claimed / size:.3g}, true {true / size:.3g})"
            )
            row(f"{name}, {who}", figure, str(aim or ""), aim and bool(median / size <= aim))
            if aim:
                row("  the 95% region holds", f"{rows[:, 4].mean():.1%}")
            row("  to our error in 2, at 12 s and 75 ms a round", _wall_clock(rows, rounds, best))
