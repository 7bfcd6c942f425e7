"""A run in memory: the loop, with a device in its second step.

`issue` turns the loop's next batch into jobs, and `answer` brings their readings back to it. A live
run and the replay of a journal make the same calls here, so they reach the same state.

Nothing is charged or learned until a whole submission is answered. Jobs that lost every shot are
issued again, and the round ends once none is left.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.controller.design.chip.layout import Layout, LoneProbe, layout_for
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.design.lifetimes import with_unknown_t2
from metroloop.controller.design.plan import Plan, PlanWalk
from metroloop.controller.inference.bench.bench import with_imperfections
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.cures.caveat import Caveat
from metroloop.controller.rounds.equipment import Equipment
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.executors.base import Executor
from metroloop.controller.rounds.executors.chip import ChipExecutor
from metroloop.controller.rounds.latency import LatencyLog
from metroloop.controller.rounds.learner import Learner
from metroloop.controller.rounds.ledger import Ledger, Reply
from metroloop.controller.rounds.loop import Answer, Loop
from metroloop.controller.rounds.stopping import count_losses
from metroloop.controller.rounds.timing import ReadingTimes, has_outgrown
from metroloop.controller.rounds.tracking.habits import with_correction
from metroloop.controller.rounds.tracking.timekeeper import Stamp


class Run:
    """`problem` is as the user stated it. A target's own may have one more nuisance.

    Which targets there are is known once a device is in `use`.
    """

    def __init__(self, problem: Problem, run_id: str, plan: Plan | None) -> None:
        self.problem = problem
        self.walk = PlanWalk(plan)
        self.ledger = Ledger(run_id)
        self.latency = LatencyLog()
        if problem.run.targets:
            self._aim_at([problem], LoneProbe(), ChipExecutor())
        else:
            self._aim_at([problem.of_target(())], LoneProbe(), Executor())
        #: The present round, while it `is_open`: what is still to be issued, and what is measured.
        self._wanted: Batch = ()
        self._measured: list[Answer] = []
        self.is_open = False
        #: What was found out about recorded data: of the whole table, and of each target in JSON.
        self.findings: list[Caveat] = []
        self.target_notes: list[dict[str, Any]] = []
        self._has_kernels = False

    # Jobs go out.

    def issue(self, now: float) -> list[Job]:
        """The next submission: a readout calibration, lost jobs again, or a new round."""
        self._allow_for_pause(now)
        if self._is_spent:
            raise InputError("the run's budget is spent, so there is no further job")
        if orders := self.equipment.calibration_orders():
            round_number = 0
        else:
            orders = self._orders_of_round()
            round_number = self.loop.clock.after(orders).rounds
        jobs = self._jobs(orders, round_number)
        self.ledger.send(jobs, orders)
        return jobs

    def reissue(self, jobs: Sequence[Job], now: float, *, decide: bool) -> None:
        """A submission from a journal. With `decide`, its decision is made again too, which
        restores the design's memory for the rounds to come."""
        self._allow_for_pause(now)
        if jobs[0].round and not self.is_open:
            if decide:
                self._open_round()
            self.is_open = True
        self.ledger.send(jobs, [*map(self.equipment.order_of, jobs)])

    def _allow_for_pause(self, now: float) -> None:
        """Jobs that were lost before a pause are not issued again, since θ has moved on."""
        if self.timing.pause(now):
            self._close_round()
            self.timing.wait(now)

    def _orders_of_round(self) -> Batch:
        if self.is_open:  # The jobs that were lost have used up some of the budget.
            self._wanted = self.loop.affordable(self._wanted)
        else:
            self._open_round()
        orders = tuple(map(self._for_present_device, self._wanted))
        if not self._has_kernels:
            self.loop.targets[orders[0].target].learner.load_kernels(orders[0].experiment)
            self._has_kernels = True
        return orders

    def _open_round(self) -> None:
        """With the plan's experiment while that lasts and is affordable, or else a new batch."""
        batch: Batch = ()
        if planned := self.walk.next(self.loop.targets[0].apparatus):
            batch = self.loop.affordable([Order(planned, self.problem.run.most_shots)])
        if not batch:
            self.walk.follow(None)
            batch = self.loop.decide()
        self._wanted = batch
        self.is_open = True

    def _for_present_device(self, order: Order) -> Order:
        """With the latest calibration, and the shift if the device corrects its drive."""
        target = self.loop.targets[order.target]
        experiment = order.experiment
        if experiment.device is not target.apparatus.device:
            experiment = replace(experiment, device=target.apparatus.device)
        if target.apparatus.capabilities.corrects and self.walk.ended:
            self.loop.learn()
            estimate, _ = target.glance
            experiment = replace(experiment, knobs=with_correction(experiment.knobs, estimate[0]))
        return order if experiment is order.experiment else order._replace(experiment=experiment)

    def _jobs(self, orders: Batch, round_number: int) -> list[Job]:
        loop = self.loop
        steps_gone = None
        if (period := self.problem.run.drift_time) and self.equipment.has_simulated_clock:
            steps_gone = loop.duration_after(orders) / period
        tells_estimate = self.walk.ended  # A plan is there to spare Bayes' rule.
        if tells_estimate:
            loop.learn()

        def job(job_id: int, order: Order) -> Job:
            target = loop.targets[order.target]
            estimate, uncertainty = target.glance if tells_estimate else (None, None)
            return order.experiment.job(
                self.ledger.run,
                job_id,
                round_number,
                order.shots,
                target=loop.layout.targets[order.target],
                layer=order.layer,
                estimate=estimate,
                uncertainty=uncertainty,
                steps_gone=steps_gone,
            )

        return [job(job_id, order) for job_id, order in enumerate(orders, self.ledger.next_id)]

    # Readings come back.

    def answer(
        self, job: Job, reading: Reading, truth: list[float] | None, stamp: Stamp
    ) -> Observation | None:
        """`job` is a pending one, as it was run."""
        reply = self.ledger.take(job, reading, self.true_theta(job, truth), stamp)
        if not self.ledger.pending:
            self._after_submission(self.ledger.close())
        return reply.observation

    def true_theta(self, job: Job, reported: list[float] | None) -> list[float] | None:
        """From the truth that the device has reported with a job's reading."""
        is_simulator = self.capabilities is not None and self.capabilities.exact
        return self.problem.true_theta(reported, job.target, is_simulator=is_simulator)

    def withdraw(self, job: Job) -> None:
        """Give up a pending job of a round."""
        self.ledger.withdraw(job)
        if not self.ledger.pending:
            self._after_submission(self.ledger.close())

    def _after_submission(self, replies: list[Reply]) -> None:
        self.loop.charge([reply.order for reply in replies])
        if replies and not replies[0].job.round:
            self.equipment.calibrate(replies)
            self._count_losses(replies, others_answer=self.equipment.has_calibration_readings)
            return
        self._measured += self.timing.answers_in(replies)
        self._note_unasked(replies)
        self._count_losses(replies, others_answer=bool(self._measured))
        lost = [reply.order for reply in replies if not reply.observation]
        self._wanted = tuple(o for o in lost if not self.loop.targets[o.target].is_silent)
        self._close_round_if_done()

    def _note_unasked(self, replies: list[Reply]) -> None:
        """Tell each target which keys besides the declared knobs its last job was run with."""
        last_jobs = {reply.order.target: reply.job for reply in replies if reply.reading}
        for number, job in last_jobs.items():
            if job.estimate is not None:
                declared = self.loop.targets[number].problem.knobs.keyed() if job.knobs else {}
                unasked = {name: value for name, value in job.knobs.items() if name not in declared}
                self.loop.targets[number].note_unasked(unasked, job.estimate[0])

    def _count_losses(self, replies: list[Reply], *, others_answer: bool) -> None:
        targets = self.loop.targets
        if len(targets) > 1:
            asked = [targets[reply.order.target] for reply in replies]
            answering = [targets[reply.order.target] for reply in replies if reply.reading]
            count_losses(asked, answering, others_answer=others_answer)

    def _close_round_if_done(self) -> None:
        can_repeat = self._wanted and self.loop.affordable(self._wanted) and not self._is_spent
        if not (self.ledger.pending or can_repeat):
            self._close_round()

    def _close_round(self) -> None:
        if answers := self._measured:
            self.walk.follow(answers[0].observation.outcome)
            self.loop.update(answers)
        self._wanted = ()
        self._measured = []
        self.is_open = False

    def observe(self, job: Job, reading: Reading, weight: float, stamp: Stamp) -> Observation:
        """An experiment that the lab chose itself. It is a round like any other."""
        order = self.equipment.order_of(job)
        shots = reading.shots(job.shots)
        observation = order.experiment.observation(reading, shots, weight)
        self.walk.follow(None)
        (at,) = self.timing.take([stamp], may_be_overtaken=bool(self.ledger.pending))
        self.loop.observe(Answer(order, observation, at))
        self.ledger.enter_labs(job, order.target, shots)
        self._close_round_if_done()
        return observation

    # The device.

    def use(self, capabilities: Capabilities) -> None:
        """Decide later jobs for this device.

        The device that a run starts on also settles its targets, and which unknowns each has.
        """
        if self.ledger.next_id == 1:
            problem = self.problem
            layout = layout_for(problem, capabilities)
            problem.target.check_among(layout.targets)
            own = map(problem.of_target, layout.targets)
            assumed = [*map(with_unknown_t2, own, layout.devices(capabilities))]
            assumed = [*map(with_imperfections, assumed, layout.devices(capabilities))]
            if problem.run.targets or assumed[0] is not self.loop.targets[0].problem:
                self._aim_at(assumed, layout, self.loop.executor)
        self.equipment.use(capabilities)

    def _aim_at(self, assumed: Sequence[Problem], layout: Layout, executor: Executor) -> None:
        """Start with a target for each of these problems."""
        self.checks = [*map(ModelCheck, assumed)]
        targets = [
            Estimator(Learner(own, number=number, check=self.checks[number]))
            for number, own in enumerate(assumed)
        ]
        self.loop = Loop(self.problem, targets, layout, executor)
        self.equipment = Equipment(self.loop)
        self.timing = ReadingTimes(self.loop, self.equipment)
        self.ledger.open_accounts(len(targets))

    # How far the run has come.

    @property
    def capabilities(self) -> Capabilities | None:
        return self.equipment.capabilities

    @property
    def rounds(self) -> int:
        return self.loop.clock.rounds

    def has_ended(self) -> bool:
        return self.capabilities is not None and self.loop.has_ended()

    @property
    def _is_spent(self) -> bool:
        return self.problem.run.has_budget and self.loop.is_spent

    @property
    def has_partial_round(self) -> bool:
        """Whether some answers wait for the rest of their round."""
        return self.ledger.has_replies or bool(self._measured)

    def loop_for_result(self, now: float | None = None) -> Loop:
        """The `loop_so_far`, with each target's bench fitted to all its readings."""
        loop = copy.copy(self._caught_up(now))
        loop.targets = tuple(target.concluded() for target in loop.targets)
        return loop

    def loop_so_far(self, now: float | None = None) -> Loop:
        """For reporting. Only at the end of the run is that worth a last fit of the benches."""
        loop = self._caught_up(now)
        is_concluded = all(target.learner.is_concluded for target in loop.targets)
        return loop if is_concluded or not self.has_ended() else self.loop_for_result(now)

    def _caught_up(self, now: float | None) -> Loop:
        """The loop once it has caught up, or a copy that has also learned from the
        answers of a partial round, and waited until `now`. The `checks` are the loop's own."""
        self.loop.catch_up()
        if not (self.has_partial_round or (now and self.timing.pause(now))):
            return self.loop
        replies = self.ledger.replies
        loop = self.loop.copy()
        timing = self.timing.copy_for(loop)
        loop.charge([reply.order for reply in replies])
        if answers := [*self._measured, *timing.answers_in(replies)]:
            loop.update(answers)
            loop.learn()
        if now:
            timing.wait(now)
        return loop

    def is_outdated(self, now: float) -> bool:
        """Whether a pause has made the jobs that are out a waste of shots."""
        if not (self.ledger.out and self.timing.pause(now)):
            return False
        return has_outgrown(self.loop_so_far(now), self.loop_so_far())

    # Checkpoints.

    @property
    def can_be_saved(self) -> bool:
        """A replay takes up a submission from its start, so nothing since may be in the state."""
        if self.has_partial_round:
            return False
        pending = self.ledger.pending
        return min(pending) > self.ledger.answered if pending else not self.is_open

    def to_state(self) -> dict[str, Any]:
        self.loop.learn()
        return {
            "ledger": self.ledger.to_state(),
            "is_open": self.is_open,
            "readouts": self.equipment.readouts,
            "targets": [target.to_state() for target in self.loop.targets],
            "timekeeper": self.timing.keeper,
            "clock": self.loop.clock,
            "node": self.walk.node,
            "latency": self.latency.counts,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Once the device that the run began on is in `use`."""
        self.ledger.restore(state["ledger"])
        self.is_open = state["is_open"]
        self.equipment.readouts = state["readouts"]
        for target, own in zip(self.loop.targets, state["targets"], strict=True):
            target.restore(own)
        self.timing.keeper = state["timekeeper"]
        self.loop.clock = state["clock"]
        self.walk.node = state["node"]
        self.latency.counts = state["latency"]
