"""Signals and unknown photon levels in live runs."""

import numpy as np
import pytest
from harness import at_random_truth, finish, generator, served, starter
from pooling import ENOUGH, Run, assert_calibrated, assert_near

import metroloop as ml
from metroloop.controller.inference import posterior

BARE = ml.Capabilities(qubits=1)
QUICK = {"device__kind": "ideal", "device__readout_error": 0, "run__particles": 2000}
SINGLY = {"run__rounds": 30, "run__shots": 300}
BATCHES = {"run__rounds": 3, "run__circuits": 20, "run__shots": "auto", "run__total_shots": 20_000}
UNKNOWN_T2 = {"nuisance__t2": {"kind": "log_uniform", "low": 50e-6, "high": 500e-6}}


class Amplified:
    """A simulated qubit behind an amplifier. Its noise depends only on the seed and the job."""

    def __init__(self, problem, scale=-2.0, *, states_error=False):
        self.device, self.seed = ml.open_device(problem), problem.run.seed
        self.scale, self.states_error = scale, states_error

    def run(self, job):
        share = job.count(self.device.run(job)).get(1, 0) / job.shots
        real, imaginary = generator(10**4 * self.seed + job.id).normal(0, job.shots**-0.5, 2)
        noise = complex(real, imaginary) if isinstance(self.scale, complex) else real
        error = abs(self.scale) * (1.25 / job.shots) ** 0.5 if self.states_error else None
        return ml.Signal(40 + self.scale * (share + noise), error)


def played(problem, **amplifier):
    device = Amplified(problem, **amplifier)
    result = finish(ml.Controller(problem, capabilities=BARE), device)
    fault = "any" if any("does not fit" in words for words in result.warnings) else None
    return Run(problem.changed({"device.truth": device.device.truth}), result, fault)


@pytest.mark.parametrize(
    ("name", "keys", "amplifier"),
    [
        ("ramsey", SINGLY | UNKNOWN_T2, {}),
        ("t1", BATCHES, {"scale": 1 - 3j}),
        ("rabi", SINGLY, {"states_error": True}),
    ],
)
def test_a_run_of_signals_finds_its_truth(name, keys, amplifier):
    problem = starter(name, **QUICK | keys)
    result = played(problem, **amplifier).result
    assert_near(result, problem.device.truth, max_error=0.1 * problem.device.truth[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys", "amplifier"),
    [
        ("ramsey", SINGLY, {}),
        ("ramsey", BATCHES | UNKNOWN_T2, {"scale": 1 - 3j}),
        ("t1", BATCHES, {"states_error": True}),
        ("ramsey", SINGLY | {"run__rounds": 80, "run__drift": 100, "device__drift": 100}, {}),
    ],
)
def test_error_bars_from_signals_are_honest(name, keys, amplifier):
    problem = starter(name, **QUICK | keys)
    assert_calibrated([played(at_random_truth(problem, n), **amplifier) for n in range(ENOUGH)])


def test_settled_signals_still_tie_the_levels_to_theta(monkeypatch):
    times = np.linspace(0, 300e-6, 700)
    table = {"time": times, "signal": np.exp(-times / 87e-6) + generator(1).normal(0, 0.05, 700)}
    whole = ml.analyse(starter("t1", run__particles=500), table)
    monkeypatch.setattr(posterior, "_MOST_SIGNALS", 280)
    settled = ml.analyse(starter("t1", run__particles=500), table)
    assert settled.estimate[0] == pytest.approx(whole.estimate[0], abs=0.3 * whole.uncertainty[0])
    assert settled.uncertainty[0] == pytest.approx(whole.uncertainty[0], rel=0.1)


def test_a_run_of_signals_resumes_to_the_same_digits(monkeypatch):
    monkeypatch.setattr("metroloop.controller.record.recorder._CHECKPOINT_ROUNDS", 7)
    problem = starter("ramsey", **QUICK | SINGLY | UNKNOWN_T2)
    device = Amplified(problem, 1j)
    with ml.Controller(problem, capabilities=BARE, out="run") as controller:
        for _ in range(17):
            job = controller.suggest()
            controller.ingest(job, device.run(job))
    with ml.Controller.resume("run") as controller:
        resumed = finish(controller, device)
    assert resumed.estimate == played(problem, scale=1j).result.estimate
    assert ml.load_run("run").result == resumed


def test_signals_come_over_the_wire():
    with served(starter("t1", run__rounds=3, run__particles=200), out="run") as (running, ask, _):
        reply = ask({"type": "hello", "version": 1, "capabilities": {"qubits": 1}})
        for keys in ({"signal": 0}, {"signal": [1, 2.5]}, {"signal": -1.5, "error": 0.1}):
            reply = ask({"type": "result", "run": reply["run"], "id": reply["id"]} | keys)
        assert running.result().rounds == 3
    records = [(each.signal, each.error) for each in ml.load_run("run").records()]
    assert records == [(0, None), (1 + 2.5j, None), (-1.5, 0.1)]


def test_photon_levels_are_learned_with_theta():
    prior = {"kind": "uniform", "low": [0.025, 0.015], "high": [0.04, 0.025]}
    keys = {"nuisance__photons": prior, "run__rounds": 40, "run__shots": 50_000}
    problem = starter("ramsey", device__photons=[0.03, 0.021], run__particles=3000, **keys)
    result = finish(ml.Controller(problem, capabilities=BARE), ml.open_device(problem))
    assert_near(result, problem.device.truth, max_error=150)
    found = result.nuisance["photons"]
    assert np.all(
        np.abs(np.subtract(found["estimate"], [0.03, 0.021])) < 5 * np.array(found["uncertainty"])
    )
    assert max(found["uncertainty"]) < 1.5e-3
