"""Features in seeded random combinations: the budget is kept, a resumed run agrees, and the error
bar is honest."""

import numpy as np
import pytest
from harness import generator, seeded, starter
from pooling import assert_standard

import metroloop as ml

SHOTS, ROUNDS = 2400, 8
READOUT = {"kind": "uniform", "low": [0, 0], "high": [0.1, 0.1]}
#: For each starter: a step of its drift, and a nuisance of its channel.
STARTERS = {
    "ramsey": (50.0, {"nuisance.t2": {"kind": "log_uniform", "low": 30e-6, "high": 200e-6}}),
    "t1": ("1%", {}),
    "gate": (1e-4, {"nuisance.depolarizing": {"kind": "uniform", "low": 0, "high": 0.002}}),
    "spectroscopy": (2e3, {"nuisance.rabi": {"kind": "uniform", "low": 0.8e6, "high": 1.2e6}}),
    "amplitude": (2e4, {}),
    "echo": ("1%", {"nuisance.stretch": {"kind": "uniform", "low": 0.9, "high": 1.5}}),
}


def as_counts(counts, rng):
    return counts


def as_soft(counts, rng):
    """Gaussian blobs for 0 and 1, five widths apart."""
    voltages = rng.normal(5 * np.repeat([*counts], [*counts.values()]))
    return ml.Soft(np.exp(-((voltages[:, None, None] - [0, 5]) ** 2) / 2))


def as_signal(counts, rng):
    """A voltage whose offset and scale the controller is not told."""
    shots = sum(counts.values())
    error = 0.5 / shots**0.5
    return ml.Signal(0.7 + 0.3 * (counts.get(1, 0) / shots + error * rng.normal()))


def chooser(number):
    rng = generator(number)
    return lambda *options: options[rng.integers(len(options))]


def on_one_qubit(number):
    """A problem, the form of its readings, and its plan."""
    one_of = chooser(number)
    name = one_of(*STARTERS)
    step, nuisance = STARTERS[name]
    keys = {"run.rounds": ROUNDS, "run.shots": SHOTS // ROUNDS, "run.particles": 2400}
    keys |= {"run.circuits": 1, "run.total_shots": None, "strategy.ancillas": 0}
    keys |= one_of(
        {}, {"run.circuits": 8}, {"run.circuits": 16, "run.shots": "auto", "run.rounds": 3}
    )
    keys |= one_of(
        {"run.total_shots": SHOTS - 100},
        {"run.uses": SHOTS - 100},
        {"run.duration": 2.0, "strategy.overhead": 1e-3, "strategy.latency": 0.01},
    )
    keys |= one_of({}, {}, {"run.targets": [0, 2]})
    keys |= one_of({}, nuisance)
    drift = {"run.drift": step, "device.drift": step}
    keys |= one_of({}, {}, drift, drift | {"run.drift_time": 0.25, "strategy.overhead": 1e-3})
    readings = {"device.readout_error": [0.02, 0.04]}
    form, own = one_of(
        (as_counts, readings),
        (as_counts, readings | {"nuisance.readout": READOUT}),
        (as_counts, {"device.photons": [8.0, 2.0], "nuisance.readout": None}),
        (as_soft, {"nuisance.readout": None}),
        (as_signal, {"nuisance.readout": None}),
    )
    problem = seeded(starter(name, device=ml.IdealDevice(qubits=3)), number)
    return problem.changed(keys | own), form, None


def on_pairs(number):
    one_of = chooser(number)
    keys = {"run.rounds": 3, "run.total_shots": None, "run.particles": 2400}
    keys |= one_of({"run.circuits": 8}, {"run.circuits": 8, "run.shots": SHOTS // 3})
    keys |= one_of(
        {"run.total_shots": SHOTS - 100},
        {"run.duration": 2.0, "strategy.overhead": 1e-3, "strategy.latency": 0.01},
    )
    keys |= one_of({}, {"run.targets": [[0, 1], [2, 3]]}, {"run.targets": [[0, 1], [1, 2]]})
    keys |= one_of({}, {"run.drift": 20.0, "device.drift": 20.0})
    problem = seeded(starter("zz", device=ml.IdealDevice(qubits=4)), number)
    return problem.changed(keys), as_counts, None


def after_a_plan(number):
    """A plan follows single shots, so it takes no batches, targets or drift."""
    one_of = chooser(number)
    name = one_of(*STARTERS)
    keys = {"run.rounds": 100, "run.shots": 1, "run.circuits": 1, "run.total_shots": None}
    keys |= {"run.particles": 2400, "strategy.ancillas": 0, "nuisance.readout": None}
    keys |= one_of(
        {"run.total_shots": 80}, {"run.uses": 80}, {"run.duration": 0.08, "strategy.overhead": 1e-3}
    )
    keys |= one_of({}, STARTERS[name][1])
    problem = seeded(starter(name, device=ml.IdealDevice()), number).changed(keys)
    ml.compile(problem, out=f"plan{number}", rounds=3)
    return problem, one_of(as_counts, as_soft), f"plan{number}"


def played(problem, form, plan, folder, stop_after=None):
    """The result, and the truth of each target. After so many jobs, the run is opened anew."""
    device = ml.open_device(problem)
    controller = ml.Controller(problem, capabilities=device.capabilities(), plan=plan, out=folder)
    while not controller.finished:
        job = controller.suggest()
        controller.ingest(job, form(device.run(job), generator(job.id)))
        if job.id == stop_after:
            controller.close()
            controller = ml.Controller.resume(folder)
    with controller:
        result = controller.report()
    targets = result.targets
    return result, [device.truth[tuple(t.target)] for t in targets] or [device.truth]


def z_scores(combination, number):
    problem, form, plan = combination(number)
    result, truths = played(problem, form, plan, f"whole{number}")
    resumed, _ = played(problem, form, plan, f"resumed{number}", stop_after=2 + number % 5)
    assert resumed == result
    run, targets = problem.run, result.targets or [result]
    assert result.duration <= (run.duration or np.inf)
    for target in targets:
        assert 0 < target.shots <= (run.total_shots or np.inf)
        assert target.uses <= (run.uses or np.inf)
    pairs = zip(targets, truths, strict=True)
    return [(target.estimate[0] - truth[0]) / target.uncertainty[0] for target, truth in pairs]


@pytest.mark.parametrize(
    ("combination", "count"),
    [
        (on_one_qubit, 16),
        (on_pairs, 3),
        (after_a_plan, 5),
        pytest.param(on_one_qubit, 200, marks=pytest.mark.slow),
        pytest.param(on_pairs, 30, marks=pytest.mark.slow),
        pytest.param(after_a_plan, 60, marks=pytest.mark.slow),
    ],
)
def test_features_combine(combination, count):
    assert_standard([z for number in range(count) for z in z_scores(combination, number)])
