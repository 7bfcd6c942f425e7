import itertools
from dataclasses import replace

import numpy as np
import pytest
from harness import drive, generator, seeded, starter
from pooling import assert_near

import metroloop as ml
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.compiler.testers.bound import prove_bound
from metroloop.compiler.testers.objective import objective_for
from metroloop.controller.record import recorder
from metroloop.controller.rounds.learner import Learner
from metroloop.controller.serving.lookahead import Lookahead

SMALL = {"run__particles": 1000}


def test_a_seed_repeats_a_run_exactly():
    problem = starter("noisy-su2", run__rounds=40, **SMALL)
    assert drive(problem) == drive(problem)
    assert drive(problem).estimate != drive(seeded(problem, 2)).estimate


def test_every_form_of_outcomes_means_the_same():
    problem = starter("su2", run__shots=3, **SMALL)
    estimates = set()
    for outcomes in (
        {"01": 2, "11": 1},
        {1: 2, 3: 1, 0: 0},
        ["01", "11", "01"],
        np.array([3, 1, 1]),
    ):
        controller = ml.Controller(problem)
        controller.ingest(controller.suggest(), outcomes)
        estimates.add(tuple(controller.report().estimate))
    assert len(estimates) == 1


def test_bad_repeated_and_lost_outcomes_do_no_harm():
    problem = starter("su2", **SMALL)
    controller = ml.Controller(problem)
    job = controller.suggest()
    for bad in ("1", "012", 4, -1, 0.5, {"01": 2}, {"01": -1}, [[0, 1, 1]], None):
        with pytest.raises(ml.InputError):
            controller.ingest(job, bad)
    with pytest.raises(ml.InputError, match="not one of this controller's"):
        controller.ingest(ml.Controller(problem).suggest(), "01")
    assert controller.suggest() is job
    controller.ingest(job, [])
    again = controller.suggest()
    assert (again.id, again.round, again.circuit) == (2, 1, job.circuit)
    for _ in range(2):
        controller.ingest(again, "01")
    result = controller.report()
    assert (result.rounds, result.shots, result.lost_shots) == (1, 1, 1)


@pytest.mark.parametrize("readout", [0, 0.01])
def test_the_fixed_policy_keeps_its_first_circuit_and_converges(readout):
    circuits = set()
    problem = starter(
        "su2", run__policy="fixed", run__rounds=20, run__shots=100, device__readout_error=readout
    )
    result = drive(problem, watch=lambda job, *_: circuits.add(job.circuit))
    assert len(circuits) == 1
    assert 1 - result.expected_score < 0.01
    assert_near(result, problem.device.truth, max_error=0.03)


def test_a_phase_round_uses_no_ancilla():
    widths = set()
    drive(starter("phase", run__rounds=40, **SMALL), watch=lambda job, *_: widths.add(job.bits))
    assert widths == {1}


@pytest.mark.parametrize(
    ("kind", "device"), [("parallel", "aer"), ("sequential", "aer"), ("general", "ideal")]
)
def test_two_copies_a_round_beat_the_limit_of_single_ones(kind, device):
    problem = starter(
        "phase",
        strategy__kind=kind,
        strategy__copies=2,
        device__kind=device,
        run__rounds=8,
        run__shots=50,
        **SMALL,
    )
    result = drive(problem)
    assert_near(result, 2, max_error=800**-0.5)


@pytest.mark.slow
def test_the_seesaw_can_drive_the_loop_and_be_resumed(monkeypatch):
    monkeypatch.setattr(recorder, "_CHECKPOINT_ROUNDS", 1)
    problem = starter("phase", strategy__method="seesaw", run__rounds=3, run__shots=200, **SMALL)
    whole = drive(problem)
    drive(problem.changed({"run.rounds": 2}), out="run")
    assert ml.resume("run", rounds=3).estimate == whole.estimate
    assert_near(whole, 2, max_error=0.1)


def test_online_testers_get_nearly_all_of_the_provable_gain():
    problem, shares = starter("noisy-su2", device__kind="ideal", **SMALL), []
    controller, device = ml.Controller(problem), ml.open_device(problem)
    prior = integrate_prior(problem.model, 1).belief
    for number in range(121):
        job = controller.suggest()
        if number < 6 or number % 20 == 0:
            # The first round is solved on the prior itself, which particles only approximate.
            belief = controller._recorder.run.loop.targets[0].belief if number else prior
            objective = objective_for(belief, 1, None)
            gain = objective.gain(job.tester)
            shares.append(gain / prove_bound(objective, problem.slots, gain).gain)
        controller.ingest(job, device.run(job))
    assert np.median(shares) > 0.995
    assert min(shares) > 0.98


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("noisy-su2", {"device__readout_error": [0.02, 0.08], "run__calibration_shots": 500}),
        ("su2", {"run__policy": "fixed", "run__shots": 30}),
        ("su2", {"run__drift": 0.01, "device__drift": 0.01, "device__kind": "ideal"}),
        ("ramsey", {"run__shots": 20, "channel__t2": 20e-6}),
        ("ramsey", {"nuisance__t2": {"kind": "uniform", "low": 5e-6, "high": 9e-6}}),
        ("su2", {"strategy__repeats": 50, "run__uses": 400}),
        ("t1", {"run__shots": 1, "device__kind": "ideal"}),
        ("phase", {"plan": 4}),
    ],
)
def test_stopping_anywhere_changes_nothing(name, changes, monkeypatch):
    monkeypatch.setattr(recorder, "_CHECKPOINT_ROUNDS", 7)
    depth = changes.pop("plan", None)
    problem = starter(name, run__rounds=30, **SMALL, **changes)
    plan = depth and ml.compile(problem, out="plan", rounds=depth) and "plan"
    device, rng = ml.open_device(problem), generator(0)

    def finish(controller, disturb):
        while not controller.finished:
            job = controller.suggest()
            for step in ("before", "after"):
                if disturb and rng.random() < 0.25:
                    controller.close()
                    controller = ml.Controller.resume("run")
                if step == "before":
                    controller.ingest(job, {} if job.id % 7 == 0 else device.run(job))
        with controller:
            return controller.report()

    disturbed = finish(ml.Controller(problem, plan=plan, out="run"), True)
    assert disturbed == finish(ml.Controller(problem, plan=plan), False)
    stored = ml.load_run("run")
    assert stored.result == disturbed
    assert list(stored.records())[-1].estimate == disturbed.estimate


def work_ahead(controller, count):
    loop, out = controller._recorder.run.loop, controller._recorder.run.ledger.out
    if not isinstance(loop.executor, Lookahead):
        loop.executor = Lookahead()
    branches = (step for _, step in loop.executor.branches(loop, out))
    steps = itertools.chain(loop.executor.preparations(loop, out), branches)
    return len([step() for step in itertools.islice(steps, count)])


@pytest.mark.parametrize("changes", [{}, {"run__drift": 0.01}, {"device__two_qubit_error": 0.02}])
def test_working_ahead_changes_nothing(changes):
    problem, taken = starter("noisy-su2", run__rounds=30, **SMALL, **changes), 0
    controller, device = ml.Controller(problem), ml.open_device(problem)
    while not controller.finished:
        job = controller.suggest()
        taken += work_ahead(controller, job.id % 7)
        controller.ingest(job, device.run(job))
    assert taken > 40
    assert controller.report() == drive(problem)


def test_a_round_solved_ahead_leaves_nothing_to_do_unless_its_shot_was_lost(monkeypatch):
    problem = starter("su2", run__rounds=12, device__kind="ideal", **SMALL)
    updates, update = [], Learner.update
    monkeypatch.setattr(Learner, "update", lambda *a: updates.append(a) or update(*a))

    def played(steps_ahead):
        controller, device, late = ml.Controller(problem), ml.open_device(problem), []
        for _ in range(11):
            job = controller.suggest()
            work_ahead(controller, steps_ahead)
            updates.clear()
            controller.ingest(job, {} if job.id == 7 else device.run(job))
            controller.suggest()
            late += [job.id] if updates else []
        return controller.report(), late

    result, late = played(100)
    assert result == played(0)[0]
    assert 8 in late
    assert len(late) < 6


def test_a_round_solved_ahead_but_never_run_leaves_no_trace():
    """A run that meets its precision stops with the next round solved, and may be extended."""
    problem = starter("su2", run__rounds=30, device__kind="ideal", **SMALL)
    device = ml.open_device(problem)
    with ml.Controller(problem.changed({"run.precision": 0.45}), out="run") as controller:
        while not controller.finished:
            job = controller.suggest()
            work_ahead(controller, 10)
            controller.ingest(job, device.run(job))
        controller._recorder.idle(final=True)
        assert controller.report().rounds < 25
    assert ml.resume("run", rounds=30).estimate == drive(problem).estimate


def test_working_ahead_changes_nothing_for_a_lab_that_shifts_its_drive_now_and_then():
    problem = starter("ramsey", run__rounds=30, run__shots=1, device__kind="ideal", **SMALL)

    def result(steps_ahead):
        controller, device = ml.Controller(problem), ml.open_device(problem)
        while not controller.finished:
            job = controller.suggest()
            work_ahead(controller, steps_ahead)
            if job.id % 4 == 0:
                job = replace(job, knobs={"shift": 3e3})
            controller.ingest(job, device.run(job))
        return controller.report()

    assert result(10) == result(0)
