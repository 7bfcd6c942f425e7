"""Qiskit backends that are not like IBM's best: other gates, gaps in the calibration, no reset."""

import numpy as np
import pytest
from harness import drive, generator, losses, starter
from pooling import assert_fits, assert_frequencies, most_mean_square
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, library
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import fake_provider

import metroloop as ml
from metroloop.backends.adapter import Job
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.circuits.simulation import ideal_tester, noisy_tester
from metroloop.compiler.circuits.target import Target

SENSE = Gate("sense", (0,))
#: Of a gate on one qubit and on two, in seconds. The likelihood puts all the relaxation of the
#: slot's pulses in one place, which moves a probability by up to their duration over T1.
DURATIONS = {1: 5e-8, 2: 4e-7}


def on(backend, name="su2", **keys):
    problem = starter(name, **keys)
    device = ml.QiskitDevice(backend=backend, truth=problem.device.truth)
    return ml.Problem(
        problem.channel,
        problem.prior,
        problem.cost,
        strategy=problem.strategy,
        run=problem.run,
        device=device,
    )


def generic(gates, qubits=3):
    backend = GenericBackendV2(qubits, gates, coupling_map=[[0, 1], [2, 1]], seed=1)
    for name in gates:
        for where in backend.target[name]:
            noise = InstructionProperties(duration=DURATIONS[len(where)], error=0.01 * len(where))
            backend.target.update_instruction_properties(name, where, noise)
    return backend


def logical(qubits, uses=1):
    rng, gates = generator(1), []
    for step in range(uses + 1):
        for qubit in range(qubits):
            gates += [Gate("u", (qubit,), tuple(rng.uniform(0, 6, 3)))]
            gates += [Gate("cx", (qubit, 0))] * (qubit > 0)
        gates += [SENSE] * (step < uses)
    return Circuit(tuple(gates), tuple(range(qubits)))


def placed(device, circuit, time=None):
    target = Target(device.capabilities(), 1)
    return target, Job("r", 1, 1, 10, time, target.place(circuit, time))


def assert_supported(device, job):
    circuit = device.to_qiskit(job)
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        supported = device.backend.target.instruction_supported(item.name, qubits)
        assert supported or item.name == "barrier", (item.name, qubits)
    return circuit


@pytest.mark.parametrize(
    "gates",
    [
        ["rx", "ry", "cz"],
        ["r", "cz"],
        ["u1", "u2", "u3", "cx"],
        ["u1", "u2", "cy"],
        ["rz", "rx", "iswap"],
        ["rz", "ry", "rxx"],
        ["p", "h", "cp"],
        ["rz", "sx", "rzz"],
        pytest.param(["u", "csx"], marks=pytest.mark.slow),
    ],
    ids="-".join,
)
def test_the_likelihood_is_that_of_the_circuit_as_submitted(gates):
    """Aer's exact noisy state is the truth. Only the slot's own errors are joined into one."""
    problem = on(backend := generic(gates))
    device, circuit = ml.open_device(problem), logical(3)
    target, job = placed(device, circuit)
    made = ideal_tester(job.circuit, problem.slots)
    assert np.allclose(made.elements, ideal_tester(circuit, problem.slots).elements)
    submitted = assert_supported(device, job)
    assert submitted.size() <= len(job.circuit.gates) + 5 + 3  # The slot, and the readings.
    submitted.remove_final_measurements()
    submitted.save_probabilities(job.circuit.measured)
    submitted.data = [  # Aer's density matrices lack these.
        item.replace(operation=library.UnitaryGate(item.matrix, label=item.name))
        if item.name in ("iswap", "csx")
        else item
        for item in submitted.data
    ]
    aer = AerSimulator(method="density_matrix", noise_model=NoiseModel.from_backend(backend))
    exact = aer.run(submitted, shots=1).result().data()["probabilities"]
    tester = noisy_tester(job.circuit, problem.slots, target.noise, None)
    predicted = tester.probabilities(problem.channel.choi(device.truth))
    assert predicted == pytest.approx(
        target.noise.confusion(job.circuit.measured) @ exact, abs=5e-4
    )


def test_a_vendors_own_gates_are_known_by_their_matrices():
    angle, backend = Parameter("a"), GenericBackendV2(2, ["rz", "swap"], seed=1)
    pulse, link = QuantumCircuit(1, name="gpi2"), QuantumCircuit(2, name="root_iswap")
    pulse.r(np.pi / 2, 2 * np.pi * angle, 0)
    link.append(library.XXPlusYYGate(np.pi / 2), [0, 1])
    backend.target.add_instruction(pulse.to_gate(), {(0,): None, (1,): None})
    backend.target.add_instruction(link.to_gate(), {(1, 0): None})
    problem = on(backend)
    device = ml.open_device(problem)
    _, job = placed(device, logical(2))
    assert assert_supported(device, job).count_ops()["root_iswap"] == 4
    made, wanted = (ideal_tester(c, problem.slots).elements for c in (job.circuit, logical(2)))
    assert np.allclose(made, wanted, atol=1e-9)
    with pytest.raises(ml.InputError, match="none of the sets"):
        ml.open_device(on(GenericBackendV2(2, ["h", "t", "cx"])))


def test_foreign_gates_give_an_honest_error_bar():
    problem = on(generic(["rx", "ry", "cz"]), run__rounds=6, run__shots=1000)
    result = drive(problem)
    true, claimed = losses(problem, result)
    assert true / claimed < most_mean_square(3)  # The three angles are known equally well.
    assert_fits(result)


@pytest.mark.parametrize(
    ("name", "figures"),
    [("measure", None), ("measure", 1.0), ("sx", None), ("sx", 1.0), ("cx", None)],
)
def test_a_broken_or_uncalibrated_qubit_is_not_the_best(name, figures):
    backend = GenericBackendV2(5, ["rz", "sx", "cx"], seed=2)
    best = Target(ml.open_device(on(backend)).capabilities(), 1).layout[0]
    for where in [qubits for qubits in backend.target[name] if best in qubits]:
        noise = figures and InstructionProperties(error=figures)
        backend.target.update_instruction_properties(name, where, noise)
    assert best not in Target(ml.open_device(on(backend)).capabilities(), 1).layout[:4]


def test_only_gates_that_the_backend_has_are_sent():
    problem = on("fake_melbourne", "noisy-su2", strategy__kind="sequential", strategy__copies=2)
    device = ml.open_device(problem)
    assert not device.capabilities().reset
    assert_supported(device, placed(device, logical(1, uses=2))[1])
    with pytest.raises(ml.InputError, match="has no `reset`"):
        device.run(placed(device, logical(1, uses=3))[1])
    device = ml.open_device(on(generic(["rz", "sx", "cx"])))
    flip = Job("r", 1, 0, 100, None, Circuit((Gate("x", (0,)),), (0,)))
    assert_supported(device, flip)
    assert flip.count(device.run(flip))[1] > 90


@pytest.mark.parametrize("kind", ["qiskit", "ibm"])
def test_each_job_on_a_fake_backend_meets_the_noise_of_its_own_qubits(kind):
    device = ml.open_device(starter("phase", device__kind=kind, device__backend="fake_manila"))
    for qubit in (2, 4):
        known, wait = device.backend.properties().qubit_property(qubit), 2**18 * device.backend.dt
        gates = Gate("x", (qubit,)), Gate("delay", (qubit,), (wait,))
        job = Job("r", qubit, 0, 20_000, None, Circuit(gates, (qubit,)))
        one = np.exp(-wait / known["T1"][0])
        read = one * (1 - known["prob_meas0_prep1"][0]) + (1 - one) * known["prob_meas1_prep0"][0]
        assert_frequencies(job.count(device.run(job))[1], job.shots, read)


FAKES = sorted({getattr(kind, "backend_name", "") for kind in vars(fake_provider).values()} - {""})


@pytest.mark.slow
@pytest.mark.parametrize("name", FAKES)
def test_every_fake_backend_is_sent_only_what_it_has_in_working_order(name):
    for noisy in (False, True):
        problem = on(
            name, "noisy-su2" if noisy else "su2", strategy__kind="sequential", strategy__copies=2
        )
        try:
            device = ml.open_device(problem)
        except ml.InputError as error:
            # One has a single qubit, and the other no link in order.
            assert noisy
            assert name in ("fake_armonk", "fake_kyoto")
            assert "no room" in str(error)
            continue
        width = min(2, len(Target(device.capabilities(), 1).layout))
        target, job = placed(device, logical(width, uses=2))
        submitted = assert_supported(device, job)
        for item in submitted.data:
            if item.name not in ("barrier", "delay", "reset"):
                where = tuple(submitted.find_bit(qubit).index for qubit in item.qubits)
                assert device.backend.target[item.name][where].error < 0.5
        if not noisy:
            job = Job("r", 1, 1, 20_000, None, job.circuit)
            counts = job.count(device.run(job))
            tester = noisy_tester(job.circuit, problem.slots, target.noise, None)
            chances = tester.probabilities(problem.channel.choi(device.truth))
            seen = [counts.get(outcome, 0) / job.shots for outcome in range(job.outcomes)]
            assert seen == pytest.approx(chances, abs=0.016)
