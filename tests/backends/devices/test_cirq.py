"""The Cirq adapter, on Google's noise model of Willow and on samplers of the user's."""

from pathlib import Path

import cirq
import numpy as np
import pytest
from cirq_google import engine
from harness import starter

import metroloop as ml

WILLOW = ml.CirqDevice(processor="willow_pink")


def in_batches(problem):
    """The result, and the number of submissions."""
    device = ml.open_device(problem)
    submissions = 0
    with ml.Controller(problem, capabilities=device.capabilities()) as controller:
        while not controller.finished:
            jobs = controller.suggest_batch()
            for job, outcomes in zip(jobs, device.run_batch(jobs), strict=True):
                controller.ingest(job, outcomes)
            submissions += 1
        return controller.report(), submissions


def test_the_lifetimes_of_willows_qubits_are_found():
    readout = ml.Uniform(low=[0, 0], high=[0.2, 0.2])
    problem = starter("chip", device=WILLOW, run__targets=[0, 50], nuisance={"readout": readout})
    result, submissions = in_batches(problem)
    lifetimes = engine.load_device_noise_properties("willow_pink").t1_ns
    for target in result.targets:
        true = 1e-9 * lifetimes[sorted(lifetimes)[target.target[0]]]
        assert target.estimate[0] == pytest.approx(true, abs=5 * target.uncertainty[0])
        assert target.uncertainty[0] < 0.05 * true
    assert submissions == 2


@pytest.mark.parametrize(
    ("name", "truth", "changes"),
    [("ramsey", 0.0, {"channel__shift": 31e3}), ("gate", 0.0, {}), ("cz", 0.0, {})],
)
def test_gates_slots_and_bits_mean_what_they_should(name, truth, changes):
    device = ml.CirqDevice(sampler=lambda: cirq.Simulator(seed=1), truth=truth)
    checks = ml.check_device(starter(name, device=device, **changes).changed({"nuisance": {}}))
    passed = {check.name: check.passed for check in checks}
    assert passed["gates"]
    assert passed["slot"]
    assert False not in passed.values()


def test_willow_accepts_the_circuits_of_a_pair_and_tells_its_pulses_length():
    problem = starter("cz", device=WILLOW.replace(probe=[50]), run__particles=200)
    device = ml.open_device(problem)
    offer = device.capabilities()
    assert offer.calibration.gates[0].duration == pytest.approx(25e-9)
    submitted = []
    original = device.to_cirq
    device.to_cirq = lambda programme: submitted.append(original(programme)) or submitted[-1]
    with ml.Controller(problem, capabilities=offer) as controller:
        device.run(controller.suggest())
    engine.create_device_from_processor_id("willow_pink").validate_circuit(*submitted)


def test_a_sampler_from_a_file_may_name_its_qubits():
    Path("lab.py").write_text(
        "import cirq\n"
        "def sampler():\n"
        "    flip = cirq.X(cirq.NamedQubit('b'))\n"
        "    class Flips(cirq.NoiseModel):\n"
        "        def noisy_operation(self, op):\n"
        "            return [op, flip] if op.qubits == flip.qubits and 'Wait' in str(op) else op\n"
        "    return cirq.DensityMatrixSimulator(noise=Flips()), map(cirq.NamedQubit, 'ba')\n"
    )
    keys = {"device__kind": "cirq", "device__sampler": "lab.py:sampler", "run__targets": "all"}
    device = ml.open_device(starter("t1", **keys))
    circuits = [ml.Circuit((ml.Gate("sense", (qubit,)),), (qubit,)) for qubit in (0, 1)]
    jobs = [ml.Job("", 1, 1, 5 + n, 1e-6, circuit) for n, circuit in enumerate(circuits)]
    assert [np.ravel(bits).tolist() for bits in device.run_batch(jobs)] == [[0] * 5, [1] * 6]


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("t1", {}, "give sampler"),
        ("t1", {"processor": "willow"}, "willow_pink"),
        ("t1", {"sampler": lambda: 7}, "must return a cirq.Sampler"),
        ("t1", {"processor": "willow_pink", "probe": 105}, "no qubit 105"),
        ("chip", {"sampler": cirq.Simulator}, "how many there are"),
        ("amplitude", {"sampler": cirq.Simulator}, "sets no amplitude"),
        ("spectroscopy", {"sampler": cirq.Simulator}, "needs 'tone'"),
    ],
)
def test_what_cirq_cannot_play_is_refused(name, keys, words):
    with pytest.raises(ml.InputError, match=words):
        ml.open_device(starter(name, device=ml.CirqDevice(**keys)))
