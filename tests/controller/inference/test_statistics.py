"""Frequencies over hundreds of runs. Each test prints its figures; see them with `-s`."""

from functools import partial

import numpy as np
import pytest
from harness import at_random_truth, starter
from loky import get_reusable_executor
from pooling import (
    ENOUGH,
    WARNED,
    assert_calibrated,
    assert_rate_at_least,
    assert_rate_at_most,
    run_once,
)

pytestmark = pytest.mark.slow
IDEAL = {"device__kind": "ideal", "run__particles": 2000}


def many(problem, count, world=None):
    """As `over_prior`, on all cores."""
    pool = get_reusable_executor(env={"RAYON_NUM_THREADS": "1"})
    problems = [at_random_truth(problem, seed) for seed in range(count)]
    runs = list(pool.map(partial(run_once, world=world), problems))
    true, claimed = np.mean([run.losses for run in runs], axis=0)
    coverage = np.mean([run.is_covered for run in runs])
    warned = np.mean([run.fault is not None for run in runs])
    print(f"\ntrue/claimed {true / claimed:.2f}, coverage {coverage:.3f}, warned {warned:.3f}")
    return runs


@pytest.mark.parametrize("name", ["su2", "noisy-su2", "phase", "thermometry", "ramsey"])
def test_the_region_holds_the_truth_and_sound_runs_are_left_in_peace(name):
    runs = many(starter(name, run__rounds=50, **IDEAL), 400)
    covered = [run.is_covered for run in runs]
    assert_rate_at_least(covered, 0.95)
    assert_rate_at_most(covered, 0.95)
    assert_rate_at_most([run.fault is not None for run in runs], WARNED)


@pytest.mark.parametrize("name", ["su2", "noisy-su2", "phase"])
def test_unmodelled_noise_is_noticed_and_its_absence_is_not(name):
    problem = starter(name, run__rounds=100, run__shots=20, **IDEAL)
    assert_calibrated(many(problem, 400))
    noisy = many(problem, 200, {"channel.depolarizing": 0.1})
    assert_rate_at_least([run.fault is not None for run in noisy], 0.9)


@pytest.mark.parametrize(
    "device",
    [
        {"device__readout_error": [0.02, 0.08], "device__two_qubit_error": 0.01},
        {"device__kind": "qiskit", "device__backend": "fake_manila"},
        {"device__kind": "qiskit", "device__backend": "fake_nairobi"},
    ],
    ids=["aer", "manila", "nairobi"],
)
def test_the_claimed_error_is_the_true_one_on_noisy_devices(device):
    assert_calibrated(many(starter("su2", run__rounds=6, run__shots=300, **device), ENOUGH))
