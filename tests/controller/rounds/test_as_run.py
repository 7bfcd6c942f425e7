"""Jobs as they were really run, the lab's own experiments, and readings that are not bits."""

from dataclasses import replace

import numpy as np
import pytest
from harness import ROOT, drive, generator, seeded, starter
from pooling import assert_fits, assert_near
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from scipy.stats import norm, poisson

import metroloop as ml

IDEAL = {"device__kind": "ideal", "run__particles": 2000}
SX, SENSE = ml.Gate("sx", (0,)), ml.Gate("sense", (0,))
RAMSEY = ml.Circuit((SX, SENSE, SX), (0,))
GRID = np.linspace(0, 50e3, 20_001)


def ones(time):
    """The chance of 1 after `RAMSEY`, all over the grid."""
    return (1 + np.exp(-time / 200e-6) * np.cos(2 * np.pi * GRID * time)) / 2


def assert_matches(controller, likelihood):
    result, mean = controller.report(), np.average(GRID, weights=likelihood)
    spread = np.average((GRID - mean) ** 2, weights=likelihood) ** 0.5
    assert result.estimate[0] == pytest.approx(mean, abs=0.02 * spread)
    assert result.uncertainty[0] == pytest.approx(spread, rel=0.02)


def narrow(**changes):
    return starter("ramsey", prior__low=0, prior__high=50e3, device__truth=2e4, **changes)


def test_waits_rounded_to_a_clock_are_believed_and_journalled():
    problem, times = starter("ramsey", run__rounds=40, run__shots=200, run__particles=2000), []
    device = ml.open_device(problem)
    with ml.Controller(problem, out="run") as controller:
        while not controller.finished:
            job = controller.suggest()
            times.append(np.ceil(job.time / 0.7e-6) * 0.7e-6 * 1.02)
            job = replace(job, time=times[-1])
            controller.ingest(job, device.run(job))
        result = controller.report()
    assert_near(result, 73.2e3, max_error=500 / 3)
    records = list(ml.load_run("run").records())
    assert [record.job.time for record in records] == times
    assert records[-1].estimate == result.estimate
    assert result.duration == pytest.approx(200 * sum(times))


def test_a_changed_circuit_and_the_labs_own_experiments_obey_bayes_rule():
    twice = QuantumCircuit(1, 1)
    twice.sx(0)
    for _ in range(2):
        twice.append(Gate("sense", 1, []), [0])
    twice.sx(0)
    twice.measure(0, 0)
    with ml.Controller(narrow(run__shots=10), out="run") as controller:
        job = controller.suggest()
        controller.observe(RAMSEY, {"1": 7, "0": 13}, 9e-6)
        controller.ingest(replace(job, circuit=RAMSEY, time=4e-6), {1: 8, 0: 2})
        controller.observe(twice, [0, 0, 1], 11e-6)
    seen = [(9e-6, 7, 13), (4e-6, 8, 2), (22e-6, 1, 2)]
    likelihood = np.prod([ones(t) ** a * (1 - ones(t)) ** b for t, a, b in seen], axis=0)
    with ml.Controller.resume("run") as controller:
        assert_matches(controller, likelihood)
        assert (controller.report().rounds, controller.report().uses) == (3, 36)


def test_a_bad_experiment_changes_nothing():
    controller = ml.Controller(narrow())
    job, before = controller.suggest(), controller.report()
    for attempt, words in [
        (lambda: controller.observe(RAMSEY, [1]), "how long"),
        (lambda: controller.observe(RAMSEY, [1], -1e-6), "from 0 on"),
        (lambda: controller.observe("sx", [1], 1e-6), "expected a Circuit"),
        (lambda: controller.observe(RAMSEY, ml.Photons(5), 1e-6, shots=9), "two different means"),
        (lambda: controller.ingest(replace(job, time=float("nan")), 1), "from 0 on"),
    ]:
        with pytest.raises(ml.InputError, match=words):
            attempt()
    assert controller.report() == before
    assert controller.suggest() is job


@pytest.mark.parametrize("shots", [30, 2000])
def test_soft_readings_obey_bayes_rule(shots):
    rng, controller = generator(shots), ml.Controller(narrow())
    voltages = rng.normal(rng.random(shots) < 0.6, 0.6)
    given = norm.pdf(voltages[:, None], [0, 1], 0.6)
    controller.observe(RAMSEY, ml.Soft(given[:, None, :]), 9e-6)
    logs = sum(np.log(zero + (one - zero) * ones(9e-6)) for zero, one in given)
    assert_matches(controller, np.exp(logs - logs.max()))


@pytest.mark.parametrize(("shots", "total"), [(1, 0), (20_000, 480)])
def test_summed_photons_obey_bayes_rule(shots, total):
    light = [2.0, 0.1] if shots == 1 else [0.03, 0.02]
    controller, chance = ml.Controller(narrow(device__photons=light)), ones(9e-6)
    controller.observe(RAMSEY, ml.Photons(total), 9e-6, shots=shots)
    sums = poisson.pmf(total, shots * (light[0] + (light[1] - light[0]) * chance))
    mixed = poisson.pmf(total, light) @ [1 - chance, chance]
    assert_matches(controller, mixed if shots == 1 else sums)


def test_the_nv_example_nears_the_bound_that_its_light_allows():
    problem = ml.load_problem(ROOT / "examples" / "nv.toml", {"run.particles": 2000})
    result, times = drive(seeded(problem)), np.array(problem.channel.times)
    rates = (np.pi * times * np.exp(-times / 2e-6) * 0.01) ** 2 / 0.025 / (times + 3e-6)
    assert 1 < result.expected_score * 5 * rates.max() < 1.6
    assert_near(result, 1.37e6, max_error=15e3)
    assert_fits(result)
