"""Rounds for a device that gives all circuits of a submission the same shots."""

import numpy as np
import pytest
from harness import generator, starter

import metroloop as ml
from metroloop.backends.chip import in_layers
from metroloop.backends.equal_shots import EqualShots
from metroloop.controller.design.batches.local import LocalCost
from metroloop.controller.design.batches.risks import Risks
from metroloop.controller.design.batches.sharing.allocation import Allocation
from metroloop.controller.design.batches.sharing.allowances import AllThatIsLeft
from metroloop.controller.design.batches.sharing.portions import in_portions

AUTOMATIC = {"run__rounds": 2, "run__shots": "auto", "run__total_shots": 10_000}
STATED = {"run__rounds": 2, "run__shots": 1009}
CHIP = {"run__targets": "all", "device__qubits": 3, "device__truth": None}


@pytest.mark.parametrize("seed", range(20))
def test_portions_cost_under_three_percent_of_neymans_variance(seed):
    """Each candidate tells of another parameter, so the least variance is (Σ √(price / F))²."""
    rng = generator(seed)
    size = rng.integers(2, 7)
    information = 10 ** rng.uniform(-1.5, 1.5, size)
    prices = rng.uniform(1, 3, size) * 10 ** rng.uniform(-6, -4)
    fisher = np.array([np.diag(row) for row in np.diag(information)])
    local = LocalCost(fisher[:, None], 1e-9 * np.eye(size), np.ones((1, size)))
    found = in_portions(Allocation.best(local, Risks.none(size), AllThatIsLeft(prices)), 20, 10**7)
    paid = found.size * found.counts @ prices
    variance = np.sum(1 / (information * found.shots))
    assert found.shots @ prices <= 1 + 1e-9
    assert paid * variance < 1.03 * np.sqrt(prices / information).sum() ** 2
    assert found.counts.sum() <= 4 * found.fewest_jobs <= 80


@pytest.mark.parametrize(
    ("name", "keys", "most_shots", "total"),
    [
        ("t1", AUTOMATIC, 10**7, 10_000),
        ("gate", AUTOMATIC, 2000, 10_000),
        ("t1", STATED, 10**7, 2018),
        ("t1", STATED | CHIP, 10**7, 2018),
        ("t1", AUTOMATIC | CHIP, 2000, 10_000),
    ],
)
def test_a_round_is_four_circuits_a_job_and_wastes_next_to_nothing(name, keys, most_shots, total):
    problem = starter(
        name,
        run__circuits=20,
        run__particles=1000,
        device__kind="ideal",
        device__readout_error=0.01,
        **keys,
    )
    device, asked, paid = ml.open_device(problem), 0, 0
    offer = device.capabilities().changed(equal_shots=True, max_shots=most_shots)
    controller = ml.Controller(problem, capabilities=offer)
    while not controller.finished:
        layers = in_layers(controller.suggest_batch())
        submission = EqualShots.of(layers)
        assert submission.circuits <= 4 * len(layers)
        assert problem.run.targets or len(layers) <= 20
        asked += sum(layer[0].shots for layer in layers)
        paid += submission.total_shots
        for job in submission.jobs:
            assert job.shots <= most_shots
            controller.ingest(job, device.run(job))
    assert asked >= 0.98 * total
    assert paid <= 1.02 * asked
