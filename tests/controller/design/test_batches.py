"""Rounds of many circuits, against Cramér and Rao's bounds and the truth."""

import numpy as np
import pytest
from harness import at_random_truth, drive, generator, starter
from pooling import ENOUGH, assert_calibrated, assert_near, over_prior, run_once

import metroloop as ml
from metroloop.controller.design.batches.local import LocalCost
from metroloop.controller.design.batches.risks import Risks
from metroloop.controller.design.batches.sharing.allocation import Allocation
from metroloop.controller.design.batches.sharing.allowances import AllThatIsLeft, JustEnough

SHOTS = 10_000
#: For so many shots with readout errors of 1% and 2%, at the best setting.
BOUNDS = {"ramsey": 497, "t1": 1.7e-4, "gate": 2.69e-8}


def automatic(name, rounds, **changes):
    keys = {
        "run__rounds": rounds,
        "run__shots": "auto",
        "run__total_shots": SHOTS,
        "run__circuits": 20,
        "device__kind": "ideal",
    }
    return starter(name, **keys | changes)


def timed(duration, latency):
    changes = {"run__total_shots": None, "run__duration": duration, "strategy__latency": latency}
    return automatic("ramsey", 50, **changes)


def batches_of(problem, **limits):
    """Each round's jobs, and the result."""
    device, batches = ml.open_device(problem), []
    controller = ml.Controller(problem, capabilities=device.capabilities().changed(**limits))
    while not controller.finished:
        batches.append(controller.suggest_batch())
        for job in batches[-1]:
            controller.ingest(job, device.run(job))
    return batches, controller.report()


def shots_of(jobs):
    return sum(job.shots for job in jobs)


def one_parameter_each(information, precision=1e-9):
    """The local cost of candidates that each tell of another parameter, at one truth."""
    size = len(information)
    fisher = np.array([np.diag(row) for row in np.diag(information)], dtype=float)
    return LocalCost(fisher[:, None], precision * np.eye(size), np.ones((1, size)))


@pytest.mark.parametrize("seed", range(5))
def test_shots_are_shared_as_neyman_shares_them(seed):
    information, prices = generator(seed).uniform(0.1, 10, (2, 4)) * [[1], [1e-5]]
    found = Allocation.best(one_parameter_each(information), Risks.none(4), AllThatIsLeft(prices))
    assert found.cost == pytest.approx(np.sqrt(prices / information).sum() ** 2, rel=1e-3)


def test_a_risk_gets_the_shots_at_which_it_pays_no_better_than_the_width():
    """With n of N shots against the risk, the cost is 1 / (N − n) + L exp(−n B)."""
    local = LocalCost(
        np.array([1.0, 0.0]).reshape(2, 1, 1, 1), np.full((1, 1), 1e-9), np.ones((1, 1))
    )
    risks = Risks(np.array([3.0]), np.array([[0.0], [0.2]]))
    found = Allocation.best(local, risks, AllThatIsLeft(np.full(2, 1 / SHOTS)))
    tried = np.arange(1, 500)
    assert found.cost == pytest.approx(
        min(1 / (SHOTS - tried) + 3 * np.exp(-0.2 * tried)), rel=1e-3
    )


def test_pruning_keeps_one_of_two_cheap_candidates_that_stand_in_for_each_other():
    fisher = np.array([1.0, 0, 0, 0]).reshape(4, 1, 1, 1)
    local = LocalCost(fisher, np.full((1, 1), 1e-9), np.ones((1, 1)))
    risks = Risks(np.array([1e3]), np.array([[0.0], [0.5], [0.5], [0.5]]))
    allowance = AllThatIsLeft(np.array([1, 1e-4, 1e-4, 1e-4]) / SHOTS)
    pruned = Allocation.best(local, risks, allowance).pruned(2)
    assert pruned.cost == pytest.approx(1 / SHOTS, rel=0.01)


def test_an_early_round_has_shots_even_if_its_target_is_met_already():
    allowance = JustEnough(np.full(2, 1 / SHOTS), target=100.0)
    found = Allocation.best(one_parameter_each([1, 1], precision=1), Risks.none(2), allowance)
    assert allowance.among(found.chosen).whole(found.shots).sum() > 0


@pytest.mark.parametrize("name", BOUNDS)
def test_two_rounds_come_near_the_bound(name):
    problem = automatic(name, 2, device__readout_error=[0.01, 0.02])
    claimed = [run.losses[1] for run in over_prior(problem, 7)]
    assert 0.8 < np.median(claimed) / BOUNDS[name] < 1.35


def test_one_round_finds_a_frequency_among_its_fringes():
    run = run_once(at_random_truth(automatic("ramsey", 1, device__readout_error=[0.01, 0.02]), 0))
    assert_near(run.result, run.problem.device.truth, max_error=2 * BOUNDS["ramsey"] ** 0.5)


def test_one_round_on_one_qubit_finds_a_whole_gate():
    run = run_once(at_random_truth(automatic("su2", 1, strategy__ancillas=0), 0))
    true, claimed = run.losses
    assert claimed < 0.03**2
    assert true < 0.1**2


def test_two_copies_do_not_leave_the_second_fringe_of_a_noon_state():
    problem = automatic("phase", 1, strategy__copies=2, strategy__kind="parallel")
    true, claimed = run_once(at_random_truth(problem, 0)).losses
    assert max(true, claimed) < 10 / SHOTS


@pytest.mark.parametrize("name", ["t1", "ramsey"])
def test_error_bars_after_two_rounds_are_honest(name):
    problem = automatic(name, 2, run__total_shots=2000, run__particles=1000, run__circuits=12)
    assert_calibrated(over_prior(problem, ENOUGH))


@pytest.mark.parametrize("circuits", [1, 3, 20])
def test_rounds_keep_to_their_circuits_and_spend_the_budget(circuits):
    batches, _ = batches_of(automatic("ramsey", 4, run__circuits=circuits))
    assert max(map(len, batches)) <= circuits
    assert 0.99 * SHOTS <= sum(map(shots_of, batches)) <= SHOTS


def test_a_stated_size_is_the_sum_of_a_rounds_shots():
    problem = automatic("ramsey", 3, run__shots=501, run__total_shots=None)
    assert [shots_of(jobs) for jobs in batches_of(problem)[0]] == [501] * 3


def test_jobs_keep_to_the_devices_most_shots():
    batches, _ = batches_of(automatic("gate", 2), max_shots=1000)
    assert max(job.shots for jobs in batches for job in jobs) <= 1000
    assert max(map(len, batches)) <= 20


def test_a_longer_latency_gives_fewer_rounds():
    quick, slow = (batches_of(timed(3.0, latency))[0] for latency in (0.01, 2.0))
    assert len(slow) == 1 < len(quick)


def test_latency_counts_in_the_duration():
    problem = timed(3.0, 0.2)
    batches, result = batches_of(problem)
    waits = sum(job.shots * (job.time + problem.strategy.overhead) for b in batches for job in b)
    assert result.duration == pytest.approx(waits + 0.2 * len(batches))
    assert 0.99 * 3.0 < result.duration <= 3.0


def test_short_waits_that_cost_next_to_no_time_still_find_the_fringe():
    problem = at_random_truth(timed(14.0, 12.0), 0)
    result = drive(problem)
    assert_near(result, problem.device.truth, max_error=100)


def test_a_precision_is_reached_without_spending_the_whole_budget():
    batches, result = batches_of(automatic("ramsey", 10, run__total_shots=10**6, run__precision=30))
    assert result.uncertainty[0] <= 30
    assert sum(map(shots_of, batches)) < 10**5


def test_the_last_round_of_a_gate_goes_round_in_its_repeats():
    """Then the shift from a tilted axis, which turns with the gate, averages out."""
    last = batches_of(automatic("gate", 2))[0][-1]
    assert {job.circuit.uses % 4 for job in last if job.shots > SHOTS / 50} == {0, 1, 2, 3}


def test_a_python_cost_is_served_as_well_as_the_built_in_one():
    problem = automatic("ramsey", 2, device__readout_error=[0.01, 0.02])
    absolute = ml.PythonCost(function=lambda t, e: np.abs(t[0] - e[0]), sense="minimize")
    result = drive(problem.changed({"cost": absolute}))
    assert_near(result, problem.device.truth, max_error=1.5 * BOUNDS["ramsey"] ** 0.5)
