import numpy as np
import pytest
from harness import generator

import metroloop as ml
from metroloop.backends.equal_shots import EqualShots
from metroloop.compiler import limits


def jobs_of(shots, gates=1):
    circuit = ml.Circuit((ml.Gate("x", (0,)),) * gates, (0,))
    return [[ml.Job("r", n, 1, int(own), None, circuit)] for n, own in enumerate(shots, 1)]


@pytest.mark.parametrize(
    ("shots", "common", "copies"),
    [([777], 777, (1,)), ([300, 100, 200], 100, (3, 1, 2)), ([4990, 5000], 5000, (1, 1))],
)
def test_the_fewest_circuits_are_taken(shots, common, copies):
    submission = EqualShots.of(jobs_of(shots))
    assert (submission.shots, submission.copies) == (common, copies)


def test_any_jobs_get_their_shots_in_four_circuits_each():
    rng = generator(1)
    for _ in range(200):
        shots = np.ceil(10 ** rng.uniform(0, rng.uniform(1, 5), rng.integers(1, 21)))
        submission = EqualShots.of(jobs_of(shots))
        assert np.all(submission.shots * np.array(submission.copies) >= shots)
        assert submission.circuits <= 4 * len(shots)


def test_long_circuits_hold_the_copies_down():
    assert EqualShots.of(jobs_of([7, 1000, 333], gates=200_000)).circuits <= 5


@pytest.mark.parametrize("shots", [[2001], [5000, 10], [100_000]])
def test_no_circuit_passes_the_backends_most_shots(shots):
    submission = EqualShots.of(jobs_of(shots), most_shots=2000)
    assert submission.shots <= 2000
    assert np.all(submission.shots * np.array(submission.copies) >= shots)


def test_the_surplus_never_takes_a_submission_above_the_limit():
    submission = EqualShots.of(jobs_of([1_234_567, limits.SHOTS - 1_234_567]))
    assert submission.total_shots <= limits.SHOTS


def test_each_job_gets_its_own_copies_and_a_fair_share_of_them():
    submission = EqualShots(tuple(jobs_of([3, 15_000])), 10_000, (1, 2))
    found = submission.counts([{"1": 10_000}, {"0": 10_000}, {"1": 10_000}], seed=1)
    first, second = found.values()
    assert first == {"1": 3}
    assert sum(second.values()) == 15_000
    # Hypergeometric, with a standard deviation of 31.
    assert second["0"] == pytest.approx(7500, abs=6 * 31)
