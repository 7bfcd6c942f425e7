"""A reader keeps no writer out, and sees the run as it was."""

from contextlib import closing
from pathlib import Path

import pytest
from harness import starter

import metroloop as ml
from metroloop.controller.record import journal
from metroloop.controller.record.journal import Journal

LABS_OWN = ml.Circuit((ml.Gate("sense", (0,)),), (0,))


def take_rounds(controller, count):
    for _ in range(count):
        controller.ingest(controller.suggest(), 0)


@pytest.fixture(autouse=True)
def stopped_run(private_folders, monkeypatch):
    """Seven rounds, which are read in several pages, and an eighth job that is out."""
    monkeypatch.setattr(journal, "_PAGE_JOBS", 2)
    with ml.Controller(starter("phase", run__particles=200), out="run") as controller:
        take_rounds(controller, 7)
        controller.suggest()


def test_half_read_records_do_not_block_resuming():
    with closing(ml.load_run("run").records()) as records:
        next(records)
        with ml.Controller.resume("run") as controller:
            take_rounds(controller, 3)
        assert [record.job.id for record in records] == [2, 3, 4, 5, 6, 7]
    assert ml.load_run("run").result.rounds == 10


def test_a_reader_of_a_live_run_does_not_block_its_next_resumption():
    with ml.Controller.resume("run"):
        records = ml.load_run("run").records()
        next(records)
    with closing(records), ml.Controller.resume("run") as controller:
        take_rounds(controller, 1)
        assert controller.report().rounds == 8


@pytest.mark.parametrize("page_bytes", [1, 10**6])
def test_a_reader_sees_nothing_that_is_written_later(monkeypatch, page_bytes):
    monkeypatch.setattr(journal, "_PAGE_BYTES", page_bytes)
    with ml.Controller.resume("run") as controller:
        controller.observe(LABS_OWN, [0])
    with closing(Journal(Path("run"), write=False)) as reader:
        with ml.Controller.resume("run") as controller:
            take_rounds(controller, 2)
        with closing(Journal(Path("run"), write=True)) as writer:
            writer.put("later", True)
            writer.save_checkpoint({})
            writer.commit()
        answered = [entry.reading is not None for entry in reader.entries()]
        assert answered == [True] * 7 + [False, True]
        assert reader.get("later") is None
        assert reader.checkpoint() is None
