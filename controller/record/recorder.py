"""A run in progress, kept in step with its journal."""

import logging
import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.chip import naming
from metroloop.backends.readings import Counts, Reading
from metroloop.backends.wire import messages
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.schema.text import normal_name
from metroloop.controller.design.chip.layout import layout_for
from metroloop.controller.design.ensemble.apparatus import apparatus_for, check_runnable
from metroloop.controller.design.unused_keys import untimed_uses
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.journal import WITHDRAWN, Journal, Origin
from metroloop.controller.record.plan_file import load_plan, save_plan
from metroloop.controller.record.replay import restored
from metroloop.controller.rounds.as_run import as_run, checked_reading
from metroloop.controller.rounds.run import Run
from metroloop.controller.rounds.tracking.timekeeper import Stamp

_log = logging.getLogger(__name__)
#: A resumed run repeats at most this many rounds, or this much computing.
_CHECKPOINT_ROUNDS = 500
_CHECKPOINT_SECONDS = 5.0
#: A result goes to disk together with the next job, unless deciding takes longer than this.
_SLOW_DECISION_SECONDS = 0.05
#: What a device cannot change in the middle of a run.
_FIXED = ("accepts", "probes", "two_qubit_gate", "one_qubit_gates", "slot_is_delay")
#: The keys that may be set for the rounds that follow a scan. No posterior depends on them.
_SIZES = ("run.circuits", "run.shots", "run.total_shots", "run.uses", "run.duration")


class Returned(NamedTuple):
    """A pending job as it was run, and what the device said of it."""

    job: Job
    reading: Reading
    truth: list[float] | None = None
    note: str | None = None
    #: When it was measured, if the device says so.
    at: float | None = None


def _packed(job: Job) -> bytes:
    return messages.encode(job.to_data(short=True))


def _check_resizing(changes: Mapping[str, Any]) -> None:
    for key in changes:
        if normal_name(key) not in _SIZES:
            raise InputError(
                f"resume cannot set {key}: a run keeps its problem, but for {', '.join(_SIZES)} "
                "after `analyse`. For other device settings, resume with --listen and start "
                "`metroloop device FILE --connect ADDRESS`"
            )


def _resized(problem: Problem, changes: Mapping[str, Any], journal: Journal) -> Problem:
    """Only before the loop's first job, since a replay has to close each round as the run did."""
    resized = problem.changed(changes)
    if resized.run != problem.run and any(not entry.origin for entry in journal.entries()):
        raise InputError(
            "--set: this run has issued jobs, so it keeps its [run]; only the rounds that follow "
            "`analyse` can be sized anew"
        )
    return resized


def _refuse_rounds_of_groups(run: Run, rounds: int | None) -> None:
    """Their targets' numbers are no device's qubits."""
    column = run.target_notes[0].get("column") if run.target_notes else None
    if column and rounds is not None and rounds > run.rounds:
        raise InputError(
            f"--rounds: this run's targets are values of `{column}`, which no device can be asked "
            "for; analyse the rows of one value, and resume that"
        )


class Recorder:
    """The server and the public Controller both work through this."""

    def __init__(self, run: Run, journal: Journal | None) -> None:
        self.run = run
        self.journal = journal
        self._messages: dict[int, bytes] = {}
        #: How long the device waited for the pending jobs. It is stored with the first answer.
        self.decision_ms: float | None = None
        self._saved = run.ledger.answered
        self._unsaved_seconds = 0.0
        self._slow = bool(run.problem.run.targets)

    @classmethod
    def start(cls, problem: Problem, plan: PathLike | None, out: PathLike | None) -> Self:
        check_runnable(problem)
        tree = load_plan(Path(plan)) if plan else None
        if tree:
            tree.check(problem)
        run_id = secrets.token_hex(8)
        journal = Journal.create(Path(out), problem, run_id) if out else None
        try:
            if journal and tree:
                save_plan(tree, journal.folder)
                journal.put("plan", True)
                journal.commit()
            with one_thread():
                return cls(Run(problem, run_id, tree), journal)
        except BaseException:
            if journal:
                journal.close()
            raise

    @classmethod
    def resume(
        cls,
        folder: Path,
        problem: Problem | None,
        rounds: int | None = None,
        changes: Mapping[str, Any] | None = None,
    ) -> Self:
        """`changes` size the rounds that follow a scan."""
        _check_resizing(changes or {})
        journal = Journal(folder, write=True)
        try:
            problem = journal.problem(problem)
            if changes:
                problem = _resized(problem, changes, journal)
            if rounds is not None:
                # Asking for more rounds is asking to go past a precision that was met, too.
                problem = problem.changed({"run.rounds": rounds, "run.precision": None})
            with one_thread():
                run = restored(journal, problem, decide=True)
            _refuse_rounds_of_groups(run, rounds)
            if rounds is not None and rounds < run.rounds:
                raise InputError(f"--rounds: the run has {run.rounds} rounds already")
            if changes or rounds is not None:
                journal.put("problem", journal.get("problem") | {"run": problem.run.to_table()})
                journal.commit()
        except BaseException:
            journal.close()
            raise
        recorder = cls(run, journal)
        if rounds and rounds > run.rounds and run.has_ended():
            _warn_of_spent_budget(recorder)
        return recorder

    @property
    def folder(self) -> Path | None:
        return self.journal.folder if self.journal else None

    def message(self, job: Job) -> bytes:
        """A pending job in msgpack, in the short form."""
        if job.id not in self._messages:
            self._messages[job.id] = _packed(job)
        return self._messages[job.id]

    @property
    def awaits_device(self) -> bool:
        """Whether the run holds only a table of recorded data, which no device has joined yet."""
        recorded = self.journal and self.journal.get("findings") is not None
        return bool(recorded) and not self.run.ledger.has_own_jobs

    def connect(self, capabilities: Capabilities) -> None:
        """Take a device's word. A new calibration holds from the next job on."""
        run = self.run
        before = run.capabilities if run.ledger.has_own_jobs else None
        if before and not capabilities.probes:
            capabilities = capabilities.changed(probes=before.probes)
        layout = run.loop.layout if before else layout_for(run.problem, capabilities)
        apparatus = apparatus_for(run.problem, layout.devices(capabilities)[0])
        for words in apparatus.capabilities.unused_by(apparatus.slots):
            _log.warning("%s", words)
        if not before and (untimed := untimed_uses(run.problem)):
            _log.warning("%s", untimed)
        probes = apparatus.target.layout[: apparatus.slots.probe_qubits]
        capabilities = capabilities.changed(probes=() if run.problem.run.targets else probes)
        if changed := [
            k for k in _FIXED if before and getattr(before, k) != getattr(capabilities, k)
        ]:
            raise InputError(f"this run began on a device with other {' and '.join(changed)}")
        if not run.walk.ended and not before:
            widest = max((node.circuit for node in run.walk.nodes), key=lambda c: c.qubits[-1])
            apparatus.of_circuit(widest, run.walk.nodes[0].knobs)
        if capabilities != run.capabilities:
            run.use(capabilities)
            if self.journal:
                self.journal.add_device(run.ledger.next_id, capabilities)

    def jobs(self) -> list[Job]:
        """The pending jobs, or new ones. All that came before is on disk when this returns."""
        try:
            if not self.run.ledger.pending:
                started = time.perf_counter()
                now = time.time()
                jobs = self.run.issue(now)
                self._messages = {}
                if self.journal:
                    for job in jobs:
                        self.journal.add_job(job, self.message(job), jobs[0].id, now)
                seconds = time.perf_counter() - started
                self._unsaved_seconds += seconds
                self._slow = seconds > _SLOW_DECISION_SECONDS
        finally:
            self.commit()
        return [*self.run.ledger.pending.values()]

    def checked(self, job_id: int, outcomes: Outcomes, **changes: Any) -> Returned:
        """A pending job as it was run, and its reading. An InputError from here changes nothing.

        `changes` are the job's `time`, `knobs`, `circuit` or `shots` as they really were.
        """
        issued = self.run.ledger.pending[job_id]
        with naming(issued.target):
            job = as_run(issued, self.run.problem, **changes)
            reading = checked_reading(self.run, job, outcomes, is_new=job is not issued)
        return Returned(job if reading else issued, reading)

    def answer(self, answers: Sequence[Returned]) -> None:
        """Take what `checked` gave. After `commit` or `jobs` it is on disk, all of it or none."""
        waited = self.decision_ms
        self.decision_ms = None
        stamps = [self.stamp(answer.at) for answer in answers]
        if self.journal:
            for place, (job, reading, truth, note, _) in enumerate(answers):
                if job is not self.run.ledger.pending[job.id]:
                    self.journal.amend_job(job, _packed(job))
                decision_ms = None if place else waited
                self.journal.add_answer(job, reading, decision_ms, truth, note, stamps[place])
            if self._slow:
                self.commit()
        if waited is not None:
            self.run.latency.add(waited)
        for answer, stamp in zip(answers, stamps, strict=True):
            self.run.answer(answer.job, answer.reading, answer.truth, stamp)

    def stamp(self, stated: float | None) -> Stamp:
        """For a reading that arrives now. With a drift, a real device's always gets a time."""
        now = time.time()
        needs_time = self.run.problem.drifts and not self.run.equipment.has_simulated_clock
        return Stamp(now if stated is None and needs_time else stated, now)

    def withdraw_outdated(self) -> None:
        """Give up the jobs that are out if they were chosen before a long pause. Call it only when
        the device starts afresh, and so has no reading of them."""
        now = time.time()
        if not self.run.is_outdated(now):
            return
        for job in [*self.run.ledger.pending.values()]:
            if self.journal:
                self.journal.add_answer(job, Counts(), None, None, WITHDRAWN, Stamp(None, now))
            self.run.withdraw(job)

    def observe(self, job: Job, reading: Reading, at: float | None) -> None:
        """Take an experiment that the lab chose, as the next round."""
        run = self.run
        job = replace(job, run=run.ledger.run, id=run.ledger.next_id, round=run.rounds + 1)
        stamp = self.stamp(at)
        self.write_observed(job, reading, stamp)
        self.commit()
        run.observe(job, reading, 1.0, stamp)

    def write_observed(
        self, job: Job, reading: Reading, stamp: Stamp, weight: float = 1, note: str | None = None
    ) -> None:
        if self.journal:
            origin: Origin = "meanwhile" if self.run.ledger.pending else "lab"
            self.journal.add_labs_job(job, _packed(job), origin, weight)
            self.journal.add_answer(job, reading, None, None, note, stamp)

    def commit(self) -> None:
        if self.journal:
            self.journal.commit()

    def idle(self, *, final: bool = False, in_bursts: bool = True) -> None:
        """Do the work that no decision waits for. A job is out, or with `final` none will be."""
        self.run.loop.keep_up(in_bursts=in_bursts)
        unsaved = self.run.ledger.answered - self._saved
        due = final or unsaved >= _CHECKPOINT_ROUNDS or self._unsaved_seconds > _CHECKPOINT_SECONDS
        if self.journal and unsaved and due and self.run.can_be_saved:
            self.journal.save_checkpoint(self.run.to_state())
            self.commit()
            self._saved = self.run.ledger.answered
            self._unsaved_seconds = 0.0

    def close(self) -> None:
        if self.journal:
            self.journal.close()


def _warn_of_spent_budget(recorder: Recorder) -> None:
    options = recorder.run.problem.run
    spent = recorder.run.loop.targets[0].spent
    budgets = zip(("total_shots", "uses", "duration"), spent, strict=True)
    stated = [(key, used, most) for key, used in budgets if (most := getattr(options, key))]
    words = ", ".join(f"{used:.10g} of run.{key} = {most:.10g}" for key, used, most in stated)
    if recorder.awaits_device:
        words += f". The scan counts against it, so raise it with --set run.{stated[0][0]}=N"
    _log.warning("no round is added, since the budget is spent: %s", words)
