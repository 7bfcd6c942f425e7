"""Repeats, realised times, soft readings and photons, through real sockets and the journal."""

import json
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from harness import PATIENCE, ROOT, drive, free_address, generator, served, starter
from pooling import assert_near

import metroloop as ml
from metroloop.controller.record.journal import Journal

HELLO = {"type": "hello", "version": 1}


class Wrapped:
    def __init__(self, problem):
        self.inner, self.sent = ml.open_device(problem), []
        self.capabilities, self.close = self.inner.capabilities, self.inner.close


class Clocked(Wrapped):
    """Rounds each wait up to its clock."""

    def run(self, job):
        self.realised_time = np.ceil(job.time / 1.7e-6) * 1.7e-6
        self.sent.append(self.realised_time)
        return self.inner.run(replace(job, time=self.realised_time))


class Blurred(Wrapped):
    def run(self, job):
        counts, rng = job.count(self.inner.run(job)), generator(job.id)
        points = rng.normal(np.repeat(list(counts), list(counts.values())), 0.6)
        self.sent.append(np.exp(-((points[:, None, None] - [0, 1]) ** 2) / 0.72))
        return ml.Soft(self.sent[-1])


def run_with(problem, adapter):
    """The result, which must hold the truth and be what the journal alone gives, and its jobs."""
    with served(problem, out="run") as (running, _, address):
        ml.serve_device(adapter, connect=address, timeout=PATIENCE)
        result = running.result()
    assert_near(result, problem.device.truth, max_error=0.1 * problem.device.truth[0])
    assert list(ml.load_run("run").records())[-1].estimate == result.estimate
    journal = Journal(Path("run"), write=False)
    with closing(journal):
        return result, list(journal.entries())


def test_a_realised_time_is_believed_and_journalled():
    problem = starter("ramsey", run__rounds=30, run__shots=200)
    result, entries = run_with(problem, lab := Clocked(problem))
    assert [entry.job.time for entry in entries] == lab.sent
    assert result.uncertainty[0] < 500


def test_soft_readings_arrive_whole():
    problem = starter("phase", run__rounds=6, run__shots=100, device__qubits=1)
    result, entries = run_with(problem, lab := Blurred(problem))
    assert np.array_equal([entry.reading.likelihoods for entry in entries], lab.sent)
    assert result.shots == 600
    assert 600**-0.5 < result.uncertainty[0] < 0.1


def test_more_soft_readings_than_a_message_holds_stop_the_run_in_words():
    problem = starter("phase", run__shots=250_000, device__kind="ideal", device__readout_error=0.01)
    lab = Wrapped(problem)
    lab.run = lambda job: ml.Soft(np.ones((job.shots, job.bits, 2)))
    with served(problem) as (running, _, address):
        with pytest.raises(ml.MetroloopError, match=r"lower run\.shots"):
            ml.serve_device(lab, connect=address, timeout=PATIENCE)
        assert "lower run.shots" in str(running.exception())


@pytest.mark.parametrize("calibration", [0, 400_000])
def test_photons_arrive_and_their_levels_can_be_measured(calibration):
    keys = {"run__rounds": 8, "run__shots": 20_000, "run__calibration_shots": calibration}
    problem = starter("phase", device__kind="ideal", device__photons=[0.03, 0.02], **keys)
    lab = Wrapped(problem)
    lab.run = lab.inner.run
    if calibration:
        lab.capabilities = problem.changed({"device.photons": [0.05, 0.01]}).capabilities
    result, entries = run_with(problem, lab)
    assert all(isinstance(entry.reading, ml.Photons) for entry in entries)
    assert result.shots == 160_000
    assert result.uncertainty[0] < 0.15
    assert calibration or result.estimate == drive(problem).estimate


def test_readings_in_json_and_those_that_do_not_fit():
    with served(starter("phase", run__rounds=3, run__shots=2), out="run") as (running, ask, _):
        job = ask(HELLO | {"capabilities": {"qubits": 1}})

        def answer(**keys):
            head = {"type": "result", "run": job["run"], "id": job["id"]}
            return ask(json.dumps(head | keys).encode())

        for bad, words in [
            ({"photons": 3}, "two different means"),
            ({"soft": [[[1, 2]]] * 3}, "shape"),
            ({"soft": [[[1, "a"]]]}, "real numbers"),
            ({"soft": [[[1, 2]]], "photons": 1}, "needs one of"),
            ({"outcomes": [0], "time": -1}, "time"),
        ]:
            refusal = answer(**bad)
            assert words in refusal["message"]
            assert refusal["stopped"] is False
        job = answer(soft=[[[0.9, 0.1]], [[0.2, 0.8]]], time=0.5)
        job = answer(soft=[0.9, 0.1], time=None)  # One shot of one bit, as MATLAB writes it
        assert answer(outcomes=[0, 1], time=0)["type"] == "done"
        ask({"type": "bye"})
        assert running.result().shots == 5
    assert [record.job.time for record in ml.load_run("run").records()] == [0.5, 1, 0]


@pytest.mark.parametrize("encode", [dict, lambda message: json.dumps(message).encode()])
def test_only_a_device_that_asks_gets_the_short_form(encode):
    with served(starter("gate", strategy__repeats=[40], run__rounds=1)) as (_, ask, _):
        long, short, again = (
            ask(encode(HELLO | {"capabilities": offer})) for offer in ({}, {"repeat": True}, {})
        )
        ask({"type": "result", "run": long["run"], "id": 1, "outcomes": [0]})
        ask({"type": "bye"})
    names = [[gate[0] for gate in job["circuit"]["gates"]] for job in (long, short)]
    assert names[0].count("sense") == 40
    assert set(names[0]) == {"u", "sense"}
    assert again == long
    assert "repeat" in names[1]
    assert len(names[1]) < 6
    assert ml.Job.from_data(short).circuit == ml.Job.from_data(long).circuit


def test_the_standalone_device_runs_repeats_unchanged():
    address = free_address()
    device = subprocess.Popen([sys.executable, ROOT / "examples/standalone_device.py", address])
    try:
        result = ml.run(starter("phase", strategy__repeats=500, run__uses=3000), listen=address)
        assert device.wait(PATIENCE) == 0
    finally:
        device.kill()
    assert_near(result, 2, max_error=3000**-0.5 / 2)
