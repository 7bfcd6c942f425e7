"""The two worked examples of docs/sequences.md, against second methods."""

import numpy as np
import pytest
from harness import ROOT, drive, generator, seeded
from pooling import assert_near
from scipy.linalg import expm

import metroloop as ml


def example(name):
    return ml.load_problem(ROOT / f"examples/{name}.toml")


@pytest.mark.parametrize(("time", "pulses"), [(1e-6, 1), (3e-6, 2), (8e-6, 5), (20e-6, 32)])
def test_the_bath_is_the_double_integral_of_its_correlation(time, pulses):
    strength, memory = 300e3, 2e-6
    steps = 1280
    times = (np.arange(steps) + 0.5) * time / steps
    signs = (-1.0) ** np.floor(times * pulses / time + 0.5)
    correlation = np.exp(-np.abs(times[:, None] - times) / memory)
    half_variance = (2 * np.pi * strength * time / steps) ** 2 * (signs @ correlation @ signs) / 2
    choi = example("bath").channel.choi([strength, memory], time, {"pulses": pulses})
    assert -np.log(choi[0, 3].real) == pytest.approx(half_variance, rel=5e-3)


def test_the_hyperfine_formula_is_the_overlap_of_the_nucleus_two_histories():
    channel = example("hyperfine").channel
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    rng = generator(0)
    for _ in range(40):
        parallel, perpendicular = rng.uniform(-1e5, 1e5), rng.uniform(0, 3e5)
        tau, pulses = rng.uniform(1e-7, 1e-5), 2 * int(rng.integers(1, 17))
        in_zero = expm(-1j * np.pi * tau * 430e3 * z)
        in_one = expm(-1j * np.pi * tau * ((430e3 + parallel) * z + perpendicular * x))
        first, second = (
            np.linalg.matrix_power(a @ b @ b @ a, pulses // 2)
            for a, b in ((in_zero, in_one), (in_one, in_zero))
        )
        overlap = np.trace(first @ second.conj().T).real / 2 * np.exp(-2 * pulses * tau / 1e-3)
        choi = channel.choi([parallel, perpendicular], knobs={"tau": tau, "pulses": pulses})
        assert choi[0, 3] == pytest.approx(overlap, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "share"), [("bath", 0.4), ("hyperfine", 0.03)])
def test_the_examples_find_their_truths(name, share):
    problem = seeded(example(name))
    truth = np.array(problem.device.truth)
    assert_near(drive(problem), truth, max_error=share * truth)
