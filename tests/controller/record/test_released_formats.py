"""What releases stored, in `data/format-*`, opens in this one."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from harness import DATA, drive
from pooling import assert_near

import metroloop as ml
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.record import journal


@pytest.fixture(autouse=True)
def old(private_folders):
    shutil.copytree(DATA / "format-1", "old")


@pytest.fixture(params=["this solver", "a later solver", "new keys"])
def later_release(request, monkeypatch):
    if request.param == "a later solver":
        monkeypatch.setattr(journal, "SOLVER_VERSION", journal.SOLVER_VERSION + 1)
    if request.param == "new keys":
        for section in (ml.SU2, ml.Ramsey, ml.Haar, ml.Fidelity, ml.Strategy, ml.RunSettings):
            key = ml.RunSettings._keys["seed"]
            monkeypatch.setattr(section, "_keys", section._keys | {"novelty": key})


def by_bayes_rule(stored):
    """The posterior on many draws from the prior, with no renewal."""
    model = stored.problem.model
    prior = Belief(model, *model.prior.particles(50_000, np.random.default_rng(0)))
    observations = [record._observation for record in stored.records() if record.job.round]
    weights = np.exp(sum(observation.log_likelihood(prior) for observation in observations))
    return prior.reweighted(weights / weights.sum())


def test_a_run_opens_and_resumes(later_release):
    stored, then = ml.load_run("old/run"), json.loads(Path("old/result.json").read_text())
    assert [record.job.round for record in stored.records()] == [0, 0, *range(1, 13)]
    exact = by_bayes_rule(stored)
    # Its 300 particles are renewed from 150 effective ones, so the estimate has a sampling error of
    # about a tenth of its error bar.
    offsets = np.subtract(stored.result.estimate, exact.estimate) / stored.result.uncertainty
    assert np.abs(offsets).max() < 0.5
    assert stored.result.region.contains(then["estimate"])
    assert stored.result.shots == then["shots"]
    assert ml.resume("old/run", rounds=15).rounds == 15


def test_a_run_that_stopped_with_a_job_out_goes_on_with_that_job(later_release):
    then = json.loads(Path("old/stopped.json").read_text())
    with ml.Controller.resume("old/stopped") as controller:
        now = controller.report()
        assert now.estimate == pytest.approx(then["estimate"], abs=0.01 * now.uncertainty[0])
        # From Bayes' rule on a grid of 400,001 points. The release's own figure is 1.4% too high.
        assert now.uncertainty == pytest.approx([1634.8], rel=0.01)
        assert (controller.suggest().id, now.shots) == (then["rounds"] + 1, then["shots"])
    end = ml.resume("old/stopped")
    assert end.finished
    assert_near(end, 73.2e3, max_error=900)
    assert len(ml.export("old/stopped")) == 4


def test_a_plan_is_accepted(later_release):
    assert drive(ml.load_problem("old/problem.toml"), plan="old/plan").rounds == 12


def test_a_comparison_opens():
    assert "Best on aer: greedy" in ml.report("old/comparison").read_text()


@pytest.mark.parametrize("released", [1, 2])
def test_a_released_format_is_read_unchanged_and_migrated_whole_when_written_to(released):
    def stored():
        with closing(sqlite3.connect("run/run.sqlite")) as db:
            db.row_factory = sqlite3.Row
            rows = [dict(row) for row in db.execute("SELECT * FROM jobs")]
            return db.execute("PRAGMA user_version").fetchone()[0], rows

    shutil.copytree(DATA / f"format-{released}" / "run", "run")
    then = ml.load_run("run").result
    ml.report("run")
    version, before = stored()
    assert version == released
    with ml.Controller.resume("run") as controller:
        assert controller.report().estimate == pytest.approx(then.estimate, rel=1e-9)
        controller.observe(ml.Circuit((ml.Gate("sense", (0,)),) * 3, (0,)), [1])
    migrated, after = stored()
    assert migrated == 4
    assert [{key: row[key] for key in before[0]} for row in after[:-1]] == before
    assert ml.load_run("run").result.uses == then.uses + 3


def test_the_second_format_with_repeats_a_budget_and_the_labs_own_readings(later_release):
    shutil.copytree(DATA / "format-2", "two")
    then, now = json.loads(Path("two/result.json").read_text()), ml.load_run("two/run").result
    assert (now.rounds, now.shots, now.uses) == (then["rounds"], then["shots"], then["uses"])
    assert now.estimate == pytest.approx(then["estimate"], abs=0.3 * now.uncertainty[0])
    assert ml.resume("two/run").uses == 600
    assert drive(ml.load_problem("two/problem.toml"), plan="two/plan").uses == 600
