"""Whole chips, beside qiskit-experiments' ParallelExperiment on the same simulated qubits."""

import time
from pathlib import Path

import numpy as np
from benches import FIRST_SEED, drive
from experiments import OFFSET, TASKS, Task
from few_rounds import automatic
from measure import command, problem, ratio, row
from transmon import READOUT, Adapter, Backend

import metroloop as ml

QUBITS = 127


class ChipAdapter:
    """`seconds` is the processor time that went to the simulation."""

    def __init__(self, qubits, declared):
        self.adapters, self.seconds = [Adapter(qubit, declared) for qubit in qubits], 0.0

    def capabilities(self):
        return self.adapters[0].capabilities().changed(qubits=len(self.adapters))

    def run(self, job):
        started = time.process_time()
        outcomes = self.adapters[job.target[0]].run(job)
        self.seconds += time.process_time() - started
        return outcomes


def _qubits(task: Task) -> list:
    return [task.qubit(FIRST_SEED + number) for number in range(QUBITS)]


def theirs(task: Task) -> tuple[np.ndarray, float]:
    """Each qubit's error bar and error, and the processor's seconds."""
    from qiskit_experiments.framework import ParallelExperiment

    qubits, started = _qubits(task), time.process_time()
    backend = Backend(*qubits)
    parts = [task.experiment(number) for number in range(QUBITS)]
    for part in parts:
        part.backend = backend
    experiment = ParallelExperiment(parts, backend=backend)
    shots = task.shots // len(parts[0].circuits())
    data = experiment.run(shots=shots, backend_run=True).block_for_results()
    table = data.analysis_results(task.result, dataframe=True)
    found = {entry.components[0].index: entry.value for entry in table.itertuples()}
    offset = OFFSET if task.key == "detuning" else 0
    scores = [task.scored(qubits[n], v.nominal_value - offset, v.std_dev) for n, v in found.items()]
    return np.array(scores), time.process_time() - started - backend.seconds


def ours(task: Task, rounds: int) -> tuple[np.ndarray, float, ml.RunResult]:
    qubits = _qubits(task)
    device = ChipAdapter(qubits, (0.0, 0.0) if "nuisance.readout" in task.changes else READOUT)
    changes = automatic(rounds, task.shots) | task.changes | {"run.targets": "all"}
    started = time.process_time()
    result = drive(problem(task.starter, changes), device, FIRST_SEED)
    seconds = time.process_time() - started - device.seconds
    scores = [
        [*task.scored(qubit, t.estimate[0], t.uncertainty[0]), t.region.contains([truth])]
        for qubit, t in zip(qubits, result.targets, strict=True)
        for truth in [getattr(qubit, task.key)]
    ]
    return np.array(scores), seconds, result


def beside_parallel_experiment(names=tuple(TASKS)) -> None:
    drive(problem("chip", {"device.qubits": 2}), ChipAdapter(_qubits(TASKS["T1"])[:2], READOUT), 0)
    for name in names:
        task = TASKS[name]
        (unit, size), (scores, their_seconds) = task.unit, theirs(task)
        their_median = np.nanmedian(scores[:, 0]) / size
        row(f"{name}, ParallelExperiment", f"{their_median:.3g} {unit}")
        for rounds, aim in ((1, their_median), (2, task.aims[1])):
            scores, seconds, result = ours(task, rounds)
            median = np.median(scores[:, 0]) / size
            claimed, true = np.sqrt(np.mean(scores[:, :2] ** 2, axis=0)) / size
            figure = f"{median:.3g} {unit} (rms {claimed:.3g}, true {true:.3g})"
            row(f"{name}, ours in {rounds}", figure, f"{aim:.3g}", bool(median <= aim))
            warned = sum(bool(target.warnings) for target in result.targets)
            row("  the 95% region holds; warned", f"{scores[:, 2].mean():.1%}; {warned}")
            ratio("  processor time / theirs", seconds, their_seconds, unit="s", most=2)


def growth() -> None:
    """The whole command with its journal, in one process, on the ideal device."""
    found = {}
    for count in (QUBITS, 1000):
        changes = {"device.kind": "ideal", "device.qubits": count}
        found[count] = command("run", "chip", changes, "--workers", "1")
        figure = f"{found[count]['wall']:.0f} s, {found[count]['peak_mb']:.0f} MB"
        row(f"{count} targets", figure)
    for what, key, unit in (("time", "wall", "s"), ("memory", "peak_mb", "MB")):
        ratio(f"  {what}", found[1000][key], found[QUBITS][key], unit=unit, most=8)
    shared = command("run", "chip", changes, "--workers", "2")
    ratio("  two workers / one", shared["wall"], found[1000]["wall"], unit="s")


def fake_backend() -> None:
    from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

    device = ml.QiskitDevice(backend="fake_sherbrooke", slot="delay")
    run = problem("chip", {"run.seed": FIRST_SEED}).changed({"device": device})
    result, known = ml.run(run, out=Path("sherbrooke")), FakeSherbrooke().target.qubit_properties
    z = np.array(
        [(t.estimate[0] - known[t.target[0]].t1) / t.uncertainty[0] for t in result.targets]
    )
    figure = f"{len(z)} qubits: rms {np.sqrt(np.mean(z**2)):.2f}σ, at worst {np.abs(z).max():.1f}σ"
    row("T1 on fake_sherbrooke", figure, "4σ", bool(np.abs(z).max() < 4))
    for warning in result.warnings:
        print("  ", warning[:150])
