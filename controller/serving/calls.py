"""The controller: `suggest`, `ingest` and `report`, with an optional journal and no socket."""

import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.chip import naming
from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.controller.design.chip.layout import layout_for
from metroloop.controller.design.ensemble.apparatus import apparatus_for
from metroloop.controller.problem import Problem, require_problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.rounds.as_run import checked_reading, checked_time, labs_own
from metroloop.controller.rounds.result import RunResult, result_of

if TYPE_CHECKING:
    from qiskit import QuantumCircuit


class Controller:
    """The greedy loop for a lab that owns its own loop.

    `capabilities` describes the device; by default it is the problem's. With `plan` the first
    rounds follow a compiled tree. With `out` the run is journalled to that folder.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        capabilities: Capabilities | None = None,
        plan: PathLike | None = None,
        out: PathLike | None = None,
    ) -> None:
        require_problem(problem)
        capabilities = capabilities or problem.capabilities()
        # This refuses a device before any folder is made.
        apparatus_for(problem, layout_for(problem, capabilities).devices(capabilities)[0])
        self._recorder = Recorder.start(problem, plan, out)
        self._is_taken_up = False
        self._connect(capabilities)

    @classmethod
    def resume(
        cls,
        folder: PathLike,
        *,
        problem: Problem | None = None,
        rounds: int | None = None,
        changes: Mapping[str, Any] | None = None,
    ) -> Self:
        """Continue a journalled run, or extend one to `rounds` in all.

        `problem` is needed if it has functions defined in code. `changes` are as for
        `metroloop.resume`.
        """
        controller = cls.__new__(cls)
        controller._recorder = recorder = Recorder.resume(Path(folder), problem, rounds, changes)
        controller._is_taken_up = True
        if recorder.run.capabilities is None or recorder.awaits_device:
            problem = recorder.run.problem
            controller._connect(problem.capabilities())
        return controller

    def _connect(self, capabilities: Capabilities) -> None:
        try:
            self._recorder.connect(capabilities)
            self._recorder.commit()
        except BaseException:
            self.close()
            raise

    @property
    def finished(self) -> bool:
        """Whether the run's rounds, budget or precision is reached. Only a budget is binding."""
        return self._recorder.run.has_ended()

    def suggest(self) -> Job:
        """The job to run next: the first of `suggest_batch`, until it is ingested."""
        return self.suggest_batch()[0]

    def suggest_batch(self) -> list[Job]:
        """The round's unanswered jobs, which may be run together and ingested in any order."""
        with one_thread():
            if self._is_taken_up:  # Until now, the lab could still bring a reading from before.
                self._recorder.withdraw_outdated()
                self._is_taken_up = False
            jobs = self._recorder.jobs()
            self._recorder.idle()
        return jobs

    def ingest(self, job: Job, outcomes: Outcomes, at: float | None = None) -> None:
        """Take a job's outcomes; with `out`, they are on disk when this returns.

        Fewer outcomes than shots count as lost shots, and with none the job is suggested again.
        A job that was ingested before is ignored. Bad outcomes raise an InputError and change
        nothing. A job with a changed `time`, `knobs` or `circuit` is believed, and journalled.
        `at` is when it was measured, in seconds on any one clock; by default, now.
        """
        run = self._recorder.run
        if not run.ledger.has_issued(job.run, job.id):
            raise InputError(f"job {job.id} of run {job.run} is not one of this controller's")
        if job.id in run.ledger.pending:
            changes = {key: getattr(job, key) for key in ("time", "knobs", "circuit", "shots")}
            returned = self._recorder.checked(job.id, outcomes, **changes)
            self._recorder.answer([returned._replace(at=checked_time(at))])
        self._recorder.commit()

    def observe(
        self,
        circuit: "Circuit | QuantumCircuit",
        outcomes: Outcomes,
        time: float | None = None,
        *,
        shots: int | None = None,
        knobs: Mapping[str, float] | None = None,
        at: float | None = None,
    ) -> None:
        """Add an experiment of the lab's own choice as a round; with `out`, it is then on disk.

        Each `sense` in the circuit is one use of the channel for `time`, with these `knobs`.
        `shots` is needed with `Photons` and `Signal`. Jobs that are out stay so, and may still be
        ingested.
        """
        run = self._recorder.run
        job = labs_own(run.problem, circuit, time, shots, knobs)
        with naming(job.target):
            reading = job.read(outcomes)
        if shots is None and not reading.tells_its_shots:
            raise InputError(f"shots: say how many shots these {reading.key} were summed over")
        with one_thread():
            with naming(job.target):
                reading = checked_reading(run, job, reading, is_new=True)
            if not (seen := reading.shots(job.shots)):
                raise InputError("outcomes: there is no shot in them")
            self._recorder.observe(replace(job, shots=shots or seen), reading, checked_time(at))
            self._recorder.idle()

    def report(self) -> RunResult:
        """The estimate, its error and any warnings, after the rounds so far.

        With `run.drift_time`, the error allows for any pause since the last reading.
        """
        with one_thread():
            return result_of(self._recorder.run, self._recorder.folder, time.time())

    def close(self) -> None:
        """Release the run folder."""
        self._recorder.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
