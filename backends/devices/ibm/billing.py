"""What IBM will bill for a run, in figures and in words.

The constants are IBM's published rules of thumb. Time in the queue is not billed, and not known.
"""

import math
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from metroloop.backends.adapter import Job, circuit_of
from metroloop.backends.devices.base import Work, Workload
from metroloop.backends.equal_shots import EqualShots
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import SENSE
from metroloop.compiler.errors import MetroloopError

if TYPE_CHECKING:
    from metroloop.compiler.circuits.noise import Noise

#: The processor's seconds for loading a job, before any shot.
_JOB_SECONDS = 2.0
#: The seconds between two shots, on a backend that does not state its own.
_REP_DELAY = 250e-6
#: The service takes no more submissions than this from one user.
_JOBS_A_MINUTE = 5
_MINUTE = 60.0
#: The service lets no job run for more than three hours.
_LONGEST_JOB = 3 * 3600
#: Batches come near the best error in two or three rounds, so this many jobs call for advice.
_MANY_JOBS = 6


@dataclass(frozen=True)
class Timing:
    """A processor's pace. `probe` holds the qubits of one use of the channel."""

    rep_delay: float
    noise: "Noise"
    probe: tuple[int, ...]

    @staticmethod
    def rep_delay_of(backend: Any) -> float:
        configuration = backend.configuration() if hasattr(backend, "configuration") else None
        return getattr(configuration, "default_rep_delay", None) or _REP_DELAY

    def of_submission(self, submission: EqualShots) -> float:
        """The seconds for which one submission occupies the processor."""
        pairs = zip(submission.layers, submission.copies, strict=True)
        one_shot_each = sum(copies * max(map(self._of_shot, layer)) for layer, copies in pairs)
        return _JOB_SECONDS + submission.shots * one_shot_each

    def _of_shot(self, job: Job) -> float:
        """A circuit lasts as long as its busiest qubit."""
        busy: dict[int, float] = defaultdict(float)
        for gates, times in circuit_of(job).stretches:
            for name, qubits, params in gates:
                if name == SENSE:
                    seconds = self.noise.slot_duration(qubits, job.time)
                elif name == "delay":
                    seconds = params[0]
                else:
                    seconds = self.noise.of_gate(name, qubits).duration
                for qubit in qubits:
                    busy[qubit] += times * seconds
        return self.rep_delay + max(busy.values(), default=0.0)

    def of_work(self, work: Work) -> float:
        """The processor's seconds. Gates other than the slot are short beside `rep_delay`."""
        mean_time = work.interrogation / work.uses if work.uses else 0.0
        in_slots = work.uses * self.noise.slot_duration(self.probe, mean_time)
        return work.jobs * _JOB_SECONDS + work.shots * self.rep_delay + in_slots

    def on_the_clock(self, work: Work) -> float:
        """The seconds from the first job to the last, which the rate limit may draw out."""
        paced = work.jobs * _MINUTE / _JOBS_A_MINUTE if work.jobs > _JOBS_A_MINUTE else 0.0
        return max(self.of_work(work), paced)


class Billing(ABC):
    """One way of paying, and the account of what has been spent of the cap `device.max_time`."""

    #: How it is billed, as the end of a sentence.
    manner: str

    def __init__(self, timing: Timing, cap: float) -> None:
        self._timing = timing
        self._cap = cap
        #: The processor's seconds for each submission so far, by IBM's id of it.
        self._charges: dict[str, float] = {}

    @property
    def spent(self) -> float:
        """The seconds that have been billed so far."""
        return sum(self._charges.values())

    def charge(self, submitted: Any, submission: EqualShots) -> None:
        """Count our estimate against the cap. It stays if the job fails, as that may be billed."""
        self._charges.setdefault(submitted.job_id(), self._timing.of_submission(submission))

    def settle(self, submitted: Any) -> None:
        """For a job that is done, replace our estimate by IBM's figure, which is 0 until the
        service has worked it out."""
        with suppress(Exception):  # A result is not given up for want of its bill.
            if seconds := submitted.usage():
                self._charges[submitted.job_id()] = float(seconds)

    def seconds_allowed(self, submission: EqualShots) -> int:
        """The processor time that the cap leaves for one job. Raises if that is too little."""
        spent = self.spent
        needed = self._timing.of_submission(submission)
        if spent + needed <= self._cap:
            return min(math.ceil(self._cap - spent), _LONGEST_JOB)
        remedy = "Raise it, or lower run.shots or the budget"
        if needed <= self._cap:
            remedy = "`resume` allows as much again"
        raise MetroloopError(
            f"IBM has billed about {spent:.0f} s, and the next job's {needed:.1f} s would pass "
            f"device.max_time = {self._cap:g} s. {remedy}"
        )

    @abstractmethod
    def billed(self, work: Work) -> float:
        """The seconds that IBM charges for this work."""

    def _advice(self, workload: Workload) -> str:
        return "Raise device.max_time, or lower the run's rounds, shots or budget"

    def forecast(self, workload: Workload) -> str:
        jobs = _span(*(work.jobs for work in workload))
        minutes = _span(*(self._timing.on_the_clock(work) / _MINUTE for work in workload))
        seconds = _span(*map(self.billed, workload))
        return (
            f"expect {jobs} job(s), {minutes} minute(s) besides the queue, and {seconds} billed "
            "seconds"
        )

    def shortfall(self, workload: Workload) -> str | None:
        """Words for a run that may not fit within the cap."""
        least, most = map(self.billed, workload)
        if most <= self._cap:
            return None
        start = f"within device.max_time = {self._cap:g} s"
        if least <= self._cap:
            return f"the run may not finish {start}. {self._advice(workload)}"
        paid_for = int(workload.least.jobs * self._cap / least)
        return (
            f"the run cannot finish {start}, which pays for about {paid_for:,} job(s). "
            f"{self._advice(workload)}"
        )


class SingleJobs(Billing):
    manner = "as single jobs, billed by processor time"

    def billed(self, work: Work) -> float:
        return self._timing.of_work(work)


class InSession(Billing):
    manner = "in a session, billed by wall-clock time"
    #: When the first job began, on this computer's clock. Its wait in the queue is free.
    _start: float | None = None

    @property
    def spent(self) -> float:
        elapsed = 0.0 if self._start is None else time.monotonic() - self._start
        return max(super().spent, elapsed)

    def settle(self, submitted: Any) -> None:
        super().settle(submitted)
        if self._start is None:
            self._start = time.monotonic() - self._charges[submitted.job_id()]

    def billed(self, work: Work) -> float:
        return self._timing.on_the_clock(work)

    def _advice(self, workload: Workload) -> str:
        advice = super()._advice(workload)
        singly = self._timing.of_work
        if singly(workload.most) == self.billed(workload.most):
            return advice
        return (
            f"{advice}. IBM takes {_JOBS_A_MINUTE} jobs a minute and a session pays for the "
            f"waits between: with device.session = false the run is billed "
            f"{_span(*map(singly, workload))} s"
        )


def advice_on_rounds(workload: Workload) -> str | None:
    """Words for a run that would wait in the queue more often than it needs to."""
    if workload.most.jobs < _MANY_JOBS or not workload.most.uses:
        return None
    return (
        "every round is a job that waits in the queue, and two or three rounds of many circuits "
        "get nearly the same error from as many shots. Under [run], set rounds = 2, circuits = 20, "
        f'shots = "auto" and total_shots = {min(workload.most.shots, limits.SHOTS)}'
    )


def _span(least: float, most: float) -> str:
    """In whole numbers, rounded up."""
    low, high = math.ceil(least), math.ceil(most)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
