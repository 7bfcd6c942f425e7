"""A wrong model is noticed and its cause named; and what is not known can be learned."""

import re
import tomllib

import numpy as np
import pytest
from harness import by_chance, drive, starter

import metroloop as ml
from metroloop.controller.inference import history

RUN = {"device__kind": "ideal", "run__particles": 2000, "run__shots": 20}


def two_lines(theta, time):
    turns = [np.exp(2j * np.pi * (theta[0] + f) * time) for f in (-3100, 3100)]
    kept = np.exp(-time / 200e-6)
    sizes = {1: (1 + kept) ** 0.5 / 2, -1: (1 - kept) ** 0.5 / 2}
    return [size * np.diag([1, sign * turn]) for turn in turns for sign, size in sizes.items()]


def warning_of(problem, **world):
    """On a device that does `world`, and declares no noise."""
    device = ml.open_device(problem.changed({k.replace("__", "."): v for k, v in world.items()}))
    controller = ml.Controller(problem, capabilities=ml.Capabilities(qubits=1))
    while not controller.finished:
        controller.ingest(job := controller.suggest(), device.run(job))
    return " ".join(controller.report().warnings)


def mended(problem, warning):
    """With the first line that the warning suggests."""
    line = re.search(r"add under \[nuisance\]: (\w+ = \{.*?\})", warning)[1]
    return problem.changed({f"nuisance.{k}": v for k, v in tomllib.loads(line).items()})


@pytest.mark.parametrize(
    ("name", "world", "cause"),
    [
        ("ramsey", {"channel__t2": 70e-6}, "T2 is shorter"),
        ("rabi", {"channel__t2": 7e-6}, "T2 is shorter"),
        ("gate", {"channel__depolarizing": 0.01}, "noisier than stated"),
        ("ramsey", {"device__readout_error": [0.02, 0.25]}, "readout is worse"),
        ("t1", {"device__readout_error": [0.2, 0.0]}, "readout is worse"),
    ],
)
@by_chance
def test_a_fault_is_named_and_the_suggested_line_mends_it(name, world, cause):
    problem = starter(name, device__readout_error=0, **RUN)
    warning = warning_of(problem, **world)
    assert cause in warning
    changes = {key.replace("__", "."): value for key, value in world.items()}
    result = drive(mended(problem, warning).changed(changes | {"run.rounds": 40}))
    assert abs(result.estimate[0] - problem.device.truth[0]) < 3 * result.uncertainty[0]
    assert not result.warnings


@by_chance
def test_two_lines_an_inverted_readout_and_a_tilted_axis_are_called_that():
    ramsey = starter("ramsey", **RUN)
    channel = ml.PythonChannel(model=two_lines, time=ramsey.channel.time)
    assert "when there are two lines" in warning_of(ramsey, channel=channel)
    short = ramsey.changed({"run.rounds": 15})
    assert "readout is inverted" in warning_of(short, device__readout_error=[0.97, 0.97])
    gate = starter("gate", device__readout_error=0, **RUN)
    assert "axis is off" in warning_of(gate, channel__tilt=0.6)


@by_chance
def test_a_slide_is_noticed_and_can_be_followed():
    problem = starter("ramsey", **RUN)

    def run(problem):
        controller = ml.Controller(problem)
        while not controller.finished:
            job = controller.suggest()
            now = problem.changed({"device.truth": 73e3 + 12 * job.round, "device.drift": 0})
            controller.ingest(job, ml.open_device(now).run(job))
        return controller.report()

    (warning,) = run(problem).warnings
    assert "drifts" in warning
    result = run(mended(problem, warning))
    assert abs(result.estimate[0] - 74.2e3) < 3 * result.uncertainty[0]


@by_chance
def test_two_fringes_come_with_the_wait_that_parts_them():
    keys = {"channel__time": 10e-6, "prior__low": 0, "prior__high": 200e3, "run__rounds": 10}
    problem = starter("ramsey", **RUN | keys)
    (warning,) = drive(problem).warnings
    wait = float(re.search(r"two fringes remain.* a wait of (\S+) in", warning)[1])
    assert np.cos(2 * np.pi * 100e3 * wait) < -0.9
    assert not drive(problem.changed({"channel.time": [wait, 10e-6]})).warnings


def test_a_nuisance_is_drawn_or_given_and_never_read_by_the_controller():
    unknown = {"nuisance__t2": {"kind": "log_uniform", "low": 20e-6, "high": 500e-6}}
    problem = starter("ramsey", run__rounds=50, channel__t2=50e-6, **RUN | unknown)
    result = drive(problem)
    (t2,), (spread,) = result.nuisance["t2"]["estimate"], result.nuisance["t2"]["uncertainty"]
    assert abs(t2 - 50e-6) < 3 * spread < 50e-6 and len(result.estimate) == 1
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
        run=ml.RunSettings(particles=3000, **run),
        device=ml.IdealDevice(truth=[1.3, 0.3]),
    )


@by_chance
def test_the_design_serves_the_parameter_that_has_the_weight():
    first, second = (drive(two_rates(w, rounds=25, shots=40)) for w in ([1, 0], [0, 2]))
    assert first.uncertainty[0] < second.uncertainty[0] / 1.5
    assert second.uncertainty[1] < first.uncertainty[1] / 1.3
    assert second.expected_score == pytest.approx(2 * second.uncertainty[1] ** 2)


@pytest.mark.parametrize(("remembered", "particles"), [(512, 3000), (8, 30_000)])
def test_several_parameters_match_bayes_rule_on_a_grid(remembered, particles, monkeypatch):
    """Also where the oldest experiments have been summed up, each time with a sampling error."""
    monkeypatch.setattr(history, "_MOST_OBSERVATIONS", remembered)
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
    result = drive(starter("t1", run__rounds=4, run__shots=1000).changed({"device": device}))
    truth = FakeManilaV2().qubit_properties(0).t1
    assert abs(result.estimate[0] - truth) < 3 * result.uncertainty[0] < 0.1 * truth
