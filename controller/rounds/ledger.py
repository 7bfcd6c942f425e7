"""The bookkeeping of one run: which jobs are out, and what came back.

A live run and the replay of a journal make the same calls here, so they reach the same state.

The jobs that are issued together are a *submission*. Nothing is learned or charged until all of
them are answered, and then in the order of their ids, so the order of the answers cannot matter.
Jobs that lost every shot are issued again, and the round ends once none is left.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from metroloop.backends.adapter import Job
from metroloop.backends.devices.plugin import PluginDevice
from metroloop.backends.readings import Reading
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.compiler.storable import storable
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.chip.layout import LoneProbe, layout_for
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.design.lifetimes import with_unknown_t2
from metroloop.controller.design.plan import Plan, PlanWalk
from metroloop.controller.design.readout import ReadoutCalibration
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.chip_pipeline import ChipPipeline
from metroloop.controller.rounds.cures.caveat import Caveat
from metroloop.controller.rounds.latency import LatencyLog
from metroloop.controller.rounds.loop import Answer, Loop
from metroloop.controller.rounds.pipeline import Pipeline
from metroloop.controller.rounds.submission import Reply, Submission, answers_in
from metroloop.controller.rounds.tracking.habits import with_correction
from metroloop.controller.workers import Workers

#: The plain attributes that a checkpoint holds.
_STATE = ("answered", "is_open", "has_own_jobs", "tallies")
#: A target is given up once it has lost so many jobs in a row while others were answered. One that
#: loses every second shot does that once in a billion jobs.
_SILENT_JOBS = 30


@storable
@dataclass
class Tally:
    """Of one target: the shots that came back or did not, and its measured readout."""

    readout: ReadoutCalibration
    shots: int = 0
    lost: int = 0
    lost_in_a_row: int = 0
    #: For the final score only; no decision reads it.
    truth: list[float] | None = None


class Ledger:
    """`problem` is as the user stated it. A target's own may have one more nuisance.

    Which targets there are is known once a device is in `use`.
    """

    #: By target.
    apparatuses: list[Apparatus]

    def __init__(self, problem: Problem, run: str, plan: Plan | None) -> None:
        self.problem = problem
        self.run = run
        self.walk = PlanWalk(plan)
        self.pipeline = Pipeline(problem, [problem], LoneProbe())
        self.latency = LatencyLog()
        self.tallies = [Tally(ReadoutCalibration(problem.run.calibration_shots))]
        self.capabilities: Capabilities | None = None
        self._submission = Submission()
        #: The present round, while it `is_open`: what is still to be issued, and what is measured.
        self._wanted: Batch = ()
        self._measured: list[Answer] = []
        self.is_open = False
        #: The highest id that the loop has dealt with.
        self.answered = 0
        self.has_own_jobs = False
        #: What was found out about recorded data: of the whole table, and of each target in JSON.
        self.findings: list[Caveat] = []
        self.target_notes: list[dict[str, Any]] = []
        #: Who does the work of so many targets of a chip, if not this process.
        self.hire: Callable[[int], Workers | None] = lambda targets: None
        self._has_kernels = False

    @property
    def loop(self) -> Loop:
        return self.pipeline.loop

    @property
    def apparatus(self) -> Apparatus:
        """The first target's."""
        return self.apparatuses[0]

    @property
    def shots(self) -> int:
        return sum(tally.shots for tally in self.tallies)

    @property
    def has_simulated_clock(self) -> bool:
        """If so, a reading that states no time was measured at the duration spent."""
        says_so = self.capabilities is not None and self.capabilities.simulated
        return says_so or (
            isinstance(self.problem.device, PluginDevice) and self.problem.device.is_simulated
        )

    def number_of(self, job: Job) -> int:
        return self.loop.layout.number_of(job.target)

    def use(self, capabilities: Capabilities) -> None:
        """Decide later jobs for this device, with any measured readout errors for its own.

        The device that a run starts on also settles its targets, and which unknowns each has.
        """
        if self.next_id == 1:
            self._start_on(capabilities)
        loop = self.loop
        layout = loop.layout.on(capabilities)
        parts = zip(loop.targets, self.tallies, layout.devices(capabilities), strict=True)
        self.apparatuses = [
            Apparatus(target.problem, tally.readout.applied_to(device))
            for target, tally, device in parts
        ]
        loop.layout = layout
        self.capabilities = capabilities
        self.pipeline.use(self.apparatuses)

    def _start_on(self, capabilities: Capabilities) -> None:
        problem = self.problem
        layout = layout_for(problem, capabilities)
        assumed = [with_unknown_t2(problem, device) for device in layout.devices(capabilities)]
        if problem.run.targets:
            self.pipeline = ChipPipeline(problem, assumed, layout, lambda: self.hire(len(assumed)))
        elif assumed[0] is not self.loop.targets[0].problem:
            self.pipeline = Pipeline(problem, assumed, layout)
        self.tallies = [Tally(ReadoutCalibration(problem.run.calibration_shots)) for _ in assumed]

    @property
    def rounds(self) -> int:
        return self.loop.clock.rounds

    @property
    def finished(self) -> bool:
        return self.capabilities is not None and self.loop.is_finished

    @property
    def _is_spent(self) -> bool:
        return self.problem.run.has_budget and self.loop.is_spent

    @property
    def pending(self) -> dict[int, Job]:
        """The jobs that are out, by id."""
        return self._submission.pending

    @property
    def next_id(self) -> int:
        """The lab's own experiments may have taken higher ids than the jobs that are out."""
        return 1 + max(self.answered, self._submission.last_id)

    @property
    def last_returned(self) -> int:
        """The highest id of a job that has come back."""
        return max([self.answered, *(reply.job.id for reply in self._submission.replies)])

    def has_issued(self, run: str, job_id: int) -> bool:
        return run == self.run and 0 < job_id < self.next_id

    @property
    def out(self) -> Order | None:
        """The first order of the round that the device is working on."""
        job = next(iter(self.pending.values()), None)
        return self._submission.orders[job.id] if job and job.round else None

    # Jobs go out.

    def issue(self) -> list[Job]:
        """The next submission: a readout calibration, lost jobs again, or a new round."""
        if self._is_spent:
            raise InputError("the run's budget is spent, so there is no further job")
        if orders := self._calibrations():
            round_number = 0
        else:
            orders = self._orders_of_round()
            round_number = self.loop.clock.after(orders).rounds
        steps_gone = None
        if (period := self.problem.run.drift_time) and self.has_simulated_clock:
            steps_gone = self.loop.duration_after(orders) / period
        jobs = [
            self._job(order, job_id, round_number, steps_gone)
            for job_id, order in enumerate(orders, self.next_id)
        ]
        self._send(jobs, orders)
        return jobs

    def _orders_of_round(self) -> Batch:
        if self.is_open:  # The jobs that were lost have used up some of the budget.
            self._wanted = self.loop.affordable(self._wanted)
        else:
            self._open_round()
        orders = tuple(self._for_present_device(order) for order in self._wanted)
        if not self._has_kernels:
            self.pipeline.load_kernels(orders[0])
            self._has_kernels = True
        return orders

    def _calibrations(self) -> Batch:
        if not self.problem.run.calibration_shots:
            return ()
        loop = self.loop
        wishes: dict[int, Batch] = {}
        for target, tally in zip(loop.targets, self.tallies, strict=True):
            order = tally.readout.order(self.apparatuses[target.number])
            if order and not target.is_silent:
                wishes[target.number] = (order._replace(target=target.number),)
        return loop.affordable(loop.layout.scheduled(wishes, [t.spent for t in loop.targets]))

    def _job(self, order: Order, job_id: int, round_number: int, steps_gone: float | None) -> Job:
        estimate = uncertainty = None
        if self.walk.ended:  # A plan is there to spare Bayes' rule.
            estimate, uncertainty = self.loop.targets[order.target].glance
        return order.experiment.job(
            self.run,
            job_id,
            round_number,
            order.shots,
            target=self.loop.layout.targets[order.target],
            layer=order.layer,
            estimate=estimate,
            uncertainty=uncertainty,
            steps_gone=steps_gone,
        )

    def _order(self, job: Job) -> Order:
        number = self.number_of(job)
        return Order(self.apparatuses[number].of_job(job), job.shots, number, job.layer)

    def reissue(self, jobs: Sequence[Job], *, decide: bool) -> None:
        """A submission from a journal. With `decide`, its decision is made again too, which
        restores the design's memory for the rounds to come."""
        if jobs[0].round and not self.is_open:
            if decide:
                self._open_round()
            self.is_open = True
        self._send(jobs, [*map(self._order, jobs)])

    def _open_round(self) -> None:
        """With the plan's experiment while that lasts and is affordable, or else a new batch."""
        planned = self.walk.next(self.apparatus)
        batch = (
            self.loop.affordable([Order(planned, self.problem.run.most_shots)]) if planned else ()
        )
        if not batch:
            self.walk.follow(None)
            batch = self.pipeline.decide()
        self._wanted = batch
        self.is_open = True

    def _for_present_device(self, order: Order) -> Order:
        """With the latest calibration, and the shift if the device corrects its drive."""
        apparatus = self.apparatuses[order.target]
        experiment = order.experiment
        if experiment.device is not apparatus.device:
            experiment = replace(experiment, device=apparatus.device)
        if apparatus.capabilities.corrects and self.walk.ended:
            estimate, _ = self.loop.targets[order.target].glance
            experiment = replace(experiment, knobs=with_correction(experiment.knobs, estimate[0]))
        return order if experiment is order.experiment else order._replace(experiment=experiment)

    def _send(self, jobs: Sequence[Job], orders: Sequence[Order]) -> None:
        self._submission = Submission(jobs, orders)
        self.has_own_jobs = True

    # Answers come back.

    def answer(
        self, job: Job, reading: Reading, truth: list[float] | None, at: float | None
    ) -> Observation | None:
        """`job` is a pending one, as it was run."""
        reply = self._submission.take(job, reading, at)
        tally = self.tallies[reply.order.target]
        tally.shots += reply.shots if job.round else 0
        tally.lost += job.shots - reply.shots
        tally.truth = truth or tally.truth
        if not self.pending:
            self._close_submission()
        return reply.observation

    def _close_submission(self) -> None:
        replies = self._submission.replies
        answers = answers_in(replies)
        self.answered = self.next_id - 1
        self._submission = Submission()
        self.pipeline.charge([reply.order for reply in replies], only_lost=not answers)
        if not replies[0].job.round:
            self._calibrate(replies)
            others_answer = any(tally.readout.prepared for tally in self.tallies)
            self._give_up_silent(replies, others_answer=others_answer)
            return
        self._measured += answers
        self._note_unasked(replies)
        self._give_up_silent(replies, others_answer=bool(self._measured))
        lost = [reply.order for reply in replies if not reply.observation]
        self._wanted = tuple(o for o in lost if not self.loop.targets[o.target].is_silent)
        self._close_round_if_done()

    def _note_unasked(self, replies: list[Reply]) -> None:
        """Tell each target which keys besides the declared knobs its last job was run with."""
        last_jobs = {reply.order.target: reply.job for reply in replies if reply.reading}
        for number, job in last_jobs.items():
            if job.estimate is not None:
                declared = self.problem.knobs.keyed() if job.knobs else {}
                unasked = {name: value for name, value in job.knobs.items() if name not in declared}
                self.pipeline.note_unasked(number, unasked, job.estimate[0])

    def _calibrate(self, replies: list[Reply]) -> None:
        assert self.capabilities is not None
        read = [reply for reply in replies if reply.reading]
        for reply in read:
            self.tallies[reply.order.target].readout.take(reply.job, reply.reading)
        if read:
            self.use(self.capabilities)

    def _give_up_silent(self, replies: list[Reply], *, others_answer: bool) -> None:
        """A dead qubit must not hold up the rest of its chip. If none answers, the device is at
        fault, and the jobs are issued again for as long as the run allows."""
        if len(self.tallies) == 1:
            return
        alive = {reply.order.target for reply in replies if reply.reading}
        for number in (reply.order.target for reply in replies):
            tally = self.tallies[number]
            if number in alive:
                tally.lost_in_a_row = 0
            elif others_answer:
                tally.lost_in_a_row += 1
            self.loop.targets[number].is_silent = tally.lost_in_a_row >= _SILENT_JOBS

    def _close_round_if_done(self) -> None:
        can_repeat = self._wanted and self.loop.affordable(self._wanted) and not self._is_spent
        if self.pending or can_repeat:
            return
        if answers := self._measured:
            self.walk.follow(answers[0].observation.outcome)
            self.pipeline.update(answers)
        self._wanted = ()
        self._measured = []
        self.is_open = False

    def observe(
        self, job: Job, reading: Reading, weight: float, at: float | None = None
    ) -> Observation:
        """An experiment that the lab chose itself. It is a round like any other."""
        order = self._order(job)
        shots = reading.shots(job.shots)
        observation = order.experiment.observation(reading, shots, weight)
        self.walk.follow(None)
        self.pipeline.observe(Answer(order, observation, at))
        self.answered = job.id
        self.tallies[order.target].shots += shots
        self.tallies[order.target].lost += job.shots - shots
        self._close_round_if_done()
        return observation

    @property
    def has_partial_round(self) -> bool:
        """Whether some answers wait for the rest of their round."""
        return bool(self._submission.replies or self._measured)

    def loop_so_far(self) -> Loop:
        """For reporting: the loop, or a copy that has also seen the answers of a partial round."""
        if not self.has_partial_round:
            return self.loop
        replies = self._submission.replies
        answers = answers_in(replies)
        loop = self.loop.copy()
        loop.charge([reply.order for reply in replies])
        if self._measured or answers:
            loop.update([*self._measured, *answers])
        return loop

    # Checkpoints.

    @property
    def can_be_saved(self) -> bool:
        """A replay takes up a submission from its start, so nothing since may be in the state."""
        if self.has_partial_round:
            return False
        return min(self.pending) > self.answered if self.pending else not self.is_open

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE} | {
            "targets": [target.to_state() for target in self.loop.targets],
            "clock": self.loop.clock,
            "node": self.walk.node,
            "latency": self.latency.counts,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Once the device that the run began on is in `use`."""
        vars(self).update({name: state[name] for name in _STATE})
        for target, own in zip(self.loop.targets, state["targets"], strict=True):
            target.restore(own)
        self.loop.clock = state["clock"]
        self.walk.node = state["node"]
        self.latency.counts = state["latency"]
