"""A run in progress: its ledger, kept in step with its journal."""

import logging
import secrets
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.readings import Reading
from metroloop.backends.wire import messages
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.journal import Journal
from metroloop.controller.record.plan_file import load_plan, save_plan
from metroloop.controller.record.replay import restored
from metroloop.controller.rounds.as_run import as_run, checked_reading
from metroloop.controller.rounds.ledger import Ledger

_log = logging.getLogger(__name__)
#: A resumed run repeats at most this many rounds, or this much computing.
_CHECKPOINT_ROUNDS, _CHECKPOINT_SECONDS = 500, 5.0
#: A result goes to disk together with the next job, unless deciding takes longer than this.
_SLOW_DECISION_SECONDS = 0.05
#: What a device cannot change in the middle of a run.
_FIXED = ("accepts", "probes", "two_qubit_gate", "one_qubit_gates", "slot_is_delay")


def _packed(job: Job) -> bytes:
    return messages.encode(job.to_data(short=True))


class Recorder:
    """The server and the public Controller both work through this."""

    def __init__(self, ledger: Ledger, journal: Journal | None) -> None:
        self.ledger, self.journal = ledger, journal
        self._message: bytes | None = None
        #: How long the device waited for the pending job.
        self.decision_ms: float | None = None
        self._saved, self._unsaved_seconds, self._slow = ledger.answered, 0.0, False

    @classmethod
    def start(cls, problem: Problem, plan: PathLike | None, out: PathLike | None) -> Self:
        problem.slots.refuse_long("a run")
        tree = load_plan(Path(plan)) if plan else None
        if tree:
            tree.check(problem)
        run = secrets.token_hex(8)
        journal = Journal.create(Path(out), problem, run) if out else None
        try:
            if journal and tree:
                save_plan(tree, journal.folder)
                journal.put("plan", True)
                journal.commit()
            with one_thread():
                return cls(Ledger(problem, run, tree), journal)
        except BaseException:
            if journal:
                journal.close()
            raise

    @classmethod
    def resume(cls, folder: Path, rounds: int | None, problem: Problem | None) -> Self:
        journal = Journal(folder, write=True)
        try:
            problem = journal.problem(problem)
            if rounds is not None:
                # Asking for more rounds is asking to go past a precision that was met, too.
                problem = problem.changed({"run.rounds": rounds, "run.precision": None})
            with one_thread():
                ledger = restored(journal, problem, decide=True)
            if rounds is not None:
                if rounds < ledger.rounds:
                    raise InputError(f"--rounds: the run has {ledger.rounds} rounds already")
                journal.put("problem", journal.get("problem") | {"run": problem.run.to_table()})
                journal.commit()
        except BaseException:
            journal.close()
            raise
        return cls(ledger, journal)

    @property
    def folder(self) -> Path | None:
        return self.journal.folder if self.journal else None

    @property
    def message(self) -> bytes:
        """The pending job in msgpack, in the short form."""
        assert self.ledger.pending is not None
        self._message = self._message or _packed(self.ledger.pending)
        return self._message

    @property
    def awaits_device(self) -> bool:
        """Whether the run holds only a table of recorded data, which no device has joined yet."""
        recorded = self.journal and self.journal.get("findings") is not None
        return bool(recorded) and not self.ledger.has_own_jobs

    def connect(self, capabilities: Capabilities) -> None:
        """Take a device's word. A new calibration holds from the next job on."""
        ledger = self.ledger
        before = ledger.capabilities if ledger.has_own_jobs else None
        if before and not capabilities.probes:
            capabilities = capabilities.changed(probes=before.probes)
        apparatus = Apparatus(ledger.problem, capabilities)
        for words in capabilities.unused_by(apparatus.slots):
            _log.warning("%s", words)
        probes = apparatus.target.layout[: apparatus.slots.probe_qubits]
        capabilities = capabilities.changed(probes=probes)
        if changed := [
            k for k in _FIXED if before and getattr(before, k) != getattr(capabilities, k)
        ]:
            raise InputError(f"this run began on a device with other {' and '.join(changed)}")
        if not ledger.walk.ended and not before:
            widest = max((node.circuit for node in ledger.walk.nodes), key=lambda c: c.qubits[-1])
            apparatus.of_circuit(widest, ledger.walk.nodes[0].time)
        if capabilities != ledger.capabilities:
            ledger.use(capabilities)
            if self.journal:
                self.journal.add_device(ledger.next_id, capabilities)

    def job(self) -> Job:
        """The pending job, or a new one. All that came before is on disk when this returns."""
        try:
            if self.ledger.pending is None:
                started = time.perf_counter()
                job, self._message = self.ledger.issue(), None
                if self.journal:
                    self.journal.add_job(job, self.message)
                seconds = time.perf_counter() - started
                self._unsaved_seconds += seconds
                self._slow = seconds > _SLOW_DECISION_SECONDS
        finally:
            self.commit()
        assert self.ledger.pending is not None
        return self.ledger.pending

    def checked(self, outcomes: Outcomes, time: float | None = None, **changes: Any) -> Reading:
        """The reading of the pending job as it was run. An InputError from here changes nothing."""
        assert self.ledger.pending is not None
        job = as_run(self.ledger.pending, time=time, **changes)
        is_new = job is not self.ledger.pending
        return checked_reading(self.ledger, job, outcomes, is_new=is_new)

    def answer(
        self,
        reading: Reading,
        truth: list[float] | None = None,
        note: str | None = None,
        **changes: Any,
    ) -> None:
        """Take the pending job's reading. It is on disk after `commit` or `job`.

        `changes` are the job's `time`, `circuit`, `tester` or `shots` as they really were.
        """
        issued = self.ledger.pending
        assert issued is not None
        job = as_run(issued, **changes) if reading != {} else issued
        if self.journal:
            if job is not issued:
                self.journal.amend_job(job, _packed(job))
            self.journal.add_answer(job, reading, self.decision_ms, truth, note)
            if self._slow:
                self.commit()
        if self.decision_ms is not None:
            self.ledger.latency.add(self.decision_ms)
        self.decision_ms = None
        self.ledger.answer(job, reading, truth)

    def observe(self, job: Job, reading: Reading) -> None:
        """Take an experiment that the lab chose, as the next round."""
        ledger = self.ledger
        job = replace(job, run=ledger.run, id=ledger.next_id, round=ledger.rounds + 1)
        self.write_observed(job, reading)
        self.commit()
        ledger.observe(job, reading, 1.0)

    def write_observed(
        self, job: Job, reading: Reading, weight: float = 1, note: str | None = None
    ) -> None:
        if self.journal:
            self.journal.add_job(
                job, _packed(job), "meanwhile" if self.ledger.pending else "lab", weight
            )
            self.journal.add_answer(job, reading, None, None, note)

    def commit(self) -> None:
        if self.journal:
            self.journal.commit()

    def idle(self, *, final: bool = False, in_bursts: bool = True) -> None:
        """Do the work that no decision waits for. A job is out, or with `final` none will be."""
        self.ledger.pipeline.keep_up(in_bursts=in_bursts)
        unsaved = self.ledger.answered - self._saved
        due = final or unsaved >= _CHECKPOINT_ROUNDS or self._unsaved_seconds > _CHECKPOINT_SECONDS
        # Replay takes up a pending job from its start, so nothing since may be in the checkpoint.
        is_tidy = self.ledger.pending is None or self.ledger.pending.id > self.ledger.answered
        if self.journal and unsaved and due and is_tidy:
            self.journal.save_checkpoint(self.ledger.to_state())
            self.commit()
            self._saved, self._unsaved_seconds = self.ledger.answered, 0.0

    def close(self) -> None:
        if self.journal:
            self.journal.close()
