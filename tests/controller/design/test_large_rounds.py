"""Rounds of many shots, in which a small fault that nobody declared would outweigh the noise."""

import numpy as np
import pytest
from harness import LOST_CONTRAST, drive, starter
from pooling import ENOUGH, FEW, assert_calibrated, assert_rate_at_least, assert_standard
from qubits import Qubit, ramsey, runs_on

T2 = 80e-6


def test_an_undeclared_t1_does_not_bias_a_frequency():
    runs = runs_on(ramsey(t2=T2, rounds=5, shots=20_000), ENOUGH, t2=T2, t1=50e-6)
    assert_calibrated(runs)
    # Four rounds in the middle of a fringe at a wait of T2, and the first one finds that fringe.
    bound = np.e / (2 * np.pi * T2 * 80_000**0.5)
    assert np.median([run.result.uncertainty[0] for run in runs]) == pytest.approx(bound, rel=0.15)


def test_no_large_ramsey_round_reads_the_population():
    leaks = []

    def watch(job, controller, qubit):
        leaks.append(qubit.chance(job) - Qubit(0, t2=T2).chance(job))

    runs_on(ramsey(t2=T2, rounds=8, shots=1000), 3, watch=watch, t2=T2, t1=50e-6)
    assert np.abs(leaks).max() < 1e-3  # A tilt of 0.055 rad would give 0.02.


def test_a_large_round_takes_no_more_qubits_than_its_gain_needs():
    widths = []
    problem = starter("su2", run__rounds=10, run__shots=5000, run__particles=2000)
    drive(problem, watch=lambda job, *_: widths.append(len(job.circuit.qubits)))
    assert max(widths[2:]) == 2


def test_mirror_images_cancel_an_uneven_readout():
    """On one slope of the fringe, these errors would shift the estimate by 3 error bars."""
    runs = runs_on(ramsey(t2=T2, rounds=10, shots=2500), 40, t2=T2, readout=(0.0, 0.02))
    assert_standard([run.z for run in runs])


@pytest.mark.parametrize("fault", [{"excited": 0.03}, {"readout": (0.01, 0.04)}])
def test_a_short_lifetime_run_tests_the_contrast_that_would_bias_it(fault):
    problem = starter("t1", run__rounds=5, run__shots=20_000, run__particles=2000)
    problem = problem.changed({"run.imperfections": "none"})
    runs = runs_on(problem, FEW, truth=87e-6, t1=87e-6, t2=87e-6, **fault)
    assert_rate_at_least([run.fault in LOST_CONTRAST | {"other"} for run in runs], 0.95)
