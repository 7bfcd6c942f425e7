from functools import partial

import numpy as np
import pytest
from harness import LOST_CONTRAST, diagnosis, drive, finish, generator, starter
from pooling import assert_near
from qiskit.quantum_info import DensityMatrix, Kraus, Operator
from qiskit_aer import noise

import metroloop as ml
from metroloop.controller.record import recorder

pytestmark = pytest.mark.usefixtures("brief_tuning")


def noisy(name="phase", copies=2, **changes):
    keys = {"device__two_qubit_error": 0.01, "run__particles": 600, "channel__damping": 0.3}
    problem = starter(name, **keys | changes)
    budgeted = problem.run.has_budget and "run__rounds" not in changes
    run = ml.RunSettings(**{k: v for k, v in problem.run.to_table().items() if k != "rounds"})
    return problem.changed({"strategy.copies": copies} | ({"run": run} if budgeted else {}))


def jobs_of(problem, **options):
    jobs = []
    return drive(problem, watch=lambda job, *_: jobs.append(job), **options), jobs


def chances(job, kraus, error):
    """By Qiskit's density matrices."""
    circuit = job.circuit.to_qiskit()
    state = DensityMatrix.from_int(0, 2**circuit.num_qubits)
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name != "measure":
            gate = Kraus(list(kraus)) if item.name == "sense" else Operator(item.operation)
            state = state.evolve(gate, qubits)
        if item.name == "cx":
            state = state.evolve(noise.depolarizing_error(error, 2).to_quantumchannel(), qubits)
    return state.probabilities(list(job.circuit.measured))


def test_rounds_play_shallow_circuits_and_the_likelihood_is_theirs():
    problem = noisy(strategy__kind="sequential", run__rounds=3)
    result, jobs = jobs_of(problem, out="run")
    assert max(job.circuit.two_qubit_gates for job in jobs) < 15
    assert len({job.circuit for job in jobs}) == len(jobs)
    assert result.uses == 6
    assert any(job.circuit.uses == 2 for job in jobs)
    # The posterior is a trigonometric polynomial of degree 6.
    angles, weights = np.linspace(0, 2 * np.pi, 8, endpoint=False), np.ones(8)
    for record in ml.load_run("run").records():
        table = np.array([chances(record.job, problem.channel.kraus([a]), 0.01) for a in angles])
        for bits, count in record.counts.items():
            weights *= table[:, int(bits, 2)] ** count
    mean = weights @ np.exp(1j * angles) / weights.sum()
    assert np.exp(1j * result.estimate[0]) == pytest.approx(mean / abs(mean), abs=0.02)
    assert result.expected_score == pytest.approx((1 + abs(mean)) / 2, abs=0.003)


@pytest.mark.parametrize(
    ("alone", "paired"),
    [
        ({"run__uses": 2}, {"run__uses": 2}),
        ({"run__uses": 3}, {"run__uses": 3}),
        ({"run__uses": 3}, {"run__uses": 3, "run__rounds": 300}),
        ({"run__rounds": 2}, {"run__rounds": 1}),
        ({"run__duration": 3.0}, {"run__duration": 3.0, "strategy__kind": "sequential"}),
    ],
)
def test_copies_are_spent_no_worse_than_one_use_at_a_time(alone, paired):
    """With no ancilla, two uses at once lose to two in turn."""
    single, double = (
        ml.study(noisy(copies=copies, strategy__ancillas=0, **limit), workers=1).scores
        for copies, limit in ((1, alone), (2, paired))
    )
    assert double[-1] > single[-1] - 2e-4
    assert len(double) == (len(single) + 1) // 2


def narrow(**keys):
    """On one qubit, two uses in a row have a Fisher information of 4 × 0.1², and two shots 0.2."""
    keys |= {"channel__damping": 0.9, "device__qubits": 1, "strategy__kind": "sequential"}
    return noisy(prior=ml.Gaussian(mean=2, std=0.1), **keys)


def test_a_round_of_single_uses_is_a_job_for_each_copy():
    result, jobs = jobs_of(narrow(run__rounds=3), out="run")
    assert [job.round for job in jobs] == [1, 1, 2, 2, 3, 3]
    assert {(job.circuit.uses, job.shots) for job in jobs} == {(1, 1)}
    assert (result.rounds, result.uses, result.finished) == (3, 6, True)
    stored = ml.load_run("run")
    assert stored.reanalyse(stored.problem.prior).result.rounds == 3
    assert [record.uses for record in stored.records()] == [1, 2, 3, 4, 5, 6]


def test_a_lost_job_keeps_its_place_in_the_round():
    problem = narrow(run__rounds=1)
    device, controller, rounds = ml.open_device(problem), ml.Controller(problem), []
    while not controller.finished:
        job = controller.suggest()
        controller.ingest(job, device.run(job) if job.id % 2 == 0 else {})
        rounds.append(job.round)
    assert rounds == [1] * 4
    assert controller.report().shots == 2


def test_a_fringe_that_two_uses_in_a_row_cannot_see_is_ruled_out():
    """They tell more of the angle than two shots do, but the same of θ and θ + π."""
    core = generator(0).normal(2, 0.1, 300)
    prior = ml.Samples.of(np.r_[core, core + np.pi], np.repeat([1, 2e-3], 300), discrete=True)
    problem = noisy(prior=prior, device__qubits=1, strategy__kind="sequential", run__rounds=6)
    _, jobs = jobs_of(problem, out="run")
    stored = ml.load_run("run")
    assert {job.circuit.uses for job in jobs} == {1, 2}
    assert stored.weights @ (stored.points[:, 0] > 4) < 5e-4


def test_an_overhead_for_each_shot_keeps_the_copies_together():
    keys = {"strategy__ancillas": 0, "strategy__overhead": 100.0, "run__duration": 350.0}
    assert {job.circuit.uses for job in jobs_of(noisy(**keys))[1]} == {2}


@pytest.mark.parametrize("make", [partial(noisy, strategy__ancillas=1), narrow])
def test_stopping_anywhere_changes_nothing_and_a_budget_ends_on_its_last_use(monkeypatch, make):
    monkeypatch.setattr(recorder, "_CHECKPOINT_ROUNDS", 3)
    problem = make(run__uses=5)
    device, controller = ml.open_device(problem), ml.Controller(problem, out="run")
    while not controller.finished:
        job = controller.suggest()
        controller.ingest(job, device.run(job))
        controller.close()
        controller = ml.Controller.resume("run")
    with controller:
        assert controller.report().estimate == drive(problem).estimate
        assert (controller.report().uses, controller.report().rounds) == (5, 3)


@pytest.mark.parametrize("gates", [0, None])
def test_tuned_runs_challenge_the_model(gates):
    """In the middle of a fringe, the lost contrast would not show."""
    keys = {"run__rounds": 23, "run__shots": 400, "channel__damping": 0, "strategy__gates": gates}
    problem = noisy(prior=ml.Gaussian(mean=2, std=0.01), strategy__ancillas=1, **keys)
    device = ml.open_device(problem.changed({"channel.dephasing": 0.2}))
    controller, jobs = ml.Controller(problem, capabilities=device.capabilities()), []
    finish(controller, device, lambda job, *_: jobs.append(job))
    assert diagnosis(controller) in LOST_CONTRAST
    right, opposite = (chances(jobs[21], problem.channel.kraus([a]), 0) for a in (2, 2 + np.pi))
    assert right.max() > 0.9
    assert opposite[right.argmax()] < 0.1
    assert gates is None or not any(job.circuit.two_qubit_gates for job in jobs)


def test_a_plan_starts_with_a_tuned_circuit():
    problem = noisy(strategy__ancillas=0, run__rounds=3)
    for tune, rounds in (False, 1), (True, 2):
        compiled = ml.compile(problem, out="plan", rounds=rounds, tune=tune)
        result, jobs = jobs_of(problem, plan="plan")
        assert (jobs[0].circuit == compiled.circuit) == tune
        assert result.rounds == 3
        assert jobs[0].circuit.two_qubit_gates <= 2


def test_times_are_chosen_within_a_duration():
    keys = {"run__duration": 0.01, "run__shots": 20, "strategy__overhead": 2e-5}
    problem = starter("ramsey", strategy__copies=2, device__two_qubit_error=0.01, **keys)
    result, jobs = jobs_of(problem.changed({"run.particles": 1000}))
    assert 0.0099 < result.duration <= 0.01
    assert max(job.time for job in jobs) >= 30e-6
    assert_near(result, problem.device.truth, max_error=1000)


def test_gates_limit_the_rounds_of_one_copy():
    _, jobs = jobs_of(starter("su2", strategy__gates=1, run__rounds=3, run__particles=500))
    assert max(job.circuit.two_qubit_gates for job in jobs) <= 1
