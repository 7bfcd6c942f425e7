"""The greedy loop with an ensemble: on the ideal spin, in Aer's gates, and through the wire."""

import numpy as np
import pytest
from atoms import counts_in_aer, ensemble
from harness import drive, finish, seeded, starter
from pooling import ENOUGH, assert_calibrated, assert_fits, assert_near, over_prior

import metroloop as ml
from metroloop.backends.adapter import Job
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.ensemble.apparatus import apparatus_for

ATOMS = 6


def small(channel=None, **changes):
    """All share one library of circuits."""
    keys = {"device.kind": "ideal", "run.rounds": 12, "run.particles": 1000, "device.truth": 0.4}
    keys |= {key.replace("__", "."): value for key, value in changes.items()}
    return seeded(ensemble(ATOMS, twists=[1, 1], channel=channel).changed(keys))


def first_job(problem):
    return ml.Controller(problem, capabilities=problem.capabilities()).suggest()


@pytest.mark.parametrize(
    "channel",
    [ml.Phase(damping=0.1, dephasing=0.05), ml.Rotation(angle=1, tilt=0.3, damping=0.1)],
    ids=["axial noise", "tilted noise"],
)
def test_the_likelihood_and_the_ideal_device_agree_with_aer(channel):
    problem = small(channel, run__shots=100_000)
    job = first_job(problem)
    truth = counts_in_aer(job.circuit.to_qiskit(), channel.kraus(0.4))
    predictor = apparatus_for(problem, problem.capabilities()).of_job(job).predictor
    at_truth = Belief(problem.model, np.array([[0.4]]), np.ones(1))
    assert predictor.chances(at_truth)[:, 0] == pytest.approx(truth, abs=1e-9)
    counts = ml.open_device(problem).run(job)
    assert np.array([*counts.values()]) / job.shots == pytest.approx(truth, abs=0.01)


def test_a_collective_job_on_the_wire():
    job = first_job(small(run__shots=10))
    data = job.to_data()
    assert {name for name, _, _ in data["circuit"]["gates"]} == {"rx", "rz", "twist", "sense"}
    assert {qubits for _, qubits, _ in data["circuit"]["gates"]} == {tuple(range(ATOMS))}
    assert Job.from_data(data).circuit == job.circuit
    assert job.count({"6": 1, 2: 3, "0": 2}) == {0: 2, 2: 3, 6: 1}
    with pytest.raises(ml.InputError, match="no outcome"):
        job.count({"7": 1})
    with pytest.raises(ml.InputError, match="not a valid collective circuit"):
        Job.from_data(data | {"circuit": data["circuit"] | {"measure": [0, 1]}})


def test_the_state_goes_from_squeezed_to_ghz():
    """Only a GHZ state has Jz = ±N / 2 throughout."""
    spreads = []

    def watch(job, *_):
        if job.round in (1, 30):
            circuit = job.circuit.to_qiskit()
            del circuit.data[[item.name for item in circuit.data].index("sense") :]
            chances = counts_in_aer(circuit, None)
            spreads.append(chances @ (np.arange(ATOMS + 1) / ATOMS * 2 - 1) ** 2)

    result = drive(small(run__rounds=30), watch=watch)
    assert spreads[0] < 0.4
    assert_near(result, 0.4, max_error=1 / np.sqrt(30 * ATOMS))
    assert spreads[1] > 0.8 or result.uncertainty[0] > 0.04


@pytest.mark.slow
def test_its_error_bars_are_calibrated():
    assert_calibrated(
        over_prior(small(run__rounds=3, run__particles=300, device__qubits=ATOMS), ENOUGH)
    )


def test_a_device_that_is_not_collective_gets_ordinary_gates():
    problem = small(device__kind="aer", run__rounds=5, run__shots=20)
    names = set()
    result = drive(problem, watch=lambda job, *_: names.update(job.circuit.names))
    assert names <= {"u", "cx", "sense"}
    assert_near(result, 0.4, max_error=0.05)
    with pytest.raises(ml.InputError, match="needs 6 probe qubits"):
        ml.Controller(problem, capabilities=ml.Capabilities(qubits=5))


def test_a_budget_is_spent_in_growing_batches():
    problem = small(run__rounds=5, run__shots="auto", run__uses=600 * ATOMS, run__circuits=4)
    device = ml.open_device(problem)
    offer = device.capabilities().changed(max_shots=100)
    result = finish(ml.Controller(problem, capabilities=offer), device)
    assert (result.rounds, result.shots, result.uses) == (5, 600, 600 * ATOMS)
    assert_near(result, 0.4, max_error=1 / np.sqrt(600 * ATOMS))
    assert_fits(result)


def test_a_wrong_model_is_noticed():
    result = drive(small(run__shots=200, run__rounds=8), {"channel.dephasing": 0.1})
    assert result.doubtful


@pytest.mark.parametrize("kind", ["ideal", pytest.param("aer", marks=pytest.mark.slow)])
def test_a_run_is_stored_resumed_and_reported(kind):
    problem = small(device__kind=kind, run__rounds=6)
    whole = drive(problem)
    drive(problem.changed({"run.rounds": 3}), out="run")
    assert ml.resume("run", rounds=6).estimate == pytest.approx(whole.estimate, abs=1e-9)
    assert ml.report("run").exists()
    assert ml.export("run")


def test_the_clock_finds_its_line_and_holds_it():
    problem = starter("clock", strategy__copies=ATOMS, strategy__twists=[1, 1], run__rounds=30)
    waits = []
    device = ml.open_device(problem)
    controller = ml.Controller(problem, capabilities=device.capabilities())
    result = finish(controller, device, lambda job, *_: waits.append(job.time))
    assert waits[0] <= 0.02 < 0.1 <= np.median(waits[15:])
    assert_near(result, device.truth, max_error=0.3)


def test_what_cannot_be_run_is_refused():
    for words, changes in [
        ("say how many twists", {"strategy__twists": None}),
        ("at most 128 copies", {"strategy__copies": 129}),
        ("from the device's calibration", {"run__calibration_shots": 10}),
        ("changes with the unknowns", {"nuisance__dephasing": ml.Uniform(low=0, high=0.1)}),
        ("a jitter of its own", {"device__kind": "aer", "channel__jitter": 0.1}),
    ]:
        with pytest.raises(ml.InputError, match=words):
            first_job(small(**changes))
    with pytest.raises(ml.InputError, match="use --trajectories"):
        ml.study(small())
    assert len(ml.study(small(run__rounds=2), trajectories=20, workers=1).scores) == 2
