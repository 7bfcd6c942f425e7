"""The likelihood of circuits that correct errors, against Aer, closed forms and single gates."""

from dataclasses import replace

import numpy as np
import pytest
from flips import basis, flipped_cz, flipped_phase, flipped_qutrit
from qiskit.quantum_info import Kraus
from qiskit_aer import AerSimulator, noise

import metroloop as ml
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.circuits.correction.folding import Corrected
from metroloop.compiler.circuits.correction.teeth import corrected, placed_teeth, tooth_of
from metroloop.compiler.circuits.noise import QUIET
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.problem.transfer import in_teeth
from metroloop.compiler.testers.codes.code import useful_codes
from metroloop.compiler.testers.codes.scaling import tangents_at
from metroloop.compiler.tuning.chain import simulation_of
from metroloop.compiler.tuning.nodes import Channels

#: Teeth are made for the first value, and played at both.
THETAS = np.array([[0.7], [0.75]])
HALF = Gate("u", (1,), (np.pi / 2, 0.0, 0.0))
CX, SENSE, RESET = Gate("cx", (1, 0)), Gate("sense", (0,)), Gate("reset", (0,))
#: Each channel, and the uses in its tooth.
CASES = {
    "flips": (flipped_phase(0.1), 1),
    "several uses": (flipped_phase(0.1, tilt=0.4, before=True), 3),
    "damping": (ml.Phase(damping=0.05), 1),
    "qutrit": (flipped_qutrit(0.1), 1),
    "two qubits": (flipped_cz(0.1), 1),
}
#: A line of qubits, on which everything is noisy and takes time.
TRANSMONS = ml.Capabilities(
    qubits=4,
    coupling=[(0, 1), (2, 1), (2, 3)],
    one_qubit_gates="rz_sx",
    two_qubit_gate="ecr",
    delay_step=1e-9,
    reset=True,
    calibration={
        "qubits": [{"t1": 1e-4, "t2": 6e-5, "readout": (0.01, 0.03)}],
        "gates": [
            {"name": "ecr", "error": 0.01, "duration": 4e-7},
            {"name": "sx", "error": 1e-3, "duration": 4e-8},
            {"name": "reset", "error": 0.02, "duration": 1e-6},
            {"name": "sense", "error": 0.005, "duration": 2e-7},
        ],
    },
)


class Case:
    def __init__(self, channel, uses=1):
        self.problem = ml.Problem(channel, ml.Uniform(low=0, high=1), ml.MSE())
        self.knobs, self.slots = Knobs(channel.times[0]), self.problem.slots
        self.belief = Belief(self.problem.model, THETAS, np.full(2, 0.5))
        (tangent,) = tangents_at(self.problem.model, self.knobs, THETAS[0])
        self.tooth = tooth_of(useful_codes(tangent, 2)[0], tangent, uses)

    def circuit(self, repeats):
        return corrected(self.tooth, repeats, basis(1), basis(2))

    def chances(self, circuit, device_noise=QUIET):
        """(outcomes, θ)."""
        fold = Corrected.of(circuit, self.slots, device_noise, self.knobs)
        assert fold.setting.repeats == circuit.uses
        elements = fold.tester(device_noise).elements
        return self.belief.expansion(fold.setting).probabilities(elements, 1)


@pytest.mark.parametrize("name", ["flips", "several uses", "damping", "two qubits"])
def test_the_likelihood_is_what_aer_gives_gate_by_gate(name):
    case = Case(*CASES[name])
    circuit, errors = case.circuit(8), noise.NoiseModel()
    errors.add_all_qubit_quantum_error(noise.depolarizing_error(0.02, 2), "cx")
    use = Kraus(list(case.problem.channel.kraus(THETAS[1])))
    filled = circuit.to_qiskit(lambda target, probe: target.append(use, probe))
    filled.remove_final_measurements()
    filled.save_probabilities(circuit.measured)
    aer = AerSimulator(method="density_matrix", noise_model=errors)
    wanted = aer.run(filled, shots=1).result().data()["probabilities"]
    declared = case.problem.changed({"device.two_qubit_error": 0.02}).capabilities()
    assert case.chances(circuit, Target(declared, 1).noise)[:, 1] == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_it_follows_routing_native_gates_waits_and_faulty_resets(name):
    case = Case(*CASES[name])
    target, logical = Target(TRANSMONS, case.slots.probe_qubits), case.circuit(8)
    played = placed_teeth(target, logical, case.knobs.time)
    assert played.names <= {"rz", "sx", "ecr", "delay", "reset", "sense"}
    assert case.chances(played) == pytest.approx(case.chances(logical), abs=1e-9)
    channels = Channels(case.belief.expansion(case.knobs), replace(case.slots, copies=1))
    wanted = simulation_of(played, target.noise, case.knobs.time)(channels)
    assert case.chances(played, target.noise) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("name", ["flips", "qutrit", "two qubits"])
def test_an_exact_code_leaves_a_pure_phase_after_100_000_uses(name):
    case = Case(*CASES[name])
    quarter, repeats = HALF.matrix(), 100_000
    plus = corrected(case.tooth, repeats, quarter, quarter)
    fold = Corrected.of(plus, case.slots, QUIET, case.knobs)
    nearby = Belief(case.problem.model, THETAS[0] + [[0], [1e-5]], np.full(2, 0.5))
    dim = case.slots.input_dim
    first, second = nearby.expansion(fold.setting).chois()[:, 0, dim + 1]
    signal = 2 if name == "qutrit" else 1
    assert abs(first) == pytest.approx(1, abs=1e-4)
    assert abs(np.angle(second / first)) == pytest.approx(signal, abs=1e-3)
    assert len(plus.to_data(short=True)["gates"]) < 10


def test_a_qubit_in_any_basis_takes_two_cx_a_tooth():
    for seed, before in (1, False), (2, True):
        case = Case(flipped_phase(0.01, seed, tilt=0.3, before=before), 16)
        assert case.circuit(160).two_qubit_gates == 20


def test_the_screenings_ladder_is_the_same_channel():
    case, repeats = Case(*CASES["several uses"]), [2, 3, 7, 30]
    settings = [
        Corrected.of(case.circuit(n), case.slots, QUIET, case.knobs).setting for n in repeats
    ]
    ladder = in_teeth(case.belief.expansion(case.knobs), settings[-1].teeth[0], np.array(repeats))
    for found, setting in zip(ladder, settings, strict=True):
        assert found == pytest.approx(case.belief.expansion(setting).coefficients, abs=1e-9)


def by_hand(tooth, measured=(1,)):
    return Circuit((HALF, *tooth * 50, HALF), measured)


def test_a_labs_own_circuit_has_the_noiseless_fringe():
    def rare_flips(theta):
        turn = np.diag(np.exp([-0.5j * theta[0], 0.5j * theta[0]]))
        return [0.9**0.5 * turn, 0.1**0.5 * turn[::-1]]

    case = Case(ml.PythonChannel(model=rare_flips))
    ones = case.chances(by_hand((CX, SENSE, CX, RESET)))[1]
    assert ones == pytest.approx(np.cos(25 * THETAS[:, 0]) ** 2, abs=1e-9)


def test_a_second_memory_is_refused():
    case = Case(*CASES["flips"])
    with pytest.raises(ml.InputError, match="qubit 2 is not"):
        case.chances(by_hand((CX, SENSE, Gate("cx", (0, 2)), RESET)))
    with pytest.raises(ml.InputError, match="must measure one qubit"):
        case.chances(by_hand((CX, SENSE, CX, RESET), (1, 2)))
