"""Many targets in the same submissions."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from chips import LINE, Lifetimes, chip, layers_of, played
from harness import generator, starter
from pooling import ENOUGH, assert_near, assert_rate_at_least, assert_standard

import metroloop as ml
from metroloop.backends.playing import play, play_batch

LIFETIMES = [30e-6, 87e-6, 200e-6, 55e-6, 120e-6]


def assert_layers_can_be_played(jobs, coupled=()):
    for layer in layers_of(jobs):
        qubits = [qubit for job in layer for qubit in job.target]
        assert len(set(qubits)) == len(qubits)
        assert len({job.shots for job in layer}) == 1
        for one, other in itertools.permutations(layer, 2):
            assert set(coupled).isdisjoint(itertools.product(one.target, other.target))


def test_every_qubit_has_its_own_truth_and_an_honest_error_bar():
    problem = chip(ENOUGH, run__rounds=1, run__total_shots=1500)
    device = ml.open_device(problem)
    result, (jobs,) = played(problem, device)
    truths = [device.truth[tuple(target.target)] for target in result.targets]
    assert len({truth[0] for truth in truths}) == ENOUGH
    pairs = [*zip(result.targets, truths, strict=True)]
    assert_standard([(t.estimate[0] - truth[0]) / t.uncertainty[0] for t, truth in pairs])
    assert_rate_at_least([t.region.contains(truth) for t, truth in pairs], 0.95)
    assert len(layers_of(jobs)) <= 8


def test_the_first_of_two_rounds_is_small_whatever_the_seed():
    device = Lifetimes(LIFETIMES[:1]).capabilities()
    for seed in range(1001, 1011):
        controller = ml.Controller(chip(1).changed({"run.seed": seed}), capabilities=device)
        assert sum(job.shots for job in controller.suggest_batch()) < 1500


def test_two_rounds_keep_each_targets_budget_in_few_layers():
    result, submissions = played(chip(), Lifetimes(LIFETIMES))
    assert len(submissions) == result.rounds == 2
    for jobs in submissions:
        assert_layers_can_be_played(jobs)
        assert len(layers_of(jobs)) <= 8
    for target, lifetime in zip(result.targets, LIFETIMES, strict=True):
        assert_near(target, lifetime, max_error=0.06 * lifetime)
        assert target.shots == target["shots"] == 3000
    assert result.shots == 5 * 3000


def test_the_duration_is_the_chips_and_coupled_qubits_take_turns():
    keys = {"run__total_shots": None, "run__duration": 1.0, "strategy__overhead": 1e-4}
    problem = chip(run__apart=True, strategy__latency=0.05, **keys)
    result, submissions = played(problem, Lifetimes(LIFETIMES, coupling=LINE))
    seconds = 0.05 * len(submissions)
    for jobs in submissions:
        assert_layers_can_be_played(jobs, LINE)
        seconds += sum(max(j.shots * (j.time + 1e-4) for j in layer) for layer in layers_of(jobs))
    assert result.duration == pytest.approx(seconds)
    assert 0.95 < seconds <= 1
    assert min(target.shots for target in result.targets) > 500


def test_pairs_that_share_a_qubit_are_never_in_one_layer():
    channel = ml.Lindblad(parameters=["j"], hamiltonian={"ZZ": "0.5 * j"}, time=[0.5, 2, 8])
    run = ml.RunSettings(targets="all", rounds=12, shots=30, particles=500)
    problem = ml.Problem(channel, ml.Uniform(low=0, high=1), ml.MSE(), run=run)
    device = ml.open_device(problem)
    device.capabilities = lambda: ml.Capabilities(coupling=LINE)
    result, submissions = played(problem, device)
    assert [target.target for target in result.targets] == [[*pair] for pair in LINE]
    for jobs in submissions:
        assert_layers_can_be_played(jobs)
        assert len(layers_of(jobs)) == 2
        assert all(set(job.circuit.qubits) <= set(job.target) for job in jobs)
    for target in result.targets:
        assert_near(target, device.truth[tuple(target.target)], max_error=0.015)


def test_a_target_that_has_reached_its_precision_sits_out():
    problem = starter("t1", run__targets=[0, 2], run__precision=8e-6, run__rounds=1000)
    result, submissions = played(problem, Lifetimes(LIFETIMES))
    assert [job.target for job in submissions[-1]] == [(2,)]
    assert result.targets[0].shots < result.targets[1].shots / 4


def lose(chance):
    raise ml.LostShot


def test_faulty_qubits_are_named_and_spoil_no_other():
    faults = {1: lambda chance: 0.0, 2: lambda chance: 1 - chance, 3: lose}
    problem = chip(run__total_shots=None, run__shots=2000)
    result, _ = played(problem, Lifetimes([*LIFETIMES, 0.1], faults))
    for qubit in (0, 4):
        assert_near(result.targets[qubit], LIFETIMES[qubit], max_error=0.06 * LIFETIMES[qubit])
    named = [words.partition(":")[0] for words in result.warnings]
    assert {"qubit 1", "qubit 2", "qubit 3", "qubit 5"} <= set(named[:9])
    assert "by chance" in result.warnings[0]
    assert "given up" in " ".join(result.targets[3].warnings)


def test_each_qubits_readout_is_calibrated_in_the_same_two_submissions():
    problem = starter("t1", run__targets="all", run__calibration_shots=4000, run__rounds=3)
    _, submissions = played(problem, Lifetimes(LIFETIMES[:3]))
    assert [(jobs[0].round, len(jobs)) for jobs in submissions[:3]] == [(0, 3), (0, 3), (1, 3)]


def test_a_run_that_is_cut_off_anywhere_ends_on_the_same_digits():
    problem = chip()
    device, rng = ml.open_device(problem), generator(3)
    whole, _ = played(problem, device)
    controller = ml.Controller(problem, capabilities=device.capabilities(), out="run")
    files = psutil.Process().open_files()
    assert len([file for file in files if str(Path("run").absolute()) in file.path]) <= 4
    while not controller.finished:
        jobs = controller.suggest_batch()
        for place in rng.permutation(len(jobs))[:12]:
            controller.ingest(jobs[place], device.run(jobs[place]))
        controller.close()
        controller = ml.Controller.resume("run")
    assert [t.estimate for t in controller.report().targets] == [t.estimate for t in whole.targets]
    controller.close()
    own = ml.load_run("run").of_target(1)
    assert own.points[:, 0] @ own.weights == pytest.approx(whole.targets[1].estimate[0], rel=0.02)
    assert sum(record.shots for record in own.records()) == 3000


def test_workers_change_no_digit():
    problem = chip(20, run__total_shots=None, run__shots=300, run__circuits=1, run__particles=300)
    here, there = ml.run(problem), ml.run(problem, workers=2)
    assert [t.estimate for t in there.targets] == [t.estimate for t in here.targets]
    assert len({t.truth[0] for t in there.targets}) == 20


def test_a_dask_cluster_changes_no_digit():
    from distributed import LocalCluster

    problem = chip(4)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster:
        there = ml.run(problem, scheduler=cluster.scheduler_address)
    assert there.targets == ml.run(problem).targets


def test_listed_targets_may_each_be_given_a_truth():
    device = ml.open_device(chip(run__targets=[2, 0], device__truth=[[1e-5], [2e-5]]))
    assert device.truth == {(2,): [1e-5], (0,): [2e-5]}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"run__targets": [0, 7]}, "does not offer qubit 7"),
        ({"run__targets": [1, 1]}, "qubit 1 is listed twice"),
        ({"run__targets": [[0, 1]]}, "this channel takes qubits"),
        ({"run__targets": "some"}, 'expected "all"'),
        ({"device__qubits": None}, "does not say which qubits"),
        ({"strategy__copies": 2}, "uses only its own qubits"),
        ({"run__targets": [0, 1], "device__truth": np.ones(3)}, "each of the 2 targets"),
    ],
)
def test_what_cannot_be_a_chip_is_refused(changes, words):
    with pytest.raises(ml.InputError, match=words):
        ml.Controller(chip(**changes))


class Garbling(Lifetimes):
    """Its qubit 2 returns more shots than it was asked for."""

    def run(self, job):
        return {0: job.shots + 1} if job.target == (2,) else super().run(job)


def test_a_bad_reading_names_its_qubit():
    device = Garbling([50e-6] * 3)
    controller = ml.Controller(chip(), capabilities=device.capabilities())
    jobs = controller.suggest_batch()
    job = next(job for job in jobs if job.target == (2,))
    batched = SimpleNamespace(run_batch=lambda jobs: [*map(device.run, jobs)])
    for take in (
        lambda: controller.ingest(job, device.run(job)),
        lambda: controller.observe(job.circuit, {7: 1}, job.time),
        lambda: play(device, job),
        lambda: play_batch(batched, jobs),
    ):
        with pytest.raises(ml.InputError, match="qubit 2: "):
            take()


def test_a_chip_says_why_its_targets_get_no_ancilla():
    keys = {"strategy__repeats": 8, "strategy__control": "comb", "run__targets": [0]}
    problem = starter("phase", run__particles=300, **keys)
    controller = ml.Controller(problem, capabilities=ml.Capabilities(qubits=4, reset=True))
    controller.suggest()
    (warning,) = controller.report().warnings
    assert "each of run.targets keeps to its own qubits" in warning
