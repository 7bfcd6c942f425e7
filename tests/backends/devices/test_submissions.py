"""A batch is one submission on Aer, on a Qiskit backend and on IBM."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import qiskit_ibm_runtime
from batches import batched, first_batch
from harness import starter
from qiskit.providers import JobTimeoutError
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.options_models import SamplerOptions

import metroloop as ml
from metroloop.backends.chip import in_layers
from metroloop.controller.serving.workload import workload_of

FLIP, HALF = ml.Gate("x", (0,)), ml.Gate("sx", (0,))
SIMULATORS = {
    "aer": ml.AerDevice(readout_error=(0.02, 0.05), two_qubit_error=0.01),
    "aer_simulator": ml.QiskitDevice(backend="aer_simulator"),
    "fake_manila": ml.QiskitDevice(backend="fake_manila"),
}


def plain_jobs(*pairs):
    """For pairs of gates and shots."""
    return [
        ml.Job("r", number, 0, shots, None, ml.Circuit(gates, (0,)))
        for number, (gates, shots) in enumerate(pairs, 1)
    ]


def spy_on(monkeypatch, kind):
    calls, run = [], kind.run

    def spying(self, circuits, **options):
        calls.append((circuits, options))
        return run(self, circuits, **options)

    monkeypatch.setattr(kind, "run", spying)
    return calls


@pytest.mark.parametrize("name", SIMULATORS)
def test_a_simulator_gives_a_job_the_same_outcomes_in_any_batch(name, monkeypatch):
    problem = batched("gate", device=SIMULATORS[name])
    device = ml.open_device(problem)
    jobs = first_batch(problem, device)
    jobs[0] = replace(jobs[0], shots=1)
    submissions = spy_on(monkeypatch, AerSimulator)
    together = device.run_batch(jobs)
    assert len(submissions) == 1
    assert [sum(counts.values()) for counts in together] == [job.shots for job in jobs]
    assert together == [device.run(job) for job in jobs]


def test_a_wide_circuit_keeps_its_place_in_a_batch():
    device = ml.open_device(starter("phase"))
    wide = ml.Circuit(tuple(ml.Gate("x", (qubit,)) for qubit in range(1, 7)), tuple(range(7)))
    jobs = plain_jobs(((FLIP,), 3), ((), 5), ((), 4))
    jobs[1] = replace(jobs[1], circuit=wide)
    assert device.run_batch(jobs) == [{1: 3}, {0b1111110: 5}, {0: 4}]


def test_a_users_backend_gets_one_submission_of_equal_shots(monkeypatch):
    device = ml.open_device(starter("phase", device=ml.QiskitDevice(backend=AerSimulator())))
    submissions = spy_on(monkeypatch, AerSimulator)
    jobs = plain_jobs(((FLIP,), 299), ((), 100), ((FLIP,), 200))
    assert device.run_batch(jobs) == [{"1": 299}, {"0": 100}, {"1": 200}]
    ((circuits, options),) = submissions
    assert (len(circuits), options["shots"]) == (6, 100)


@pytest.mark.parametrize(
    "device",
    [
        ml.IBMDevice(backend="fake_manila"),
        ml.IBMDevice(backend=AerSimulator()),
        ml.QiskitDevice(backend=AerSimulator()),
    ],
)
def test_the_copies_of_a_circuit_are_independent(device):
    """Thirty-six copies of one shot all agree once in 10^10 times, unless they share a seed."""
    adapter = ml.open_device(starter("phase", device=device))
    *_, counts = adapter.run_batch(plain_jobs(*[((), 1)] * 11, ((HALF,), 36)))
    assert set(counts) == {"0", "1"}


def test_local_mode_repeats_a_batchs_outcomes():
    problem = starter("phase", device=ml.IBMDevice(backend="fake_manila"))
    jobs = plain_jobs(((HALF,), 1000), ((HALF,), 2000))
    assert ml.open_device(problem).run_batch(jobs) == ml.open_device(problem).run_batch(jobs)


class Service:
    """Stands in for IBM's. A circuit reads 1 if it has an `x`, and results raise `faults` first."""

    def __init__(self, monkeypatch):
        self.submitted, self.faults = [], []
        backend = FakeManilaV2()
        backend.service = self
        account = SimpleNamespace(backend=lambda name: backend)
        monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda name: account)
        monkeypatch.setattr(qiskit_ibm_runtime, "Sampler", self.sampler)

    def open(self, problem, **keys):
        device = ml.IBMDevice(backend="ibm_stand_in", session=False, **{"slot": "inject"} | keys)
        return ml.open_device(problem.changed({"device": device}))

    def sampler(self, mode):
        options = SamplerOptions()

        def run(circuits, shots):
            job = SimpleNamespace(circuits=circuits, shots=shots, tags=options.environment.job_tags)
            job.job_id, job.status, job.usage = lambda: id(job), lambda: "DONE", lambda: 0
            job.result = lambda timeout: self.results(job)
            self.submitted.append(job)
            return job

        return SimpleNamespace(options=options, run=run)

    def results(self, job):
        if self.faults:
            raise self.faults.pop()
        counts = [{str(int("x" in c.count_ops())) * c.num_clbits: job.shots} for c in job.circuits]
        bits = [SimpleNamespace(get_counts=own.copy) for own in counts]
        return [SimpleNamespace(data=SimpleNamespace(c=own)) for own in bits]

    def jobs(self, job_tags):
        return [job for job in self.submitted if job.tags == job_tags]


def test_a_batch_on_ibm_is_one_job_which_a_restart_does_not_pay_for_again(monkeypatch):
    service, problem = Service(monkeypatch), batched()
    jobs = plain_jobs(((FLIP,), 800), ((), 3983), ((FLIP,), 4000))
    service.faults.append(JobTimeoutError("queued"))
    with pytest.raises(ml.MetroloopError, match="did not finish"):
        service.open(problem).run_batch(jobs)
    assert service.open(problem).run_batch(jobs) == [{"1": 800}, {"0": 3983}, {"1": 4000}]
    (job,) = service.submitted
    assert len(job.circuits) * job.shots <= 1.01 * (800 + 3983 + 4000)


def test_the_rest_of_a_batch_is_not_taken_for_the_whole(monkeypatch):
    service, problem = Service(monkeypatch), batched()
    jobs = plain_jobs(((FLIP,), 10), ((), 10), ((FLIP,), 10))
    service.open(problem).run_batch(jobs)
    assert service.open(problem).run_batch(jobs[::2]) == [{"1": 10}] * 2


def test_the_cap_counts_all_of_a_batch(monkeypatch):
    """2 s, and 250 µs for each of 40,000 shots."""
    device = Service(monkeypatch).open(batched(), max_time=10)
    with pytest.raises(ml.MetroloopError, match=r"the next job's 12\.0 s"):
        device.run_batch(plain_jobs(((), 10_000), ((), 30_000)))


@pytest.mark.parametrize("targets", [None, "all"])
def test_the_notice_counts_the_circuits_that_are_sent(monkeypatch, caplog, targets):
    service, problem = Service(monkeypatch), batched("t1", run__targets=targets, device__truth=None)
    device = service.open(problem, slot="delay")
    jobs = first_batch(problem, device)
    device.run_batch(jobs)
    (job,) = service.submitted
    assert f"{len(job.circuits)} circuits and {len(job.circuits) * job.shots} shots" in caplog.text
    assert len(in_layers(jobs)) < len(job.circuits) <= 4 * len(in_layers(jobs))


@pytest.mark.parametrize(
    ("keys", "seconds"),
    [({}, 256), ({"run__apart": True}, 506), ({"run__apart": True, "run__duration": 15}, 381)],
)
def test_the_forecast_for_a_chip_counts_its_turns(monkeypatch, caplog, keys, seconds):
    """By hand: three jobs of 2 s, and 250 µs a shot. A line of qubits that are kept apart takes two
    turns, and the duration pays for 1.5 million shots of 10 µs."""
    sizes = {"run__rounds": 3, "run__shots": 333_333, "channel__time": 1e-5}
    problem = starter("phase", run__targets="all", run__particles=200, **sizes | keys)
    device = Service(monkeypatch).open(problem)
    device.run_batch(first_batch(problem, device))
    assert f" {seconds} billed seconds" in caplog.text


def test_the_notice_leads_to_a_run_of_two_jobs(monkeypatch, caplog):
    service, jobs = Service(monkeypatch), plain_jobs(((), 10), ((), 20))
    service.open(starter("t1")).run(jobs[0])
    advice = 'set rounds = 2, circuits = 20, shots = "auto" and total_shots = 2000'
    assert advice in caplog.text
    caplog.clear()
    service.open(batched("t1", run__circuits=20, run__total_shots=2000)).run_batch(jobs)
    assert "expect 1 to 2 job(s)" in caplog.text
    assert "set rounds" not in caplog.text


@pytest.mark.parametrize(
    ("keys", "jobs", "shots"),
    [
        ({"run__shots": 1000, "run__circuits": 10, "run__rounds": 3}, (3, 3), 3000),
        ({"run__shots": 1000, "run__total_shots": 2500}, (3, 3), 2500),
        ({"run__shots": "auto", "run__total_shots": 9000, "run__rounds": 3}, (1, 3), 9000),
        ({"run__shots": 10, "run__duration": 25, "strategy__latency": 12}, (2, 2), 20),
    ],
)
def test_the_forecast_counts_submissions(keys, jobs, shots):
    least, most = workload_of(starter("t1", **keys))
    assert (least.jobs, most.jobs) == jobs
    assert most.shots == shots
