"""The bookkeeping of one run: which job is out, and what came back.

A live run and the replay of a journal make the same calls here, so they reach the same state.
"""

from collections.abc import Mapping
from typing import Any

from metroloop.backends.adapter import Job
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.plan import Plan, PlanWalk
from metroloop.controller.design.readout import ReadoutCalibration
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.latency import LatencyLog
from metroloop.controller.rounds.pipeline import Pipeline
from metroloop.controller.rounds.stopping import is_finished

_TALLIES = ("answered", "rounds", "shots", "lost", "truth")


class Ledger:
    apparatus: Apparatus

    def __init__(self, problem: Problem, run: str, plan: Plan | None) -> None:
        self.problem, self.run, self.walk = problem, run, PlanWalk(plan)
        self.pipeline, self.latency = Pipeline(problem), LatencyLog()
        self._readout = ReadoutCalibration(problem.run.calibration_shots)
        self.capabilities: Capabilities | None = None
        self.pending: Job | None = None
        self.answered = self.rounds = self.shots = self.lost = 0
        #: For the final score only; no decision reads it.
        self.truth: list[float] | None = None

    def use(self, capabilities: Capabilities) -> None:
        """Decide later jobs for this device, with any measured readout errors for its own."""
        self.apparatus = Apparatus(self.problem, self._readout.applied_to(capabilities))
        self.capabilities = capabilities
        self.pipeline.use(self.apparatus)

    def has_issued(self, run: str, job_id: int) -> bool:
        return run == self.run and 0 < job_id <= self.answered + bool(self.pending)

    @property
    def finished(self) -> bool:
        return is_finished(self.problem.run, self.rounds, lambda: self.pipeline.belief)

    def issue(self) -> Job:
        """The next job: a readout calibration, a lost round again, the plan's, or a new one."""
        pipeline, job_id = self.pipeline, self.answered + 1
        self.pending = self._readout.job(self.apparatus, self.run, job_id)
        if self.pending is None:
            experiment = pipeline.experiment or self.walk.next(self.apparatus) or pipeline.decide()
            pipeline.experiment = experiment
            if not self.rounds:
                pipeline.loop.posterior.load_kernels(experiment.likelihood, experiment.time)
            self.pending = experiment.job(self.run, job_id, self.rounds + 1, self.problem.run.shots)
        return self.pending

    def answer(self, counts: Mapping[int, int], truth: list[float] | None) -> None:
        job, self.pending = self.pending, None
        assert job is not None and self.capabilities is not None
        shots = sum(counts.values())
        self.answered, self.truth = job.id, truth or self.truth
        self.lost += job.shots - shots
        if shots and not job.round:
            self._readout.take(job, counts)
            self.use(self.capabilities)
        elif shots:
            self.pipeline.take(counts)
            self.walk.follow(next(iter(counts)))
            self.rounds, self.shots = self.rounds + 1, self.shots + shots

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
