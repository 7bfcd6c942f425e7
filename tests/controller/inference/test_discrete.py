"""Unknowns that can take only a few values, and posteriors that rest on a few points."""

import numpy as np
import pytest
from harness import drive, finish
from pooling import assert_calibrated, assert_near
from qubits import FREQUENCY, Qubit, ramsey, runs_on
from scipy.special import xlogy

import metroloop as ml

LIFETIMES = [100e-6, 200e-6, 250e-6]
COLLAPSED = "the posterior has collapsed"


def with_three_lifetimes(**run):
    return ramsey(**run).changed({"nuisance.t2": ml.Samples.of(LIFETIMES, [1, 2, 1])})


def test_a_discrete_nuisance_gives_the_posterior_of_bayes_rule_on_a_grid():
    problem, qubit, jobs = with_three_lifetimes(rounds=25, shots=100, particles=8000), Qubit(0), []
    qubit.t2 = LIFETIMES[1]
    with ml.Controller(problem, capabilities=qubit.capabilities(), out="run") as controller:
        result = finish(controller, qubit, lambda job, *_: jobs.append(job))
    grid = result.estimate[0] + np.linspace(-8, 8, 161) * result.uncertainty[0]
    logs = np.log([[1], [2], [1]]) + np.zeros(len(grid))
    for job, record in zip(jobs, ml.load_run("run", problem=problem).records(), strict=True):
        ones = np.array([[Qubit(0, f, t2).chance(job) for f in grid] for t2 in LIFETIMES])
        logs += xlogy(record.counts.get("1", 0), ones) + xlogy(record.counts.get("0", 0), 1 - ones)
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights.sum(axis=0))
    spread = np.average((grid - mean) ** 2, weights=weights.sum(axis=0)) ** 0.5
    # With 1000 effective particles, these are five standard errors.
    assert result.estimate[0] == pytest.approx(mean, abs=0.16 * spread)
    assert result.uncertainty[0] == pytest.approx(spread, rel=0.12)
    t2 = np.average(LIFETIMES, weights=weights.sum(axis=1))
    assert result.nuisance["t2"]["estimate"][0] == pytest.approx(t2, abs=8e-6)


def test_a_discrete_nuisance_keeps_its_values_while_theta_drifts():
    problem = with_three_lifetimes(rounds=30, shots=50, drift=20)
    qubit = Qubit(0, t2=LIFETIMES[1])
    controller = ml.Controller(problem, capabilities=qubit.capabilities())
    result = finish(controller, qubit)
    assert_near(result, FREQUENCY, max_error=200)
    assert result.effective_sample_size > 200
    assert set(controller._recorder.run.loop.targets[0].belief.points[:, 1]) <= set(LIFETIMES)


def test_a_discrete_theta_does_not_freeze_its_nuisance():
    problem = ramsey(rounds=10, shots=20_000, particles=1500).changed(
        {
            "prior": ml.Samples.of([FREQUENCY - 10, FREQUENCY, FREQUENCY + 10]),
            "nuisance.t2": ml.LogUniform(low=1e-9, high=1.0),
        }
    )
    (run,) = runs_on(problem, 1, t2=200e-6)
    assert run.result.effective_sample_size > 200


def test_error_bars_are_honest_beside_a_discrete_nuisance():
    assert_calibrated(runs_on(with_three_lifetimes(rounds=12, shots=100), 25, t2=LIFETIMES[1]))


@pytest.mark.parametrize(
    ("prior", "particles"),
    [
        (ml.Samples.of(np.linspace(0, 3, 20)), 1000),
        (ml.Samples.of(np.linspace(0, 3, 100), discrete=True), 1000),
        (ml.Samples.of(np.linspace(0, 3, 100), np.exp(-np.arange(100.0))), 1000),
        (ml.Uniform(low=0, high=3), 10),
    ],
)
def test_a_posterior_on_a_few_points_is_warned_of_whatever_the_cause(prior, particles):
    run = ml.RunSettings(rounds=4, shots=5000, particles=particles)
    problem = ml.Problem(ml.Phase(), prior, ml.MSE(), run=run, device=ml.IdealDevice(truth=0.05))
    assert sum(warning.startswith(COLLAPSED) for warning in drive(problem).warnings) == 1


def test_rounds_are_sized_for_a_theta_that_is_known_exactly():
    keys = {"run.shots": "auto", "run.circuits": 4, "run.total_shots": 400, "run.rounds": 2}
    problem = ramsey().changed(keys | {"prior": ml.Samples.of([FREQUENCY]), "device.kind": "ideal"})
    result = drive(problem.changed({"prior.discrete": True}))
    assert result.estimate == pytest.approx([FREQUENCY])
    assert 0 < result.shots <= 400
