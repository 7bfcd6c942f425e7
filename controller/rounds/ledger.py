"""The bookkeeping of one run: which job is out, what came back, and what follows from it.

A live run and the replay of a journal make the same calls here, so they reach the same state.
"""

import copy
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.plan import Plan
from metroloop.controller.design.readout import Errors, readout_errors, recalibrated
from metroloop.controller.inference import regions
from metroloop.controller.inference.model_check import ModelCheck
from metroloop.controller.problem import Problem
from metroloop.controller.record.journal import Entry, Journal
from metroloop.controller.rounds.loop import Loop
from metroloop.controller.rounds.result import LatencyLog

_Counts = Mapping[int, int]


class _Ahead(NamedTuple):
    """The loop after one outcome. It counts as `decided` only once the job is really issued."""

    updated: Loop
    decided: Loop
    experiment: Experiment


class Ledger:
    """Bayes' rule and the model check wait in queues, so that they can run while a job is out."""

    apparatus: Apparatus

    def __init__(self, problem: Problem, run: str, plan: Plan | None) -> None:
        self.problem, self.run, self.plan = problem, run, plan
        self.loop, self.check, self.latency = Loop(problem), ModelCheck(problem.slots), LatencyLog()
        self.capabilities: Capabilities | None = None
        self.pending: Job | None = None
        self.answered = self.rounds = self.shots = self.lost = 0
        #: For the final score only; no decision reads it.
        self.truth: list[float] | None = None
        self._node = 0 if plan else -1
        self._experiment: Experiment | None = None
        self._readout: list[Errors] = []
        #: By outcome of the pending job, and for the outcome that the last job had.
        self._ahead: dict[int, _Ahead] = {}
        self._foreseen: _Ahead | None = None
        self._unapplied: deque[tuple[Experiment, _Counts]] = deque()
        self._unchecked: deque[tuple[Belief, Experiment, _Counts]] = deque()

    def use(self, capabilities: Capabilities) -> None:
        """Decide later jobs for this device, with any measured readout errors for its own."""
        effective = capabilities
        if len(self._readout) == 2:
            effective = recalibrated(capabilities, *self._readout)
        self.apparatus, self.capabilities = Apparatus(self.problem, effective), capabilities
        self.loop.use(self.apparatus)
        self._ahead, self._foreseen = {}, None

    @property
    def belief(self) -> Belief:
        """The posterior after every answered round."""
        while self._unapplied:
            experiment, counts = self._unapplied[0]
            before = self.loop.prepare().belief
            self.loop.update(experiment, counts)
            self._unchecked.append((before, *self._unapplied.popleft()))
        return self.loop.posterior.belief

    def checks(self) -> Iterator[Callable[[], None]]:
        """A step for each round that the model check has yet to see."""
        _ = self.belief
        while self._unchecked:
            yield self._check_oldest

    def _check_oldest(self) -> None:
        belief, experiment, counts = self._unchecked.popleft()
        self.check.observe(belief, experiment.likelihood, experiment.time, counts)

    def catch_up(self, *, backlog: int = 0) -> None:
        """Run the model check until at most `backlog` rounds wait for it."""
        _ = self.belief
        while len(self._unchecked) > backlog:
            self._check_oldest()

    def preparations(self) -> Iterator[Callable[[], object]]:
        """Steps of the next round that need no outcome. Any of them may be left for later."""
        present, belief = self.belief, self.loop.prepare().belief
        if self._experiment is not None and belief is not present:
            yield partial(belief.expansion, self._experiment.time)
            yield lambda: belief.lift

    def branches(self) -> Iterator[tuple[int, Callable[[], None]]]:
        """Steps that decide the next round for one outcome of a single shot, the likeliest first.

        Each comes with its rough size. They only do early what would be done later, so any may be
        left out and no result changes.
        """
        job, experiment, problem = self.pending, self._experiment, self.problem
        if not (job and experiment and job.shots == 1 and job.round < problem.run.rounds):
            return
        if self.on_plan or (size := self.loop.next_effort) is None:
            return

        def solve(outcome: int) -> None:
            with suppress(MetroloopError):  # It is raised again if this outcome comes.
                decided = copy.copy(updated := self.loop.branch(experiment, {outcome: 1}))
                self._ahead[outcome] = _Ahead(updated, decided, decided.decide())

        mean = self.loop.prepare().belief.mean_choi(experiment.time, 1)
        for outcome in np.argsort(-experiment.likelihood.probabilities(mean)).tolist():
            if outcome not in self._ahead:
                yield size, partial(solve, outcome)

    def has_issued(self, run: str, job_id: int) -> bool:
        return run == self.run and 0 < job_id <= self.answered + bool(self.pending)

    @property
    def on_plan(self) -> bool:
        return self._node >= 0

    @property
    def finished(self) -> bool:
        run = self.problem.run
        if self.rounds >= run.rounds or run.precision is None or not self.rounds:
            return self.rounds >= run.rounds
        return bool(np.linalg.norm(regions.uncertainty(self.belief)) <= run.precision)

    def issue(self) -> Job:
        """The next job: a readout calibration, a lost round again, the plan's, or a new one."""
        run, job_id = self.problem.run, self.answered + 1
        if run.calibration_shots and len(self._readout) < 2 and self.apparatus.runs_circuits:
            circuit = self.apparatus.readout_circuit(excited=bool(self._readout))
            shots = min(run.calibration_shots, self.apparatus.capabilities.max_shots)
            self.pending = Job(self.run, job_id, 0, shots, None, circuit)
            return self.pending
        if self._experiment is None and self.plan and self._node >= 0:
            node = self.plan.nodes[self._node]
            self._experiment = self.apparatus.of_circuit(node.circuit, node.time)
        elif self._foreseen:
            _, self.loop, self._experiment = self._foreseen
            self._foreseen = None
        elif self._experiment is None:
            _ = self.belief
            self._experiment = self.loop.decide()
        if not self.rounds:
            self.loop.posterior.load_kernels(self._experiment.likelihood, self._experiment.time)
        self.pending = self._experiment.job(self.run, job_id, self.rounds + 1, run.shots)
        return self.pending

    def answer(self, counts: _Counts, truth: list[float] | None) -> None:
        job, self.pending = self.pending, None
        assert job is not None
        shots = sum(counts.values())
        self.answered, self.truth = job.id, truth or self.truth
        self.lost += job.shots - shots
        if shots and not job.round:
            assert job.circuit is not None and self.capabilities is not None
            self._readout.append(readout_errors(job.circuit.measured, len(self._readout), counts))
            self.use(self.capabilities)
        elif shots:
            assert self._experiment is not None
            self._foreseen = self._ahead.get(next(iter(counts)))
            if self._foreseen:
                self._unchecked.append((self.loop.prepare().belief, self._experiment, counts))
                self.loop = self._foreseen.updated
            else:
                self._unapplied.append((self._experiment, counts))
            self._ahead, self._experiment = {}, None
            self.rounds, self.shots = self.rounds + 1, self.shots + shots
            if self.plan and self._node >= 0:
                self._node = self.plan.nodes[self._node].children[next(iter(counts))]

    def to_state(self) -> dict[str, Any]:
        self.catch_up()
        counters = {name: getattr(self, name) for name in ("answered", "rounds", "shots", "lost")}
        parts = {"loop": self.loop.to_state(), "check": self.check.to_state()}
        rest = {"truth": self.truth, "node": self._node, "readout": self._readout}
        return counters | parts | rest | {"latency": self.latency.counts}

    def restore(self, state: Mapping[str, Any]) -> None:
        for name in ("answered", "rounds", "shots", "lost", "truth"):
            setattr(self, name, state[name])
        self._node, self._readout = state["node"], state["readout"]
        self.latency.counts = state["latency"]
        self.loop.restore(state["loop"])
        self.check.restore(state["check"])

    def replay(self, journal: Journal, *, decide: bool) -> Iterator[Entry]:
        """Go through the journal from the present state, yielding each entry once it is taken in.

        The likelihood is always that of the journalled job. With `decide`, the decisions are made
        again too, which restores the solver's warm starts for the rounds to come.
        """
        devices = deque(journal.devices())

        def use_devices(job_id: float) -> None:
            while devices and devices[0][0] <= job_id:
                self.use(devices.popleft()[1])

        use_devices(self.answered)
        if self.rounds:
            first = next(entry.job for entry in journal.entries() if entry.job.round)
            self.loop.first = self.apparatus.of_job(first)
        for entry in journal.entries(self.answered):
            use_devices(entry.job.id)
            self.pending = entry.job
            if decide and not self.on_plan and self.loop.decided < entry.job.round:
                self.loop.decide()
            if entry.job.round and self._experiment is None:
                self._experiment = self.apparatus.of_job(entry.job)
            if entry.decision_ms is not None:
                self.latency.add(entry.decision_ms)
            if entry.counts is not None:
                self.answer(entry.counts, entry.truth)
                self.catch_up()
            yield entry
        use_devices(np.inf)
