"""Frequencies over hundreds of runs. Each test prints its figures; see them with `-s`."""

from functools import partial

import numpy as np
import pytest
from harness import at_random_truth, drive, losses, starter
from loky import get_reusable_executor

pytestmark = pytest.mark.slow
IDEAL = {"device__kind": "ideal", "run__particles": 2000}


def one_run(problem, world, seed):
    run = at_random_truth(problem, seed)
    result = drive(run, world)
    misfit = any("does not fit" in warning for warning in result.warnings)
    return *losses(run, result), result.region.contains(run.device.truth), misfit


def means(problem, seeds, world=None):
    """The mean true loss, claimed loss, coverage and rate of warnings."""
    pool = get_reusable_executor(env={"RAYON_NUM_THREADS": "1"})
    found = np.mean(list(pool.map(partial(one_run, problem, world), range(seeds))), axis=0)
    print(
        f"\ntrue/claimed {found[0] / found[1]:.2f}, coverage {found[2]:.3f}, warned {found[3]:.3f}"
    )
    return found


@pytest.mark.parametrize("name", ["su2", "noisy-su2", "phase", "thermometry", "ramsey"])
def test_the_region_holds_the_truth_and_sound_runs_are_left_in_peace(name):
    _, _, coverage, warned = means(starter(name, run__rounds=50, **IDEAL), 400)
    assert 0.92 <= coverage <= 0.98 and warned < 0.05


@pytest.mark.parametrize("name", ["su2", "noisy-su2", "phase"])
def test_unmodelled_noise_is_noticed_and_its_absence_is_not(name):
    problem = starter(name, run__rounds=100, run__shots=20, **IDEAL)
    assert means(problem, 400)[3] < 0.05
    assert means(problem, 200, {"channel.depolarizing": 0.1})[3] > 0.9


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
    problem = starter("su2", run__rounds=6, run__shots=300, **device)
    true, claimed, _, _ = means(problem, 60)
    assert 0.7 < true / claimed < 1.4
