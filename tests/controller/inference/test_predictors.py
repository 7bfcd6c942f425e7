"""A model that is no quantum channel goes through the whole product."""

from typing import ClassVar

import numpy as np
import pytest
from harness import SEED_SHIFT, generator
from pooling import assert_fits, assert_near

import metroloop as ml
from metroloop.compiler.problem.channels.classical import ClassicalModel
from metroloop.compiler.problem.channels.times import Times
from metroloop.compiler.schema.keys import Probability

RATE = 3.7e3
WAITS = np.geomspace(2e-5, 5e-3, 12).tolist()


class Counter(ClassicalModel):
    """Whether a detector has clicked within the time, for a rate θ and a chance of a dark click."""

    kind: ClassVar[str] = "counter"
    unit = "Hz"

    time: Times
    dark: Probability = 0.0

    @property
    def names(self):
        return ("rate",)

    def chances(self, points, time):
        silent = (1 - self.dark) * np.exp(-points[:, 0] * time)
        return np.array([silent, 1 - silent])

    def expand(self, *arguments, **keys):
        raise AssertionError("a classical model was asked for a Choi matrix")


def clicks(rng, time, shots, dark=0.05):
    """From waiting times that are drawn one by one."""
    return int(np.sum((rng.exponential(1 / RATE, shots) < time) | (rng.random(shots) < dark)))


class Detector:
    def __init__(self, dark):
        self.rng, self.dark = generator(1), dark

    def capabilities(self):
        return ml.Capabilities(qubits=1)

    def run(self, job):
        ones = clicks(self.rng, job.time, job.shots, self.dark)
        return {"0": job.shots - ones, "1": ones}

    def close(self):
        pass


def problem(dark_clicks=0.05, **nuisance):
    run = ml.RunSettings(rounds=2, circuits=6, shots=4000, particles=2000, seed=1 + SEED_SHIFT)
    prior = ml.LogUniform(low=200, high=5e4)
    device = ml.PluginDevice(adapter=Detector, options={"dark": dark_clicks})
    channel = Counter(time=WAITS)
    return ml.Problem(channel, prior, ml.LogMSE(), run=run, nuisance=nuisance, device=device)


def page_of(folder, stated):
    return ml.report(ml.load_run(folder, problem=stated)).read_text()


DARK = ml.Uniform(low=0, high=0.2)


def test_it_runs_resumes_and_is_reported(tmp_path):
    stated = problem(dark=DARK)
    first = ml.run(stated, out=tmp_path / "run")
    assert_near(first, RATE, max_error=0.05 * RATE)
    assert_fits(first)
    longer = ml.resume(tmp_path / "run", rounds=4, problem=stated)
    assert longer.shots == 16_000
    assert longer.uncertainty[0] < first.uncertainty[0]
    assert "rate" in page_of(tmp_path / "run", stated)


def test_its_scan_is_analysed_and_reported(tmp_path):
    rng = generator(2)
    table = {"time": WAITS, "shots": [2000] * 12, "ones": [clicks(rng, t, 2000) for t in WAITS]}
    stated = problem(dark=DARK)
    result = ml.analyse(stated, table, out=tmp_path / "scan")
    assert_near(result, RATE, max_error=0.05 * RATE)
    assert "rate" in page_of(tmp_path / "scan", stated)


def test_the_check_sees_that_it_is_wrong():
    exact = problem(dark_clicks=0.5).changed({"run.imperfections": "none"})
    assert ml.run(exact).misfit > 3


def test_it_takes_no_repeats():
    with pytest.raises(ml.InputError, match="neither copies nor repeats"):
        problem().changed({"strategy.repeats": 4})
