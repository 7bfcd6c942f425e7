"""`cost.of`: the cost rates the unknowns that it names, and the design works for those."""

from pathlib import Path

import numpy as np
import pytest
from harness import drive, generator, seeded, starter
from pooling import NEAR, assert_near, assert_standard

import metroloop as ml
from metroloop.reporting.wording import run_summary

T2 = 120e-6
DETUNING = 707e3
#: The largest Fisher information of one shot on ln T2, x² / (exp(2x) − 1) at x = time / T2 = 0.797.
BEST_INFORMATION = 0.1619
BATCHES = {"run.shots": "auto", "run.total_shots": 4000, "run.circuits": 8}


def coherence_time(changes=(), of=("t2",)):
    """A detuning that turns through hundreds of fringes in a T2."""
    problem = ml.Problem(
        ml.Ramsey(time=np.geomspace(2e-7, 4e-4, 24), t2=T2),
        ml.Uniform(low=-2e6, high=2e6),
        ml.MSE(of=of),
        nuisance={"t2": ml.LogUniform(low=40e-6, high=400e-6)},
        run=ml.RunSettings(particles=2000),
        device=ml.IdealDevice(truth=DETUNING, qubits=1),
    )
    return seeded(problem).changed(dict(changes))


@pytest.mark.parametrize("rounds", [{"run.rounds": 40, "run.shots": 100}, BATCHES])
def test_t2_is_measured_nearly_as_well_as_if_the_detuning_were_known(rounds):
    result = drive(coherence_time(rounds))
    least = T2 / np.sqrt(BEST_INFORMATION * result.shots)
    # A design for the detuning ends with 3.5 times the least error.
    assert_near(result, T2, max_error=2.2 * least)
    assert result.parameters == ["t2"]
    (detuning,), (error,) = result.nuisance.pop("detuning").values()
    assert abs(detuning - DETUNING) < NEAR * error < 1 / T2
    assert result.nuisance == {}


def test_the_precision_is_that_of_the_named_parameter():
    changes = {"run.shots": 100, "run.rounds": 200, "run.precision": 15e-6}
    result = drive(coherence_time(changes))
    assert result.rounds < 200
    assert 12e-6 < result.uncertainty[0] <= 15e-6


def test_each_parameter_is_shown_in_its_own_unit():
    problem = coherence_time({"run.rounds": 20, "run.shots": 200}, of=["T2", "detuning"])
    problem = problem.changed({"cost.weights": [1e12, 1e-4]})
    result = ml.run(problem, out="run")
    assert (result.parameters, result.truth, result.nuisance) == (
        ["t2", "detuning"],
        [T2, DETUNING],
        {},
    )
    assert result.score == pytest.approx(
        np.subtract(result.estimate, result.truth) ** 2 @ [1e12, 1e-4]
    )
    lines = dict(run_summary(result, problem))
    assert "µs" in lines["t2"]
    assert "Hz" in lines["detuning"]
    assert "µs, [" in lines["95% region"]
    stored = ml.load_run("run")
    assert stored.result.estimate == result.estimate
    assert [*stored.records()][-1].truth == [T2, DETUNING]


def test_a_scan_gives_the_marginal_of_a_grid_over_both_unknowns():
    times = np.linspace(2e-6, 100e-6, 25)

    def chances(detuning, t2):
        fringe = np.cos(2 * np.pi * detuning[..., None] * times)
        return (1 + np.exp(-times / t2[..., None]) * fringe) / 2

    ones = generator(1).binomial(200, chances(np.array(41e3), np.array(50e-6)))
    grid = np.meshgrid(np.linspace(38e3, 44e3, 150), np.geomspace(20e-6, 200e-6, 150))
    p = chances(*grid)
    logs = (ones * np.log(p) + (200 - ones) * np.log(1 - p)).sum(axis=-1)
    mean = np.average(grid[1], weights=np.exp(logs - logs.max()))
    error = np.average((grid[1] - mean) ** 2, weights=np.exp(logs - logs.max())) ** 0.5

    changes = {"prior": ml.Uniform(low=10e3, high=100e3), "device.truth": None}
    changes |= {"run.imperfections": "none"}
    problem = coherence_time(changes | {"nuisance.t2": ml.LogUniform(low=20e-6, high=200e-6)})
    table = {"time": times, "shots": [200] * 25, "ones": ones}
    result = ml.analyse(problem, table, prepare="sx", measure="sx")
    assert result.estimate[0] == pytest.approx(mean, abs=0.2 * error)
    assert result.uncertainty[0] == pytest.approx(error, rel=0.15)


def test_one_round_is_solved_for_the_named_parameter():
    """With a flip of the known phase's fringe, one shot tells of the dephasing p alone. For p
    uniform from 0 to 1/2, it removes Var(p)² / (E p (1 − E p)) of the variance."""
    problem = ml.Problem(
        ml.Phase(),
        ml.Uniform(low=0.5, high=0.5001),
        ml.MSE(of="dephasing"),
        nuisance={"dephasing": ml.Uniform(low=0, high=0.5)},
    )
    variance = 0.5**2 / 12
    assert ml.solve(problem).score == pytest.approx(variance - variance**2 / 0.1875, rel=2e-3)


def test_one_of_several_encoded_parameters():
    changes = {"cost": ml.MSE(of="theta_y"), "run__rounds": 12, "run__shots": 100}
    problem = starter("su2", prior=ml.Uniform(low=[-0.5] * 3, high=[0.5] * 3), **changes)
    result = drive(problem.changed({"device": ml.IdealDevice(truth=[0.1, -0.3, 0.2], qubits=2)}))
    assert_near(result, -0.3, max_error=0.03)
    assert [*result.nuisance] == ["theta_x", "theta_z"]


def test_t2_under_a_detuning_that_drifts():
    changes = {"run.rounds": 60, "run.shots": 100, "run.drift": 100.0, "device.drift": 100.0}
    narrow = {"prior": ml.Uniform(low=650e3, high=750e3)}
    assert_near(drive(coherence_time(changes | narrow)), T2, max_error=0.12 * T2)


def test_a_nuisance_of_two_values_has_a_name_for_each():
    problem = starter(
        "t1",
        nuisance__readout={"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]},
        cost=ml.MSE(of="readout"),
    )
    changes = {"run.rounds": 6, "run.shots": 200, "run.particles": 1000, "run.circuits": 1}
    result = drive(problem.changed(changes | {"device": ml.IdealDevice(readout_error=[0.03, 0.1])}))
    assert result.parameters == ["readout_0", "readout_1"]
    assert_near(result, [0.03, 0.1], max_error=0.06)


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (ml.MSE(of="t3"), "cost.of: t3 is neither.*t2"),
        (ml.MSE(of="phase"), r"phase is neither a parameter of the channel nor under \[nuisance\]"),
        (ml.MSE(of=["t2", "T2"]), "listed twice"),
        (ml.MSE(of="t2", weights=[1, 2]), "cost.weights: expected one for each of the 1"),
        (ml.RelativeMSE(of=["t2", "detuning"]), "takes 1 parameter.*cost.of names 2"),
        (ml.LogMSE(of="detuning"), "needs θ > 0"),
    ],
)
def test_names_that_do_not_fit(cost, words):
    with pytest.raises(ml.InputError, match=words):
        coherence_time({"cost": cost})


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [{"run.rounds": 40, "run.shots": 100}, BATCHES])
def test_the_error_bar_of_a_named_nuisance_is_calibrated(rounds):
    problem = coherence_time(rounds)
    z = []
    for seed, (t2, detuning) in enumerate(problem.model.joint.draw(100, generator(0))):
        result = drive(seeded(problem, seed), {"channel.t2": t2, "device.truth": detuning})
        z.append((result.estimate[0] - t2) / result.uncertainty[0])
    assert_standard(z)


@pytest.mark.slow
def test_the_report_of_a_named_nuisance():
    drive(coherence_time({"run.rounds": 15, "run.shots": 100}), out="run")
    assert "µs" in Path(ml.report("run")).read_text()
