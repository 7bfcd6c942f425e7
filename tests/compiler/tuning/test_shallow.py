import json
import re
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from exported import earned
from harness import ROOT, starter
from qiskit import qasm3
from qiskit_aer import noise

import metroloop as ml
from metroloop.cli.main import app

briefly = pytest.mark.usefixtures("brief_tuning")
DAMPED = {"channel__damping": 0.3, "strategy__copies": 2, "device__two_qubit_error": 0.01}


def depolarizing(error):
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(error, 2), "cx")
    return model


@briefly
@pytest.mark.parametrize("kind", ["parallel", "sequential"])
def test_the_exported_file_earns_its_score_in_aer_alone(kind):
    starter("phase")
    settings = [f"--set={key.replace('__', '.')}={value}" for key, value in DAMPED.items()]
    words = ["compile", "phase.toml", "--tune", "--out=c", "--json", f"--set=strategy.kind={kind}"]
    found = json.loads(CliRunner().invoke(app, words + settings).stdout)
    # An independent search reached 0.8031, and two greedy rounds reach 0.8023.
    assert found["noisy_score"] > 0.8031
    assert found["two_qubit_gates"] < 10
    assert earned("c", 0.3, depolarizing(0.01)) == pytest.approx(found["noisy_score"], abs=1e-8)
    assert earned("c", 0.3) == pytest.approx(found["score"], abs=1e-8)
    assert json.loads(Path("c/protocol.json").read_text())["noisy_score"] == found["noisy_score"]


@briefly
def test_on_a_backend_it_is_native_and_earns_its_score_under_aers_model():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    device, backend = ml.QiskitDevice(backend="fake_manila"), FakeManilaV2()
    problem = starter("phase", strategy__copies=3, strategy__kind="sequential", device=device)
    compiled = ml.compile(problem, out="c", tune=True)
    circuit = qasm3.load("c/circuit.qasm")
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        assert item.name == "sense" or backend.target.instruction_supported(item.name, qubits)
    model = noise.NoiseModel.from_backend(backend)
    for qubits, error in noise.device.basic_device_readout_errors(backend.properties()):
        model.add_readout_error(error, qubits, warnings=False)  # Aer's own are symmetric.
    score = earned("c", 0, model, shots=50_000)
    assert compiled.two_qubit_gates
    assert compiled.score > compiled.noisy_score + 0.01
    assert score == pytest.approx(compiled.noisy_score, abs=2e-3)


@briefly
def test_without_noise_it_is_optimal_with_few_gates():
    problem = starter("phase", strategy__kind="sequential", strategy__copies=3)
    compiled = ml.compile(problem, tune=True)
    assert compiled.score == pytest.approx(np.cos(np.pi / 10) ** 2, abs=1e-6)
    assert compiled.two_qubit_gates == 2
    assert compiled.noisy_score == pytest.approx(compiled.score)


def test_readout_errors_are_outvoted():
    """Three qubits with errors of 0.1 vote wrongly with probability 0.028.

    One gate earns nothing, so no climb leads from the plain circuit to the vote: a random start has
    to land near it. That takes the whole search, since a brief one has too few starts.
    """
    compiled = ml.compile(starter("phase", device__readout_error=0.1), tune=True)
    assert compiled.noisy_score == pytest.approx(0.5 + 0.25 * (1 - 2 * 0.028), abs=1e-6)


@briefly
def test_gates_and_ancillas_are_limits():
    for most in 0, 2:
        problem = starter("phase", **DAMPED, strategy__gates=most)
        assert ml.compile(problem, tune=True).two_qubit_gates <= most
    assert ml.compile(starter("phase", **DAMPED, strategy__ancillas=0), tune=True).qubits == 2
    exact = ml.compile(starter("su2", strategy__gates=1))
    assert "--tune" in exact.solution.warnings[0]
    with pytest.raises(ml.InputError, match="circuit"):
        ml.compile(starter("phase", **DAMPED, strategy__kind="general"), tune=True)


@briefly
def test_a_users_cost_and_progress():
    cost = ml.PythonCost(
        function=lambda t, e: np.cos((t[0] - e[0]) / 2) ** 2, sense="maximize", space="circle"
    )
    lines = []
    problem = starter("phase", **DAMPED, cost=cost)
    compiled = ml.compile(problem, out="c", tune=True, progress=lines.append)
    assert compiled.noisy_score > 0.8031
    assert earned("c", 0.3, depolarizing(0.01)) == pytest.approx(compiled.noisy_score, abs=1e-6)
    assert sum("two-qubit gates" in line for line in lines) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damping", "error", "score", "gates"), [(0.5, 0.003, 0.4904, 30), (0, 0, 0.6545080, 25)]
)
def test_su2_with_the_whole_search(damping, error, score, gates):
    problem = ml.Problem(
        ml.SU2(damping=damping),
        ml.Haar(),
        ml.Fidelity(),
        strategy=ml.Strategy(copies=2),
        device=ml.AerDevice(two_qubit_error=error),
    )
    compiled = ml.compile(problem, tune=True)
    assert compiled.noisy_score > score
    assert compiled.two_qubit_gates <= gates


@briefly
def test_the_manuals_circuit_runs_in_qiskit():
    page = (ROOT / "docs/circuits.md").read_text()
    starter("phase")
    (command,) = re.findall(r"^metroloop (compile .*)", page, re.MULTILINE)
    assert CliRunner().invoke(app, command.split()).exit_code == 0
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert 0 <= names["estimate"][0] <= 2 * np.pi
