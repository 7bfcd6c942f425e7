"""The jobs that were issued together, and the answers that have come back for them so far."""

from collections.abc import Sequence
from typing import NamedTuple

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.controller.design.experiment import Experiment, Order, knobs_of
from metroloop.controller.inference.observation import Observation
from metroloop.controller.rounds.loop import Answer


class Reply(NamedTuple):
    """A job as it was run. A calibration, or a job that lost every shot, has no observation."""

    job: Job
    order: Order
    reading: Reading
    shots: int
    observation: Observation | None
    at: float | None


def answers_in(replies: Sequence[Reply]) -> list[Answer]:
    """The replies that tell something about θ."""
    return [Answer(each.order, each.observation, each.at) for each in replies if each.observation]


class Submission:
    """Its jobs have rising ids. With no jobs, it stands for the time between two submissions."""

    def __init__(self, jobs: Sequence[Job] = (), orders: Sequence[Order] = ()) -> None:
        self.orders = {job.id: order for job, order in zip(jobs, orders, strict=True)}
        #: The jobs that are still out, by id.
        self.pending = {job.id: job for job in jobs}
        self.last_id = jobs[-1].id if jobs else 0
        self._replies: dict[int, Reply] = {}

    def take(self, job: Job, reading: Reading, at: float | None) -> Reply:
        """`job` is a pending one. If the lab ran it differently, its order is rewritten to fit."""
        order = self.orders[job.id]
        if job is not self.pending[job.id]:
            as_run = Experiment(order.experiment.device, knobs_of(job), job.circuit, job.tester)
            order = order._replace(experiment=as_run, shots=job.shots)
        shots = reading.shots(job.shots)
        observation = order.experiment.observation(reading, shots) if shots and job.round else None
        del self.pending[job.id]
        reply = self._replies[job.id] = Reply(job, order, reading, shots, observation, at)
        return reply

    @property
    def replies(self) -> list[Reply]:
        """In the order of the jobs' ids, whatever the order in which they came."""
        return [self._replies[job_id] for job_id in sorted(self._replies)]
