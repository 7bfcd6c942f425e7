"""The bookkeeping of one run: which job is out, and what came back.

A live run and the replay of a journal make the same calls here, so they reach the same state.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading, Soft, shots_of
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.budget import Clock
from metroloop.controller.design.plan import Plan, PlanWalk
from metroloop.controller.design.readout import ReadoutCalibration
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.latency import LatencyLog
from metroloop.controller.rounds.pipeline import Pipeline
from metroloop.controller.rounds.stopping import is_finished

_TALLIES = ("answered", "shots", "lost", "truth", "is_open", "has_own_jobs")


class Ledger:
    apparatus: Apparatus

    def __init__(self, problem: Problem, run: str, plan: Plan | None) -> None:
        self.problem, self.run, self.walk = problem, run, PlanWalk(plan)
        self.pipeline, self.latency = Pipeline(problem), LatencyLog()
        self._readout = ReadoutCalibration(problem.run.calibration_shots)
        self.capabilities: Capabilities | None = None
        self.pending: Job | None = None
        self.answered = self.shots = self.lost = 0
        #: Ahead of the loop's while Bayes' rule is put off.
        self.clock = Clock()
        #: Whether the round's experiment is chosen but not measured; whether any job was issued.
        self.is_open = self.has_own_jobs = False
        #: What was found out about recorded data.
        self.findings: list[str] = []
        #: For the final score only; no decision reads it.
        self.truth: list[float] | None = None

    def use(self, capabilities: Capabilities) -> None:
        """Decide later jobs for this device, with any measured readout errors for its own."""
        self.apparatus = Apparatus(self.problem, self._readout.applied_to(capabilities))
        self.capabilities = capabilities
        self.pipeline.use(self.apparatus)

    @property
    def rounds(self) -> int:
        return self.clock.rounds

    @property
    def next_id(self) -> int:
        return 1 + max(self.answered, self.pending.id if self.pending else 0)

    def has_issued(self, run: str, job_id: int) -> bool:
        return run == self.run and 0 < job_id < self.next_id

    def awaits(self, job_id: int) -> bool:
        """The lab's own experiments may have taken higher ids since that job was issued."""
        return self.pending is not None and self.pending.id == job_id

    @property
    def finished(self) -> bool:
        return is_finished(self.pipeline, self.clock)

    def choose(self) -> Experiment:
        """The round's experiment: the plan's while that lasts and is affordable, or a new one."""
        experiment = self.walk.next(self.apparatus)
        if experiment is None or not self.pipeline.loop.shots_for(experiment):
            self.walk.follow(None)
            experiment = self.pipeline.decide()
        self.pipeline.experiment, self.is_open = experiment, True
        return experiment

    def issue(self) -> Job:
        """The next job: a readout calibration, a lost round again, or a new round."""
        loop = self.pipeline.loop
        if self.problem.run.has_budget and loop.is_spent:
            raise InputError("the run's budget is spent, so there is no further job")
        if job := self._readout.job(self.apparatus, self.run, self.next_id):
            job = replace(job, shots=loop.budget.shots_for(loop.spent, None, 0, job.shots))
        else:
            experiment = self.pipeline.experiment or self.choose()
            if loop.first is None:
                self.pipeline.load_kernels(experiment)
            round_ = self.clock.after(loop.parts(experiment.uses)).rounds
            job = experiment.job(self.run, self.next_id, round_, loop.shots_for(experiment))
        self.pending, self.has_own_jobs = job, True
        return job

    def answer(self, job: Job, reading: Reading, truth: list[float] | None) -> Observation | None:
        """`job` is the pending one, as it was run."""
        issued, self.pending, pipeline = self.pending, None, self.pipeline
        assert issued is not None and self.capabilities is not None
        self.truth = truth or self.truth
        experiment = pipeline.experiment if job is issued and job.round else None
        observation = self._take(job, experiment, reading, 1.0, is_own=bool(job.round))
        if reading and not isinstance(reading, Soft) and not job.round:
            self._readout.take(job, reading)
            self.use(self.capabilities)
        elif observation:
            self.walk.follow(observation.outcome)
        if observation or (
            pipeline.experiment and not pipeline.loop.shots_for(pipeline.experiment)
        ):
            pipeline.experiment, self.is_open = None, False
        return observation

    def observe(self, job: Job, reading: Reading, weight: float) -> Observation | None:
        """An experiment that the lab chose itself. It is a round like any other."""
        self.walk.follow(None)
        return self._take(job, None, reading, weight, is_own=False)

    def _take(
        self,
        job: Job,
        experiment: Experiment | None,
        reading: Reading,
        weight: float,
        *,
        is_own: bool,
    ) -> Observation | None:
        experiment, shots = experiment or self.apparatus.of_job(job), shots_of(reading, job.shots)
        observation = None
        if shots and job.round:
            observation = experiment.observation(reading, shots, weight)
            parts = self.pipeline.loop.parts(observation.uses, is_own=is_own)
            self.clock, self.shots = self.clock.after(parts), self.shots + shots
        self.pipeline.take(experiment, job.shots, observation, is_own=is_own)
        self.answered, self.lost = max(self.answered, job.id), self.lost + job.shots - shots
        return observation

    def to_state(self) -> dict[str, Any]:
        self.pipeline.catch_up()
        return {name: getattr(self, name) for name in _TALLIES} | {
            "loop": self.pipeline.loop.to_state(),
            "check": self.pipeline.check.to_state(),
            "node": self.walk.node,
            "readout": self._readout.errors,
            "latency": self.latency.counts,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _TALLIES})
        self.walk.node, self._readout.errors = state["node"], state["readout"]
        self.latency.counts = state["latency"]
        self.pipeline.loop.restore(state["loop"])
        self.pipeline.check.restore(state["check"])
        self.clock = self.pipeline.loop.clock
