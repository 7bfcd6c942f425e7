"""A slot on a pair of qubits keeps its own error. Aer's exact noisy states are the truth."""

import numpy as np
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import DensityMatrix, Kraus, Operator
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import metroloop as ml
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.tuning.chain import simulation_of
from metroloop.compiler.tuning.nodes import Channels
from metroloop.compiler.tuning.shallow.moves import Moves
from metroloop.compiler.tuning.shallow.sketch import circuit_of
from metroloop.compiler.tuning.shallow.template import Template
from metroloop.compiler.tuning.shallow.wiring import Wiring
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.studies.one_round import bench_of

DURATION, ERROR = 2e-6, 0.05
MATRICES = {"cz": np.diag([1, 1, 1, -1]), "cx": np.eye(4)[[0, 3, 2, 1]]}


def problem_with(gate, device, **strategy):
    """θ is a phase that the gate gives to |11> by mistake."""
    channel = ml.PythonChannel(
        model=lambda t: np.diag([1, 1, 1, np.exp(1j * t[0])]) @ MATRICES[gate]
    )
    prior, strategy = ml.Uniform(low=-0.2, high=0.2), ml.Strategy(**strategy)
    return ml.Problem(channel, prior, ml.MSE(), strategy=strategy, device=device)


def on_a_line(gate, probe=(), **strategy):
    """The gate exists from qubit 1 to qubits 0 and 2, and not the other way round."""
    backend = GenericBackendV2(3, ["rz", "sx", gate], coupling_map=[[1, 0], [1, 2]], seed=1)
    for pair in backend.target[gate]:
        noise = InstructionProperties(duration=DURATION, error=ERROR)
        backend.target.update_instruction_properties(gate, pair, noise)
    for qubit, error in enumerate([0.001, 0.05, 0.02]):  # The best qubit controls nothing.
        backend.target.update_instruction_properties(
            "measure", (qubit,), InstructionProperties(error=error)
        )
    device = ml.QiskitDevice(backend=backend, slot="gate", gate=gate, probe=probe)
    return problem_with(gate, device, **strategy)


def interferometer(uses):
    before = ml.Gate("u", (0,), (1.0, 0.3, 0.0)), ml.Gate("u", (1,), (2.0, 0.0, 0.0))
    after = ml.Gate("u", (0,), (1.2, 0.0, 2.0)), ml.Gate("u", (1,), (0.7, 0.0, 0.4))
    return ml.Circuit((*before, *[ml.Gate("sense", (0, 1))] * uses, *after), (0, 1))


def at_zero(problem):
    return Belief(problem.model, np.zeros((1, 1)), np.ones(1))


def predicted(problem, experiment):
    return experiment.predictor.chances(at_zero(problem))[:, 0]


def by_aer(adapter, apparatus, experiment):
    submitted = adapter.to_qiskit(experiment.job("r", 1, 1, 1))
    submitted.remove_final_measurements()
    submitted.save_probabilities(experiment.circuit.measured)
    aer = AerSimulator(
        method="density_matrix", noise_model=NoiseModel.from_backend(adapter.backend)
    )
    exact = aer.run(submitted, shots=1).result().data()["probabilities"]
    return apparatus.target.noise.confusion(experiment.circuit.measured) @ exact


@pytest.mark.parametrize("uses", [1, 7])
@pytest.mark.parametrize("gate", MATRICES)
def test_the_likelihood_has_the_error_of_a_backends_two_qubit_gate(gate, uses):
    problem = on_a_line(gate, repeats=7)
    adapter = ml.open_device(problem)
    apparatus = Apparatus(problem, adapter.capabilities())
    experiment = apparatus.of_circuit(interferometer(uses), Knobs(None))
    exact = by_aer(adapter, apparatus, experiment)
    assert predicted(problem, experiment) == pytest.approx(exact, abs=1e-6)


def test_an_ancilla_waits_for_as_long_as_the_gate_takes():
    problem = on_a_line("cz")
    apparatus = Apparatus(problem, problem.capabilities())
    gates = ml.Gate("u", (2,), (1.0, 0.0, 0.0)), ml.Gate("sense", (0, 1))
    placed = apparatus.of_circuit(ml.Circuit(gates, (0, 1, 2)), Knobs(None)).circuit
    wait = placed.gates[-1]
    assert wait == ("delay", placed.measured[2:], pytest.approx((DURATION,), rel=1e-3))


def test_tuning_reckons_with_the_gates_error():
    problem = on_a_line("cz")
    adapter = ml.open_device(problem)
    apparatus = Apparatus(problem, adapter.capabilities())
    bench = bench_of(problem, adapter.capabilities())
    wiring = Wiring(bench, 2, None)
    sketch = Moves(wiring, problem.slots, np.random.default_rng(1)).random(2, 0, loose=False)
    experiment = apparatus.of_circuit(circuit_of(sketch, problem.slots), Knobs(None))
    exact = by_aer(adapter, apparatus, experiment)
    channels = Channels(at_zero(problem).expansion(None), problem.slots)
    scored = simulation_of(experiment.circuit, bench.noise, None)(channels)
    assert scored[:, 0] == pytest.approx(exact, abs=1e-6)
    # The search takes every rotation for a generic one, whose small error it only estimates.
    climbed = Template(sketch, wiring, problem.slots).chances(channels)
    assert climbed[:, 0] == pytest.approx(exact, abs=5e-4)


@pytest.mark.parametrize(("probe", "pair"), [((), (1, 0)), ((1,), (1, 0)), ((1, 2), (1, 2))])
def test_the_probes_are_a_pair_that_has_the_gate_in_that_direction(probe, pair):
    problem = on_a_line("cx", probe)
    assert Apparatus(problem, problem.capabilities()).target.layout[:2] == pair


def test_a_pinned_pair_that_lacks_the_gate_is_named(caplog):
    on_a_line("cx", (0, 1)).capabilities()
    assert "has no working 'cx' on [0, 1] in that order" in caplog.text


def depolarized(qubits):
    """By Qiskit, with the average infidelity ERROR."""
    dim = 2 ** len(qubits)
    return Kraus(depolarizing_error(ERROR * dim / (dim - 1), len(qubits))), list(qubits)


@pytest.mark.parametrize("uses", [1, 5])
@pytest.mark.parametrize(
    ("named", "erring"), [((0, 1), (0, 1)), ((1, 0), (0, 1)), ((), (0, 1)), ((1,), (1,))]
)
def test_a_labs_calibration_of_the_slot(named, erring, uses):
    problem, circuit = problem_with("cz", ml.AerDevice(), repeats=5), interferometer(uses)
    gates = [ml.GateNoise(name="sense", qubits=named, error=ERROR)]
    device = ml.Capabilities(qubits=2, probes=(0, 1), calibration=ml.Calibration(gates=gates))
    state = DensityMatrix.from_label("00")
    for gate in circuit.gates:
        if gate.name == "sense":
            state = state.evolve(Operator(MATRICES["cz"])).evolve(*depolarized(erring))
        else:
            state = state.evolve(Operator(gate.matrix()), list(gate.qubits))
    experiment = Apparatus(problem, device).of_circuit(circuit, Knobs(None))
    assert predicted(problem, experiment) == pytest.approx(state.probabilities(), abs=1e-9)
