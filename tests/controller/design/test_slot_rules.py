"""`strategy.require` and `strategy.slot_time` in every kind of round, and `time` under [knobs]."""

import numpy as np
import pytest
from chips import played
from harness import generator, seeded, starter
from spins import Spin

import metroloop as ml
from metroloop.controller.serving.workload import workload_of

KINDS_OF_ROUND = {
    "single shots": {"run.shots": 1, "run.rounds": 12},
    "many shots": {"run.shots": 200, "run.rounds": 10},
    "fixed": {"run.shots": 50, "run.rounds": 3, "run.policy": "fixed"},
    "batches": {"run.shots": 600, "run.circuits": 8, "run.rounds": 2},
    "drift": {"run.shots": 50, "run.rounds": 12, "run.drift": 100.0},
    "chip": {"run.shots": 300, "run.circuits": 4, "run.rounds": 1, "run.targets": [0, 1]},
}


def train(theta, pulses, tau):
    """A phase that grows with the length of a train of pulses, which is no `time` of the model."""
    angle = theta[0] * pulses * tau
    return [[np.exp(-0.5j * angle), 0 * angle], [0 * angle, np.exp(0.5j * angle)]]


def by_hand(**strategy):
    knobs = {"pulses": {"low": 1, "high": 64, "step": 1}, "tau": {"low": 1e-7, "high": 2e-6}}
    problem = ml.Problem(
        ml.PythonChannel(model=train),
        ml.Uniform(low=0, high=1e6),
        ml.MSE(),
        knobs=knobs,
        strategy=ml.Strategy(**strategy),
        run=ml.RunSettings(particles=400),
        device=ml.IdealDevice(truth=4e5, qubits=2),
    )
    return seeded(problem)


def jobs_of(problem):
    result, submissions = played(problem, ml.open_device(problem))
    return result, [job for jobs in submissions for job in jobs]


@pytest.mark.parametrize("rounds", KINDS_OF_ROUND.values(), ids=KINDS_OF_ROUND)
def test_every_job_obeys_the_rules(rounds):
    rules = ["time / pulses >= 700e-9", "2e-6 <= time * repeats < 40e-6", "repeats <= pulses"]
    changes = {"strategy.require": rules, "strategy.repeats": 6, "run.particles": 400}
    problem = starter("ac", run__duration=None, device=ml.AerDevice(truth=2e4, qubits=2))
    _, jobs = jobs_of(problem.changed(changes | rounds | {"strategy.ancillas": 0}))
    for job in jobs:
        pulses, repeats = job.knobs["pulses"], job.circuit.uses
        assert job.time / pulses >= 700e-9 * (1 - 1e-12)
        assert 2e-6 * (1 - 1e-12) <= job.time * repeats < 40e-6
        assert repeats <= pulses


def test_a_channel_with_listed_times_obeys_them_in_a_run_and_in_solve():
    problem = starter("ramsey", strategy__require="4e-6 < time < 20e-6", run__rounds=15)
    _, jobs = jobs_of(problem.changed({"device": ml.IdealDevice(qubits=1), "run.particles": 400}))
    assert all(4e-6 < job.time < 20e-6 for job in jobs)
    assert 4e-6 < ml.solve(problem, bound=False).time < 20e-6


@pytest.mark.parametrize("rounds", [{"run.shots": 400}, {"run.shots": "auto", "run.circuits": 6}])
def test_a_duration_counts_the_time_of_each_use(rounds):
    problem = by_hand(slot_time="pulses * (tau + 40e-9)", overhead=2e-6)
    result, jobs = jobs_of(problem.changed(rounds | {"run.duration": 0.02}))
    shots = [j.shots * (2e-6 + j.knobs["pulses"] * (j.knobs["tau"] + 40e-9)) for j in jobs]
    assert result.duration == pytest.approx(sum(shots))
    assert 0.0195 < result.duration <= 0.02


def test_a_use_may_take_longer_with_more_repeats():
    changes = {"strategy.slot_time": "1e-6 * (1 + repeats / 10)", "run.duration": 2e-3}
    problem = seeded(ml.Problem(ml.Rotation(angle=1), ml.Uniform(low=-0.1, high=0.1), ml.MSE()))
    small = {"strategy.repeats": 50, "run.shots": 5, "run.particles": 400, "strategy.ancillas": 0}
    result, jobs = jobs_of(problem.changed(changes | small))
    shots = [job.shots * job.circuit.uses * 1e-6 * (1 + job.circuit.uses / 10) for job in jobs]
    assert result.duration == pytest.approx(sum(shots))
    assert 1.99e-3 < result.duration <= 2e-3


def test_a_thin_slice_of_a_large_space_is_found():
    problem = by_hand(require=["pulses * tau >= 10e-6", "pulses * tau <= 10.0001e-6"])
    _, jobs = jobs_of(problem.changed({"run.rounds": 3, "run.shots": 20}))
    assert [j.knobs["pulses"] * j.knobs["tau"] for j in jobs] == pytest.approx([1e-5] * 3, 2e-5)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"require": ["tau > 0", "pulses * tau > 1"]}, r'no setting obeys "pulses \* tau > 1"$'),
        ({"require": ["pulses > 9", "pulses < 5"]}, '"pulses > 9" and "pulses < 5" together'),
        ({"require": "repeats > 1"}, 'no setting obeys "repeats > 1"'),
        ({"require": "puls > 1"}, "require: `puls` is neither a knob.*pulses"),
        ({"require": "time > 0"}, "`time` is neither"),
        ({"require": "pulses = 8"}, "is no inequality"),
        ({"require": "pulses > __import__('os')"}, "strategy.require"),
        ({"slot_time": "tau * puls"}, "slot_time: `puls` is neither"),
        ({"slot_time": "tau - 1e-6"}, "slot_time: it is -.* s at"),
    ],
)
def test_rules_that_cannot_be_kept_are_refused_at_once(keys, words):
    with pytest.raises(ml.InputError, match=words):
        by_hand(**keys)


def test_a_rule_that_holds_but_for_rounding_is_obeyed():
    channel = ml.Decoupling(time=3e-7, pulses=3, frequency=5e6)
    strategy = ml.Strategy(require="time / pulses >= 100e-9")
    problem = ml.Problem(channel, ml.Uniform(low=0, high=1e6), ml.MSE(), strategy=strategy)
    assert ml.solve(problem, bound=False).time == 3e-7


def test_time_under_knobs_is_the_channels_time():
    times = [1e-6, 3e-6]
    assert starter("ramsey", knobs__time=times) == starter("ramsey", channel__time=times)
    assert starter("ac").changed({"knobs.time": times}).channel.times == (1e-6, 3e-6)
    with pytest.raises(ml.InputError, match=r"knobs\.time: this channel has no time"):
        starter("su2", knobs__time=times)
    with pytest.raises(ml.InputError, match=r"knobs\.time: expected a value greater than 0"):
        starter("ramsey", knobs__time=[-1])


@pytest.mark.slow
def test_the_check_of_a_device_obeys_the_rules_too():
    problem = starter("ac", strategy__require="time / pulses >= 450e-9")
    spin = Spin(problem.device.truth[0], generator(0))
    ml.check_device(problem, spin, shots=2000)
    spacings = [job.time / job.knobs["pulses"] for job in spin.jobs if job.circuit.uses]
    assert min(spacings) >= 450e-9 * (1 - 1e-12)


def test_a_duration_with_uses_of_unknown_length_is_warned_of(caplog):
    short = {"run.duration": 1e-4, "run.shots": 25}
    result, _ = jobs_of(by_hand(overhead=2e-6).changed(short))
    assert any("set strategy.slot_time" in warning for warning in result.warnings)
    assert "set strategy.slot_time" in caplog.text
    result, _ = jobs_of(by_hand(overhead=2e-6, slot_time=0).changed(short))
    assert not any("slot_time" in warning for warning in result.warnings)


def test_the_forecast_of_a_runs_work_counts_the_time_of_each_use():
    problem = by_hand(slot_time="pulses * tau", require="pulses >= 10")
    least, most = workload_of(problem.changed({"run.duration": 1.28, "run.shots": 1000}))
    assert (least.shots, most.shots) == pytest.approx((1.28 / 128e-6, 1.28 / 1e-6), rel=1e-3)
