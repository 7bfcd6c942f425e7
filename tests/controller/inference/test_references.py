"""Reference counts beside photons: in calls, on the wire and in scans."""

import numpy as np
import pytest
from chips import played
from harness import generator, seeded, served, starter
from pooling import assert_near
from spins import PERFECT_PULSES, Spin

import metroloop as ml
from metroloop.controller.inference.light import wander
from metroloop.controller.inference.light.counts import Span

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


def wandering(seed, size=0.1):
    """Two slow swells of the light, with this standard deviation."""
    phases = generator(seed).uniform(0, 7, 2)
    return lambda seconds: (
        1 + size * (np.sin(seconds / 9 + phases[0]) + np.sin(seconds / 4 + phases[1]))
    )


def amplitude_run(seed, changes, **light):
    truth = generator(seed).uniform(0, 100e3)
    spin = Spin(truth, generator(seed + 1), **light)
    problem = seeded(starter("ac", run__particles=1500, run__duration=50), seed).changed(changes)
    spin.capabilities = lambda: Spin.capabilities(spin).changed(exact=spin.references)
    return played(problem, spin, **{"out": "run"} if not seed else {})[0], truth, spin


#: Cramér and Rao's least error of the starter's amplitude in 50 s of steady light.
LEAST_ERROR = 117.0


def test_references_are_followed_and_not_taken_one_by_one():
    result, truth, _ = amplitude_run(0, {}, brightness=wandering(0, 0.05), references=True)
    # Dividing each count by its own reference would make the error 1.35 times the least, or more.
    assert_near(result, truth, max_error=1.35 * LEAST_ERROR)
    assert ml.load_run("run").result == result


def test_a_slow_wander_is_predicted_as_by_a_gaussian_process():
    """Against the covariance of the means over the jobs, summed on a fine grid of times."""
    spans = [Span(0.0, 2.0), Span(2.0, 0.5), Span(2.5, 4.0)]
    times = [start + seconds * (np.arange(400) + 0.5) / 400 for start, seconds in spans]
    covariance = 0.04**2 * np.array(
        [[np.exp(-np.abs(a[:, None] - b) / 3).mean() for b in times] for a in times]
    )
    noises = np.array([1e-4, 4e-4])
    expected = np.linalg.solve(covariance[:2, :2] + np.diag(noises), covariance[:2, 2])
    weights = np.zeros((len(wander._SIZES), len(wander._MEMORIES) + 1))
    weights[[*wander._SIZES].index(0.04), [*wander._MEMORIES].index(3)] = 1
    gains, variance = wander._solved(spans, noises, weights.ravel())
    assert gains == pytest.approx(expected, rel=1e-3)
    assert variance == pytest.approx(covariance[2, 2] - expected @ covariance[:2, 2], rel=1e-3)


def is_reference(job):
    return [gate.name for gate in job.circuit.gates] == ["sense"]


def test_with_no_reference_the_design_takes_its_own():
    changes = {"run.shots": 40_000, "imperfections": ml.Imperfections(**PERFECT_PULSES)}
    result, truth, spin = amplitude_run(2, changes, brightness=wandering(2, 0.15))
    assert_near(result, truth, max_error=5 * LEAST_ERROR)
    assert sum(map(is_reference, spin.jobs)) >= 3
