"""What the IBM adapter spends when things go wrong, with a stand-in service and real errors."""

import re
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
import qiskit_ibm_runtime
from harness import cli, starter
from qiskit_ibm_runtime import exceptions
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.api.session import RetrySession
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.options_models import SamplerOptions

import metroloop as ml
from metroloop.backends.adapter import Job
from metroloop.backends.devices.ibm import billing
from metroloop.backends.devices.ibm import device as ibm
from metroloop.compiler.circuits.circuit import Circuit
from metroloop.controller.serving import launch

JOB = Job("r", 1, 0, 5, None, Circuit((), (0,)))
FAILURE = "ERROR", exceptions.RuntimeJobFailureError("Unable to retrieve job result. Boom")


def refusal(status):
    """The runtime's own error for this answer from a server on loopback, wrapped as it does."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.send_error(status)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        with RetrySession(address, retries_total=0) as session:
            session.trust_env = False
            with pytest.raises(RequestsApiError) as caught:
                session.post("/jobs")
    return exceptions.IBMRuntimeError(f"Failed to run program: {caught.value}")


class Cloud:
    """Each submission meets the next of `fates`: an error at once, or (status, error) later."""

    def __init__(self, monkeypatch, fates, *, problem=None, session_errors=(), usage=0, **keys):
        """The first attempts at a session raise `session_errors`. Each job reports `usage`."""
        self.fates, self.submitted, self.sessions, self.pauses = list(fates), [], [], []
        self.session_errors, self.usage = list(session_errors), usage
        self.samplers, self.tags = [], []
        self.session_status = "In progress, accepting new jobs"
        monkeypatch.setattr(qiskit_ibm_runtime, "Session", self.session)
        monkeypatch.setattr(qiskit_ibm_runtime, "Sampler", self.sampler)
        monkeypatch.setattr(ibm, "time", SimpleNamespace(sleep=self.pauses.append))
        keys = {"device.kind": "ibm", "device.backend": "ibm_stand_in"} | {
            key.replace("__", "."): value for key, value in keys.items()
        }
        service = SimpleNamespace(backend=lambda name: FakeManilaV2())
        monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda name: service)
        problem = problem or starter("phase").changed(keys)
        self.device = ml.open_device(problem)
        self.device.service = self

    def session(self, backend, max_time):
        if self.session_errors:
            raise self.session_errors.pop(0)
        self.sessions.append(max_time)
        return SimpleNamespace(status=lambda: self.session_status, close=lambda: None)

    def sampler(self, mode):
        self.samplers.append(SimpleNamespace(options=SamplerOptions(), run=self.submit, mode=mode))
        return self.samplers[-1]

    def submit(self, circuits, shots):
        fate = self.fates.pop(0) if self.fates else ("DONE", None)
        if isinstance(fate, Exception):
            raise fate
        (status, error), number = fate, len(self.submitted)

        def result(timeout):
            if error:
                raise error
            bits = SimpleNamespace(get_counts=lambda: {"0": shots})
            return [SimpleNamespace(data=SimpleNamespace(c=bits))]

        job = SimpleNamespace(job_id=lambda: str(number), status=lambda: status, result=result)
        job.usage = lambda: self.usage
        self.submitted.append(job)
        self.tags.append(self.samplers[-1].options.environment.job_tags)
        return job

    def job(self, name):
        return self.submitted[int(name)]

    def jobs(self, job_tags):
        return [
            job for job, tags in zip(self.submitted, self.tags, strict=True) if tags == job_tags
        ]

    def run_jobs(self, count, shots=5):
        for number in range(count):
            self.device.run(replace(JOB, id=number, shots=shots))


@pytest.mark.parametrize(
    ("fate", "submissions", "words"),
    [
        (("CANCELLED", exceptions.RuntimeInvalidStateError("cancelled")), 1, "was cancelled"),
        (("ERROR", exceptions.RuntimeJobMaxTimeoutError("too long")), 1, "ran out of time"),
        (FAILURE, 2, "not submitted again.*Boom"),
        (400, 0, "refused the job.*400"),
    ],
)
def test_a_hopeless_job_is_not_paid_for_again(monkeypatch, fate, submissions, words):
    cloud = Cloud(monkeypatch, [refusal(fate) if fate == 400 else fate] * 4)
    with pytest.raises(ml.MetroloopError, match=words):
        cloud.device.run(JOB)
    assert len(cloud.submitted) == submissions
    assert len(cloud.fates) == 4 - max(submissions, 1)


def test_the_rate_limit_is_waited_out_in_one_session_and_uses_up_no_retry(monkeypatch):
    cloud = Cloud(monkeypatch, [*[refusal(429)] * 8, FAILURE], device__retries=1)
    assert cloud.device.run(JOB) == {"0": 5}
    assert sum(cloud.pauses) > 60
    assert (len(cloud.submitted), cloud.sessions) == (2, [600])
    cloud = Cloud(monkeypatch, [refusal(429)] * 99, device__timeout=100)
    with pytest.raises(ml.MetroloopError, match="rate limit held"):
        cloud.device.run(JOB)


def test_no_second_session_gets_round_the_cap(monkeypatch, caplog):
    cloud = Cloud(monkeypatch, [("DONE", None), FAILURE], device__max_time=90)
    cloud.device.run(JOB)
    cloud.session_status = "Closed"
    with pytest.raises(ml.MetroloopError, match=r"session has ended; device\.max_time is 90 s"):
        cloud.device.run(JOB)
    assert "billed by wall-clock time for up to 90 s" in caplog.messages[0]
    assert cloud.sessions == [90]


@pytest.mark.parametrize("fault", [503, 500, 408, 429, ConnectionError()])
def test_a_passing_fault_is_not_taken_for_a_plan_without_sessions(monkeypatch, fault):
    error = refusal(fault) if isinstance(fault, int) else fault
    cloud = Cloud(monkeypatch, [], session_errors=[error])
    cloud.device.run(JOB)
    assert cloud.sessions == [600]
    assert cloud.samplers[0].mode is not cloud.device.backend


def test_nothing_is_submitted_while_a_session_keeps_failing_to_open(monkeypatch):
    cloud = Cloud(monkeypatch, [], session_errors=[ConnectionError()] * 9)
    with pytest.raises(ml.MetroloopError, match="failed 4 times: ConnectionError"):
        cloud.device.run(JOB)
    assert cloud.submitted == []


def test_the_cap_holds_on_a_plan_without_sessions(monkeypatch, caplog):
    """A job of 4000 shots costs 2 s + 4000 × 250 µs = 3 s."""
    cloud = Cloud(monkeypatch, [], session_errors=[refusal(400)], device__max_time=31)
    with pytest.raises(ml.MetroloopError, match=r"would pass device\.max_time = 31 s"):
        cloud.run_jobs(1000, shots=4000)
    assert len(cloud.submitted) == 10
    assert "as single jobs, billed by processor time for up to 31 s" in caplog.text


def test_the_cap_goes_by_ibms_own_figures_and_is_passed_on_to_the_service(monkeypatch):
    cloud = Cloud(monkeypatch, [], usage=10, device__session=False, device__max_time=31)
    with pytest.raises(ml.MetroloopError, match="billed about 30 s"):
        cloud.run_jobs(1000)
    assert len(cloud.submitted) == 3
    assert [sampler.options.max_execution_time for sampler in cloud.samplers[:3]] == [31, 21, 11]


def test_a_failed_job_counts_against_the_cap(monkeypatch):
    cloud = Cloud(monkeypatch, [FAILURE], device__session=False, device__max_time=3)
    with pytest.raises(ml.MetroloopError, match=r"would pass device\.max_time"):
        cloud.device.run(JOB)
    assert len(cloud.submitted) == 1


def test_a_sessions_jobs_get_what_its_clock_leaves_of_the_cap(monkeypatch):
    """The queue before the first job is free. That job took 10 s, and each further one comes 20 s
    after the last."""
    clock = SimpleNamespace(monotonic=lambda: 1000 + 20 * len(cloud.submitted))
    monkeypatch.setattr(billing, "time", clock)
    cloud = Cloud(monkeypatch, [], usage=10, device__max_time=60)
    with pytest.raises(ml.MetroloopError, match="billed about 70 s"):
        cloud.run_jobs(1000)
    assert [sampler.options.max_execution_time for sampler in cloud.samplers] == [60, 50, 30, 10]


@pytest.mark.parametrize("session", [True, False])
def test_a_job_whose_waits_alone_pass_the_cap_is_not_submitted(monkeypatch, session):
    device = ml.IBMDevice(backend="ibm_stand_in", slot="delay", session=session, max_time=100)
    cloud = Cloud(monkeypatch, [], problem=starter("ramsey", device=device))
    waits = Job("r", 1, 1, 10_000, 1e-3, Circuit((ml.Gate("sense", (0,)),) * 10, (0,)))
    with pytest.raises(ml.MetroloopError, match=r"the next job's 104\.5 s"):
        cloud.device.run(waits)
    assert cloud.submitted == []


def said_before_spending(monkeypatch, caplog, **keys):
    """The first submission is refused, so all that is logged came before any."""
    cloud = Cloud(monkeypatch, [ValueError("refused")], **keys)
    with pytest.raises(ml.MetroloopError, match="refused"):
        cloud.device.run(JOB)
    return caplog.text


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "(drawn at random from the prior)"),
        ({"truth": 1234}, "injecting a simulated θ = 1234 (device.truth)"),
        ({"truth": 1234, "slot": "delay"}, "To measure the processor, remove device.truth"),
    ],
)
def test_an_injection_that_nobody_asked_for_is_announced(monkeypatch, caplog, keys, words):
    problem = starter("ramsey", device=ml.IBMDevice(backend="ibm_stand_in", **keys))
    assert words in said_before_spending(monkeypatch, caplog, problem=problem)


@pytest.mark.parametrize("slot", ["inject", "delay"])
def test_a_slot_that_was_chosen_needs_no_notice(monkeypatch, caplog, slot):
    problem = starter("ramsey", device=ml.IBMDevice(backend="ibm_stand_in", slot=slot))
    assert "injecting" not in said_before_spending(monkeypatch, caplog, problem=problem)


def test_a_stored_run_still_announces_its_injection(monkeypatch, caplog):
    problem = starter("phase", device=ml.IBMDevice(backend="ibm_stand_in"))
    ml.Controller(problem, capabilities=ml.Capabilities(), out="run").close()
    stored = ml.load_run("run").problem
    assert "injecting" in said_before_spending(monkeypatch, caplog, problem=stored)


@pytest.mark.parametrize(
    ("keys", "forecast"),
    [
        ({}, "100 job(s), 20 minute(s) besides the queue, and 1,200 billed"),
        (
            {"device__session": False, "run__shots": 500},
            "100 job(s), 20 minute(s) besides the queue, and 213 billed",
        ),
        ({"run__rounds": 4, "run__shots": 10**6}, "4 job(s), 17 minute(s) besides the queue"),
        ({"run__calibration_shots": 1000}, "102 job(s)"),
        ({"run__uses": 20_000}, "20 job(s), 4 minute(s) besides the queue, and 240 billed"),
        ({"run__uses": 20_000, "strategy__repeats": 4}, "5 to 20 job(s)"),
        ({"run__precision": 0.01}, "1 to 100 job(s)"),
    ],
)
def test_the_cost_is_forecast(monkeypatch, caplog, keys, forecast):
    """By hand: a job is 2 s and 250 µs a shot, and five jobs take a minute."""
    keys = {"run__rounds": 100, "run__shots": 1000} | keys
    assert f"expect {forecast}" in said_before_spending(monkeypatch, caplog, **keys)


@pytest.mark.parametrize(
    ("keys", "warnings"),
    [
        ({}, ["cannot finish within device.max_time = 600 s, which pays for about 50 job(s)"]),
        ({"run__precision": 0.01}, ["may not finish within device.max_time = 600 s"]),
        ({"device__session": False}, []),
        ({"device__max_time": 1200}, []),
    ],
)
def test_a_run_that_will_not_fit_its_cap_is_warned_of(monkeypatch, caplog, keys, warnings):
    said = said_before_spending(monkeypatch, caplog, run__rounds=100, **keys)
    assert re.findall(r"the run (.* finish .*?)\. ", said) == warnings


def test_a_resumed_run_forecasts_only_what_is_left(monkeypatch):
    def start_device(*settings):
        raise ml.MetroloopError(f"{settings[-1].most.jobs} jobs")

    with ml.Controller(starter("phase", run__rounds=10), out="run") as controller:
        for _ in range(3):
            controller.ingest(controller.suggest(), 0)
    monkeypatch.setattr(launch, "DeviceProcess", start_device)
    with pytest.raises(ml.MetroloopError, match=r"^7 jobs"):
        ml.resume("run")


@pytest.mark.parametrize("kind", ["ibm", "qiskit"])
def test_a_job_may_have_more_shots_than_the_backends_outdated_limit(kind):
    problem = starter("phase", device__kind=kind, device__backend="fake_manila", run__shots=200_000)
    device = ml.open_device(problem)
    assert device.backend.configuration().max_shots < 200_000
    job = ml.Controller(problem, capabilities=device.capabilities()).suggest()
    assert sum(job.count(device.run(job)).values()) == 200_000


@pytest.mark.slow
def test_the_notice_reaches_the_terminal_from_the_devices_process():
    device = '[device]\nkind = "ibm"\nbackend = "fake_manila"\n'
    Path("p.toml").write_text(ml.template("phase").partition("[device]")[0] + device)
    said = cli("run", "p.toml", "--set", "run.rounds=2").stderr
    assert said.count("IBM: submitting 1 shot(s) a job to fake_manila in local mode") == 1
