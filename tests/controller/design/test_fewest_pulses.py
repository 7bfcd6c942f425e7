"""What the designers really send to a device whose pulse is `sx`."""

from collections import Counter

import pytest
from harness import finish, starter

import metroloop as ml

IN_BATCHES = {"run__rounds": 2, "run__circuits": 20, "run__shots": "auto", "run__total_shots": 5000}
ONE_BY_ONE = {"run__rounds": 12, "run__circuits": 1, "run__shots": 100}


def pulses_sent(name, changes, **capabilities):
    """The shots, by the pulses before the slot and after it."""
    problem = starter(name, device=ml.IdealDevice(readout_error=(0.02, 0.04)), **changes)
    device = ml.open_device(problem)
    offer = device.capabilities().changed(one_qubit_gates="rz_sx", **capabilities)
    sent = Counter()

    def watch(job, *_):
        names = " ".join(gate.name for gate in job.circuit.gates if gate.name != "rz")
        sent[tuple(side.strip() for side in names.split("sense"))] += job.shots

    with ml.Controller(problem, capabilities=offer) as controller:
        finish(controller, device, watch)
    return sent


@pytest.mark.parametrize("changes", [IN_BATCHES, ONE_BY_ONE])
@pytest.mark.parametrize("name", ["ramsey", "echo"])
def test_a_fringe_takes_one_pulse_on_each_side(name, changes):
    sent = pulses_sent(name, changes, x=True)
    assert sent["sx", "sx"] > sent.total() / 2
    assert {side for sides in sent for side in sides} <= {"", "sx", "x"}


@pytest.mark.parametrize("changes", [IN_BATCHES, ONE_BY_ONE])
@pytest.mark.parametrize(("has_x", "flip"), [(True, "x"), (False, "sx sx")])
def test_a_lifetime_takes_only_flips_of_the_declared_gates(changes, has_x, flip):
    sent = pulses_sent("t1", changes, x=has_x)
    assert {side for sides in sent for side in sides} == {"", flip}


@pytest.mark.parametrize("changes", [IN_BATCHES, ONE_BY_ONE])
def test_a_rabi_oscillation_is_not_wrapped_in_general_gates(changes):
    sent = pulses_sent("rabi", changes, x=True)
    assert ("sx sx", "sx sx") not in sent


def test_a_tester_that_might_have_had_an_ancilla_is_rounded_to_one_pulse():
    calibration = {"gates": [{"name": "cx", "error": 0.2}]}
    sent = pulses_sent("ramsey", ONE_BY_ONE | {"strategy__ancillas": 1}, calibration=calibration)
    assert sent["sx", "sx"] > sent.total() / 2
