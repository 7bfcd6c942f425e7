import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from harness import cli, drive, finish, starter

import metroloop as ml
from metroloop.controller.record import recorder
from metroloop.controller.rounds.loop import Loop

SMALL = {"run__particles": 1000}


def test_resuming_does_not_replay_the_whole_run(monkeypatch):
    monkeypatch.setattr(recorder, "_CHECKPOINT_ROUNDS", 20)
    drive(starter("phase", run__rounds=105, device__kind="ideal", **SMALL), out="run")
    updates, update = [], Loop.update
    monkeypatch.setattr(Loop, "update", lambda *a, **k: updates.append(update(*a, **k)))
    with ml.Controller.resume("run") as controller:
        assert controller.report().rounds == 105
        assert len(updates) <= 20


def test_a_controller_extends_a_finished_run():
    problem = starter("phase", run__rounds=12, device__kind="ideal", **SMALL)
    drive(problem.changed({"run.rounds": 7}), out="run")
    with pytest.raises(ml.InputError, match="7 rounds already"):
        ml.Controller.resume("run", rounds=5)
    with ml.Controller.resume("run", rounds=12) as controller:
        assert finish(controller, ml.open_device(problem)) == drive(problem)
    assert ml.load_run("run").result.rounds == 12


def test_a_run_is_never_overwritten_or_shared():
    problem = starter("phase", **SMALL)
    with ml.Controller(problem, out="run") as controller:
        controller.ingest(controller.suggest(), 0)
        assert "another controller" in cli("resume", "run", status=2).stderr
        assert ml.load_run("run").result.rounds == 1
    with pytest.raises(ml.InputError, match="never overwritten"):
        ml.Controller(problem, out="run")
    assert ml.load_run("run").result.rounds == 1


def test_after_a_failed_write_the_journal_takes_no_more():
    with ml.Controller(starter("su2", **SMALL), out="run") as controller:
        database = controller._recorder.journal._db
        database.execute("PRAGMA max_page_count = 1")
        with pytest.raises(ml.MetroloopError, match="disk may be full"):
            for _ in range(100):
                controller.ingest(controller.suggest(), 0)
        database.execute("PRAGMA max_page_count = 100000")
        with pytest.raises(ml.MetroloopError, match="disk may be full"):
            controller.suggest()
    with ml.Controller.resume("run") as controller:
        assert controller.suggest().id == controller.report().rounds + 1 > 1


def test_a_problem_defined_in_code_is_resumed_by_passing_it():
    channel = ml.PythonChannel(model=lambda t: np.diag([1, np.exp(1j * t[0])]))
    problem = ml.Problem(
        channel, ml.Samples.of([0.5, 1.5, 2.5]), ml.MSE(), run=ml.RunSettings(rounds=3)
    )
    ml.run(problem, out="run")
    with pytest.raises(ml.InputError, match="defined in code"):
        ml.resume("run")
    with pytest.raises(ml.InputError, match="differs"):
        ml.resume("run", problem=ml.Problem(channel, ml.Samples.of([0.5, 1.5]), ml.MSE()))
    assert ml.resume("run", problem=problem, rounds=5).rounds == 5


def test_reanalysis_under_another_prior_is_bayes_rule():
    drive(starter("phase", run__rounds=25), out="run")
    stored = ml.load_run("run")
    tilted = stored.weights * np.exp(-((stored.points[:, 0] - 2.5) ** 2) / 0.08)
    again = stored.reanalyse(ml.Gaussian(mean=2.5, std=0.2)).result
    assert again.estimate[0] == pytest.approx(
        np.angle(tilted @ np.exp(1j * stored.points[:, 0])), abs=1e-3
    )
    assert ml.load_run("run").result == stored.result


def test_a_damaged_or_newer_journal_is_named():
    drive(starter("phase", run__rounds=3, **SMALL), out="run")
    with closing(sqlite3.connect("run/run.sqlite")) as db:
        db.execute("PRAGMA user_version = 9")
    with pytest.raises(ml.InputError, match="format 9"):
        ml.load_run("run")
    Path("run/run.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(ml.InputError, match="damaged"):
        ml.resume("run")
