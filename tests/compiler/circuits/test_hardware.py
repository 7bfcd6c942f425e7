"""What a device says of itself, and how circuits are fitted to that."""

import json

import numpy as np
import pytest
from harness import generator
from systems import qiskit_probabilities, random_kraus

from metroloop.compiler.circuits import target as fitting
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.native import Basis
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.errors import InputError

SENSE = Gate("sense", (0,))


def test_an_entry_overrides_only_the_figures_that_it_gives():
    qubits = [{"qubit": 1, "t1": 1e-4}, {"readout": (0.1, 0.2)}, {"qubit": 2, "readout": (0, 0)}]
    gates = [{"name": "CNOT", "error": 0.01}, {"name": "CX", "qubits": (0, 1), "duration": 1e-7}]
    said = Capabilities(calibration={"qubits": qubits, "gates": gates}).changed(name="lab")
    stored = Capabilities(**json.loads(said.model_dump_json(exclude_defaults=True)))
    assert stored == said
    for noise in (Noise(said), Noise(stored)):
        assert [noise.of_qubit(q).readout for q in range(3)] == [(0.1, 0.2), (0.1, 0.2), (0, 0)]
        assert (noise.of_qubit(0).t1, noise.of_qubit(1).t1) == (None, 1e-4)
        assert (noise.of_gate("cx", (0, 1)).error, noise.of_gate("cx", (1, 2)).duration) == (
            0.01,
            0,
        )


@pytest.mark.parametrize(
    "entry", [{"name": "toffoli"}, {"name": "ecr"}, {"name": "u", "qubits": (0, 1)}]
)
def test_a_gate_entry_that_has_no_effect_is_reported(entry, caplog):
    Noise(Capabilities(calibration={"gates": [entry | {"error": 0.1}, {"name": "cx"}]}))
    (record,) = caplog.records
    assert f"'{entry['name']}' is not used" in record.getMessage()


def test_qubits_without_figures_come_last():
    qubits = [{"qubit": q, "readout": (0.01 * q, 0.05)} for q in (3, 1)]
    assert Target(Capabilities(qubits=4, calibration={"qubits": qubits}), 1).layout == (1, 3, 0, 2)


@pytest.mark.parametrize("basis", Basis.__args__)
def test_any_gate_is_written_in_the_devices_own(basis):
    rng = generator(0)
    gates = [Gate("h", (0,)), Gate("r", (1,), (1.0, 2.0)), Gate("ecr", (1, 0)), Gate("x", (1,))]
    for angles in rng.choice([0, np.pi / 2, np.pi, -np.pi / 2, 1.234], (60, 3)):
        gates += [SENSE, Gate("u", (0,), tuple(angles))]
    gates += [Gate("ry", (1,), (0.4,)), Gate("cz", (0, 1)), Gate("rx", (1,), (0.9,))]
    circuit, kraus = Circuit(tuple(gates), (0, 1)), random_kraus(rng, rank=1)
    placed = Target(Capabilities(one_qubit_gates=basis), 1).place(circuit, None)
    assert placed.names == {*basis.split("_"), "cx", "sense"}
    found, wanted = (qiskit_probabilities(c.to_qiskit(), kraus) for c in (placed, circuit))
    assert np.allclose(found, wanted, atol=1e-10)


@pytest.mark.parametrize(
    ("recipe", "words"),
    [
        ([], "exactly when"),
        ([("u", (0,), (1, 2, 3))], "misses a CX"),
        ([("u", (2,), (1, 2, 3))], "must be on"),
        ([("unitary", (0, 1), (1, 2))], "wrong qubits or parameters"),
    ],
)
def test_a_faulty_recipe_is_refused(recipe, words):
    with pytest.raises(InputError, match=words):
        Capabilities(two_qubit_gate="unitary", cx_recipe=recipe)


@pytest.mark.parametrize("control", [[], [Gate("u", (0,), (1.0, 2.0, 3.0))]])
def test_a_long_repeat_is_fitted_as_if_it_were_spelt_out(control, monkeypatch):
    gates = [{"name": "sx", "duration": 3e-8}, {"name": "cx", "duration": 3e-7}]
    device = Capabilities(
        coupling=((0, 1), (1, 2)),
        one_qubit_gates="rz_sx",
        delay_step=1e-8,
        slot_is_delay=True,
        calibration={"gates": gates},
    )
    once = [Gate("u", (2,), (1.0, 0.0, 0.0)), Gate("cx", (2, 0)), *[SENSE, *control] * 40]
    circuit = Circuit((*once, *once, Gate("cx", (0, 2))), (0, 2))
    quick = Target(device, 1).place(circuit, 1e-6)
    monkeypatch.setattr(fitting, "_FITTED", 1000)
    assert quick == Target(device, 1).place(circuit, 1e-6)
    assert quick.uses == 80
    waits = [g.params[0] for g in quick.gates if g.name == "delay" and g.qubits == (1,)]
    assert sum(waits) > 80e-6  # The ancilla waits through every use.


def test_a_pulse_lasts_as_long_as_the_driven_gate():
    gates = [{"name": "sx", "duration": 32e-9}, {"name": "sx", "qubits": (1,), "duration": 50e-9}]
    noise = Noise(Capabilities(one_qubit_gates="rz_sx", calibration={"gates": gates}))
    assert (noise.pulse_time(0), noise.pulse_time(1)) == (32e-9, 50e-9)
    assert Noise(Capabilities()).pulse_time(0) is None


@pytest.mark.parametrize("basis", ["rz_sx", "rz_h"])
@pytest.mark.parametrize("has_x", [False, True])
def test_a_turn_takes_the_fewest_pulses(basis, has_x):
    rng = generator(1)
    target = Target(Capabilities(one_qubit_gates=basis, x=has_x), 1)
    fewest = {0: 0, np.pi / 2: 1, -np.pi / 2: 1, np.pi: 2 - has_x, 3 * np.pi / 2: 1, 1.5: 2}
    for polar, pulses in fewest.items():
        gate = Gate("u", (0,), (polar, *rng.uniform(-4, 4, 2)))
        placed = target.place(Circuit((gate,), (0,)), None)
        assert sum(part.name != "rz" for part in placed.gates) == pulses
        assert ("x" in placed.names) == (has_x and polar == np.pi)
        made = np.linalg.multi_dot([np.eye(2), *(part.matrix() for part in placed.gates[::-1])])
        assert abs(np.vdot(made, gate.matrix())) == pytest.approx(2)
