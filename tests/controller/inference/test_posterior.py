import numpy as np
import pytest
from harness import at_random_truth, drive, generator, losses, seeded, starter
from pooling import (
    FEW,
    NEAR,
    assert_fits,
    assert_rate_at_least,
    least_mean_square,
    most_mean_square,
    over_prior,
    over_seeds,
    run_once,
)

import metroloop as ml
from metroloop.backends.readings import Counts
from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.renewal.start import first_particles

IDEAL = {"device__kind": "ideal", "run__particles": 2000}


def posterior_of(problem, folder="run"):
    drive(problem, out=folder)
    stored = ml.load_run(folder, problem=problem)
    assert np.isfinite(stored.points).all()
    assert stored.weights.sum() == pytest.approx(1)
    return stored


@pytest.mark.parametrize("seeds", [20, pytest.param(200, marks=pytest.mark.slow)])
def test_su2_approaches_the_quantum_limit_and_knows_its_error(seeds):
    runs = over_prior(starter("su2", **IDEAL), seeds)
    true, claimed = 300 * np.mean([run.losses for run in runs], axis=0)
    assert claimed == pytest.approx(0.75, abs=0.05)
    # The infidelity is χ² with three degrees of freedom.
    assert least_mean_square(3 * seeds) < true / claimed < most_mean_square(3 * seeds)


@pytest.mark.parametrize("truth", [0.01, 6.28])
def test_a_phase_at_the_seam(truth):
    problem = starter("phase", device__truth=truth, run__rounds=20, run__shots=10, **IDEAL)
    results = [run.result for run in over_seeds(problem, 20)]
    assert np.median([r.uncertainty[0] for r in results]) == pytest.approx(200**-0.5, rel=0.15)
    assert np.median([r.region.high[0] - r.region.low[0] for r in results]) < 0.32
    for theta in (truth, truth - 2 * np.pi):
        assert_rate_at_least([result.region.contains([theta]) for result in results], 0.95)
    assert not any(result.region.contains([np.pi]) for result in results)


def test_a_gate_at_the_edge_of_its_chart():
    truth = np.array([0.6, 0, 0.8]) * np.pi / 2
    problem = starter("su2", device__truth=truth, run__rounds=30, run__shots=30, **IDEAL)
    regions = [run.result.region for run in over_seeds(problem, FEW)]
    assert np.median([region.radius for region in regions]) < 0.06
    for theta in (truth, -truth):
        assert_rate_at_least([region.contains(theta) for region in regions], 0.95)


def test_one_parameter_matches_bayes_rule_on_a_fine_grid():
    problem = at_random_truth(starter("ramsey", run__rounds=50, channel__t2=None, **IDEAL), 1)
    grid = np.linspace(-250e3, 250e3, 100_001)
    stored, weights = posterior_of(problem), np.ones(len(grid))
    for record in stored.records():
        row = record.job.tester.amplitudes[int(next(iter(record.counts)), 2)]
        weights *= np.abs(row[0] + row[3] * np.exp(2j * np.pi * grid * record.job.time)) ** 2
    mean = np.average(grid, weights=weights)
    spread = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert stored.result.estimate[0] == pytest.approx(mean, abs=0.02 * spread)
    assert stored.result.uncertainty[0] == pytest.approx(spread, rel=0.03)


def test_ramsey_error_falls_nearly_as_one_over_the_total_time():
    times = list(0.5e-6 * 1.6 ** np.arange(22))
    problem = starter("ramsey", run__rounds=60, channel__t2=None, channel__time=times, **IDEAL)
    slopes, covered = [], []
    for seed in range(FEW):
        trace = []
        run = at_random_truth(problem, seed)
        result = drive(
            run, watch=lambda j, c, d, t=trace: t.append((j.time, c.report().uncertainty[0]))
        )
        spent, errors = np.array(trace).T
        slopes.append(np.polyfit(np.log(np.cumsum(spent)[8:]), np.log(errors[8:]), 1)[0])
        covered.append(result.region.contains(run.device.truth))
    assert np.median(slopes) < -0.8
    assert_rate_at_least(covered, 0.95)


@pytest.mark.parametrize(("name", "limit", "angles"), [("su2", 0.75, 3), ("phase", 0.25, 1)])
def test_100_000_shots_in_large_batches_stay_near_the_limit(name, limit, angles):
    runs = over_prior(starter(name, run__rounds=20, run__shots=5000, **IDEAL), 12)
    true, claimed = 1e5 * np.mean([run.losses for run in runs], axis=0)
    assert claimed == pytest.approx(limit, rel=0.15)
    assert true / claimed < most_mean_square(angles * len(runs))
    assert min(run.result.effective_sample_size for run in runs) > 500


def test_two_modes_stay_two_on_the_circle():
    stored = posterior_of(starter("phase", channel__time=2, run__rounds=40, run__shots=50, **IDEAL))
    for mode in (2, 2 + np.pi):
        assert stored.weights[abs(stored.points[:, 0] - mode) < 0.06].sum() == pytest.approx(
            0.5, abs=0.01
        )


def test_two_modes_stay_two_beside_a_parameter_that_the_data_cannot_see():
    channel = ml.PythonChannel(model=lambda t: np.diag([1, np.exp(1j * t[0] ** 2)]))
    problem = ml.Problem(
        channel,
        ml.Uniform(low=[-1.5, 0], high=[1.5, 1]),
        ml.MSE(),
        run=ml.RunSettings(rounds=30, shots=50, particles=3000),
        device=ml.IdealDevice(truth=[1, 0.9]),
    )
    runs = [posterior_of(seeded(problem, seed), f"run-{seed}") for seed in range(FEW)]
    shares = np.array(
        [
            [run.weights[abs(run.points[:, 0] - mode) < 0.2].sum() for mode in (-1, 1)]
            for run in runs
        ]
    )
    assert shares.sum(axis=1).min() > 0.98
    assert_rate_at_least(shares.min(axis=1) > 0.35, 0.95)
    # The particles leave each run's figure uncertain by 5%, and the median by 2%.
    unseen_spread = np.median([run.result.uncertainty[1] for run in runs])
    assert unseen_spread == pytest.approx(12**-0.5, rel=0.1)
    unseen = np.concatenate([run.points[:, 1] for run in runs])
    assert unseen.min() >= 0
    assert unseen.max() <= 1


@pytest.mark.parametrize("name", ["su2", "phase", "thermometry"])
def test_fifty_particles_survive(name):
    problem = starter(name, device__kind="ideal", run__particles=50, run__rounds=60, run__shots=5)
    result = posterior_of(problem).result
    assert losses(problem, result).max() < 0.1
    assert min(result.uncertainty) > 0
    assert any("run.particles" in warning for warning in result.warnings) == (name == "su2")


def test_a_truth_on_the_edge_of_the_prior():
    stored = posterior_of(
        starter("thermometry", device__truth=20, run__rounds=50, run__shots=200, **IDEAL)
    )
    assert stored.points.max() <= 20
    assert stored.result.estimate[0] > 19


def test_an_impossible_outcome_leaves_no_nan_and_is_reported():
    """Full damping ends in |0>, so one of the outcomes that follow never occurs."""
    problem = ml.Problem(
        ml.Phase(), ml.Samples.of([0, np.pi]), ml.MSE(), device=ml.IdealDevice(truth=0)
    )
    controller = ml.Controller(problem.changed({"run.policy": "fixed"}))
    for outcome in (0, 1):
        controller.ingest(controller.suggest(), outcome)
    result = controller.report()
    assert np.isfinite([*result.estimate, *result.uncertainty, result.expected_score]).all()
    assert any("zero probability" in warning for warning in result.warnings)


def test_samples_of_a_density_are_refined_but_a_few_values_stay_exact():
    def result_for(samples):
        run = ml.RunSettings(rounds=20, shots=5000, particles=1000)
        device, prior = ml.IdealDevice(truth=1.1), ml.Samples.of(samples)
        return drive(seeded(ml.Problem(ml.Phase(), prior, ml.MSE(), run=run, device=device)))

    draws = generator(0).normal(1, 0.3, 200)
    assert result_for(draws).uncertainty[0] == pytest.approx(1e5**-0.5, rel=0.25)
    assert result_for([0.2, 1.1, 3]).estimate[0] == pytest.approx(1.1, abs=1e-9)


@pytest.mark.parametrize("name", ["phase", "su2"])
def test_drift_tracks_a_moving_parameter(name):
    """Over a walk that is several error bars long. test_coverage.py has the error bar itself."""
    keys = {"run__rounds": 150, "run__shots": 10, "run__drift": 0.03, "device__drift": 0.03}
    run = run_once(starter(name, **keys | IDEAL))
    assert max(run.result.uncertainty) < 0.03 * 150**0.5 / 2
    assert np.abs(run.z).max() < NEAR
    assert_fits(run.result)


def test_a_run_stops_at_its_target_precision():
    result = drive(starter("phase", run__precision=0.1, **IDEAL))
    assert result.finished
    assert 80 < result.rounds < 130
    assert result.uncertainty[0] <= 0.1
    short = drive(starter("phase", run__precision=0.01, run__rounds=5, **IDEAL))
    assert "was not reached" in short.warnings[0]


@pytest.mark.parametrize("sizes", [[1], [1, 1, 1, 30], [1, 3000, 1, 1]])
def test_the_kept_likelihood_is_that_of_all_the_readings(sizes):
    unknown = {"kind": "log_uniform", "low": 20e-6, "high": 500e-6}
    problem = starter("ramsey").changed({"nuisance.t2": unknown, "run.particles": 1500})
    apparatus, rng = Apparatus(problem, ml.Capabilities()), generator(0)
    turn = Gate("u", (0,), (np.pi / 2, 0.0, 0.0))
    circuit = ml.Circuit((turn, Gate("sense", (0,)), turn), (0,))
    posterior, readings, renewals = Posterior(*first_particles(problem, rng)), [], 0

    def chance(points, time):
        return (1 + np.exp(-time / points[1]) * np.cos(2 * np.pi * points[0] * time)) / 2

    for n, time in enumerate(np.geomspace(1e-6, 1e-4, 20).repeat(2)):
        shots = sizes[n % len(sizes)]
        ones = int(rng.binomial(shots, chance([4e4, 1e-4], time)))
        counts = {bit: count for bit, count in enumerate([shots - ones, ones]) if count}
        if posterior.is_worn:
            posterior, renewals = posterior.renewed([n]), renewals + 1
        observation = apparatus.of_circuit(circuit, Knobs(time)).observation(Counts(counts), shots)
        posterior = posterior.updated(observation, [n])
        readings.append((time, ones, shots - ones))
        table = [(chance(posterior.belief.points.T, t), up, down) for t, up, down in readings]
        logs = sum(up * np.log(p) + down * np.log1p(-p) for p, up, down in table)
        kept = posterior.renewal.log_likelihoods(posterior.belief)
        alive = posterior.belief.weights > 1e-100
        assert kept[alive] == pytest.approx(logs[alive], rel=1e-7, abs=1e-7)
    assert renewals
