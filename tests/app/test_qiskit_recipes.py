"""What the manual says about Qiskit's conventions holds for the real Qiskit."""

import re

import pytest
from harness import ROOT, starter
from qiskit import QuantumCircuit, qasm3
from qiskit.primitives import StatevectorSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import metroloop as ml

#: Qubit 2 is flipped, and read into bit 0.
FLIP = ml.Circuit((ml.Gate("x", (2,)),), (2, 0, 1))
JOB = ml.Job("r", 1, 0, 5, None, FLIP)


def manual(page):
    return (ROOT / "docs" / page).read_text()


@pytest.fixture
def bits():
    return StatevectorSampler().run([FLIP.to_qiskit()], shots=5).result()[0].data.c


@pytest.mark.parametrize("page", ["lab.md", "data.md"])
def test_the_manuals_call_gives_an_array_in_our_order(bits, page):
    (call,) = re.findall(r"`(bits\.to_bool_array.*?)`", manual(page))
    assert JOB.count(eval(call, {"bits": bits})) == {0b001: 5}


def test_a_bit_array_and_its_strings_are_taken_as_they_are(bits):
    for outcomes in (bits, bits.get_counts(), bits.get_bitstrings()):
        assert JOB.count(outcomes) == {0b001: 5}


def test_qiskits_default_array_is_reversed(bits):
    assert JOB.count(bits.to_bool_array()) == {0b100: 5}


def by_qubit(circuit: QuantumCircuit):
    """Each physical qubit's instructions, in order."""
    played = {}
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        bits = [circuit.find_bit(bit).index for bit in item.clbits]
        angles = [] if item.name == "delay" else item.params
        for qubit in qubits:
            played.setdefault(qubit, []).append((item.name, qubits, bits, angles))
    return played


def test_the_manuals_recipe_keeps_a_tuned_circuit_on_its_qubits(brief_tuning):
    device = ml.QiskitDevice(backend="fake_manila", probe=[3, 2])
    compiled = ml.compile(starter("phase", device=device, strategy__copies=2), tune=True, out="out")
    loaded = qasm3.load("out/circuit.qasm")
    filled = loaded.copy_empty_like()
    for item in loaded.data:
        if item.name == "sense":
            filled.rz(2.0, item.qubits)
        else:
            filled.append(item)
    (recipe,) = re.findall(
        r"```python\n(from qiskit import transpile.*?)```", manual("circuits.md"), re.S
    )
    exec(recipe, names := {})
    ready = by_qubit(names["pinned"](filled, FakeManilaV2()))
    assert ready == by_qubit(filled)
    assert sorted(ready) == list(compiled.circuit.qubits)
