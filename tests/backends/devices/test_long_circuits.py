"""Hand-made jobs with repeats and resets, on every bundled device."""

import itertools

import numpy as np
import pytest
from harness import ROOT, generator, starter
from pooling import FALSE_ALARM, assert_fits, assert_frequencies, assert_near
from qiskit.quantum_info import DensityMatrix, Kraus
from scipy.stats import chisquare
from systems import born, random_kraus

import metroloop as ml
from metroloop.backends.adapter import Job
from metroloop.backends.devices import density
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.simulation import noisy_tester
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.testers.strategy import Slots

HALF = Gate("u", (0,), (np.pi / 2, 0.0, 0.0))
SENSE = Gate("sense", (0,))


def turn(qubit, rng):
    return Gate("u", (qubit,), tuple(rng.uniform(0, 6, 3)))


def by_qiskit(circuit, kraus):
    filled = circuit.to_qiskit(lambda target, probe: target.append(Kraus(list(kraus)), probe))
    state = DensityMatrix(filled.remove_final_measurements(inplace=False))
    return state.probabilities(circuit.measured)


def agrees(job, outcomes, chances):
    counts = job.count(outcomes)
    seen, chances = [counts.get(n, 0) for n in range(job.outcomes)], chances + 1e-12
    return chisquare(seen, job.shots * chances / chances.sum()).pvalue > FALSE_ALARM


@pytest.mark.parametrize("kind", ["ideal", "aer"])
@pytest.mark.parametrize("between", ["controls", "cx", "reset"])
def test_repeats_and_resets_agree_with_qiskits_density_matrix(kind, between):
    rng, problem = generator(1), starter("su2", channel__damping=0.02)
    problem = problem.changed({"device.kind": kind})
    block = [SENSE, Gate("sense", (2,)), turn(0, rng), Gate("delay", (1,), (1e-6,)), turn(2, rng)]
    block += {"cx": [Gate("cx", (2, 1))], "reset": [Gate("reset", (2,))]}.get(between, [])
    joined = [turn(0, rng), turn(2, rng), Gate("cx", (0, 1)), turn(1, rng)]
    circuit = Circuit((*joined, *block * 13, *joined), (2, 0, 1))
    device, job = ml.open_device(problem), Job("r", 1, 1, 100_000, None, circuit)
    exact = by_qiskit(circuit, problem.channel.kraus(device.truth))
    assert device.capabilities().repeat
    assert device.capabilities().reset
    assert agrees(job, device.run(job), exact)
    slot = density.slot_channels(problem.channel.choi(device.truth)[None], problem.slots)
    assert np.allclose(density.chances(circuit, slot), exact, atol=1e-12)


@pytest.mark.parametrize("kind", ["ideal", "aer"])
def test_the_most_repeats_follow_the_closed_form_at_every_truth(kind):
    problem = starter("phase", device__kind=kind, channel__dephasing=1e-6)
    truths, repeats = generator(2).uniform(0, 6, (6, 1)), 100_000
    circuit = Circuit((HALF, *[SENSE] * repeats, HALF), (0,))
    job = Job("r", 1, 1, 40_000, 1.0, circuit)
    counts = ml.open_device(problem).run_each(job, truths, generator(3))
    ones = (1 + (1 - 2e-6) ** repeats * np.cos(repeats * truths[:, 0])) / 2
    assert_frequencies(counts[:, 1], job.shots, ones)


def test_an_injected_channel_is_repeated_on_one_environment_qubit():
    problem = starter("phase", channel__damping=0.002)
    device = ml.open_device(
        problem.changed({"device.kind": "qiskit", "device.backend": "aer_simulator"})
    )
    logical = Circuit((HALF, *[SENSE] * 300, HALF), (0,))
    job = Job("r", 1, 1, 20_000, 1.0, Target(device.capabilities(), 1).place(logical, None))
    one = (1 + 0.998**150 * np.cos(300 * device.truth[0])) / 2
    assert agrees(job, device.run(job), np.array([1 - one, one]))


@pytest.mark.parametrize("t1", [None, 1.0])
def test_a_placed_circuit_with_resets_has_qiskits_probabilities(t1):
    rng, slots, gates = generator(6), Slots("sequential", 2, 2, 2), []
    for step in range(12):
        gates += [Gate("u", (q,), tuple(rng.uniform(0, 6, 3))) for q in range(3)]
        gates += [Gate("cx", (0, 2)), Gate("cx", (1, 0)), Gate("reset", (1 + step % 2,))]
        gates += [Gate("sense", (0,))] * (step in (9, 10))
    circuit, kraus = Circuit(tuple(gates), (1, 0)), random_kraus(rng)
    device = Capabilities(coupling=((0, 1), (2, 1)), calibration={"qubits": [{"t1": t1}]})
    with pytest.raises(ml.InputError, match="does not declare `reset`"):
        Target(device, 1).place(circuit, None)
    target = Target(device.changed(reset=True), 1)
    placed = Circuit.from_data(target.place(circuit, None).to_data())
    found = born(noisy_tester(placed, slots, target.noise, None).elements, kraus, 2)
    assert np.allclose(found, by_qiskit(circuit, kraus), atol=1e-12)


@pytest.mark.parametrize("kind", ["qiskit", "ibm"])
def test_a_native_gate_is_repeated_with_its_coherent_error(kind):
    backend = f"{ROOT / 'examples/miscalibrated_backend.py'}:manila"
    keys = {"kind": kind, "backend": backend, "slot": "gate", "gate": "sx", "truth": None}
    problem = starter("su2", **{f"device__{key}": value for key, value in keys.items()})
    assert problem.device.slot_is_native_gate
    assert not starter("su2").device.slot_is_native_gate
    device, frame = ml.open_device(problem), Gate("rz", (0,), (np.pi,))
    target = Target(device.capabilities(), 1)
    (probe,) = target.layout[:1]
    kept = 1 - 2 * target.noise.of_gate("sense", (probe,)).error
    # Turning the frame by π after each gate undoes every second one, error and all.
    for block, times, angle in [([SENSE], 41, 41 * (np.pi / 2 + 0.02)), ([SENSE, frame], 40, 0)]:
        job = Job("r", 1, 1, 20_000, None, target.place(Circuit(tuple(block * times), (0,)), None))
        played = [item.name for item in device.to_qiskit(job).data if item.name != "rz"]
        assert ("sx", "sx") not in itertools.pairwise(played)
        assert played.count("sx") == times
        one = (1 - kept**times * np.cos(angle)) / 2
        read = target.noise.confusion((probe,)) @ [1 - one, one]
        # The formula takes the gate's relaxation for depolarizing, which is off by up to 0.008.
        assert job.count(device.run(job))[1] / job.shots == pytest.approx(read[1], abs=0.012)


@pytest.mark.slow
def test_the_gate_starter_finds_the_over_rotation_of_a_fake_backends_sx():
    backend = f"{ROOT / 'examples/miscalibrated_backend.py'}:manila"
    device = ml.QiskitDevice(backend=backend, slot="gate", gate="sx")
    result = ml.run(starter("gate", channel__depolarizing=0).changed({"device": device}))
    print(f"{result.estimate[0]:.5f} ± {result.uncertainty[0]:.5f} rad after {result.uses} uses")
    # With one use a shot, these 10,000 shots could not do better than 0.01.
    assert_near(result, 0.02, max_error=1e-3 / 3)
    assert_fits(result)


def test_several_times_are_refused_for_a_native_gate():
    keys = {"kind": "qiskit", "backend": "fake_manila", "slot": "gate", "gate": "sx", "truth": None}
    with pytest.raises(ml.InputError, match=r"strategy\.repeats"):
        starter("phase", channel__time=[1, 2], **{f"device__{k}": v for k, v in keys.items()})
