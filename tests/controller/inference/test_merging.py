"""Observations of one experiment are merged, and must then say exactly what they said apart."""

import numpy as np
import pytest
from harness import starter
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import metroloop as ml
from metroloop.backends.readings import Counts
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.apparatus import Apparatus

ANGLES = np.linspace(0.1, 3, 7)
TURN = ml.Gate("u", (0,), (np.pi / 2, 0.0, 0.0))
PROBLEM = ml.Problem(ml.Phase(), ml.Uniform(low=0, high=3), ml.MSE())
BELIEF = Belief(PROBLEM.model, ANGLES[:, None], np.full(7, 1 / 7))
LIGHT = ml.Calibration(qubits=[ml.QubitNoise(photons=(0.3, 0.1))])
EXPERIMENT = Apparatus(PROBLEM, ml.Capabilities(calibration=LIGHT)).of_circuit(
    ml.Circuit((TURN, ml.Gate("sense", (0,)), TURN), (0,)), Knobs(1.0)
)
#: Two quarter turns about y with no phase between them end in |1>.
ONE = np.cos(ANGLES / 2) ** 2

rows = st.tuples(st.integers(0, 3), st.integers(0, 3), st.sampled_from([0.3, 0.5, 0.7, 1.0]))


@settings(derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])
@given(st.lists(rows.filter(lambda row: row[0] + row[1]), min_size=2, max_size=4))
def test_weighted_counts_keep_their_likelihood(parts):
    merged = None
    for zeros, ones, weight in parts:
        counts = Counts({bit: n for bit, n in enumerate((zeros, ones)) if n})
        observation = EXPERIMENT.observation(counts, zeros + ones, weight)
        merged = merged.merged(observation) if merged else observation
    exact = sum(w * (zeros * np.log1p(-ONE) + ones * np.log(ONE)) for zeros, ones, w in parts)
    assert merged.log_likelihood(BELIEF) == pytest.approx(exact)
    likelihood = merged.likelihood(BELIEF)
    assert np.log(likelihood.relative) + likelihood.log_scale == pytest.approx(exact)


@pytest.mark.parametrize("weight", [0.5, 0.7])
def test_two_opposite_weighted_shots_are_not_one_shot(weight):
    zero, one = (EXPERIMENT.observation(Counts({bit: 1}), 1, weight) for bit in (0, 1))
    merged = zero.merged(one)
    assert merged.outcome is None
    assert merged.log_likelihood(BELIEF) == pytest.approx(weight * np.log(ONE * (1 - ONE)))


@pytest.mark.parametrize("reading", [ml.Photons(3), ml.Soft(np.array([[[0.2, 0.7]]] * 5))])
def test_the_parts_of_any_other_reading_add_up_to_the_whole(reading):
    whole = EXPERIMENT.observation(reading, 5)
    merged = whole.weighted(0.3).merged(whole.weighted(0.7))
    assert merged.merge_key == whole.merge_key
    assert merged.log_likelihood(BELIEF) == pytest.approx(whole.log_likelihood(BELIEF))


def test_different_readings_of_light_are_not_merged():
    first, second = (EXPERIMENT.observation(ml.Photons(total), 5) for total in (1, 2))
    assert first.merge_key != second.merge_key


def test_a_knob_reaches_the_channel_beside_the_time():
    problem = starter("ramsey")
    belief = Belief(problem.model, np.array([[1e4]]), np.ones(1))
    (choi,) = belief.expansion(Knobs(1e-5, (("t2", 2e-5), ("phase", 0.3)))).chois()
    assert choi[0, 3] == pytest.approx(np.exp(-0.5 - 1j * (2 * np.pi * 0.1 + 0.3)))
