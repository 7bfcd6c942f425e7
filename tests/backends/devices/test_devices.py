import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from harness import ROOT, cli, drive, starter
from pooling import (
    ENOUGH,
    FALSE_ALARM,
    FEW,
    assert_calibrated,
    assert_fits,
    assert_frequencies,
    assert_near,
    assert_rate_at_least,
    over_prior,
    sigmas,
)
from qiskit.providers import JobTimeoutError
from qiskit.providers.fake_provider import GenericBackendV2
from scipy.stats import chisquare

import metroloop as ml
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.apparatus import Apparatus

NOISY = {"device__readout_error": [0.02, 0.08], "device__two_qubit_error": 0.01}
MANILA = {"device__kind": "qiskit", "device__backend": "fake_manila"}


def fit(problem, shots=60_000):
    """p-values of a device's counts for the solved circuit, by the calibrated and ideal testers."""
    device, compiled = ml.open_device(problem), ml.compile(problem)
    values = []
    for likelihood in ("calibrated", "ideal"):
        apparatus = Apparatus(
            problem.changed({"run.likelihood": likelihood}), device.capabilities()
        )
        experiment = apparatus.of_circuit(compiled.circuit, Knobs(compiled.time))
        job = experiment.job("test", 1, 1, shots)
        if likelihood == "calibrated":
            counts = job.count(device.run(job))
        chances = experiment.effective.probabilities(problem.channel.choi(device.truth, job.time))
        seen = [counts.get(outcome, 0) for outcome in range(job.outcomes)]
        values.append(chisquare(seen, shots * (chances + 1e-12) / (chances + 1e-12).sum()).pvalue)
    return *values, job


@pytest.mark.parametrize("strategy", [{}, {"strategy__copies": 2, "strategy__ancillas": 1}])
def test_the_effective_tester_predicts_aer(strategy):
    calibrated, ideal, _ = fit(starter("noisy-su2", **NOISY, **strategy))
    assert calibrated > FALSE_ALARM
    assert ideal < 1e-20


@pytest.mark.parametrize("backend", ["fake_manila", "fake_nairobi", "fake_brisbane"])
def test_a_sequential_round_on_a_real_coupling_map(backend):
    problem = starter(
        "su2",
        strategy__kind="sequential",
        strategy__copies=2,
        strategy__ancillas=2,
        run__policy="fixed",  # Or else the uses may be made one at a time.
        device__kind="qiskit",
        device__backend=backend,
        device__probe=0,
    )
    if backend == "fake_brisbane":  # Too large to simulate quickly; its gates are ECR.
        device = ml.open_device(problem)
        job = ml.Controller(problem, capabilities=device.capabilities()).suggest()
    else:
        calibrated, ideal, job = fit(problem)
        assert calibrated > FALSE_ALARM
        assert ideal < 1e-20
        device = ml.open_device(problem)
    assert [gate.qubits for gate in job.circuit.gates if gate.name == "sense"] == [(0,), (0,)]
    circuit = device.to_qiskit(job)
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        assert item.name == "barrier" or device.backend.target.instruction_supported(
            item.name, qubits
        )
    assert circuit.count_ops()["barrier"] == 4


def test_the_calibrated_likelihood_is_honest_on_a_noisy_device():
    problem = starter("su2", run__rounds=4, run__shots=200, run__particles=2000, **NOISY)
    assert_calibrated(over_prior(problem, ENOUGH))


def test_the_ideal_likelihood_claims_too_much_on_a_noisy_device():
    problem = starter("su2", run__rounds=6, run__shots=3000, run__particles=2000, **NOISY)
    runs = over_prior(problem.changed({"run.likelihood": "ideal"}), FEW)
    assert_rate_at_least([true > 4 * claimed for true, claimed in (r.losses for r in runs)], 0.9)


def test_readout_errors_are_measured_when_the_device_does_not_know_them():
    problem = starter("su2", run__rounds=10, run__shots=200, run__calibration_shots=20_000)
    device = ml.open_device(problem.changed({"device.readout_error": [0.03, 0.12]}))
    with ml.Controller(problem, out="run") as controller:
        while not controller.finished:
            job = controller.suggest()
            controller.ingest(job, device.run(job))
    stored = ml.load_run("run")
    measured = [entry.readout for entry in stored.capabilities.calibration.qubits[1:]]
    assert_frequencies(np.round(20_000 * np.array(measured)), 20_000, [[0.03, 0.12]] * 3)
    assert_near(stored.result, device.truth, max_error=0.03)
    assert_fits(stored.result)


@pytest.mark.parametrize(("error", "bits"), [(0.005, 2), (0.4, 1)])
def test_the_circuit_is_chosen_for_the_devices_noise(error, bits):
    widths = []
    problem = starter("su2", run__rounds=30, run__particles=1000, device__two_qubit_error=error)
    drive(problem, watch=lambda job, *_: widths.append(job.bits))
    assert set(widths) == {bits}


def test_a_devices_qubit_limit_is_the_ancilla_budget():
    assert ml.Controller(starter("su2", device__qubits=1)).suggest().circuit.qubits == (0,)
    with pytest.raises(ml.InputError, match="needs 2 probe qubits"):
        ml.Controller(starter("su2", device__qubits=1, strategy__copies=2))


def test_a_channel_with_noise_is_injected_through_an_environment_qubit():
    problem = starter("noisy-su2", run__rounds=6, run__shots=200, **MANILA)
    result = drive(problem)
    assert 1 - result.expected_score < 0.01
    assert_near(result, problem.device.truth, max_error=0.07)
    assert_fits(result)


def test_a_native_gate_is_calibrated():
    problem = starter("su2", run__rounds=6, run__shots=300).changed(
        {
            "device.kind": "qiskit",
            "device.backend": "fake_manila",
            "device.truth": None,
            "device.slot": "gate",
            "device.gate": "sx",
            "device.probe": 3,
            "run.imperfections": "none",
        }
    )
    result = drive(problem)
    assert_near(result, [np.pi / 4, 0, 0], max_error=0.02)
    assert_fits(result)


def test_a_delay_lasts_its_realised_time_in_the_device_and_the_likelihood():
    problem = starter(
        "ramsey", channel__t2=None, channel__time=20.001e-6, device__slot="delay", **MANILA
    )
    calibrated, ideal, job = fit(problem)
    device = ml.open_device(problem)
    (delay,) = device.to_qiskit(job).get_instructions("delay")
    assert delay.operation.duration % 16 == 0
    assert job.time != 20.001e-6
    assert delay.operation.duration * device.backend.dt == pytest.approx(job.time)
    assert calibrated > FALSE_ALARM
    assert ideal < 1e-20


@pytest.mark.parametrize(
    "gates", [["cz", "rz", "sx", "x"], ["ecr", "rz", "sx"], ["rx", "ry", "rz", "cx"]]
)
def test_any_backend_object(gates):
    backend = GenericBackendV2(3, gates, coupling_map=[[0, 1], [2, 1]], seed=1)
    problem = ml.Problem(
        ml.SU2(), ml.Haar(), ml.Fidelity(), device=ml.QiskitDevice(backend=backend)
    )
    assert [check.passed for check in ml.check_device(problem)] == [True] * 5


class Service:
    """Stands in for IBM's job store, around the runtime's local mode."""

    def __init__(self, adapter, faults):
        self.store, self.faults, submit = {}, faults, adapter._submit
        adapter.service = self

        def submitting(circuit, job, tag):
            local = submit(circuit, job, tag)
            name = f"id{len(self.store)}"
            self.store[name] = SimpleNamespace(
                tag=tag,
                job_id=lambda: name,
                status=lambda: "DONE",
                result=lambda timeout: self.result(local),
            )
            return self.store[name]

        adapter._submit = submitting

    def result(self, local):
        if self.faults:
            raise self.faults.pop()
        return local.result()

    def job(self, name):
        return self.store[name]

    def jobs(self, job_tags):
        return [job for job in self.store.values() if job.tag in job_tags]


def test_ibm_in_local_mode():
    problem = starter(
        "phase", device__kind="ibm", device__backend="fake_manila", run__rounds=4, run__shots=500
    )
    result = ml.run(problem.changed({"run.imperfections": "none"}))
    assert_near(result, 2, max_error=0.15 / 4)
    assert_fits(result)


def test_an_ibm_job_is_picked_up_again_and_not_paid_for_twice():
    problem = starter("phase", device__kind="ibm", device__backend="fake_manila", device__retries=1)
    first, second = ml.open_device(problem), ml.open_device(problem)
    job = ml.Controller(problem, capabilities=first.capabilities()).suggest()
    service = Service(first, [JobTimeoutError("slow"), OSError("down"), OSError("down")])
    with pytest.raises(ml.MetroloopError, match="failed 2 times: down"):
        first.run(job)
    with pytest.raises(ml.MetroloopError, match=r"id0 did not finish.*resume"):
        first.run(job)
    Service(second, []).store = service.store
    assert sum(second.run(job).values()) == 1
    assert len(service.store) == 1


BENCH = (ROOT / "examples/lab_adapter.py").read_text()


def lab(source):
    Path("lab_adapter.py").write_text(source)
    Path("lab.toml").write_text((ROOT / "examples/lab.toml").read_text())
    return ml.load_problem("lab.toml")


@pytest.mark.parametrize(
    ("old", "new", "failed", "words"),
    [
        (
            "result[0].data.c.get_counts()",
            "[s[::-1] for s in result[0].data.c.get_bitstrings()]",
            "bit order",
            "swapped",
        ),
        ("self.phase * job.time", "-self.phase * job.time", "sign", "sign is wrong"),
        ("self.phase * job.time", "self.phase / 2", "slot", "differ"),
        ("shots=job.shots", "shots=job.shots + 1", "jobs", "came back"),
    ],
)
def test_the_conformance_check_catches_a_labs_mistakes(old, new, failed, words):
    checks = {check.name: check for check in ml.check_device(lab(BENCH.replace(old, new)))}
    assert checks[failed].passed is False
    assert words in checks[failed].detail


def test_an_adapter_is_found_by_entry_point(monkeypatch):
    lab(BENCH)
    Path("bench-1.dist-info").mkdir()
    Path("bench-1.dist-info/METADATA").write_text("Name: bench\nVersion: 1\n")
    Path("bench-1.dist-info/entry_points.txt").write_text(
        "[metroloop.devices]\nbench = lab_adapter:Bench\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "lab_adapter", raising=False)
    problem = ml.load_problem("lab.toml", {"device.kind": "bench", "run.rounds": 30})
    result = ml.run(problem, out="run")
    assert_near(result, 2, max_error=0.3)
    assert ml.load_run("run").problem == problem
    with pytest.raises(ml.InputError, match="did you mean 'phase'"):
        ml.open_device(ml.load_problem("lab.toml", {"device.phse": 1}))


def test_lost_shots_and_errors_arrive_in_words_and_the_adapter_is_closed():
    trouble = """
        if job.id == 2:
            raise metroloop.LostShot("=the atom left")
        if job.id == 5 and not __import__("os").path.exists("closed"):
            raise OSError("the laser unlocked")
        circuit = """
    lab(BENCH.replace("\n        circuit = ", trouble) + '        open("closed", "w").close()\n')
    done = cli("run", "lab.toml", "--out", "run", "--set", "run.rounds=6", status=1)
    assert "the laser unlocked" in done.stderr
    assert "metroloop resume run" in done.stderr
    result = cli("resume", "run", "--json")
    assert (result["rounds"], result["lost_shots"]) == (6, 1)
    ml.export("run")
    assert ",'=the atom left" in Path("run/rounds.csv").read_text()


def test_a_mistyped_device_leaves_its_folder_free():
    with pytest.raises(ml.InputError):
        ml.run(starter("phase", device__kind="qiskit", device__backend="fake_manlia"), out="run")
    ml.Controller(starter("phase"), out="run").close()
    assert ml.load_run("run").problem.device == starter("phase").device


class Lossy:
    """A simulator of the phase channel that loses every other job."""

    def __init__(self, truth, seed, port="open"):
        if port != "open":
            raise OSError("no such port")
        self.inner = ml.open_device(starter("phase", device__truth=truth, run__seed=seed))
        self.capabilities, self.close = self.inner.capabilities, self.inner.close

    def run(self, job):
        if job.id % 2:
            raise ml.LostShot
        return self.inner.run(job)


def test_a_plugin_can_be_studied_and_its_errors_are_plain():
    phase = starter("phase", run__rounds=1)
    device = ml.PluginDevice(adapter=Lossy)
    problem = ml.Problem(phase.channel, phase.prior, phase.cost, run=phase.run, device=device)
    study = ml.study(problem, trajectories=100, workers=1)
    assert study.scores[0] == pytest.approx(0.75, abs=sigmas() * study.errors[0])
    with pytest.raises(ml.MetroloopError, match="no such port"):
        ml.check_device(problem.changed({"device.port": "COM9"}))


def test_an_adapter_gets_its_keys_in_its_own_spelling_and_its_errors_have_a_line():
    Path("lab.py").write_text(
        "import metroloop as ml\n"
        "class Lab:\n"
        "    def __init__(self, Vpp, freq_MHz, day): self.given = Vpp, freq_MHz, day\n"
        "    def capabilities(self): return ml.Capabilities()\n"
        "    def run(self, job): return 1 / 0\n"
        "    def close(self): pass\n"
    )
    device = '[device]\nkind = "lab.py:Lab"\nVpp = 0.5\nFREQ_MHZ = 80\nday = 2026-01-01\n'
    Path("p.toml").write_text(ml.template("phase").partition("[device]")[0] + device)
    problem = ml.load_problem("p.toml")
    assert ml.open_device(problem).given == (0.5, 80, "2026-01-01")
    assert ml.open_device(problem.changed({"device.Vpp": 1})).given[0] == 1
    assert "lab.py:Lab" in repr(problem.device)
    assert "80" in repr(problem.device)
    assert "lab.py, line 5" in ml.check_device(problem)[-1].detail
