"""Runs with `strategy.control = "comb"`."""

import numpy as np
import pytest
from flips import flipped_cz, flipped_phase
from harness import drive, finish, seeded, starter
from pooling import (
    ENOUGH,
    FEW,
    assert_calibrated,
    assert_frequencies,
    assert_near,
    assert_rate_at_least,
    over_prior,
    run_once,
)

import metroloop as ml
from metroloop.backends.adapter import Job
from metroloop.compiler.circuits.circuit import Circuit, Gate

FLIPS = 0.1
#: In error bars. A posterior that still has a faint second fringe has heavy tails.
FAR_OFF = 3


def flips(uses, channel=None, **changes):
    """The prior is narrow, which saves the first rounds."""
    problem = ml.Problem(
        channel or flipped_phase(FLIPS),
        ml.Gaussian(mean=1, std=0.03),
        ml.MSE(),
        strategy=ml.Strategy(repeats=uses, control="comb"),
        run=ml.RunSettings(uses=uses, particles=200),
        device=ml.IdealDevice(truth=1.01),
    )
    return seeded(problem.changed({k.replace("__", "."): v for k, v in changes.items()}))


def jobs_of(problem, **options):
    jobs = []
    return run_once(problem, watch=lambda job, *_: jobs.append(job), **options), jobs


def beats_plain_repeats(run, uses):
    """Those have a Fisher information of about 0.3 / FLIPS for each use."""
    return run.result.expected_score < FLIPS / uses and abs(run.z[0]) < FAR_OFF


@pytest.mark.parametrize(
    "changes",
    [
        {"device": ml.AerDevice(two_qubit_error=0.002)},
        {"channel": flipped_phase(FLIPS, before=True)},
    ],
)
def test_teeth_beat_what_plain_repeats_could_do(changes):
    runs = over_prior(flips(1000, **changes), FEW)
    assert_rate_at_least([beats_plain_repeats(run, 1000) for run in runs], 0.95)


def test_a_two_qubit_probe_and_a_batch_use_teeth_too():
    _, jobs = jobs_of(flips(1000, flipped_cz(FLIPS), run__rounds=4, strategy__ancillas=1))
    assert any("reset" in job.circuit.names for job in jobs)
    batches = {"run__circuits": 6, "run__shots": "auto", "run__rounds": 2}
    _, jobs = jobs_of(flips(20_000, strategy__repeats=100, **batches))
    corrected = [job for job in jobs if "reset" in job.circuit.names]
    assert sum(job.shots * job.circuit.uses for job in corrected) > 10_000


def test_a_qiskit_backend_plays_teeth():
    device = ml.QiskitDevice(backend="aer_simulator", truth=1.01)
    run, jobs = jobs_of(flips(100, device=device, strategy__repeats=20))
    assert "reset" in jobs[0].circuit.names
    assert_near(run.result, 1.01, max_error=0.04)


def test_gates_that_are_worse_than_the_noise_get_no_teeth():
    device = ml.AerDevice(two_qubit_error=0.6, truth=1.01)
    _, jobs = jobs_of(flips(1000, device=device, run__rounds=10))
    assert not any("reset" in job.circuit.names for job in jobs)


@pytest.mark.parametrize(
    ("changes", "device", "reason"),
    [
        ({}, {"reset": False}, "does not declare `reset`"),
        ({}, {"reset": True, "qubits": 1}, "offers no ancilla"),
        ({"strategy__ancillas": 0}, {"reset": True}, "no ancilla is allowed"),
        ({"strategy__gates": 0}, {"reset": True}, "strategy.gates"),
        ({"strategy__prepare": ["sx"]}, {"reset": True}, "strategy.prepare"),
    ],
)
def test_where_no_tooth_can_be_played_the_run_says_why(changes, device, reason):
    problem, capabilities = flips(1000, run__rounds=3, **changes), ml.Capabilities(**device)
    run, jobs = jobs_of(problem, capabilities=capabilities)
    assert not any("reset" in job.circuit.names for job in jobs)
    assert any('acts as "any"' in each and reason in each for each in run.result.warnings)


def test_plain_repeats_point_to_comb_only_where_a_code_exists():
    def points_to_comb(channel):
        result = drive(flips(1000, channel, strategy__control="any", run__rounds=1))
        return any('"comb"' in warning for warning in result.warnings)

    assert points_to_comb(flipped_phase(FLIPS))
    assert not points_to_comb(ml.Phase())
    assert not points_to_comb(ml.Phase(damping=0.1))


def test_a_resumed_run_ends_where_an_unbroken_one_does():
    """A turn about x under dephasing, since a resumed run needs a channel that has a name."""
    problem = starter("gate", channel__depolarizing=0, channel__dephasing=0.05, nuisance={})
    problem = problem.changed(
        {
            "strategy": ml.Strategy(repeats=200, control="comb"),
            "run": ml.RunSettings(rounds=12, particles=300, seed=problem.run.seed),
            "device": ml.AerDevice(two_qubit_error=0.002, truth=0.01),
        }
    )
    whole, jobs = jobs_of(problem)
    assert "reset" in jobs[5].circuit.names
    device = ml.open_device(problem)
    capabilities = device.capabilities().changed(qubits=4)
    with ml.Controller(problem, capabilities=capabilities, out="run") as controller:
        for _ in range(6):
            job = controller.suggest()
            controller.ingest(job, device.run(job))
    with ml.Controller.resume("run") as controller:
        assert finish(controller, device).estimate == whole.result.estimate


def test_aer_multiplies_out_teeth_with_their_noise():
    """Each CX leaves 1 − p of the memory's coherence, and a perfect one would leave it all."""
    error, repeats, truth = 2e-6, 100_000, 1e-5
    problem = starter("phase", device=ml.AerDevice(two_qubit_error=error, truth=truth))
    half, cx = Gate("u", (1,), (np.pi / 2, 0.0, 0.0)), Gate("cx", (1, 0))
    tooth = Gate("reset", (0,)), cx, Gate("sense", (0,)), cx
    job = Job("run", 1, 1, 100_000, 1.0, Circuit((half, *tooth * repeats, half), (1,)), None)
    counts = job.count(ml.open_device(problem).run(job))
    one = (1 + (1 - error) ** (2 * repeats) * np.cos(repeats * truth)) / 2
    assert_frequencies(np.array([counts[1]]), job.shots, one)


@pytest.mark.slow
def test_error_bars_are_honest_under_noisy_gates():
    device = ml.AerDevice(two_qubit_error=0.002, readout_error=(0.01, 0.03))
    assert_calibrated(over_prior(flips(3000, device=device, run__particles=500), ENOUGH))
