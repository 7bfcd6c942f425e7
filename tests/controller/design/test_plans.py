from pathlib import Path

import numpy as np
import pytest
from harness import drive, losses, starter
from pooling import NEAR

import metroloop as ml
from metroloop.controller.rounds.loop import Loop

SMALL = {"run__particles": 1000}


def test_a_plan_is_followed_with_no_solving_and_then_goes_live(monkeypatch):
    problem = starter("su2", run__rounds=40, **SMALL)
    compiled = ml.compile(problem, out="plan", rounds=3)
    solved, jobs, decide = [], [], Loop.decide
    monkeypatch.setattr(
        Loop, "decide", lambda loop: solved.append(loop.clock.steps + 1) or decide(loop)
    )
    result = drive(problem, plan="plan", watch=lambda job, *_: jobs.append(job))
    assert solved == list(range(4, 41))
    assert jobs[0].circuit == compiled.circuit
    true, claimed = losses(problem, result)
    assert claimed < 0.1
    assert true < NEAR**2 * claimed


def test_a_plan_for_another_problem_or_too_large_is_refused():
    problem = starter("phase", **SMALL)
    ml.compile(problem, out="plan", rounds=2)
    ml.Controller(problem.changed({"run.seed": 5, "device.truth": 1}), plan="plan")
    for change, words in [
        ({"channel.damping": 0.1}, r"another problem.*\[channel\]"),
        ({"prior.high": 3}, r"\[prior\]"),
        ({"run.shots": 2}, "shots = 1"),
    ]:
        with pytest.raises(ml.InputError, match=words):
            ml.Controller(problem.changed(change), plan="plan")
    with pytest.raises(ml.InputError, match="rounds fit"):
        ml.compile(problem, out="plan", rounds=50)
    twins = [
        ml.PythonChannel(model=lambda t, n=n: np.diag([1, np.exp(1j * n * t[0])])) for n in (1, 2)
    ]
    ml.compile(ml.Problem(twins[0], problem.prior, problem.cost), out="coded", rounds=1)
    with pytest.raises(ml.InputError, match="another problem"):
        ml.Controller(ml.Problem(twins[1], problem.prior, problem.cost), plan="coded")
    Path("plan/plan.msgpack").write_bytes(Path("plan/plan.msgpack").read_bytes()[:200])
    with pytest.raises(ml.InputError, match="not a usable plan"):
        ml.Controller(problem, plan="plan")
