"""`problem=` must be the stored run's physics."""

import shutil
from dataclasses import replace

import pytest
from harness import DATA

import metroloop as ml

PROBLEM = ml.Problem(
    ml.Ramsey(time=1e-6),
    ml.Gaussian(mean=0, std=1e5),
    ml.MSE(),
    run=ml.RunSettings(particles=200, uses=50),
    nuisance={"phase": ml.Gaussian(mean=0, std=0.1)},
)
OPENERS = [ml.load_run, ml.resume, ml.Controller.resume]


def store(problem):
    ml.Controller(problem, out="run").close()


@pytest.mark.parametrize("changed", ["the given one", "the stored one"])
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("channel.t2", 1e-4),
        ("channel.damping", 0.1),
        ("run.drift", 10.0),
        ("prior.low", -1e5),
        ("cost.weights", [2.0]),
        ("strategy.ancillas", 0),
        ("strategy.per", "shot"),
        ("nuisance.phase.high", 0.2),
        ("nuisance.t2", ml.Uniform(low=1e-5, high=1e-4)),
    ],
)
def test_other_physics_is_refused_by_its_key(key, value, changed):
    stored, given = PROBLEM, PROBLEM.changed({key: value})
    if changed == "the stored one":
        stored, given = given, stored
    store(stored)
    for opener in OPENERS:
        with pytest.raises(ml.InputError, match=f"differs from that of the stored run: {key} is"):
            opener("run", problem=given)


def test_the_stored_settings_hold_and_other_ones_are_named(caplog):
    store(PROBLEM)
    given = PROBLEM.changed({"run.shots": 7, "run.precision": 1e9, "device.readout_error": 0.1})
    assert ml.load_run("run", problem=given).problem.run == PROBLEM.run
    assert caplog.messages == [
        "problem: run.shots is 7 here and 1 in the stored run; the run keeps its own",
        "problem: its [device] is used, though the stored run had another readout_error",
    ]


def test_a_problem_with_no_settings_of_its_own_is_the_same_problem(caplog):
    store(PROBLEM)
    assert ml.load_run("run", problem=replace(PROBLEM, run=ml.RunSettings())).problem == PROBLEM
    assert caplog.messages == []


@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_a_released_run_that_lacks_newer_keys_opens_with_its_problem(release, caplog):
    shutil.copytree(DATA / release, "old")
    problem = ml.load_problem("old/problem.toml")
    assert ml.load_run("old/run", problem=problem).result == ml.load_run("old/run").result
    assert caplog.messages == []


def test_a_newer_key_that_is_not_at_its_default_is_other_physics():
    shutil.copytree(DATA / "format-1", "old")
    problem = ml.load_problem("old/problem.toml", {"strategy.repeats": 5})
    with pytest.raises(ml.InputError, match=r"strategy\.repeats is 5 here and unset"):
        ml.load_run("old/run", problem=problem)
