"""IBM Quantum through qiskit-ibm-runtime's Sampler, with the user's saved account."""

import hashlib
import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from http import HTTPStatus
from typing import Annotated, Any, ClassVar

from metroloop.backends.adapter import Job
from metroloop.backends.chip import in_layers
from metroloop.backends.devices.base import Workload
from metroloop.backends.devices.ibm.billing import (
    Billing,
    InSession,
    SingleJobs,
    Timing,
    advice_on_rounds,
)
from metroloop.backends.devices.ibm.faults import FAILED, http_status, reason_to_stop
from metroloop.backends.devices.qiskit.device import QiskitAdapter, QiskitDevice
from metroloop.backends.devices.qiskit.fakes import FakeSimulator, find_fake_backend
from metroloop.backends.equal_shots import EqualShots
from metroloop.compiler.errors import InputError, MetroloopError, text_of
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Count, Flag, Positive, Text, within
from metroloop.compiler.schema.text import normal_name
from metroloop.compiler.testers.strategy import Slots

_log = logging.getLogger(__name__)
#: The pause after the first failed call, in seconds. Each further one is four times as long.
_FIRST_PAUSE = 0.25
#: The service counts submissions by the minute, so no longer pause helps.
_LONGEST_PAUSE = 60
#: How the service says that a plan has no sessions. Any other failure to open one may pass.
_NO_SESSIONS = (HTTPStatus.BAD_REQUEST, HTTPStatus.FORBIDDEN)
#: The keys that concern the service alone.
_SERVICE_KEYS = ("account", "timeout", "max_time")


class IBMDevice(QiskitDevice):
    """As `QiskitDevice`. A fake backend's name selects the runtime's local mode.

    `account` names a saved account other than the default. A `session` is used if the plan has
    them. Each job is waited for `timeout` seconds, and a failed call is tried `retries` more times.
    A run or a resumption stops at `max_time` billed seconds, in a session and in single jobs alike.
    """

    kind: ClassVar[str] = "ibm"

    account: Text | None = None
    session: Flag = True
    timeout: Positive = 3600.0
    retries: Annotated[Count, within(0, 100)] = 3
    max_time: Positive = 600.0

    def to_table(self) -> dict[str, Any]:
        """A `slot` that nobody chose stays unstated, so a resumed run gives its notice too."""
        table = super().to_table()
        return {k: value for k, value in table.items() if k != "slot" or self.is_stated(k)}

    def unused_keys(self, slots: Slots) -> dict[str, str]:
        unused = super().unused_keys(slots)
        if self.options:
            unused["options"] = 'they go to a backend\'s `run`, which only kind = "qiskit" calls'
        changed = set(self.keyed()) - self.at_default()
        is_named = isinstance(self.backend, str)
        if is_named and normal_name(self.backend).startswith("fake"):
            reason = "it has no effect on a fake backend, which runs on this computer at no cost"
            unused |= {key: reason for key in _SERVICE_KEYS if key in changed}
        elif self.account and not is_named:
            unused["account"] = "it has no effect, since a backend object brings its own account"
        return unused

    def open_for(self, workload: Workload, model: Model, slots: Slots, seed: int) -> "IBMAdapter":
        adapter = self.open(model, slots, seed)
        adapter.workload = workload
        return adapter

    def open(self, model: Model, slots: Slots, seed: int) -> "IBMAdapter":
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
                    f"cannot open {self.backend} with the saved IBM Quantum account: "
                    f"{text_of(error)}"
                ) from error
        return IBMAdapter(self, backend, model, slots, seed)


def _tag(submission: EqualShots) -> str:
    """The tag by which a submission is found again. That of a batch has a hash of its jobs and
    their copies, so that the rest of a half-answered batch is not mistaken for the whole one."""
    jobs = submission.jobs
    tag = f"metroloop-{jobs[0].run}-{jobs[0].id}"
    if len(jobs) == 1:
        return tag
    content = repr(([(int(job.id), int(job.shots)) for job in jobs], submission.copies)).encode()
    return f"{tag}-{hashlib.blake2b(content, digest_size=8).hexdigest()}"


class IBMAdapter(QiskitAdapter):
    """A batch is one job of IBM's. Each is tagged with its run and its jobs, so that none is paid
    for twice.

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
        self._announced = False
        #: In how many turns a chip's targets are played, as the first submission shows.
        self._turns = 1
        #: What is to come, for the forecast of its cost.
        self.workload: Workload | None = None

    @cached_property
    def _timing(self) -> Timing:
        from metroloop.compiler.circuits.target import Target

        target = Target(self.capabilities(), self.slots.probe_qubits)
        probe = target.layout[: self.slots.qubits_per_use]
        return Timing(Timing.rep_delay_of(self.backend), target.noise, probe)

    @cached_property
    def _billing(self) -> Billing:
        kind = InSession if self._wants_session else SingleJobs
        return kind(self._timing, self._settings.max_time)

    @property
    def _has_equal_shots(self) -> bool:
        return True

    def _simulate_fake(self) -> FakeSimulator:
        from metroloop.backends.devices.ibm.local_mode import ReseedingAer

        return FakeSimulator(self.backend, ReseedingAer)

    def _bits(self, jobs: Sequence[Job]) -> list[dict[str, int]]:
        submission = EqualShots.of(in_layers(jobs))
        self._announce(submission)
        if self.service is None and self._is_too_wide(jobs):
            # Local mode would make one joint state of a whole layer.
            return self._simulated(jobs) if self._fake else self._on_backend(jobs)
        results = self._results(self.circuits_of(submission), submission)
        counts = [result.data.c.get_counts() for result in results]
        found = submission.counts(counts, self.seed(jobs[0]))
        return [found[job] for job in jobs]

    def _results(self, circuits: list[Any], submission: EqualShots) -> Any:
        """Submit the circuits, or find their earlier submission, and wait for the result of each
        copy of each circuit. A fault that may pass is waited out."""
        from qiskit.providers import JobTimeoutError

        tag = _tag(submission)
        settings = self._settings
        submitted = None
        submissions = 0
        failures = 0
        paused = 0.0
        while True:
            try:
                if (submitted := self._find(tag, submitted)) is None:
                    submitted = self._submit(circuits, submission, tag)
                    submissions += 1
                if self.service is None:
                    return submitted.result()
                self._billing.charge(submitted, submission)
                results = submitted.result(timeout=settings.timeout)
                self._may_be_submitted = False
                self._billing.settle(submitted)
                return results
            except MetroloopError:
                raise
            except JobTimeoutError as error:
                raise MetroloopError(
                    f"IBM job {submitted.job_id() if submitted else tag} did not finish within "
                    f"{settings.timeout:g} s; it stays queued, and `resume` picks it up"
                ) from error
            except Exception as error:
                if http_status(error) == HTTPStatus.TOO_MANY_REQUESTS:
                    if paused >= settings.timeout:
                        raise MetroloopError(
                            f"IBM's rate limit held for {paused:g} s: {text_of(error)}"
                        ) from error
                    pause = min(1 + paused, _LONGEST_PAUSE)
                    paused += pause
                    _log.warning("IBM's rate limit is reached; waiting %g s", pause)
                else:
                    self._stop_if_hopeless(error, submitted, submissions)
                    if (failures := failures + 1) > settings.retries:
                        raise MetroloopError(
                            f"IBM job failed {failures} times: {text_of(error)}"
                        ) from error
                    pause = min(_FIRST_PAUSE * 4 ** (failures - 1), _LONGEST_PAUSE)
                    _log.warning("IBM job %s: %s; trying again", tag, text_of(error))
                time.sleep(pause)

    def _announce(self, submission: EqualShots) -> None:
        """Say once what is about to be submitted, and what it costs. These are logged as
        warnings, since those are shown even where nobody has set up logging."""
        if self._announced:
            return
        self._announced = True
        settings = self._settings
        self._turns = len({frozenset(job.target for job in layer) for layer in submission.layers})
        if self.service is None:
            cost = "in local mode, which costs nothing"
        else:
            cost = f"{self._billing.manner} for up to {settings.max_time:g} s (device.max_time)"
        account = f" with the account '{settings.account}'" if settings.account else ""
        work = f"{submission.shots} shot(s) a job"
        if submission.circuits > 1:
            work = (
                f"a job for each round, the first with {submission.circuits} circuits and "
                f"{submission.total_shots} shots,"
            )
        _log.warning("IBM: submitting %s to %s%s %s", work, self.backend.name, account, cost)
        self._announce_injection()
        if self.service is not None:
            self._forecast()
        if self.workload and (advice := advice_on_rounds(self.workload)):
            _log.warning("IBM: %s", advice)

    def _announce_injection(self) -> None:
        settings = self._settings
        is_asked_for = settings.slot == "inject" and settings.is_stated("slot")
        if (truth := self.truth) is None or is_asked_for:
            return
        values = (
            "(one for each target)"
            if isinstance(truth, dict)
            else ", ".join(f"{v:.6g}" for v in truth)
        )
        source = "device.truth" if settings.truth else "drawn at random from the prior"
        if settings.slot == "delay":
            remedy = "remove device.truth"
        else:
            remedy = 'set device.slot to "delay" or "gate"; for a demonstration, to "inject"'
        _log.warning(
            "IBM: this run does not measure the processor itself. It spends the processor's time "
            "on injecting a simulated θ = %s (%s), and then estimates that value. To measure "
            "the processor, %s",
            values,
            source,
            remedy,
        )

    def _forecast(self) -> None:
        if self.workload is None:
            return
        workload = Workload(*(work.in_turns(self._turns) for work in self.workload))
        _log.warning("IBM: %s", self._billing.forecast(workload))
        if shortfall := self._billing.shortfall(workload):
            _log.warning("IBM: %s", shortfall)

    def _stop_if_hopeless(self, error: Exception, submitted: Any, submissions: int) -> None:
        reason = reason_to_stop(
            error,
            submitted,
            submissions=submissions,
            session=self._session,
            max_time=self._settings.max_time,
        )
        if reason:
            raise MetroloopError(reason) from error

    def _find(self, tag: str, submitted: Any) -> Any:
        """The submission with this tag that has not failed, if there is one. One that is already
        known is kept even if it was cancelled, so that the cancellation stops the run."""
        if self.service is None or not self._may_be_submitted:
            return None
        if submitted and (known := self.service.job(submitted.job_id())).status() != "ERROR":
            return known
        tagged = self.service.jobs(job_tags=[tag])
        return next((job for job in tagged if job.status() not in FAILED), None)

    def _open_session(self, backend: Any) -> None:
        """Only a plan that has no sessions leads to single jobs. Other errors are raised."""
        from qiskit_ibm_runtime import Session

        try:
            self._session = Session(backend=backend, max_time=math.ceil(self._settings.max_time))
        except Exception as error:
            if http_status(error) not in _NO_SESSIONS:
                raise
            self._wants_session = False
            self._billing = SingleJobs(self._timing, self._settings.max_time)
            _log.warning(
                "IBM: no session is available (%s); submitting %s for up to %g s",
                text_of(error),
                self._billing.manner,
                self._settings.max_time,
            )
            self._forecast()

    def _submit(self, circuits: list[Any], submission: EqualShots, tag: str) -> Any:
        from qiskit_ibm_runtime import Sampler

        backend = self.backend
        repeated = submission.repeated(circuits)
        if self._fake and self.service is None:
            self._fake.narrow_to(circuits)
            backend = self._fake.aer
        allowed = None if self.service is None else self._billing.seconds_allowed(submission)
        if self._wants_session and self._session is None:
            self._open_session(backend)
        sampler = Sampler(mode=self._session or backend)
        sampler.options.environment.job_tags = [tag]
        if self.service is None:
            # A user's own simulator would give every circuit the same random numbers.
            if self._fake or len(repeated) == 1:
                sampler.options.simulator.seed_simulator = self.seed(submission.jobs[0]) % 2**31
        else:
            # So the service keeps to the cap too, should our estimate of this job be too low. The
            # end of a session does not stop a job that is running.
            sampler.options.max_execution_time = allowed
        self._may_be_submitted = True
        return sampler.run(repeated, shots=submission.shots)

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with suppress(Exception):  # The service may have closed it already.
                session.close()
