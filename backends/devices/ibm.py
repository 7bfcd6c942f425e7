"""IBM Quantum through qiskit-ibm-runtime's Sampler, with the user's saved account."""

import logging
import time
from contextlib import suppress
from typing import Annotated, Any, ClassVar

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.devices.qiskit import QiskitAdapter, QiskitDevice
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Count, Flag, Positive, Text, within
from metroloop.compiler.schema.text import normal_name
from metroloop.compiler.testers.strategy import Slots

_log = logging.getLogger(__name__)
_FAILED = ("ERROR", "CANCELLED")


class IBMDevice(QiskitDevice):
    """As `QiskitDevice`. A fake backend's name selects the runtime's local mode.

    `account` names a saved account other than the default. A `session` is used if the plan has
    them. Each job is waited for `timeout` seconds, and a failed call is tried `retries` more times.
    """

    kind: ClassVar[str] = "ibm"

    account: Text | None = None
    session: Flag = True
    timeout: Positive = 3600.0
    retries: Annotated[Count, within(0, 100)] = 3

    def open(self, model: Model, slots: Slots, seed: int) -> "IBMAdapter":
        from metroloop.backends.devices.qiskit_target import find_fake_backend

        try:
            from qiskit_ibm_runtime import QiskitRuntimeService
        except ImportError:
            raise InputError("device.kind: ibm needs metroloop's `ibm` extra") from None
        if not isinstance(self.backend, str):
            backend = self.find_backend()
        elif (backend := find_fake_backend(normal_name(self.backend))) is None:
            try:
                backend = QiskitRuntimeService(name=self.account).backend(self.backend.strip())
            except Exception as error:
                raise MetroloopError(
                    f"cannot open {self.backend} with the saved IBM Quantum account: {error}"
                ) from error
        return IBMAdapter(self, backend, model, slots, seed)


class IBMAdapter(QiskitAdapter):
    """Every submission is tagged with its run and job, so none is paid for twice.

    After a restart or a failed call, the tag finds the submission and its id fetches it again.
    """

    def __init__(
        self, device: IBMDevice, backend: Any, model: Model, slots: Slots, seed: int
    ) -> None:
        super().__init__(device, backend, model, slots, seed)
        self._settings = device
        #: None in local mode.
        self.service = getattr(backend, "service", None)
        self._session: Any = None
        self._wants_session = device.session
        self._may_be_submitted = True

    def run(self, job: Job) -> Outcomes:
        from qiskit.providers import JobTimeoutError

        tag, submitted = f"metroloop-{job.run}-{job.id}", None
        circuit = self.to_qiskit(job)
        for attempt in range(self._settings.retries + 1):
            try:
                submitted = self._find(tag, submitted) or self._submit(circuit, job, tag)
                wait = {"timeout": self._settings.timeout} if self.service else {}
                counts: dict[str, int] = submitted.result(**wait)[0].data.c.get_counts()
            except JobTimeoutError as error:
                raise MetroloopError(
                    f"IBM job {submitted and submitted.job_id()} did not finish within "
                    f"{self._settings.timeout:g} s; it stays queued, and `resume` picks it up"
                ) from error
            except Exception as error:
                if attempt == self._settings.retries:
                    raise MetroloopError(f"IBM job failed {attempt + 1} times: {error}") from error
                _log.warning("IBM job %s: %s; trying again", tag, error)
                time.sleep(min(0.25 * 4**attempt, 60))
            else:
                self._may_be_submitted = False
                break
        return counts

    def _find(self, tag: str, submitted: Any) -> Any:
        """The live submission of this job, if there is one."""
        if self.service is None or not self._may_be_submitted:
            return None
        known = [self.service.job(submitted.job_id())] if submitted else []
        if not known or known[0].status() in _FAILED:
            known = self.service.jobs(job_tags=[tag])
        found = next((job for job in known if job.status() not in _FAILED), None)
        if found is None and submitted is not None:
            self.close()  # The failure may be an expired session.
        return found

    def _submit(self, circuit: Any, job: Job, tag: str) -> Any:
        from qiskit_ibm_runtime import Sampler, Session

        if self._wants_session and self._session is None:
            try:
                self._session = Session(backend=self.backend)
            except Exception as error:
                _log.warning("no session is available (%s); submitting single jobs", error)
                self._wants_session = False
        sampler = Sampler(mode=self._session or self.backend)
        sampler.options.environment.job_tags = [tag]
        if self.service is None:
            sampler.options.simulator.seed_simulator = self.seed(job) % 2**31
        self._may_be_submitted = True
        try:
            return sampler.run([circuit], shots=job.shots)
        except Exception:
            self.close()
            raise

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with suppress(Exception):  # The service may have closed it already.
                session.close()
