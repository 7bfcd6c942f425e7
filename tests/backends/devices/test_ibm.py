"""What the IBM adapter spends when things go wrong, with a stand-in service and real errors."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
import qiskit_ibm_runtime
from harness import cli, starter
from qiskit_ibm_runtime import exceptions
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.api.session import RetrySession
from qiskit_ibm_runtime.options_models import SamplerOptions

import metroloop as ml
from metroloop.backends.adapter import Job
from metroloop.backends.devices import ibm
from metroloop.compiler.circuits.circuit import Circuit

JOB = Job("r", 1, 0, 5, None, Circuit((), (0,)))
FAILURE = "ERROR", exceptions.RuntimeJobFailureError("Unable to retrieve job result. Boom")


def refusal(status):
    """The runtime's own error for this answer from a server on loopback, wrapped as it does."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.send_error(status)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with RetrySession(f"http://127.0.0.1:{server.server_port}") as session:
            session.trust_env = False
            with pytest.raises(RequestsApiError) as caught:
                session.post("/jobs")
    return exceptions.IBMRuntimeError(f"Failed to run program: {caught.value}")


class Cloud:
    """Each submission meets the next of `fates`: an error at once, or (status, error) later."""

    def __init__(self, monkeypatch, fates, **keys):
        self.fates, self.submitted, self.sessions, self.pauses = list(fates), [], [], []
        self.session_status = "In progress, accepting new jobs"
        monkeypatch.setattr(qiskit_ibm_runtime, "Session", self.session)
        monkeypatch.setattr(qiskit_ibm_runtime, "Sampler", self.sampler)
        monkeypatch.setattr(ibm, "time", SimpleNamespace(sleep=self.pauses.append))
        problem = starter("phase", device__kind="ibm", device__backend="fake_manila", **keys)
        self.device = ml.open_device(problem)
        self.device.service = self

    def session(self, backend, max_time):
        self.sessions.append(max_time)
        return SimpleNamespace(status=lambda: self.session_status, close=lambda: None)

    def sampler(self, mode):
        return SimpleNamespace(options=SamplerOptions(), run=self.submit)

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
        self.submitted.append(job)
        return job

    def job(self, name):
        return self.submitted[int(name)]

    def jobs(self, job_tags):
        return self.submitted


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
    assert len(cloud.submitted) == submissions and len(cloud.fates) == 4 - max(submissions, 1)


def test_the_rate_limit_is_waited_out_in_one_session_and_uses_up_no_retry(monkeypatch):
    cloud = Cloud(monkeypatch, [*[refusal(429)] * 8, FAILURE], device__retries=1)
    assert cloud.device.run(JOB) == {"0": 5}
    assert sum(cloud.pauses) > 60 and (len(cloud.submitted), cloud.sessions) == (2, [600])
    cloud = Cloud(monkeypatch, [refusal(429)] * 99, device__timeout=100)
    with pytest.raises(ml.MetroloopError, match="rate limit held"):
        cloud.device.run(JOB)


def test_no_second_session_gets_round_the_cap(monkeypatch, caplog):
    cloud = Cloud(monkeypatch, [("DONE", None), FAILURE], device__max_time=90)
    cloud.device.run(JOB)
    cloud.session_status = "Closed"
    with pytest.raises(ml.MetroloopError, match=r"session has ended; device\.max_time is 90 s"):
        cloud.device.run(JOB)
    (notice,) = caplog.messages
    assert "billed by wall-clock time for up to 90 s" in notice and cloud.sessions == [90]


@pytest.mark.slow
def test_the_notice_reaches_the_terminal_from_the_devices_process():
    device = '[device]\nkind = "ibm"\nbackend = "fake_manila"\n'
    Path("p.toml").write_text(ml.template("phase").partition("[device]")[0] + device)
    said = cli("run", "p.toml", "--set", "run.rounds=2").stderr
    assert said.count("IBM: submitting 1 shot(s) a job to fake_manila in local mode") == 1
