"""A run in progress: its ledger, kept in step with its journal."""

import secrets
import time
from pathlib import Path
from typing import Self

from metroloop.backends.adapter import Job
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
from metroloop.controller.rounds.ledger import Ledger

#: A resumed run repeats at most this many rounds, or this much computing.
_CHECKPOINT_ROUNDS, _CHECKPOINT_SECONDS = 500, 5.0
#: A result goes to disk together with the next job, unless deciding takes longer than this.
_SLOW_DECISION_SECONDS = 0.05
#: What a device cannot change in the middle of a run.
_FIXED = ("accepts", "probes", "two_qubit_gate", "one_qubit_gates", "slot_is_delay")


class Recorder:
    """The server and the public Controller both work through this."""

    def __init__(self, ledger: Ledger, journal: Journal | None) -> None:
        self.ledger, self.journal = ledger, journal
        #: The pending job in msgpack.
        self.message = messages.encode(ledger.pending.to_data()) if ledger.pending else b""
        #: How long the device waited for the pending job.
        self.decision_ms: float | None = None
        self._saved, self._unsaved_seconds, self._slow = ledger.answered, 0.0, False

    @classmethod
    def start(cls, problem: Problem, plan: PathLike | None, out: PathLike | None) -> Self:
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

    def connect(self, capabilities: Capabilities) -> None:
        """Take a device's word. A new calibration holds from the next job on."""
        ledger, before = self.ledger, self.ledger.capabilities
        if before and not capabilities.probes:
            capabilities = capabilities.changed(probes=before.probes)
        apparatus = Apparatus(ledger.problem, capabilities)
        probes = apparatus.target.layout[: apparatus.slots.probe_qubits]
        capabilities = capabilities.changed(probes=probes)
        if changed := [
            k for k in _FIXED if before and getattr(before, k) != getattr(capabilities, k)
        ]:
            raise InputError(f"this run began on a device with other {' and '.join(changed)}")
        if not ledger.walk.ended and not before:
            widest = max((node.circuit for node in ledger.walk.nodes), key=lambda c: c.qubits[-1])
            apparatus.of_circuit(widest, ledger.walk.nodes[0].time)
        if capabilities != before:
            ledger.use(capabilities)
            if self.journal:
                self.journal.add_device(ledger.answered + 1 + bool(ledger.pending), capabilities)

    def job(self) -> Job:
        """The pending job, or a new one. All that came before is on disk when this returns."""
        try:
            if self.ledger.pending is None:
                started = time.perf_counter()
                job = self.ledger.issue()
                self.message = messages.encode(job.to_data())
                if self.journal:
                    self.journal.add_job(job, self.message)
                seconds = time.perf_counter() - started
                self._unsaved_seconds += seconds
                self._slow = seconds > _SLOW_DECISION_SECONDS
        finally:
            self.commit()
        assert self.ledger.pending is not None
        return self.ledger.pending

    def answer(
        self, counts: dict[int, int], truth: list[float] | None = None, note: str | None = None
    ) -> None:
        """Take the pending job's counts. They are on disk after `commit` or `job`."""
        assert self.ledger.pending is not None
        if self.journal:
            self.journal.add_answer(self.ledger.pending, counts, self.decision_ms, truth, note)
            if self._slow:
                self.commit()
        if self.decision_ms is not None:
            self.ledger.latency.add(self.decision_ms)
        self.decision_ms = None
        self.ledger.answer(counts, truth)

    def commit(self) -> None:
        if self.journal:
            self.journal.commit()

    def idle(self, *, final: bool = False, backlog: int = 0) -> None:
        """Do the work that no decision waits for. A job is out, or with `final` none will be."""
        self.ledger.pipeline.catch_up(backlog=backlog)
        unsaved = self.ledger.answered - self._saved
        due = final or unsaved >= _CHECKPOINT_ROUNDS or self._unsaved_seconds > _CHECKPOINT_SECONDS
        if self.journal and unsaved and due:
            self.journal.save_checkpoint(self.ledger.to_state())
            self.commit()
            self._saved, self._unsaved_seconds = self.ledger.answered, 0.0

    def close(self) -> None:
        if self.journal:
            self.journal.close()
