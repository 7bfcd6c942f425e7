"""A run that starts from another's posterior ends where one run on all the data would."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from chips import Lifetimes, chip, played
from harness import drive, generator, seeded
from pooling import assert_near

import metroloop as ml

SHOTS = 100
T2_PRIOR = ml.Uniform(low=10e-6, high=100e-6)
PHASE_PRIOR = ml.Uniform(low=-1, high=1)
FILE = """
[channel]
kind = "ramsey"
time = [1e-5, 2e-5]
[prior]
kind = "posterior"
run = "first"
[cost]
kind = "mse"
[run]
rounds = 3
particles = 2000
[device]
kind = "ideal"
"""


def ramsey(**nuisance):
    channel = ml.Ramsey(time=[1e-5, 2e-5])
    problem = ml.Problem(channel, ml.Uniform(low=0, high=200e3), ml.MSE(), nuisance=nuisance)
    keys = {"run.particles": 4000, "run.imperfections": "none", "device": ml.IdealDevice()}
    return seeded(problem).changed(keys)


def chances(times, detuning, phase=0.0):
    """Of reading 1 between two sx."""
    angles = 2 * np.pi * np.asarray(detuning)[..., None] * times + np.asarray(phase)[..., None]
    return np.clip((1 + np.cos(angles)) / 2, 1e-13, 1 - 1e-13)


def scan(times, seed, detuning=61e3, phase=0.0):
    ones = generator(seed).binomial(SHOTS, chances(np.array(times), detuning, phase))
    return {"time": times, "shots": [SHOTS] * len(times), "ones": ones}


def analysed(problem, table, out):
    return ml.analyse(problem, table, prepare="sx", measure="sx", out=out)


def exact(tables, *grid):
    """The mean and the standard deviation of each coordinate of a grid, given all the tables."""
    logs = 0
    for table in tables:
        p = chances(np.array(table["time"]), *grid)
        logs += (table["ones"] * np.log(p) + (SHOTS - table["ones"]) * np.log(1 - p)).sum(axis=-1)
    weights = np.exp(logs - logs.max())
    means = [np.average(axis, weights=weights) for axis in grid]
    squares = [np.average((a - m) ** 2, weights=weights) for a, m in zip(grid, means, strict=True)]
    return means, np.sqrt(squares)


def test_one_parameter_keeps_its_grid_with_a_fringe_far_too_faint_for_particles():
    # The first scan leaves many fringes, and a fluke in its short row speaks against the true one.
    first = scan([40e-6, 40e-6, 41e-6], 1)
    first = {
        key: np.r_[first[key], value] for key, value in zip(first, (2e-6, SHOTS, 67), strict=True)
    }
    second = scan([3e-6, 4e-6, 7e-6, 13e-6] * 3, 2)
    analysed(ramsey(), first, "first")
    stored = ml.load_run("first")
    assert stored.weights[np.abs(stored.points[:, 0] - 61e3) < 2e3].sum() < 1e-3

    again = ramsey().changed({"prior": stored.as_prior()})
    with ml.Controller(again, capabilities=again.capabilities(), out="unread"):
        assert np.array_equal(ml.load_run("unread").points, stored.points)
    result = analysed(again, second, "second")
    (mean,), (error,) = exact([first, second], np.linspace(0, 200e3, 100_001))
    assert result.estimate[0] == pytest.approx(mean, abs=0.05 * error)
    assert result.uncertainty[0] == pytest.approx(error, rel=0.05)


def test_nuisances_come_along_with_their_correlations():
    """One wait fixes only the sum of two phases, and another wait then parts them."""
    narrow = {"prior": ml.Uniform(low=55e3, high=67e3)}
    first = scan([20e-6] * 8, 3, phase=0.2)
    second = scan([4e-6] * 8, 4, phase=0.2)
    analysed(ramsey(phase=PHASE_PRIOR).changed(narrow), first, "first")
    result = analysed(ramsey().changed({"prior": ml.load_run("first").as_prior()}), second, "next")

    grid = np.meshgrid(np.linspace(55e3, 67e3, 300), np.linspace(-1, 1, 300))
    means, errors = exact([first, second], *grid)
    phase = result.nuisance["phase"]
    assert errors[0] < 0.2 * exact([first], *grid)[1][0]
    # Gaussians stand in for the stored ridge, and their ripples move the mean by up to 0.3 widths.
    assert np.abs(np.subtract(result.estimate + phase["estimate"], means) / errors).max() < 0.5
    assert result.uncertainty + phase["uncertainty"] == pytest.approx(errors, rel=0.15)


def test_a_problem_file_names_the_folder_and_the_new_run_keeps_a_copy():
    first = drive(ramsey(t2=T2_PRIOR).changed({"run.rounds": 8, "run.shots": 100}), out="first")
    Path("next.toml").write_text(FILE)
    problem = ml.load_problem("next.toml")
    assert problem.prior == ml.load_run("first").as_prior().replace(
        run="first", content=problem.prior.content
    )
    shutil.rmtree("first")
    result = drive(problem, out="next")
    assert result.uncertainty[0] < 1.5 * first.uncertainty[0]
    assert [*result.nuisance] == ["t2"]
    assert ml.load_run("next").result == result
    assert ml.load_run("next", problem=problem).result == result


def test_a_stored_nuisance_serves_another_channel_by_its_name():
    first = drive(ramsey(t2=T2_PRIOR).changed({"run.rounds": 8, "run.shots": 100}), out="first")
    prior = ml.load_run("first").as_prior()
    (t2,), (error,) = first.nuisance["t2"].values()

    def before_any_shot(problem):
        with ml.Controller(problem) as controller:
            return controller.report()

    echo = before_any_shot(ml.Problem(ml.Echo(time=1e-5), prior, ml.MSE()))
    assert (echo.estimate, echo.uncertainty, echo.nuisance) == (
        pytest.approx([t2]),
        pytest.approx([error]),
        {},
    )
    own = before_any_shot(ramsey(t2=prior))
    assert own.nuisance["t2"]["estimate"][0] == pytest.approx(t2, abs=0.05 * error)
    assert own.uncertainty[0] == pytest.approx(200e3 / 12**0.5, rel=0.01)
    assert (
        before_any_shot(ramsey().changed({"prior": prior.replace(with_nuisances=False)})).nuisance
        == {}
    )

    with pytest.raises(ml.InputError, match=r"did not learn t1.*detuning"):
        ml.Problem(ml.T1(time=1e-5), prior, ml.MSE())
    with pytest.raises(ml.InputError, match="the stored detuning is in Hz, not s"):
        ml.Problem(ml.T1(time=1e-5), prior.replace(parameters="detuning"), ml.MSE())


def test_each_target_of_a_chip_starts_from_its_own_posterior():
    lifetimes = [30e-6, 200e-6]
    small = {"run__total_shots": 1500, "run__particles": 900, "run__circuits": 4}
    first, _ = played(chip(2, **small), Lifetimes(lifetimes), out="first")
    prior = ml.load_run("first").as_prior()
    problem = chip(2, **small).changed({"prior": prior, "run.rounds": 1, "run.targets": [1, 0]})
    result, (jobs,) = played(problem, Lifetimes(lifetimes), out="next")
    for before, after, truth in zip(first.targets, result.targets[::-1], lifetimes, strict=True):
        assert_near(
            after, truth, max_error=before.uncertainty[0] * after.estimate[0] / before.estimate[0]
        )
    assert {job.time for job in jobs if job.target == (0,)} != {
        job.time for job in jobs if job.target == (1,)
    }
    assert ml.load_run("next").result == result

    lone = problem.changed({"run.targets": None})
    with pytest.raises(ml.InputError, match=r"has 2 targets; set run.targets"):
        ml.Controller(lone)
    for own in (prior.replace(target=1), ml.load_run("first").of_target(1).as_prior()):
        with ml.Controller(lone.changed({"prior": own})) as controller:
            assert controller.report().estimate == pytest.approx(first.targets[1].estimate)
    with pytest.raises(ml.InputError, match="has no target 2; its targets are 0 1"):
        played(problem.changed({"run.targets": "all"}), Lifetimes([*lifetimes, 1e-4]))


def test_a_folder_that_holds_no_run():
    Path("next.toml").write_text(FILE)
    with pytest.raises(ml.InputError, match=r"prior.run: .*first"):
        ml.load_problem("next.toml")
    with pytest.raises(ml.InputError, match=r"load_run\(folder\).as_prior\(\)"):
        ml.StoredPosterior(run="first")
    with pytest.raises(ml.InputError, match="damaged"):
        ml.StoredPosterior(run="first", content=b"PK nothing")


def test_named_qubits_of_a_table_keep_their_posteriors_when_their_numbers_change():
    def table(detunings, seed):
        scans = [scan([1e-6, 3e-6, 9e-6], seed, detuning) for detuning in detunings.values()]
        columns = {key: np.concatenate([each[key] for each in scans]) for key in scans[0]}
        return columns | {"qubit": np.repeat([*detunings], 3)}

    first = analysed(ramsey(), table({"left": 30e3, "right": 150e3}, 5), "first")
    problem = ramsey().changed({"prior": ml.load_run("first").as_prior()})
    result = analysed(problem, table({"right": 150e3}, 6), None)
    assert_near(result, 150e3, max_error=first.targets[1].uncertainty[0])
    with pytest.raises(ml.InputError, match="none of the table's targets"):
        analysed(problem, table({"top": 150e3}, 6), None)
