"""The accounts of a run's jobs: which are out, and what has come back.

The jobs that are issued together are a *submission*. Its replies are handed on together, in the
order of the jobs' ids, so the order in which they came cannot matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.compiler.storable import storable
from metroloop.controller.design.experiment import Order, knobs_of
from metroloop.controller.inference.observation import Observation
from metroloop.controller.rounds.tracking.timekeeper import Stamp


class Reply(NamedTuple):
    """A job as it was run. A calibration, or a job that lost every shot, has no observation."""

    job: Job
    order: Order
    reading: Reading
    observation: Observation | None
    stamp: Stamp


@storable
@dataclass
class Tally:
    """Of one target: the shots that came back, and those that did not."""

    shots: int = 0
    lost: int = 0
    #: For the final score only; no decision reads it.
    truth: list[float] | None = None


class Ledger:
    """The jobs of the run with this id. Their own ids rise from 1."""

    def __init__(self, run: str) -> None:
        self.run = run
        #: By target.
        self.tallies: list[Tally] = []
        #: The jobs that are out, by id.
        self.pending: dict[int, Job] = {}
        #: The highest id that the loop has dealt with.
        self.answered = 0
        self.has_own_jobs = False
        #: Of the present submission, by id.
        self._orders: dict[int, Order] = {}
        self._replies: dict[int, Reply] = {}

    def open_accounts(self, targets: int) -> None:
        self.tallies = [Tally() for _ in range(targets)]

    @property
    def next_id(self) -> int:
        """The lab's own experiments may have taken higher ids than the jobs that are out."""
        return 1 + max(self.answered, next(reversed(self._orders), 0))

    @property
    def last_returned(self) -> int:
        """The highest id of a job that has come back."""
        return max([self.answered, *self._replies])

    def has_issued(self, run: str, job_id: int) -> bool:
        return run == self.run and 0 < job_id < self.next_id

    @property
    def out(self) -> Order | None:
        """The first order of the round that the device is working on."""
        job = next(iter(self.pending.values()), None)
        return self._orders[job.id] if job and job.round else None

    @property
    def shots(self) -> int:
        return sum(tally.shots for tally in self.tallies)

    @property
    def replies(self) -> list[Reply]:
        """Those of the present submission so far."""
        return [self._replies[job_id] for job_id in sorted(self._replies)]

    @property
    def has_replies(self) -> bool:
        return bool(self._replies)

    def send(self, jobs: Sequence[Job], orders: Sequence[Order]) -> None:
        """Open a submission."""
        self.pending = {job.id: job for job in jobs}
        self._orders = {job.id: order for job, order in zip(jobs, orders, strict=True)}
        self._replies = {}
        self.has_own_jobs = True

    def take(self, job: Job, reading: Reading, truth: list[float] | None, stamp: Stamp) -> Reply:
        """`job` is a pending one. If the lab ran it differently, its order is rewritten to fit."""
        order = self._orders[job.id]
        if job is not self.pending[job.id]:
            as_run = replace(
                order.experiment,
                knobs=knobs_of(job),
                circuit=job.circuit,
                tester=job.tester,
                logical=None,
            )
            order = order._replace(experiment=as_run, shots=job.shots)
        shots = reading.shots(job.shots)
        observation = order.experiment.observation(reading, shots) if shots and job.round else None
        del self.pending[job.id]
        reply = self._replies[job.id] = Reply(job, order, reading, observation, stamp)
        tally = self._count(job, order.target, shots)
        tally.truth = truth or tally.truth
        return reply

    def withdraw(self, job: Job) -> None:
        """A pending job that will not be run. Its shots count neither as taken nor as lost."""
        del self.pending[job.id]

    def close(self) -> list[Reply]:
        """End a submission of which no job is out any more."""
        replies = self.replies
        self.answered = self.next_id - 1
        self._orders = {}
        self._replies = {}
        return replies

    def enter_labs(self, job: Job, target: int, shots: int) -> None:
        """An experiment that the lab chose itself, of which so many shots came back."""
        self.answered = job.id
        self._count(job, target, shots)

    def _count(self, job: Job, target: int, shots: int) -> Tally:
        tally = self.tallies[target]
        tally.shots += shots if job.round else 0
        tally.lost += job.shots - shots
        return tally

    def to_state(self) -> list[Any]:
        """Without the present submission, which a replay takes up from its start."""
        return [self.answered, self.has_own_jobs, self.tallies]

    def restore(self, state: list[Any]) -> None:
        self.answered, self.has_own_jobs, self.tallies = state
