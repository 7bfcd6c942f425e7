"""What `data/format-3` holds, a run stopped in the middle of a batch and a plan, still opens."""

import json
import shutil
from pathlib import Path

import pytest
from batches import history
from harness import DATA, drive
from pooling import assert_near

import metroloop as ml
from metroloop.controller.record import journal


@pytest.fixture(autouse=True, params=["this solver", "a later solver"])
def old(request, private_folders, monkeypatch):
    shutil.copytree(DATA / "format-3", "old")
    if request.param == "a later solver":
        monkeypatch.setattr(journal, "SOLVER_VERSION", journal.SOLVER_VERSION + 1)


def test_a_run_that_stopped_in_a_batch_goes_on_with_the_rest_of_it():
    then = json.loads(Path("old/stopped.json").read_text())
    with ml.Controller.resume("old/stopped") as controller:
        now = controller.report()
        assert (now.shots, now.lost_shots) == (then["shots"], then["lost_shots"])
        assert now.estimate == pytest.approx(then["estimate"], abs=0.3 * now.uncertainty[0])
        assert [job.id for job in controller.suggest_batch()] == then["pending"]
    before = history("old/stopped")
    end = ml.resume("old/stopped")
    assert end.finished
    assert end.shots + end.lost_shots == 4000
    assert_near(end, 87e-6, max_error=4e-6)
    assert [row for row in history("old/stopped") if row in before] == before


def test_a_plan_is_accepted():
    assert drive(ml.load_problem("old/problem.toml"), plan="old/plan").rounds == 5
