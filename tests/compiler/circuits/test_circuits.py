import json

import numpy as np
import pytest
from harness import DATA, generator
from qiskit import qasm3
from qiskit.quantum_info import Operator, random_unitary
from scipy.linalg import expm
from systems import born, defect, qiskit_probabilities, random_comb, random_kraus

from metroloop.compiler.circuits.builder import Builder
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.circuits.compilation import compile_comb, verified_tester
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.synthesis import add_isometry
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.testers.comb import realise
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester as _Tester


def synthesis_error(isometry):
    builder, qubits = Builder(), tuple(range(len(isometry).bit_length() - 1))
    add_isometry(builder, isometry, qubits)
    circuit = Circuit(builder.gates(), qubits).to_qiskit()
    made = Operator(circuit.remove_final_measurements(inplace=False)).data[:, : isometry.shape[1]]
    overlap = np.vdot(made, isometry)
    return np.abs(made * overlap / abs(overlap) - isometry).max()


def test_the_isometry_that_qiskit_gets_wrong():
    case = json.loads((DATA / "isometry-wrong-signs.json").read_text())
    assert synthesis_error(np.array(case["real"]) + 1j * np.array(case["imag"])) < 1e-8


@pytest.mark.parametrize("rows", [2, 4, 8, 16])
def test_isometries_near_special_ones_stay_exact(rows):
    rng = generator(rows)
    for scale in [0, 1e-12, 1e-9, 1e-8, 1e-7, 1e-5, 1e-3, 1]:
        for columns in sorted({1, 2, rows // 2, rows - 1, rows}):
            noise = rng.normal(size=(rows, rows, 2)) @ [1, 1j]
            special = np.kron(random_unitary(2, seed=rng).data, np.eye(rows // 2))
            unitary = special[rng.permutation(rows)] @ expm(scale * (noise - noise.conj().T))
            assert synthesis_error(unitary[:, :columns]) < 5e-9


SHAPES = [
    ("parallel", 1, 2, 2, [1], 2),
    ("parallel", 1, 2, 2, [2], 4),
    ("parallel", 1, 2, 2, [1], 3),
    ("parallel", 1, 2, 2, [2], 11),
    ("parallel", 1, 3, 3, [3], 9),
    ("parallel", 1, 2, 3, [2], 7),
    ("parallel", 1, 3, 2, [2], 4),
    ("parallel", 1, 1, 2, [1], 2),
    ("parallel", 1, 4, 4, [2], 8),
    ("parallel", 2, 2, 2, [4], 16),
    ("parallel", 2, 2, 2, [3], 14),
    ("parallel", 2, 3, 3, [1], 9),
    ("parallel", 3, 2, 2, [3], 32),
    ("sequential", 2, 2, 2, [2, 8], 16),
    ("sequential", 2, 2, 2, [1, 3], 7),
    ("sequential", 2, 2, 3, [2, 3], 9),
    ("sequential", 2, 3, 2, [3, 2], 4),
    ("sequential", 3, 2, 2, [2, 3, 5], 16),
    ("sequential", 4, 2, 2, [1, 2, 2, 4], 8),
]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_realised_and_exported_circuits_obey_the_born_rule(shape):
    rng, slots = generator(1), Slots(*shape[:4])
    elements = random_comb(rng, slots, *shape[4:]).tester().elements
    tester = _Tester.of_elements(slots, elements, cutoff=1e-13)
    comb = realise(tester)
    assert defect(tester) < 1e-12
    assert all(a <= b for a, b in zip(comb.memories, shape[4], strict=True))
    assert np.allclose(comb.povm.sum(axis=0), np.eye(comb.povm.shape[1]))
    circuit = compile_comb(comb)
    verified_tester(circuit, tester)
    exported = circuit.to_qiskit()
    if len(circuit.gates) < 200:
        exported = qasm3.loads(qasm3.dumps(exported, disable_constants=True))
    kraus = random_kraus(rng, slots.input_dim, slots.output_dim)
    found = qiskit_probabilities(exported, kraus)
    assert np.abs(found[: len(elements)] - born(elements, kraus, slots.copies)).max() < 1e-8


def test_state_channels_and_povm_give_the_testers_probabilities():
    rng, slots = generator(2), Slots("sequential", 3, 2, 2)
    tester = random_comb(rng, slots, [2, 4, 6], 13).tester()
    comb, kraus = realise(tester), random_kraus(rng)
    rho = np.outer(comb.state, comb.state.conj())
    for memory, between in zip(comb.memories, [*comb.channels, None], strict=True):
        rho = sum(k @ rho @ k.conj().T for k in (np.kron(np.eye(memory), k) for k in kraus))
        if between is not None:
            assert np.allclose(sum(k.conj().T @ k for k in between), np.eye(len(rho)))
            rho = sum(k @ rho @ k.conj().T for k in between)
    assert np.allclose(np.einsum("iab,ba->i", comb.povm, rho), born(tester.elements, kraus, 3))


@pytest.mark.parametrize("weight", [1e-4, 1e-8, 1e-10, 0])
def test_nearly_singular_states_compile(weight):
    rng, slots = generator(3), Slots("parallel", 1, 2, 2)
    root = np.diag([np.sqrt(1 - weight**2), weight]) @ random_unitary(2, seed=rng).data
    tester = _Tester.of_rows(slots, random_unitary(4, seed=rng).data @ np.kron(root, np.eye(2)))
    circuit, kraus = compile_comb(realise(tester)), random_kraus(rng)
    found = qiskit_probabilities(circuit.to_qiskit(), kraus)
    assert np.abs(found - born(tester.elements, kraus, 1)).max() < 1e-8
    assert circuit.two_qubit_gates <= 3


def test_a_wrong_circuit_is_caught():
    comb = random_comb(generator(4), Slots("parallel", 1, 2, 2), [2], 4)
    circuit = compile_comb(comb)
    nudged = Circuit((*circuit.gates, Gate("u", (0,), (1e-6, 0, 0))), circuit.measured)
    with pytest.raises(MetroloopError, match="differs from its tester"):
        verified_tester(nudged, comb.tester())


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr"])
@pytest.mark.parametrize(
    ("kind", "memories", "probes"), [("sequential", [2, 4], (3,)), ("parallel", [2], (4, 1))]
)
def test_routing_keeps_the_tester_and_the_probe_in_place(gate, kind, memories, probes):
    rng, slots = generator(5), Slots(kind, 2, 2, 2)
    line = ((0, 1), (2, 1), (2, 3), (4, 3))
    device = Capabilities(
        coupling=line, probes=probes, two_qubit_gate=gate, one_qubit_gates="rz_sx"
    )
    comb, kraus = random_comb(rng, slots, memories, 8), random_kraus(rng)
    placed = Target(device, len(probes)).place(compile_comb(comb), None)
    assert {g.name for g in placed.gates} <= {"rz", "sx", gate, "sense"}
    assert {g.qubits for g in placed.gates if g.name == gate} <= set(line)
    assert {g.qubits for g in placed.gates if g.name == "sense"} == {(q,) for q in probes}
    verified_tester(placed, comb.tester())
    found = qiskit_probabilities(placed.to_qiskit(), kraus)
    assert np.abs(found - born(comb.tester().elements, kraus, 2)).max() < 1e-8
