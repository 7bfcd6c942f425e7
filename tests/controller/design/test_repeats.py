"""Many uses in a shot, and runs that keep to a budget."""

import numpy as np
import pytest
from harness import drive, generator, seeded, starter
from pooling import assert_fits, assert_near, assert_rate_at_least, over_prior
from systems import qiskit_probabilities

import metroloop as ml

IDEAL = {"device__kind": "ideal", "run__particles": 2000}


def budgeted(name, uses, **changes):
    keys = {"run__uses": uses, "run__rounds": uses, "strategy__repeats": uses}
    return starter(name, **IDEAL | keys | changes)


def jobs_of(problem):
    jobs = []
    return drive(problem, watch=lambda job, *_: jobs.append(job)), jobs


def senses(job):
    return sum(gate.name == "sense" for gate in job.circuit.gates)


@pytest.mark.parametrize(
    ("name", "limit", "most", "seeds"),
    [("phase", np.sin(np.pi / 2004) ** 2, 1.9, 12), ("su2", np.sin(np.pi / 1003) ** 2, 4, 5)],
)
def test_the_error_nears_the_heisenberg_limit(name, limit, most, seeds):
    runs = over_prior(budgeted(name, 1000), seeds)
    true, claimed = np.array([run.losses for run in runs]).T / limit
    assert 1 < np.median(claimed) < most
    # A run may end on a wrong fringe, but seldom.
    assert_rate_at_least(true < 20, 0.95)


@pytest.mark.parametrize("seed", range(8))
def test_a_budget_is_spent_but_never_overspent(seed):
    rng = generator(seed)
    uses, duration, overhead = int(rng.integers(5, 400)), rng.uniform(1e-4, 3e-3), 7e-6
    budget = [{"run__uses": uses}, {"run__duration": duration}]
    keys = [*budget, budget[0] | budget[1]][seed % 3] | {"run__shots": int(rng.integers(1, 9))}
    repeats = [1, 20, [1, 2, 8]][seed // 3]
    problem = starter(
        "ramsey", strategy__overhead=overhead, strategy__repeats=repeats, **IDEAL | keys
    )
    result, jobs = jobs_of(problem)
    counts = np.array([senses(job) if job.circuit else 1 for job in jobs])
    shots, times = np.array([(job.shots, job.time) for job in jobs]).T
    assert set(counts) <= set(problem.strategy.allowed_repeats)
    assert result.uses == shots @ counts <= keys.get("run__uses", np.inf)
    assert result.duration == pytest.approx(shots @ (overhead + counts * times))
    left = keys.get("run__duration", np.inf) - result.duration
    assert result.finished
    assert left >= 0
    assert result.uses == keys.get("run__uses") or left < overhead + min(problem.channel.times)


def test_a_controller_refuses_to_go_past_its_budget():
    controller = ml.Controller(budgeted("phase", 3))
    while not controller.finished:
        controller.ingest(controller.suggest(), 0)
    with pytest.raises(ml.InputError, match="budget is spent"):
        controller.suggest()


@pytest.mark.parametrize("control", ["any", "z", "none"])
def test_only_the_allowed_controls_come_between_uses_and_the_likelihood_is_the_circuits(control):
    problem = budgeted("su2", 200, strategy__control=control, channel__damping=0.002)
    controller, device, between = ml.Controller(problem), ml.open_device(problem), []
    while not controller.finished:
        job, run = controller.suggest(), controller._recorder.run
        places = [n for n, gate in enumerate(job.circuit.gates) if gate.name == "sense"]
        between += [g for g in job.circuit.gates[places[0] : places[-1]] if g.name != "sense"]
        point, experiment = run.loop.targets[0].belief.thinned(1), run.ledger.out.experiment
        exact = qiskit_probabilities(job.circuit.to_qiskit(), problem.channel.kraus(point.theta[0]))
        found = experiment.predictor.chances(point)[:, 0]
        assert found == pytest.approx(exact, abs=1e-7)
        controller.ingest(job, device.run(job))
    assert bool(between) == (control != "none")
    assert all(abs(gate.matrix()[0, 1]) < 1e-9 for gate in between) == (control != "any")


def test_repeats_level_off_under_noise_and_lose_nothing():
    def run(noise, repeats):
        keys = {"channel__depolarizing": noise, "strategy__repeats": repeats, "run__shots": 20}
        result, jobs = jobs_of(budgeted("phase", 6000, strategy__ancillas=0, **keys))
        last = [senses(job) if job.circuit else 1 for job in jobs[-8:]]
        return 1 - result.expected_score, np.median(last)

    # The information for each use, k (1 - p)^2k, peaks at k = 1 / 2p.
    (faint, many), (strong, few) = run(0.03, 1000), run(0.5, 1000)
    assert 8 <= many <= 25
    assert few == 1
    assert faint < 0.25 * run(0.03, 1)[0]
    assert strong < 1.05 * run(0.5, 1)[0]


def test_a_noisy_control_is_left_out_when_it_only_costs():
    noisy = ml.Calibration(gates=(ml.GateNoise(name="u", error=0.05),))
    problem = starter("gate", strategy__control="any", run__rounds=12, run__particles=1000)
    device = ml.open_device(problem)
    controller = ml.Controller(problem, capabilities=ml.Capabilities(qubits=1, calibration=noisy))
    for _ in range(8):
        controller.ingest(job := controller.suggest(), device.run(job))
    assert senses(job) > 30
    assert len(job.circuit.gates) <= senses(job) + 2


def test_a_users_qutrit_channel_is_repeated():
    channel = ml.PythonChannel(model=lambda t: np.diag(np.exp(1j * t[0] * np.array([0, 0.3, 1]))))
    problem = ml.Problem(
        channel,
        ml.Uniform(low=0, high=2),
        ml.MSE(),
        strategy=ml.Strategy(repeats=100, ancillas=0),
        run=ml.RunSettings(uses=400, particles=500),
        device=ml.AerDevice(truth=0.8),
    )
    result = drive(seeded(problem))
    assert_near(result, 0.8, max_error=0.4 / 400**0.5)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("phase", {"strategy__repeats": 10**6}, "strategy.repeats"),
        ("phase", {"strategy__repeats": 4, "strategy__copies": 2}, "copies = 1"),
        ("phase", {"strategy__repeats": [8], "run__uses": 5}, "smallest shot takes 8"),
        ("su2", {"run__duration": 1}, "set strategy.overhead"),
        ("phase", {"run__likelihood": "ideal", "run__calibration_shots": 10}, "would ignore"),
    ],
)
def test_what_cannot_work_is_refused(name, changes, words):
    with pytest.raises(ml.InputError, match=words):
        starter(name, **changes)


def test_a_plan_and_a_study_repeat_too():
    problem = starter("phase", strategy__repeats=16, run__rounds=6, **IDEAL)
    ml.compile(problem, out="plan", rounds=6)
    uses = []
    drive(problem, plan="plan", watch=lambda job, *_: uses.append(senses(job)))
    exact, single = (ml.study(problem.changed({"strategy.repeats": k}), workers=1) for k in (16, 1))
    assert max(uses) > 1
    assert exact.scores[-1] > single.scores[-1]
    # No protocol of 96 uses does better.
    assert exact.scores[-1] < np.cos(np.pi / 196) ** 2


@pytest.mark.parametrize(("name", "bound"), [("gate", 2.7e-8), ("t1", 7.7e-4), ("rabi", 2.34e5)])
def test_the_lab_starters_end_near_their_cramer_rao_bounds(name, bound):
    """gate: 1 / (shots (64 contrast)²); t1: 1.544 / shots; rabi: (e / 2π t2)² / shots."""
    problem = starter(name, run__particles=2000)
    result = drive(problem)
    assert bound < result.expected_score < 1.35 * bound
    assert_near(result, problem.device.truth, max_error=0.06 * problem.device.truth[0])
    assert_fits(result)
