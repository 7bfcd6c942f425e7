"""What is inside the limits fits in memory, and the advice of a refusal can be followed."""

import re
import subprocess
import sys
import tracemalloc

import cvxpy
import numpy as np
import pytest
from harness import generator, starter

import metroloop as ml
from metroloop.compiler import limits
from metroloop.compiler.conventions import choi_from_kraus
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.testers.classes import constraints
from metroloop.compiler.testers.strategy import Slots


def spin(levels, **strategy):
    channel = ml.PythonChannel(model=lambda t: np.diag(np.exp(-1j * t[0] * np.arange(levels))))
    prior = ml.Gaussian(mean=0, std=0.7)
    return ml.Problem(channel, prior, ml.MSE(), strategy=ml.Strategy(**strategy))


def advice(pattern, call, *arguments, **keys):
    with pytest.raises(ml.InputError, match=pattern) as refusal:
        call(*arguments, **keys)
    return [int(number) for number in re.search(pattern, str(refusal.value)).groups()]


def test_sixteen_levels_take_no_basis_of_all_matrices():
    theta = generator(0).normal(size=(50, 1))
    channel = spin(16).channel
    tracemalloc.start()
    parts = [channel.expand(theta[:40], None), channel.expand(theta[40:], None)]
    joined = Expansion.joined(parts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**29
    unitaries = np.exp(-1j * theta * np.arange(16))[:, None, None] * np.eye(16)
    assert np.abs(joined.chois() - choi_from_kraus(unitaries)).max() < 1e-10


def test_the_constraints_of_four_copies_are_sparse():
    rows, _ = constraints(Slots("parallel", 4, 2, 2))
    assert rows.shape[0] == 256**2 - 16**2 + 1  # All but the traceless part of the probe's state.
    assert rows.nnz < 6 * rows.shape[0]


@pytest.mark.parametrize("error", [MemoryError(), ValueError("ScsWork allocation error!")])
def test_a_bound_that_runs_out_of_memory_does_not_lose_the_score(monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(cvxpy.Problem, "solve", fail)
    solution = ml.solve(starter("phase"))
    assert solution.score == pytest.approx(0.75)
    assert solution.bound is solution.gap is None
    assert "ran out of memory" in solution.warnings[0]


@pytest.mark.parametrize("kind", ["parallel", "sequential", "general"])
@pytest.mark.parametrize("levels", [2, 3, 5, 10, 16])
def test_the_advised_copies_are_accepted(kind, levels):
    pattern = r"at most (\d+) copies .* or (\d+) with .*ancillas = (\d+)"
    fits, long, ancillas = advice(pattern, spin, levels, kind=kind, copies=40)
    assert spin(levels, kind=kind, copies=fits).slots.copies == fits
    comb = spin(levels, kind="sequential", copies=long, ancillas=ancillas)
    (fits,) = advice(r"at most (\d+) copies", ml.Controller, comb)
    assert not spin(levels, kind="sequential", copies=fits).slots.is_long


@pytest.mark.parametrize("strategy", [{}, {"kind": "sequential", "copies": 2, "ancillas": 0}])
def test_the_advised_levels_are_accepted(strategy):
    (levels,) = advice(r"at most (\d+) levels", spin, 17, **strategy)
    assert spin(levels, **strategy).slots.input_dim == 16
    (repeats,) = advice(r"strategy.repeats = (\d+)", spin, 13, repeats=10)
    assert spin(13, repeats=repeats).slots.input_dim == 13


def test_the_advised_rounds_are_accepted(monkeypatch):
    monkeypatch.setattr(limits, "PLAN_NODES", 8)
    monkeypatch.setattr(limits, "STUDY_NODES", 20)
    problem = starter("su2", device__kind="ideal", run__rounds=4)
    (rounds,) = advice(r"(\d+) rounds fit", ml.compile, problem, out="plan", rounds=50)
    ml.compile(problem, out="plan", rounds=rounds)
    (rounds,) = advice(r"run.rounds=(\d+)", ml.study, problem, workers=1)
    assert len(ml.study(problem.changed({"run.rounds": rounds}), workers=1).scores) == rounds
    with pytest.raises(ml.InputError, match=r"use --trajectories N$"):
        ml.study(problem.changed({"run.shots": 100}), workers=1)


def test_too_many_particles_on_a_chip_are_refused_before_any_is_drawn():
    problem = starter("phase", run__particles=2_000_000)
    pattern = r"run.particles = (\d+) or less"
    (particles,) = advice(pattern, problem.changed, {"run.targets": [*range(1000)]})
    problem.changed({"run.targets": [*range(1000)], "run.particles": particles})
    chip = problem.changed({"run.targets": "all"})
    device = ml.Capabilities(qubits=1000)
    assert advice(pattern, ml.Controller, chip, capabilities=device) == [particles]


_IN_THREE_GIGABYTES = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
import numpy as np
import metroloop as ml
channel = ml.PythonChannel(model=lambda t: np.diag(np.exp(-1j * t[0] * np.arange({levels}))))
prior, strategy = ml.Gaussian(mean=0, std=0.7), ml.Strategy(copies={copies})
solution = ml.solve(ml.Problem(channel, prior, ml.MSE(), strategy=strategy))
print(solution.score, solution.bound)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize(
    ("levels", "copies", "best"), [(13, 1, 0.0377014), (16, 1, 0.0269266), (2, 4, 0.1447104)]
)
def test_the_largest_testers_are_solved_and_bounded_in_three_gigabytes(levels, copies, best):
    code = _IN_THREE_GIGABYTES.format(levels=levels, copies=copies)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    score, bound = map(float, done.stdout.split())
    assert bound <= score == pytest.approx(best, rel=1e-4)
