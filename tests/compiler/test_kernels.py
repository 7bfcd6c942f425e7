"""The compiled kernels against plain NumPy, and when and how they are compiled."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from harness import PATIENCE, generator, start, starter, wait_until

import metroloop as ml
from metroloop.compiler.problem import kernels
from metroloop.compiler.testers.kernels import best_response


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 4, 511), (10, 10, 1025), (7, 16, 40)])
def test_weighted_products_of_any_shape(shape):
    rows, columns, count = shape
    rng = generator(count)
    left, right, weights = (
        rng.normal(size=(rows, count)),
        rng.normal(size=(columns, count)),
        rng.random(count),
    )
    expected = np.einsum("aj,j,mj->am", left, weights, right)
    assert kernels.weighted_products(left, weights, right) == pytest.approx(expected, abs=1e-11)


def test_one_shot_is_bayes_rule():
    rng = generator(0)
    chances, weights, found = rng.random(37), rng.dirichlet(np.ones(37)), np.empty(37)
    expected = chances * weights
    kernels.multiply_weights(found, chances, weights, 1e-150)
    assert found == pytest.approx(expected / expected.sum())


@pytest.mark.parametrize("count", [1, 7, 300])
def test_picks_are_at_even_steps_of_the_weight(count):
    rng = generator(count)
    weights = rng.random(100) ** 8 * (rng.random(100) < 0.7)
    steps = (np.arange(count) + 0.5) / count * weights.sum()
    places, copies = np.unique(np.searchsorted(np.cumsum(weights), steps), return_counts=True)
    picks, shares = kernels.evenly_picked(weights, count)
    assert picks.tolist() == places.tolist()
    assert shares == pytest.approx(copies / count)


@pytest.mark.parametrize("lead", [0, 3, 30, 1e4])
def test_the_best_estimate_is_the_top_eigenvector(lead):
    """However far the first diagonal entry is above the others."""
    moments = generator(0).normal(size=(200, 10))
    moments[:, 0] += lead
    index = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])
    gains = np.sum(best_response(moments, index, True)[1] * moments, axis=1)
    assert gains == pytest.approx(np.linalg.eigvalsh(moments[:, index])[:, -1], abs=1e-9)


LOADED_LATE = """
import gc, json, sys, numba, metroloop as ml

def loaded():
    kernels = [o for o in gc.get_objects() if type(o) is numba.core.registry.CPUDispatcher]
    return {(k.__name__, str(s)) for k in kernels for s in k.signatures}

problem = ml.load_problem(sys.argv[1], json.loads(sys.argv[2]))
controller, device = ml.Controller(problem), ml.open_device(problem)
job, before = controller.suggest(), loaded()
for _ in range(30):
    controller.ingest(job, device.run(job))
    job = controller.suggest()
assert len(before) > 4 and loaded() == before, loaded() - before
"""


@pytest.mark.parametrize(
    ("name", "changes"),
    [("noisy-su2", {"device.two_qubit_error": 0.01}), ("su2", {}), ("ramsey", {"run.shots": 5})],
)
def test_no_round_waits_for_a_kernel(name, changes):
    starter(name)
    words = [sys.executable, "-c", LOADED_LATE, f"{name}.toml", json.dumps(changes)]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


COMPILED_AHEAD = """
import gc, numba
import metroloop as ml
from metroloop.compiler.testers.kernels import compile_ascent
from metroloop.controller.serving.cold_start import SIGNATURES

def loaded():
    kernels = [o for o in gc.get_objects() if type(o) is numba.core.registry.CPUDispatcher]
    return {(k, s) for k in kernels for s in k.signatures if k.stats.cache_path}

compile_ascent()
for kernel, signature in SIGNATURES.items():
    kernel.compile(signature)
before = loaded()
ml.run(ml.load_problem("su2.toml", {"run.rounds": 30}))
assert len(before) > len(SIGNATURES) and loaded() == before, loaded() - before
"""


def test_the_readmes_run_needs_no_kernel_but_those_compiled_ahead():
    starter("su2")
    done = subprocess.run([sys.executable, "-c", COMPILED_AHEAD], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def run_on_own_cache():
    starter("noisy-su2")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("kernels").absolute())}
    return start("run", "noisy-su2.toml", "--json", env=environment)


@pytest.mark.slow
def test_fresh_and_cached_kernels_give_the_same_run():
    printed = [run_on_own_cache().communicate() for _ in range(2)]
    assert [errors.count("compiling") for _, errors in printed] == [1, 0]
    fresh, cached = (json.loads(output) for output, _ in printed)
    assert fresh["estimate"] == cached["estimate"] == ml.run(starter("noisy-su2")).estimate


@pytest.mark.slow
def test_an_interrupt_during_compilation_ends_cleanly():
    for compiled in range(1, 5):
        run = run_on_own_cache()
        wait_until(lambda n=compiled: len(list(Path("kernels").rglob("*.nbi"))) >= n)
        run.send_signal(signal.SIGINT)
        errors = run.communicate(timeout=PATIENCE)[1]
        assert run.returncode == 1
        assert "interrupted" in errors
        assert "Traceback" not in errors
