"""Beside the real qiskit-experiments, on qubits of the bundled chip, whose pulses are real.

Both tools play the same three-level qubits, with the same miscalibrated pulses and the same shots.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from benches import drive, over_seeds
from experiments import OFFSET, TASKS
from measure import as_printed, row
from real_qubits import rms
from transmon import SAMPLE, Backend

import metroloop as ml
from metroloop.backends.devices.pulsed.instructions import (
    FrameTurn,
    GatePulse,
    Idle,
    Passage,
    Programme,
)
from metroloop.backends.devices.pulsed.transmon.playback import level_chances

#: By task, the settings of qiskit-experiments that are tried: the last wait and the points.
SETTINGS = {
    "Ramsey": [(40e-6, 51), (70e-6, 101), (110e-6, 151)],
    "T1": [(180e-6, 10), (300e-6, 10), (300e-6, 25), (450e-6, 25)],
    "sx": [None],
}
TUNING_RUNS = 5


class PulsedBackend(Backend):
    """Qiskit's face of the qubit that a `transmon` device has set up for a problem."""

    def __init__(self, adapter, seed):
        super().__init__(None)
        self._patch = adapter.patch(ml.Job("", 1, 1, 1, None, None))
        self._rng = np.random.default_rng([seed, 97])

    def _played(self, circuit, shots):
        instructions = []
        for item in circuit.data:
            if item.name == "delay":
                seconds = item.params[0] * (SAMPLE if item.operation.unit == "dt" else 1)
                instructions.append(Idle((0,), seconds))
            elif item.name == "rz":
                instructions.append(FrameTurn(0, float(item.params[0])))
            elif item.name in ("sx", "x"):
                instructions.append(GatePulse(0, item.name))
        programme = Programme((0,), (Passage(tuple(instructions), 1),), (0,), 0.0)
        (qubit,), (tuneup,) = self._patch.transmons, self._patch.tuneups
        as_one = qubit.resonator.read_as_one(tuneup.readout_frequency, qubit.t1)
        ones = int(self._rng.binomial(shots, level_chances(self._patch, (0,), programme) @ as_one))
        header = {"metadata": circuit.metadata, "memory_slots": 1, "name": circuit.name}
        data = {"counts": {"0x0": shots - ones, "0x1": ones}}
        return {"shots": shots, "success": True, "meas_level": 2, "header": header, "data": data}


def _bench(name, seed):
    """The starter with the task's shots, and its device. Both repeat `sx` at most 25 times."""
    task = TASKS[name]
    changes = {"run.total_shots": task.shots, "run.seed": seed}
    changes |= {"strategy.repeats": 25} if name == "sx" else {}
    run = as_printed(task.starter, changes)
    run = replace(run, device=ml.TransmonDevice(chip=seed))
    return run, ml.open_device(run)


def _scored(name, truth, estimate, bar):
    scale = truth if name == "T1" else 1.0
    return [(estimate - truth) / scale, bar / scale]


def theirs(name, settings, seed):
    from qiskit_experiments.library import T1, FineSXAmplitude, T2Ramsey

    _, adapter = _bench(name, seed)
    if name == "Ramsey":
        experiment = T2Ramsey([0], np.linspace(0, *settings), osc_freq=OFFSET)
    else:
        experiment = T1([0], np.linspace(0, *settings)) if name == "T1" else FineSXAmplitude([0])
    experiment.analysis.set_options(plot=False)
    experiment.backend = PulsedBackend(adapter, seed)
    shots = TASKS[name].shots // len(experiment.circuits())
    data = experiment.run(shots=shots, backend_run=True).block_for_results()
    found = data.analysis_results(TASKS[name].result, dataframe=True).iloc[0].value
    estimate = found.nominal_value - OFFSET * (name == "Ramsey")
    return _scored(name, adapter.truth[0], estimate, found.std_dev)


def ours(name, seed):
    logging.disable(logging.WARNING)
    run, adapter = _bench(name, seed)
    result = drive(run, adapter, seed)
    return _scored(name, adapter.truth[0], result.estimate[0], result.uncertainty[0])


def _print(what, found, unit, size):
    errors, bars = found.T
    figure = f"{rms(errors) / size:.3g} ({np.median(bars) / size:.3g}) {unit}"
    row(what, f"{figure}, {rms(errors / bars):.2f}σ")


def their_errors(name, runs):
    """With the settings whose error bars were smallest on other seeds."""

    def tried(settings):
        bars = np.array([theirs(name, settings, seed)[1] for seed in range(TUNING_RUNS)])
        return rms(np.nan_to_num(bars, nan=np.inf))

    best = min(SETTINGS[name], key=tried) if len(SETTINGS[name]) > 1 else SETTINGS[name][0]
    found = over_seeds(partial(theirs, name, best), runs)
    found = found[np.isfinite(found).all(axis=1)]
    _print(
        f"{name}, qiskit-experiments with {best}, {runs - len(found)} failed",
        found,
        *TASKS[name].unit,
    )
    return found


def our_errors(name, runs):
    found = over_seeds(partial(ours, name), runs)
    _print(f"{name}, ours", found, *TASKS[name].unit)
    return found


def on_real_pulses(runs: int = 100) -> None:
    """Rows give the true rms error, the median error bar in parentheses, and their rms ratio."""
    for name in TASKS:
        other, own = their_errors(name, runs), our_errors(name, runs)
        row("  their true error / ours", f"{rms(other[:, 0]) / rms(own[:, 0]):.2f}")
