"""Knobs besides the time, and the lab's own pulses."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from batches import play_batches
from harness import drive, generator, starter
from pooling import assert_near, assert_standard, over_prior
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import metroloop as ml

LINE = 5.0173e9
SINGLE = {"run__rounds": 150, "run__circuits": 1, "run__shots": 20, "run__total_shots": None}
#: A prior of ten line widths.
NARROW = {"prior__low": 5.01e9, "prior__high": 5.03e9, "run__circuits": 30}


class Spectrometer:
    """Rabi's formula, with a source whose frequency is rounded to `step`."""

    def __init__(self, step=None):
        self.step, self.rng, self.jobs = step, generator(2), []

    def capabilities(self):
        return ml.Capabilities(qubits=1)

    def frequency(self, job):
        if self.step is None:
            return job.knobs["frequency"]
        self.realised_knobs = {"frequency": self.step * round(job.knobs["frequency"] / self.step)}
        return self.realised_knobs["frequency"]

    def run(self, job):
        self.jobs.append(job)
        rate = np.hypot(1e6, self.frequency(job) - LINE)
        ones = int(
            self.rng.binomial(job.shots, (1e6 / rate * np.sin(np.pi * rate * job.time)) ** 2)
        )
        return {0: job.shots - ones, 1: ones}

    def close(self):
        pass


class Stuck(Spectrometer):
    def frequency(self, job):
        return 5e9


class Slipping(Spectrometer):
    def frequency(self, job):
        return job.knobs["frequency"] + 3e6


def plugged(adapter, **keys):
    device = ml.PluginDevice(adapter=adapter, truth=[LINE])
    return starter("spectroscopy", **keys).changed({"device": device})


@pytest.mark.parametrize("keys", [{}, SINGLE], ids=["batches", "one circuit"])
def test_a_line_is_found_among_ten_thousand_frequencies_with_no_pulse(keys):
    device = Spectrometer()
    controller = ml.Controller(starter("spectroscopy", **keys), capabilities=device.capabilities())
    while not controller.finished:
        for job in controller.suggest_batch():
            controller.ingest(job, device.run(job))
    result = controller.report()
    assert_near(result, LINE, max_error=(5 * 1e12 / 4 / result.shots) ** 0.5)
    # On a flank a shot has a Fisher information of 4 / (1 MHz)²; a plain sweep has a thirtieth.
    assert {job.circuit.names for job in device.jobs} == {frozenset({"sense"})}
    assert all(job.knobs["frequency"] % 10e3 == 0 for job in device.jobs)


def test_the_knobs_as_run_are_believed_journalled_exported_and_plotted():
    problem = plugged(lambda: Spectrometer(step=250e3), **NARROW)
    assert_near(ml.run(problem, out="run"), LINE, max_error=15e3)
    run = ml.load_run("run", problem=problem)
    assert all(record.job.knobs["frequency"] % 250e3 == 0 for record in run.records())
    assert ml.figures(run)["data"].axes[-1].get_xlabel() == "frequency (GHz)"
    ml.export(run)
    assert "knob_frequency" in Path("run/rounds.csv").read_text().splitlines()[0]


def test_a_job_as_run_may_set_a_key_that_is_no_knob():
    problem = starter("ramsey", run__shots=50, run__rounds=30, device__kind="ideal")
    device, controller = ml.open_device(problem), ml.Controller(problem)
    while not controller.finished:
        job = dataclasses.replace(controller.suggest(), knobs={"shift": 4e3})
        controller.ingest(job, device.run(job))
    assert_near(controller.report(), 73.2e3, max_error=150)
    with pytest.raises(ml.InputError, match=r"knobs\.shfit: unknown key; did you mean 'shift'"):
        controller.ingest(dataclasses.replace(controller.suggest(), knobs={"shfit": 1}), {0: 50})


def test_a_device_cannot_ignore_a_knob_in_silence():
    with pytest.raises(ml.MetroloopError, match=r"without looking at job\.knobs"):
        ml.run(plugged(Stuck, **NARROW))
    with pytest.raises(ml.InputError, match="cannot turn this knob"):
        starter("spectroscopy", device=ml.QiskitDevice(backend="fake_manila", slot="delay"))


@pytest.mark.parametrize(("adapter", "verdict"), [(Spectrometer, "ok"), (Slipping, "FAILED")])
def test_check_turns_each_knob_and_plays_only_the_labs_pulses(adapter, verdict):
    device = adapter()
    checks = {each.name: each.verdict for each in ml.check_device(plugged(adapter), device)}
    assert checks["knob frequency"] == verdict
    assert {job.circuit.names for job in device.jobs} == {frozenset({"sense"})}


def test_three_knobs_of_a_hundred_thousand_values_each_are_searched():
    ranges = {"amplitude": {"low": -1, "high": 1, "step": 2e-5}, "phase": {"low": -1, "high": 1}}
    channel = ml.Rabi(time={"low": 1e-9, "high": 100e-9, "step": 1e-12})
    keys = {"run.shots": 50, "run.rounds": 25, "run.circuits": 1, "run.total_shots": None}
    problem = starter("amplitude").changed(keys | {"channel": channel, "knobs": ranges})
    result = drive(problem.changed({"device.kind": "ideal", "run.particles": 2000}))
    assert_near(result, 61.3e6, max_error=200e3)
    # The bound is 1 / (2π × 100 ns × √shots) = 45 kHz.


def test_error_bars_are_honest_with_a_knob():
    keys = {"run__rounds": 2, "run__circuits": 10, "run__total_shots": 2000, "nuisance": {}}
    problem = starter("amplitude", **keys, run__particles=1000, device__kind="ideal")
    assert_standard([run.z for run in over_prior(problem, 40)])


def test_only_the_listed_gates_are_played():
    pulses = {"strategy__prepare": "sx", "strategy__measure": ["sx", "rz(pi/2) sx"]}
    played = set()
    result = drive(
        starter("ramsey", run__shots=30, run__rounds=40, device__kind="ideal", **pulses),
        watch=lambda job, *_: played.add(job.circuit.gates),
    )
    assert_near(result, 73.2e3, max_error=200)
    sx, sense = ml.Gate("u", (0,), (np.pi / 2, -np.pi / 2, np.pi / 2)), ml.Gate("sense", (0,))
    assert played == {(sx, sense, sx), (sx, sense, ml.Gate("u", (0,), (0, 0, np.pi / 2)), sx)}


def test_listed_pulses_serve_a_qutrit():
    def leak(theta):
        kept, lost = np.diag([1, np.sqrt(1 - theta[0]), 1]), np.zeros((3, 3))
        lost[2, 1] = np.sqrt(theta[0])
        return [kept, lost]

    problem = ml.Problem(
        ml.PythonChannel(model=leak),
        ml.Uniform(low=0, high=0.5),
        ml.MSE(),
        strategy=ml.Strategy(prepare=["none", "x"], measure="none"),
        run=ml.RunSettings(rounds=5, shots=400, particles=500),
        device=ml.IdealDevice(truth=[0.2]),
    )
    result = drive(problem)
    assert_near(result, 0.2, max_error=1.3 * (0.2 * 0.8 / 2000) ** 0.5)


def test_a_cz_is_tested_with_no_other_two_qubit_gate_and_with_frame_changes():
    keys = {"run__rounds": 2, "run__particles": 600, "strategy__repeats": 8}
    problem = starter("cz", **keys, strategy__control="z", run__total_shots=3000)
    device, played = ml.open_device(problem), []
    run_batch, device.run_batch = (
        device.run_batch,
        lambda jobs: played.extend(jobs) or run_batch(jobs),
    )
    result = play_batches(ml.Controller(problem), device)
    assert_near(result, 0.02, max_error=1.6 * 2 / 8 / 3000**0.5)
    assert max(job.circuit.two_qubit_gates for job in played) == 0


def test_an_echo_finds_a_backends_own_t2():
    device = ml.QiskitDevice(backend="fake_manila", slot="delay", probe=[1])
    problem = starter("echo", run__particles=2000, device=device)
    adapter = ml.open_device(problem)
    job = ml.Controller(problem).suggest()
    steps = [item.name for item in adapter.to_qiskit(job).data]
    assert steps[steps.index("delay") :][:4] == ["delay", "x", "delay", "x"]
    result = play_batches(ml.Controller(problem), adapter)
    assert_near(result, FakeManilaV2().target.qubit_properties[1].t2, max_error=6e-6)


def test_plans_studies_and_chips_have_knobs():
    keys = NARROW | SINGLE | {"run__shots": 1, "run__rounds": 4, "run__particles": 1000}
    problem = starter("spectroscopy", **keys, device__kind="ideal")
    compiled = ml.compile(problem, out="plan", rounds=3)
    assert compiled.circuit.names == {"sense"}
    assert 5.01e9 < compiled.knobs["frequency"] < 5.03e9
    assert drive(problem, plan="plan").rounds == 4
    exact, drawn = ml.study(problem, workers=1), ml.study(problem, trajectories=400, workers=1)
    assert exact.scores[-1] < 0.7 * exact.prior_score
    assert abs(drawn.scores[-1] - exact.scores[-1]) < 0.3 * exact.scores[-1] + 4 * drawn.errors[-1]

    keys = NARROW | {"run__targets": [0, 1], "device__truth": [5.012e9, 5.027e9]}
    result = drive(starter("spectroscopy", **keys, device__kind="ideal"))
    for target, line in zip(result.targets, keys["device__truth"], strict=True):
        assert_near(target, line, max_error=15e3)


def test_the_conditional_phase_of_a_backends_own_cz():
    from qiskit.circuit.library import CPhaseGate
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import NoiseModel, coherent_unitary_error

    chip = GenericBackendV2(2, ["rz", "sx", "x", "cz"], noise_info=False)
    noise = NoiseModel(["rz", "sx", "x", "cz"])
    noise.add_all_qubit_quantum_error(coherent_unitary_error(CPhaseGate(0.03).to_matrix()), "cz")
    backend = AerSimulator.from_backend(chip, noise_model=noise)
    device = ml.QiskitDevice(backend=backend, slot="gate", gate="cz")
    keys = {"run__rounds": 2, "run__total_shots": 3000, "run__circuits": 12, "strategy__repeats": 8}
    jobs = []
    result = drive(starter("cz", device=device, **keys), watch=lambda job, *_: jobs.append(job))
    assert_near(result, 0.03, max_error=0.01)
    assert {g.name for job in jobs for g in job.circuit.gates if len(g.qubits) == 2} == {"sense"}
