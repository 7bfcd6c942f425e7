"""Reference counts beside photons: in calls, on the wire and in scans."""

import numpy as np
import pytest
from harness import generator, served, starter
from pooling import assert_near

import metroloop as ml

LEVELS = (0.03, 0.02)


def ramsey():
    problem = ml.Problem(ml.Ramsey(time=1e-6, t2=3e-6), ml.Uniform(low=0.5e6, high=2e6), ml.MSE())
    return problem.changed({"device": ml.IdealDevice(photons=LEVELS), "run.particles": 1500})


def test_a_scan_in_fading_light_is_read_by_its_references():
    times = np.linspace(50e-9, 2e-6, 40)
    one = (1 + np.exp(-times / 3e-6) * np.cos(2 * np.pi * 1.37e6 * times)) / 2
    shots = 400_000
    light = shots * np.linspace(1.0, 0.7, len(times))
    rng = generator(1)
    table = {"time": times, "shots": [shots] * len(times)}
    table["photons"] = rng.poisson(light * (LEVELS[0] + one * (LEVELS[1] - LEVELS[0])))
    table["reference"] = rng.poisson(light * LEVELS[0])
    result = ml.analyse(ramsey(), table, prepare="sx", measure="sx", out="scan")
    assert_near(result, 1.37e6, max_error=6e3)
    stored = ml.load_run("scan")
    assert stored.result.estimate == result.estimate
    assert sorted(record.reference for record in stored.records()) == sorted(table["reference"])


def test_a_reference_on_the_wire_is_stored():
    problem = starter("ac", run__rounds=1, run__particles=500)
    hello = {"qubits": 1, "calibration": {"qubits": [{"photons": list(LEVELS)}]}}
    with served(problem, out="run") as (running, ask, _):
        job = ask({"type": "hello", "version": 1, "capabilities": hello})
        result = {"type": "result", "run": job["run"], "id": job["id"]}
        assert (
            "only with 'photons'" in ask(result | {"counts": {"0": 1}, "reference": 5})["message"]
        )
        assert "whole number" in ask(result | {"photons": 480, "reference": -1})["message"]
        assert ask(result | {"photons": 480, "reference": 590})["type"] == "done"
        ask({"type": "bye"})
        running.result()
    (record,) = ml.load_run("run").records()
    assert (record.photons, record.reference) == (480, 590)


@pytest.mark.parametrize("reference", [2.5, "many", True])
def test_a_reference_is_a_count(reference):
    problem = ramsey()
    controller = ml.Controller(problem, capabilities=problem.capabilities())
    with pytest.raises(ml.InputError, match="a reference must be a whole number"):
        controller.ingest(controller.suggest(), ml.Photons(3, reference))
