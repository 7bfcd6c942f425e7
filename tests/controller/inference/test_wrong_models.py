"""A wrong model is noticed and its cause named; and what is not known can be learned."""

import re

import numpy as np
import pytest
from harness import (
    DRIFTING,
    LOST_CONTRAST,
    SEED_SHIFT,
    diagnosis,
    drive,
    finish,
    generator,
    seeded,
    starter,
)
from pooling import (
    FEW,
    NEAR,
    Run,
    assert_fits,
    assert_near,
    assert_rate_at_least,
    over_prior,
    over_seeds,
)

import metroloop as ml
from metroloop.controller.inference.renewal import metropolis
from metroloop.controller.rounds import result as result_module
from metroloop.files.reading import parse_settings

RUN = {"device__kind": "ideal", "run__particles": 2000, "run__shots": 20}
#: Quick runs with so many shots that each fault here has odds far beyond `SOUND_MISFIT`.
QUICK = {"device__kind": "ideal", "run__particles": 500, "run__rounds": 40, "run__shots": 200}
#: A device that declares no noise and no imperfection, whatever it does.
UNDECLARED = ml.Capabilities(qubits=1, exact=True)


def two_lines(theta, time):
    turns = [np.exp(2j * np.pi * (theta[0] + f) * time) for f in (-3100, 3100)]
    kept = np.exp(-time / 200e-6)
    sizes = {1: (1 + kept) ** 0.5 / 2, -1: (1 - kept) ** 0.5 / 2}
    return [size * np.diag([1, sign * turn]) for turn in turns for sign, size in sizes.items()]


def first_of(runs, faults, cure, rate=0.95, cured=0.8):
    """All but a few runs notice a fault, at `rate` one of `faults`, and at the rate `cured` they
    suggest to change just the keys in `cure`. The result of the first that does."""
    assert_rate_at_least([run.fault is not None for run in runs], 0.95)
    assert_rate_at_least([run.fault in faults for run in runs], rate)
    are_cured = [[*parse_settings(run.result.suggestions)] == cure.split() for run in runs]
    assert_rate_at_least(are_cured, cured)
    return runs[are_cured.index(True)].result


def mended(problem, result):
    return problem.changed(parse_settings(result.suggestions) | {"run.particles": 2000})


def assert_mends(problem, result, world):
    result = drive(mended(problem, result).changed(world))
    assert_near(result, problem.device.truth, max_error=0.1 * problem.device.truth[0])
    assert_fits(result)


@pytest.mark.parametrize(
    ("name", "world", "fault", "cure", "cause"),
    [
        ("ramsey", {"channel.t2": 70e-6}, "fading", "nuisance.t2", "T2 is shorter"),
        ("rabi", {"channel.t2": 7e-6}, "fading", "nuisance.t2", "T2 is shorter"),
        (
            "gate",
            {"channel.depolarizing": 0.01},
            "fading",
            "nuisance.depolarizing",
            "noisier than stated",
        ),
        (
            "t1",
            {"device.readout_error": [0.2, 0.0]},
            "readout",
            "nuisance.readout",
            "readout is worse",
        ),
    ],
)
def test_a_fault_is_named_and_the_suggested_line_mends_it(name, world, fault, cure, cause):
    problem = starter(name, device__readout_error=0, **QUICK)
    result = first_of(over_seeds(problem, FEW, world, capabilities=UNDECLARED), {fault}, cure)
    assert cause in result.warnings[0]
    assert_mends(problem, result, world)


def test_a_worse_readout_of_a_fringe_is_named_and_the_suggested_line_mends_it():
    """It looks much like a steady loss of contrast."""
    problem = starter("ramsey", **QUICK | {"run__rounds": 60, "run__shots": 20})
    world = {"device.readout_error": [0.02, 0.25]}
    runs = over_seeds(problem, 12, world, capabilities=UNDECLARED)
    result = first_of(runs, {"readout", "noise"}, "nuisance.readout", rate=0.8)
    assert "Most likely the readout is worse" in result.warnings[0]
    assert_mends(problem, result, world)


def test_two_lines_are_called_that():
    """The other runs see only that the contrast fades."""
    problem = starter("ramsey", **QUICK)
    world = {"channel": ml.PythonChannel(model=two_lines, time=problem.channel.time)}
    runs = over_seeds(problem, 12, world, capabilities=UNDECLARED)
    result = first_of(runs, {"beats"}, "channel.lines nuisance.splitting", rate=0.6)
    assert "two lines" in result.warnings[0]


@pytest.mark.parametrize("imperfections", ["none", "usual"])
def test_an_inverted_readout_is_called_that(imperfections):
    keys = {"run__rounds": 15, "run__shots": 20, "run__imperfections": imperfections}
    problem = starter("ramsey", **QUICK | keys)
    world = {"device.readout_error": [0.97, 0.97]}
    runs = over_seeds(problem, FEW, world, capabilities=UNDECLARED)
    assert "readout is inverted" in first_of(runs, {"inverted"}, "nuisance.readout").warnings[0]


def test_a_tilted_axis_is_seen_as_lost_contrast_and_offered_as_its_cause():
    problem = starter("gate", device__readout_error=0, **QUICK)
    runs = over_seeds(problem, 12, {"channel.tilt": 0.6}, capabilities=UNDECLARED)
    assert "axis is off" in first_of(runs, LOST_CONTRAST, "nuisance.tilt", cured=0.6).warnings[0]


@pytest.mark.parametrize("name", ["su2", "phase"])
def test_depolarizing_is_called_noise(name):
    problem = starter(name, **QUICK | {"run__rounds": 30, "run__particles": 1000})
    runs = over_prior(problem, FEW, {"channel.depolarizing": 0.1})
    assert "noisier than stated" in first_of(runs, {"noise"}, "nuisance.depolarizing").warnings[0]


@pytest.mark.parametrize(
    ("name", "changes", "truth"),
    [
        ("phase", {"prior__high": 1.5, "run__shots": 1, "run__rounds": 300}, 2.2),
        ("thermometry", {}, 0.3),
    ],
)
def test_a_truth_outside_the_prior_is_called_that(name, changes, truth):
    runs = over_seeds(starter(name, **QUICK | changes), FEW, {"device.truth": truth})
    assert_rate_at_least([run.fault is not None for run in runs], 0.95)
    named = ["truth lies outside the prior" in " ".join(run.result.warnings) for run in runs]
    assert_rate_at_least(named, 0.8)


def test_a_truth_outside_the_prior_is_noticed_in_batches_too():
    runs = over_seeds(starter("phase", prior__high=1.5, **QUICK), FEW, {"device.truth": 2.2})
    assert_rate_at_least([run.fault is not None for run in runs], 0.95)


@pytest.mark.parametrize("name", ["phase", "su2"])
def test_a_random_walk_that_the_model_lacks_is_noticed(name, monkeypatch):
    keys = {"run__rounds": 30, "run__particles": 1000, "device__drift": 0.1}
    monkeypatch.setattr(result_module, "CURED_TARGETS", 0)  # Cures would take most of the time.
    runs = over_prior(starter(name, **QUICK | keys), FEW)
    assert_rate_at_least([run.fault is not None for run in runs], 0.9)


class Sliding:
    """A qubit whose detuning rises by some ten error bars of a whole run every ten rounds."""

    def __init__(self, problem):
        self.problem = problem

    def run(self, job):
        now = self.problem.changed({"device.truth": 73e3 + 30 * job.round, "device.drift": 0})
        return ml.open_device(now).run(job)


def test_a_slide_is_noticed_and_can_be_followed():
    def run(problem):
        controller = ml.Controller(problem, capabilities=UNDECLARED)
        return Run(problem, finish(controller, Sliding(problem)), diagnosis(controller))

    problem = starter("ramsey", **QUICK)
    runs = [run(seeded(problem, seed)) for seed in range(FEW)]
    result = first_of(runs, DRIFTING, "nuisance.drift", rate=0.9)
    assert "drifts" in result.warnings[0]
    followed = run(mended(problem, result))
    assert_near(followed.result, 73e3 + 30 * problem.run.rounds, max_error=400)


@pytest.mark.parametrize(
    ("world", "is_doubtful"),
    [({"device.readout_error": [0.03, 0.03]}, False), ({"channel.t2": 70e-6}, True)],
)
def test_a_misfit_is_doubtful_only_if_it_can_move_the_estimate(world, is_doubtful):
    """Even readout errors take 6% of the contrast, and leave the middle of a fringe in place. With
    a third of T2, the true error is over twice the stated one."""
    runs = over_seeds(starter("ramsey", **QUICK), 5, world, capabilities=UNDECLARED)
    warned = [run.result for run in runs if run.fault]
    assert len(warned) >= 3
    assert_rate_at_least([result.doubtful == is_doubtful for result in warned], 0.9)
    for result in warned:
        assert ("do not trust" in result.warnings[0]) == result.doubtful


class Deaf:
    """It reads 1 with the same chance, whatever it is told to play."""

    def __init__(self, chance):
        self.chance, self.rng = chance, generator(0)

    def run(self, job):
        ones = int(self.rng.binomial(job.shots, self.chance))
        return {0: job.shots - ones, 1: ones}


@pytest.mark.parametrize(("name", "shots", "chance"), [("ramsey", 200, 0.5), ("rabi", 1, 0)])
def test_a_device_that_ignores_its_jobs_has_no_signal(name, shots, chance):
    problem = starter(name, **QUICK | {"run__shots": shots})
    result = finish(ml.Controller(problem, capabilities=UNDECLARED), Deaf(chance))
    assert "There is no signal" in result.warnings[0]
    assert result.suggestions == []


def test_no_cure_is_named_before_it_has_been_tried():
    problem = starter("ramsey", **QUICK)
    device = ml.open_device(problem.changed({"channel.t2": 30e-6}))
    controller = ml.Controller(problem, capabilities=UNDECLARED)
    for _ in range(problem.run.rounds - 1):
        job = controller.suggest()
        controller.ingest(job, device.run(job))
    early = controller.report()
    assert "does not fit" in early.warnings[0]
    assert "nuisance" not in early.warnings[0]
    assert early.suggestions == []


def test_two_fringes_come_with_the_wait_that_parts_them():
    keys = {"channel__time": 10e-6, "prior__low": 0, "prior__high": 200e3, "run__rounds": 10}
    problem = starter("ramsey", **RUN | keys)
    warning = " ".join(drive(problem).warnings)
    wait = float(re.search(r"two fringes remain.* a wait of (\S+) in", warning)[1])
    assert np.cos(2 * np.pi * 100e3 * wait) < -0.9
    assert_fits(drive(problem.changed({"channel.time": [wait, 10e-6]})))


def test_a_nuisance_is_drawn_or_given_and_never_read_by_the_controller():
    unknown = {"nuisance__t2": {"kind": "log_uniform", "low": 20e-6, "high": 500e-6}}
    problem = starter("ramsey", channel__t2=50e-6, **QUICK | unknown | {"run__particles": 2000})
    result = drive(problem)
    (t2,), (spread,) = result.nuisance["t2"]["estimate"], result.nuisance["t2"]["uncertainty"]
    assert abs(t2 - 50e-6) < NEAR * spread
    assert spread < 50e-6 / 3
    assert len(result.estimate) == 1
    assert result.expected_score == pytest.approx(result.uncertainty[0] ** 2)
    told_otherwise = problem.changed({"channel.t2": 400e-6})
    assert drive(told_otherwise, {"channel.t2": 50e-6}).estimate == result.estimate


@pytest.mark.parametrize(
    ("key", "prior", "words"),
    [
        ("time", {"kind": "uniform", "low": 0, "high": 1}, "unknown key"),
        ("t2", {"kind": "uniform", "low": -1, "high": 1}, "its prior reaches -1"),
        ("readout", {"kind": "uniform", "low": [0] * 3, "high": [0.1] * 3}, "over 2 value"),
        ("t2", 3, "expected a prior"),
    ],
)
def test_a_bad_nuisance_is_refused(key, prior, words):
    with pytest.raises(ml.InputError, match=words):
        starter("ramsey", **{f"nuisance__{key}": prior})


def two_rates(weights, **run):
    channel = ml.Lindblad(
        parameters=["f", "g"], hamiltonian={"Z": "f / 2"}, jumps={"Z": "g / 2"}, time=[0.3, 1, 3]
    )
    return ml.Problem(
        channel,
        ml.Uniform(low=[-3, 0.05], high=[3, 0.6]),
        ml.MSE(weights=weights),
        strategy=ml.Strategy(ancillas=0),
        run=ml.RunSettings(particles=3000, seed=1 + SEED_SHIFT, **run),
        device=ml.IdealDevice(truth=[1.3, 0.3]),
    )


def test_the_design_serves_the_parameter_that_has_the_weight():
    first, second = (drive(two_rates(w, rounds=25, shots=40)) for w in ([1, 0], [0, 2]))
    assert first.uncertainty[0] < second.uncertainty[0] / 1.5
    assert second.uncertainty[1] < first.uncertainty[1] / 1.3
    assert second.expected_score == pytest.approx(2 * second.uncertainty[1] ** 2)


@pytest.mark.parametrize(("remembered", "particles"), [(512, 3000), (8, 30_000)])
def test_several_parameters_match_bayes_rule_on_a_grid(remembered, particles, monkeypatch):
    """Also where the oldest experiments have been summed up, each time with a sampling error."""
    monkeypatch.setattr(metropolis, "_MOST_OBSERVATIONS", remembered)
    problem = two_rates([1, 1], rounds=40, shots=10).changed({"run.particles": particles})
    result = drive(problem, out="run")
    f, g = np.meshgrid(np.linspace(-3, 3, 1201), np.linspace(0.05, 0.6, 111))
    logs = np.zeros(f.shape)
    for record in ml.load_run("run", problem=problem).records():
        for bits, count in record.counts.items():
            element = record.job.tester.elements[int(bits, 2)]
            coherence = element[0, 3] * np.exp((1j * f - g) * record.job.time)
            logs += count * np.log((element[0, 0] + element[3, 3] + 2 * coherence).real + 1e-300)
    weights = np.exp(logs - logs.max())
    for values, estimate, error in zip((f, g), result.estimate, result.uncertainty, strict=True):
        mean = np.average(values, weights=weights)
        spread = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert estimate == pytest.approx(mean, abs=0.15 * spread)
        assert error == pytest.approx(spread, rel=0.1)


def test_a_backends_own_lifetime_is_measured():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    device = ml.QiskitDevice(backend="fake_manila", probe=0, slot="delay")
    problem = starter("t1", run__rounds=4, run__shots=1000, run__imperfections="none")
    result = drive(problem.changed({"device": device}))
    truth = FakeManilaV2().qubit_properties(0).t1
    assert_near(result, truth, max_error=0.1 * truth / 3)
