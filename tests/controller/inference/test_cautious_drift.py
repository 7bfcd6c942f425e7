"""A stated drift is an upper limit: a steadier qubit is no fault, and hides none."""

import pytest
from harness import LOST_CONTRAST
from pooling import FEW, WARNED, assert_rate_at_least, assert_rate_at_most
from qubits import ramsey, runs_on

import metroloop as ml

T2 = 200e-6


@pytest.mark.parametrize(
    "drift", [{"run.drift": 500}, {"nuisance.drift": ml.LogUniform(low=500, high=2000)}]
)
@pytest.mark.parametrize("imperfections", ["none", "usual"])
def test_a_qubit_that_is_steadier_than_stated_fits(drift, imperfections):
    problem = ramsey(t2=T2, rounds=60, shots=90, particles=1500, imperfections=imperfections)
    problem = problem.changed(drift)
    runs = runs_on(problem, FEW, t2=T2)
    assert_rate_at_most([run.fault is not None for run in runs], WARNED)


def test_a_short_t2_is_still_found_under_a_cautious_drift():
    runs = runs_on(ramsey(t2=T2, rounds=60, shots=90, particles=1500, drift=300), FEW, t2=T2 / 4)
    assert_rate_at_least([run.fault in LOST_CONTRAST for run in runs], 0.95)
