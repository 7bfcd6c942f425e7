"""A device reports the T2 of an echo, and its qubit dephases faster when it precesses freely."""

import numpy as np
import pytest
from harness import finish
from pooling import NEAR, assert_calibrated, assert_near
from qubits import FREQUENCY, WAITS, Qubit, ramsey, runs_on

import metroloop as ml

ECHOED = {"t2": 40e-6, "t1": 300e-6, "reported_t2": 200e-6}


def assert_learned_t2(result):
    (t2,), (error,) = result.nuisance["t2"].values()
    assert abs(t2 - ECHOED["t2"]) < NEAR * error
    assert error < 0.3 * ECHOED["t2"]


def test_a_reported_t2_is_an_upper_limit_and_the_real_one_is_learned():
    runs = runs_on(ramsey(rounds=30, shots=200), 12, **ECHOED)
    assert_calibrated(runs)
    assert_learned_t2(runs[0].result)
    bound = np.e / (2 * np.pi * ECHOED["t2"] * 6000**0.5)
    assert np.median([run.result.uncertainty[0] for run in runs]) < 1.5 * bound


def test_so_it_is_for_any_channel_that_is_a_free_precession():
    channel = ml.Lindblad(parameters=["f"], hamiltonian={"Z": f"{np.pi} * f"}, time=WAITS)
    (run,) = runs_on(ramsey(rounds=30, shots=200).changed({"channel": channel}), 1, **ECHOED)
    assert_near(run.result, FREQUENCY, max_error=350)
    assert_learned_t2(run.result)


def test_a_drive_is_no_free_precession():
    problem = ramsey().changed({"channel": ml.Rabi(time=WAITS)})
    controller = ml.Controller(problem, capabilities=Qubit(0, **ECHOED).capabilities())
    assert controller.report().nuisance == {}


def test_such_a_run_resumes_reloads_and_reports(monkeypatch):
    monkeypatch.setattr("metroloop.controller.record.recorder._CHECKPOINT_ROUNDS", 3)
    problem, qubit = ramsey(rounds=9, shots=200), Qubit(0, **ECHOED)
    whole = finish(ml.Controller(problem, capabilities=qubit.capabilities()), Qubit(0, **ECHOED))
    with ml.Controller(problem, capabilities=qubit.capabilities(), out="run") as controller:
        for _ in range(5):
            job = controller.suggest()
            controller.ingest(job, qubit.run(job))
    with ml.Controller.resume("run", problem=problem) as controller:
        assert finish(controller, qubit) == whole
    stored = ml.load_run("run")
    assert stored.result == whole
    assert stored.problem == problem
    assert list(stored.records())[-1].estimate == pytest.approx(whole.estimate)
    assert ml.report("run").is_file()
