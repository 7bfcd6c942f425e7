"""Every key of [device] is obeyed, or the user is told."""

import pytest
from harness import starter

import metroloop as ml

BACKEND, LIGHT = {"backend": "fake_manila"}, {"photons": [0.03, 0.02]}


@pytest.mark.parametrize(
    ("kind", "keys", "unused"),
    [
        (ml.AerDevice, LIGHT | {"qubits": 2}, ["qubits"]),
        (ml.AerDevice, LIGHT | {"two_qubit_error": 0.1}, ["two_qubit_error"]),
        (ml.AerDevice, LIGHT | {"qubits": 1, "readout_error": 0.1, "drift": 1}, []),
        (ml.QiskitDevice, BACKEND | {"probe": [3, 4]}, ["probe"]),
        (ml.QiskitDevice, BACKEND | {"probe": [3], "drift": 1}, []),
        (ml.QiskitDevice, BACKEND | {"slot": "delay", "drift": 1}, ["drift"]),
        (ml.QiskitDevice, BACKEND | {"slot": "delay", "drift": 1, "truth": 0}, []),
        (ml.IBMDevice, BACKEND | {"probe": [3, 4], "account": "lab"}, ["probe", "account"]),
        (ml.IBMDevice, BACKEND | {"max_time": 5, "timeout": 5}, ["timeout", "max_time"]),
        (ml.IBMDevice, BACKEND | {"max_time": 600, "session": False}, []),
    ],
)
def test_an_unused_key_is_named_once(caplog, kind, keys, unused):
    problem = starter("ramsey", device=kind(**keys))
    ml.Controller(problem)
    ml.open_device(problem.changed({"run.seed": 5}))
    named = [message.partition(":")[0] for message in caplog.messages]
    assert named == [f"device.{key}" for key in unused]


def test_parallel_copies_take_every_probe_in_its_order(caplog):
    device = ml.QiskitDevice(probe=[3, 2], **BACKEND)
    problem = starter("phase", device=device, strategy__copies=2, run__likelihood="ideal")
    gates = ml.Controller(problem).suggest().circuit.gates
    assert [gate.qubits for gate in gates if gate.name == "sense"] == [(3,), (2,)]
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"probes": (2, 1)}, "so it uses only [2]"),
        (
            {"calibration": {"gates": [{"name": "sense", "qubits": (0, 1), "error": 0.1}]}},
            "calibration of `sense` on a pair is not used",
        ),
    ],
)
def test_a_lab_is_told_what_does_not_fit_its_slot(caplog, keys, words):
    ml.Controller(starter("phase"), capabilities=ml.Capabilities(qubits=3, **keys))
    assert words in caplog.text
