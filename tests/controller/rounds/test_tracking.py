"""Following a θ that walks and jumps, with a drive that is corrected."""

import csv
import dataclasses
import itertools
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from chips import Lifetimes
from harness import ROOT, drive, generator, seeded, starter
from pooling import NEAR, assert_near, assert_rate_at_least, assert_standard

import metroloop as ml
from metroloop.backends.devices.truth import Truth
from metroloop.compiler.storable import to_plain
from metroloop.controller.record.disk import pack
from metroloop.controller.rounds.cures.replay import Replay
from metroloop.reporting.tracking_figures import allan_deviation

#: After a reading at the best wait, for steps of 100 Hz and 100 shots: Kalman's steady state.
STEADY_ERROR = 222.0
BY_ROUNDS = {"run__drift": 100, "run__drift_time": None}


def tracker(seed=1, out=None, **keys):
    problem = seeded(starter("track", **{"run__particles": 1500} | keys), seed)
    return ml.Controller(problem, capabilities=ml.Capabilities(qubits=1, exact=True), out=out)


def answer(controller, job, detuning, rng, at=None):
    """With the drive shifted onto the estimate."""
    shift = -job.estimate[0]
    state = np.diag([1.0 + 0j, 0])
    turn = np.exp(job.time * (-2j * np.pi * (detuning + shift) - 1 / 80e-6))
    for gate in job.circuit.gates:
        if gate.name == "sense":
            state = state * [[1, turn], [turn.conjugate(), 1]]
        else:
            state = gate.matrix() @ state @ gate.matrix().conj().T
    ones = int(rng.binomial(job.shots, np.clip(state[1, 1].real, 0, 1)))
    as_run = dataclasses.replace(job, knobs={"shift": shift})
    controller.ingest(as_run, {0: job.shots - ones, 1: ones}, at=at)


def play(controller, detuning, rng, at=None):
    """One round. Returns the error in error bars."""
    for job in controller.suggest_batch():
        answer(controller, job, detuning, rng, at)
    result = controller.report()
    return (result.estimate[0] - detuning) / result.uncertainty[0]


@pytest.mark.parametrize(("imperfections", "excess"), [("none", 1.15), ("usual", 1.3)])
def test_a_corrected_drive_is_followed_near_kalmans_limit_with_honest_error_bars(
    imperfections, excess
):
    controller = tracker(run__imperfections=imperfections, **BY_ROUNDS)
    rng, z, errors = generator(1), [], []
    for detuning in 73e3 + np.cumsum(rng.normal(0, 100, 420)):
        z.append(play(controller, detuning, rng))
        errors.append(controller.report().uncertainty[0])
    # The filter forgets an error within about six rounds.
    assert_standard(z[20::8])
    assert np.median(errors) < excess * STEADY_ERROR
    assert controller.report().jumps == []


@pytest.mark.parametrize("circuits", [1, 5])
def test_a_jump_is_noticed_recorded_and_not_blamed_on_the_model(circuits):
    """Multiples of 50 kHz leave every long wait on the same point of its fringe."""
    runs = []
    for seed, size in enumerate([20e3, 50e3, -100e3, 7.7e3, -213e3, 141e3]):
        controller, rng = tracker(seed, run__circuits=circuits, **BY_ROUNDS), generator(seed)
        z = [play(controller, 73e3 + size * (n >= 15), rng, at=10.0 * n) for n in range(33)]
        result = controller.report()
        is_recorded = [140 <= jump["at"] <= 220 for jump in result.jumps] == [True]
        is_back = result.uncertainty[0] < 2 * STEADY_ERROR and abs(z[-1]) < NEAR
        runs.append(np.sum(np.abs(z) > 4) <= 7 and is_recorded and is_back and result.misfit < 3)
    assert_rate_at_least(runs, 0.95)


def test_a_trial_of_a_cure_follows_a_jump_as_the_run_did():
    controller, rng = tracker(**BY_ROUNDS), generator(6)
    for number in range(30):
        play(controller, 73e3 + 31e3 * (number >= 14), rng)
    learner = controller._recorder.run.loop.targets[0].learner
    trial = Replay.of(learner.problem, learner.log.lessons)
    assert len(learner.log.lessons) == 30
    assert abs(trial.belief.estimate[0] - 104e3) < NEAR * 2 * STEADY_ERROR


def test_a_pause_widens_the_error_bar_and_a_resumed_run_ends_on_the_same_digits():
    """In the night of 8 hours, steps of 500 Hz a second add up to 85 kHz."""
    times = [*np.arange(12) * 0.04, *(8 * 3600 + np.arange(20) * 0.04)]
    ends = []
    for folder in (None, "run"):
        controller, rng = tracker(out=folder), generator(2)
        for number, at in enumerate(times):
            if folder and number in (12, 15):
                controller.close()
                controller = ml.Controller.resume(folder)
            z = play(controller, 73e3 if number < 12 else 11e3, rng, at)
            if number == 12:
                assert controller.report().uncertainty[0] > 10e3
        ends.append(controller.report().estimate)
        controller.close()
    assert ends[0] == ends[1]
    assert abs(z) < NEAR
    assert ml.load_run("run").result.uncertainty[0] < 2 * STEADY_ERROR
    assert [record.measured_at for record in ml.load_run("run").records()] == times


def test_with_no_stated_time_the_controllers_clock_counts(monkeypatch):
    controller, rng, now = tracker(), generator(3), [1e9]
    monkeypatch.setattr("time.time", lambda: now[0])
    for _ in range(12):
        play(controller, 73e3, rng)
    before, now[0] = controller.report().uncertainty[0], now[0] + 3600
    play(controller, 73e3, rng)
    assert controller.report().uncertainty[0] > 10 * before
    with pytest.raises(ml.InputError, match="at: expected a number"):
        controller.ingest(controller.suggest(), {0: 100}, at=float("nan"))


@pytest.fixture
def wall(monkeypatch):
    """The wall clock, which moves only when a test moves it."""
    clock = SimpleNamespace(now=1.7e9)
    monkeypatch.setattr("time.time", lambda: clock.now)
    return clock


def settled(wall, stated=lambda: None, **options):
    """A tracker after a dozen rounds of 40 ms, with its error bar. `stated` gives each `at`."""
    controller, rng = tracker(**options), generator(7)
    for _ in range(12):
        wall.now += 0.04
        play(controller, 73e3, rng, stated())
    return controller, rng, controller.report().uncertainty[0]


@pytest.mark.parametrize("behind", [None, 0.01, 1.7e9 - 5])
def test_the_error_bar_and_the_first_round_allow_for_a_pause_before_any_reading(wall, behind):
    """In 100 s, steps of 500 Hz a second add up to 5 kHz, on whichever clock the lab has."""

    def stated():
        return behind and wall.now - behind

    controller, rng, before = settled(wall, stated, out="run")
    controller.close()
    wall.now += 100
    with ml.Controller.resume("run") as controller:
        due = np.hypot(before, 5e3)
        assert controller.report().uncertainty[0] == pytest.approx(due, rel=0.1)
        job = controller.suggest()
        assert job.uncertainty[0] == pytest.approx(due, rel=0.1)
        assert 2 * np.pi * due * job.time < 1.6  # The error bar is within a quarter of a fringe.
        z = [play(controller, 79e3, rng, stated()) for _ in range(4)]
        result = controller.report()
    assert np.abs(z).max() < NEAR
    assert result.uncertainty[0] < due / 5
    assert result.jumps == []
    assert ml.load_run("run").result == result
    assert list(ml.load_run("run").records())[-1].estimate == result.estimate


@pytest.mark.parametrize(("circuits", "pause"), [(1, 100), (5, 100), (1, 0.1)])
def test_jobs_from_before_a_long_pause_are_chosen_anew(wall, circuits, pause):
    controller, rng, _ = settled(wall, out="run", run__circuits=circuits)
    *early, last = controller.suggest_batch()
    shots = controller.report().shots + sum(job.shots for job in early)
    for job in early:
        answer(controller, job, 73e3, rng)
    controller.close()
    wall.now += pause
    with ml.Controller.resume("run") as controller:
        jobs = controller.suggest_batch()
        assert (jobs[0].id > last.id) == (pause > 1)
        assert abs(play(controller, 73e3 + 500 * pause**0.5, rng)) < NEAR
        result = controller.report()
    assert (result.shots, result.lost_shots) == (shots + sum(job.shots for job in jobs), 0)
    assert list(ml.load_run("run").records())[-1].estimate == result.estimate
    assert ml.load_run("run").result == result


def test_a_reading_from_before_a_pause_is_still_taken(wall):
    controller, rng, _ = settled(wall, lambda: wall.now - 0.01, out="run")
    job, measured_at = controller.suggest(), wall.now
    controller.close()
    wall.now += 1000
    with ml.Controller.resume("run") as controller:
        answer(controller, job, 73e3, rng, measured_at)
        assert controller.report().shots == 1300
        assert controller.suggest().uncertainty[0] == pytest.approx(500 * 1000**0.5, rel=0.1)


@pytest.mark.parametrize("missing", [{8}, {0, 1, 2}, set(range(6, 12))])
def test_readings_with_and_without_a_time_stay_on_one_clock(wall, missing):
    numbers = itertools.count()

    def stated():
        return None if next(numbers) in missing else wall.now - 1.7e9

    controller, _, error = settled(wall, stated, out="run")
    assert error < 2 * STEADY_ERROR
    assert "mixes two clocks" in " ".join(controller.report().warnings)
    controller.close()
    times = [record.measured_at for record in ml.load_run("run").records()]
    assert np.diff(times) == pytest.approx(0.04, abs=1e-5)


def test_a_clock_that_restarts_does_not_hide_a_pause(wall):
    controller, rng, _ = settled(wall, lambda: wall.now - 1.7e9, out="run")
    assert controller.report().warnings == []
    wall.now += 36
    z = [play(controller, 76e3, rng, at=0.04 * number) for number in range(6)]
    assert np.abs(z).max() < NEAR
    assert "went back 1 time" in " ".join(controller.report().warnings)
    controller.close()
    times = [record.measured_at for record in ml.load_run("run").records()]
    assert np.diff(times[11:14]) == pytest.approx([36, 0.04], abs=1e-5)


def test_the_times_of_one_batch_may_come_in_any_order(wall):
    controller, rng = tracker(run__circuits=5), generator(8)
    for number in range(4):
        for place, job in enumerate(controller.suggest_batch()):
            answer(controller, job, 73e3, rng, at=number - 0.01 * place)
    assert not any("clock" in warning for warning in controller.report().warnings)


def test_the_state_does_not_grow_with_the_rounds(monkeypatch):
    monkeypatch.setattr("metroloop.controller.rounds.lessons._MOST", 20)
    controller, rng, sizes = tracker(**BY_ROUNDS), generator(4), []
    for _ in range(2):
        for _ in range(60):
            play(controller, 73e3, rng)
        sizes.append(len(pack(to_plain(controller._recorder.run.to_state()))))
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize("drift", ["2%", 0.02])
def test_a_lifetime_wanders_by_factors_and_its_switches_are_followed(drift):
    problem = starter("t1", run__shots=100, run__drift=drift, run__particles=1500)
    device, controller = (
        Lifetimes([0]),
        ml.Controller(problem.changed({"device.readout_error": [0.02, 0.03]})),
    )
    shares = []
    for lifetime in (30e-6, 200e-6, 30e-6):
        device.lifetimes = [lifetime]
        for _ in range(25):
            controller.ingest(job := controller.suggest(), device.run(job))
        result = controller.report()
        assert_near(result, lifetime, max_error=0.1 * lifetime)
        shares.append(result.uncertainty[0] / result.estimate[0])
    assert shares == pytest.approx([shares[0]] * 3, rel=0.35)
    assert len(result.jumps) == 2


def test_a_simulated_walk_in_time_has_the_stated_steps_and_survives_a_restart():
    model = starter("ramsey").model

    def theta(truth, steps):
        truth.kraus(ml.Job("r", 1, 1, 1, 1e-6, None, steps_gone=steps))
        return truth.theta[0]

    walker = Truth(model, [0.0], (100.0,), seed=int(generator(0).integers(99)))
    path = [theta(walker, 0.37 * n) for n in range(150)]
    assert_standard(np.diff(path) / (100 * 0.37**0.5))
    assert theta(Truth(model, [0.0], (100.0,), walker._seed), 0.37 * 149) == path[-1]


@pytest.mark.parametrize("kind", ["ideal", "aer"])
def test_the_starter_follows_its_own_device(kind):
    result = ml.run(starter("track", run__rounds=25, run__particles=1500, device__kind=kind))
    assert_near(result, result.truth, max_error=3 * STEADY_ERROR)


def test_each_qubit_of_a_chip_is_held_on_resonance():
    keys = {"run__targets": [0, 1], "run__rounds": 20, "device__truth": None}
    problem = starter("track", run__particles=1500, **keys)
    jobs, seen = [], {}

    def watch(job, controller, device):
        jobs.append(job)
        seen.update(device.truth)

    result = drive(problem, watch=watch)
    for target, job in zip(result.targets, jobs[-2:], strict=True):
        assert_near(target, seen[job.target], max_error=3 * STEADY_ERROR)
        assert job.knobs == {"shift": -job.estimate[0]}
        assert abs(job.knobs["shift"] + seen[job.target][0]) < NEAR * 2 * job.uncertainty[0]


def test_the_example_adapter_closes_the_loop_over_the_wire():
    shutil.copytree(ROOT / "examples", "examples")
    changes = {"run.rounds": 130, "run.particles": 1500}
    result = ml.run(seeded(ml.load_problem("examples/tracking.toml", changes)), out="night")
    assert_near(result, result.truth, max_error=3 * STEADY_ERROR)
    assert [3.9 < jump["at"] < 4.3 for jump in result.jumps] == [True]
    panel = ml.figures("night")["tracking"].axes[0]
    assert {"estimate", "correction", "jump"} <= set(panel.get_legend_handles_labels()[1])
    ml.export("night")
    *_, last = csv.DictReader(Path("night/rounds.csv").read_text().splitlines())
    assert float(last["measured_at"]) == pytest.approx(130 * 0.04)
    assert float(last["knob_shift"]) % 10 == 0
    ml.resume("night", rounds=132)
    *_, last = ml.load_run("night").records()
    assert last.measured_at == pytest.approx(132 * 0.04)


def test_an_adapter_that_corrects_its_drive_passes_the_check():
    checks = ml.check_device(seeded(ml.load_problem(ROOT / "examples/tracking.toml")))
    assert {check.name for check in checks if check.passed} >= {"gates", "slot", "sign"}


def test_the_allan_deviation_of_white_noise_and_of_a_ramp():
    noise = generator(5).normal(0, 3, 200_000)
    assert allan_deviation(noise, 16) == pytest.approx(3 / 4, rel=0.05)
    assert allan_deviation(np.arange(100.0), 10) == pytest.approx(10 / 2**0.5)
