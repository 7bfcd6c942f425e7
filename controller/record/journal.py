"""The run folder's SQLite journal. What `commit` has returned from survives any crash."""

import json
import math
import platform
import sqlite3
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import filelock

from metroloop.backends import readings
from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.compiler.schema.files import Files
from metroloop.compiler.storable import from_plain, to_plain
from metroloop.controller.problem import Problem
from metroloop.controller.record import journal_format
from metroloop.controller.record.database import connect
from metroloop.controller.record.disk import make_folder, pack, unpack
from metroloop.controller.record.journal_format import RUN_FORMAT
from metroloop.controller.record.same_problem import matched
from metroloop.controller.rounds.tracking.timekeeper import Stamp

#: Raised whenever the solver keeps another state. An older checkpoint is then recomputed.
SOLVER_VERSION = 13
JOURNAL_FILE = "run.sqlite"
_PACKAGES = "metroloop numpy scipy numba qiskit qiskit-aer cvxpy scs pyzmq"
#: Jobs are read in pages of this many, or of about this many bytes, so that no read takes long.
_PAGE_JOBS = 256
_PAGE_BYTES = 4 * limits.MEBIBYTE
#: The tables that a writer changes in place. Of `jobs`, it changes only those that are out.
_CHANGING = ("meta", "devices", "checkpoint")
#: The note on a job that was never run. Its reading is empty.
WITHDRAWN = "withdrawn: θ has drifted too far since the job was chosen"
#: An experiment that the lab chose: between two jobs, or while the job before it was still out.
Origin = Literal["lab", "meanwhile"]


class JournalEntry(NamedTuple):
    """One job. `reading` is None while it is unanswered, and empty if every shot was lost."""

    job: Job
    issued_at: float
    reading: Reading | None
    answered_at: float | None
    decision_ms: float | None
    truth: list[float] | None
    note: str | None
    origin: Origin | None
    weight: float
    #: The id of the first of the jobs that were issued together with it.
    submission: int
    #: On the device's own clock, if it has one.
    measured_at: float | None

    @property
    def stamp(self) -> Stamp:
        assert self.answered_at is not None
        return Stamp(self.measured_at, self.answered_at)


def _lock(folder: Path) -> filelock.BaseFileLock:
    """The operating system frees it when its holder dies, however that happens."""
    lock = filelock.FileLock(folder / "lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"another controller is using the run in {folder}") from None
    except OSError as error:
        raise MetroloopError(f"cannot write to {folder}: {error.strerror}") from None
    return lock


class Journal:
    """Open for writing by one controller, or for reading by any number, while it runs too.

    A reader sees the run as it was on opening, yet holds no lock between its calls. A lock on a
    stopped run would keep out any writer for as long as the reader took.
    """

    def __init__(self, folder: Path, *, write: bool, lock: filelock.BaseFileLock | None = None):
        self.folder = folder
        path = folder / JOURNAL_FILE
        if not path.is_file():
            raise InputError(f"{folder} is not a run folder: it has no {JOURNAL_FILE}")
        self._failure: MetroloopError | None = None
        #: For a reader: the last job's id on opening, and the rows of the jobs that were out then.
        self._last_job: float = math.inf
        self._as_opened: dict[int, tuple[Any, ...]] = {}
        self._unanswered: Collection[int] = ()
        self._lock = lock or (_lock(folder) if write else None)
        try:
            self._db = connect(path, write=write)
            if not write:
                self._execute("PRAGMA temp_store = MEMORY")
                self._execute("BEGIN")  # Until the snapshot is taken.
            self._format = self._execute("PRAGMA user_version").fetchone()[0]
            if not 1 <= self._format <= RUN_FORMAT:
                raise InputError(
                    f"{path} has format {self._format}, and this release reads up to {RUN_FORMAT}"
                )
            if write:
                self._execute("PRAGMA journal_mode = WAL")
                self._execute("PRAGMA synchronous = FULL")
                # A short log is soon reused, and syncing a file that has not grown is quicker.
                self._execute("PRAGMA wal_autocheckpoint = 400")
                self._migrate()
            else:
                self._take_snapshot()
        except sqlite3.DatabaseError as error:
            self.close()
            raise self._explained(error) from None
        except MetroloopError:
            self.close()
            raise

    def _take_snapshot(self) -> None:
        """Keep what a writer may change. A temporary table hides the stored one of its name."""
        for table in _CHANGING:
            self._execute(f"CREATE TEMP TABLE {table} AS SELECT * FROM main.{table}")
        jobs = journal_format.jobs_table(self._format)
        latest = (
            f"SELECT coalesce(submission, id) FROM {jobs} WHERE origin IS NULL ORDER BY id DESC"
        )
        out = self._execute(
            f"{self._select_jobs} WHERE id >= ({latest} LIMIT 1) AND origin IS NULL"
        )
        self._as_opened = {row[0]: row for row in out}
        [(self._last_job,)] = self._execute("SELECT coalesce(max(id), 0) FROM jobs")
        self.commit()

    def rewind(self, last_job: int, unanswered: Collection[int]) -> None:
        """For a reader: show the jobs as an earlier one saw them, with these still out."""
        self._last_job = last_job
        self._unanswered = unanswered

    def _migrate(self) -> None:
        if statements := journal_format.migration(self._format):
            for statement in ("BEGIN", *statements):
                self._execute(statement)
            self.commit()
            self._format = RUN_FORMAT

    @classmethod
    def create(cls, folder: Path, problem: Problem, run: str) -> Self:
        make_folder(folder)
        lock = _lock(folder)
        partial = folder / f"{JOURNAL_FILE}.partial"
        meta = {
            "run": run,
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "problem": problem.to_tables(),
            "source_folder": problem.source_folder,
            "versions": {"python": platform.python_version()}
            | {p: version(p) for p in _PACKAGES.split()},
        }
        try:
            if (folder / JOURNAL_FILE).exists():
                raise InputError(
                    f"{folder} already holds a run, which is never overwritten; continue it with "
                    "`metroloop resume`, or choose another folder"
                )
            partial.unlink(missing_ok=True)
            with closing(sqlite3.connect(partial)) as db, db:
                db.executescript(f"PRAGMA journal_mode = MEMORY; BEGIN; {journal_format.SCHEMA}")
                db.executemany(
                    "INSERT INTO meta VALUES (?, ?)", [(k, json.dumps(v)) for k, v in meta.items()]
                )
                db.executemany("INSERT INTO files VALUES (?, ?)", problem.files().items())
            partial.replace(folder / JOURNAL_FILE)
        except (sqlite3.Error, OSError, InputError) as error:
            lock.release()
            if isinstance(error, InputError):
                raise
            raise MetroloopError(f"cannot start a journal in {folder}: {error}") from None
        return cls(folder, write=True, lock=lock)

    def _explained(self, error: sqlite3.DatabaseError) -> MetroloopError:
        """After one failed write there are no more, since a later one would leave a gap."""
        name = error.sqlite_errorname if isinstance(error, sqlite3.OperationalError) else ""
        if name in ("", "SQLITE_ERROR"):
            return InputError(f"the journal in {self.folder} is damaged: {error}")
        if name.startswith("SQLITE_BUSY"):
            self._failure = MetroloopError(
                f"cannot use the journal in {self.folder}: {error}. Close the program that has "
                f"{JOURNAL_FILE} open, and try again"
            )
        elif name.startswith("SQLITE_READONLY"):
            self._failure = MetroloopError(f"cannot use the journal in {self.folder}: {error}")
        else:
            self._failure = MetroloopError(
                f"cannot write the journal in {self.folder} ({error}); the disk may be full. "
                "Every acknowledged shot is safe: free some space, then resume the run"
            )
        return self._failure

    def _execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        if self._failure:
            raise self._failure
        try:
            return self._db.execute(statement, values)
        except sqlite3.DatabaseError as error:
            raise self._explained(error) from None

    def commit(self) -> None:
        if self._db.in_transaction or self._failure:
            self._execute("COMMIT")

    def close(self) -> None:
        """Leaves a single file where it can. What was not committed is dropped."""
        if db := getattr(self, "_db", None):
            with suppress(sqlite3.Error):
                db.rollback()
                if self._lock:
                    db.execute("PRAGMA busy_timeout = 0")
                    db.execute("PRAGMA journal_mode = DELETE")
            db.close()
        if self._lock:
            self._lock.release()

    def discard(self) -> None:
        """Remove a journal in which no job was ever issued."""
        self._db.close()
        for suffix in ("", "-wal", "-shm"):
            (self.folder / f"{JOURNAL_FILE}{suffix}").unlink(missing_ok=True)

    def get(self, key: str) -> Any:
        row = self._execute("SELECT value FROM meta WHERE key = ?", key).fetchone()
        return row and json.loads(row[0])

    def put(self, key: str, value: Any) -> None:
        self._execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", key, json.dumps(value))

    def files(self) -> dict[str, bytes]:
        return dict(self._execute("SELECT name, content FROM files"))

    def problem(self, given: Problem | None = None) -> Problem:
        """The stored problem; or `given`, for one with functions defined in code, if it matches."""
        tables = self.get("problem")
        tables["run"].setdefault("imperfections", "none")  # Before format 4, none were allowed for.
        if given is None:
            return Problem.from_tables(
                tables, Files(Path(self.get("source_folder") or self.folder), self.files())
            )
        return matched(given, tables, self.files())

    def add_device(self, first_job: int, capabilities: Capabilities) -> None:
        text = capabilities.model_dump_json(exclude_defaults=True)
        self._execute("INSERT OR REPLACE INTO devices VALUES (?, ?)", first_job, text)

    def devices(self) -> list[tuple[int, Capabilities]]:
        rows = self._execute("SELECT first_job, capabilities FROM devices ORDER BY first_job")
        return [(first, Capabilities(**json.loads(text))) for first, text in rows]

    def add_job(self, job: Job, message: bytes, submission: int, issued_at: float) -> None:
        """One of the loop's own. `submission` is the id of the first that is issued with it."""
        columns = "id, round, job, issued_at, submission"
        values = job.id, job.round, message, issued_at, submission
        self._execute(f"INSERT INTO jobs ({columns}) VALUES (?, ?, ?, ?, ?)", *values)

    def add_labs_job(self, job: Job, message: bytes, origin: Origin, weight: float) -> None:
        columns = "id, round, job, issued_at, origin, weight"
        values = job.id, job.round, message, time.time(), origin, weight
        self._execute(f"INSERT INTO jobs ({columns}) VALUES (?, ?, ?, ?, ?, ?)", *values)

    def amend_job(self, job: Job, message: bytes) -> None:
        self._execute("UPDATE jobs SET job = ? WHERE id = ?", message, job.id)

    def add_answer(
        self,
        job: Job,
        reading: Reading,
        decision_ms: float | None,
        truth: list[float] | None,
        note: str | None,
        stamp: Stamp,
    ) -> None:
        columns = "counts = ?, answered_at = ?, decision_ms = ?, truth = ?, note = ?, "
        columns += "measured_at = ?"
        text = json.dumps(reading.to_data())
        values = text, stamp.arrived, decision_ms, truth and json.dumps(truth), note, stamp.stated
        self._execute(f"UPDATE jobs SET {columns} WHERE id = ?", *values, job.id)

    @property
    def _select_jobs(self) -> str:
        columns = "id, job, issued_at, counts, answered_at, decision_ms, truth, note, "
        columns += "origin, coalesce(weight, 1.0), coalesce(submission, id), measured_at"
        return f"SELECT {columns} FROM {journal_format.jobs_table(self._format)}"

    def _page(self, after: int) -> list[tuple[Any, ...]]:
        """The next rows of `jobs`. The cursor is closed, since an open one holds a lock."""
        query = f"{self._select_jobs} WHERE id > ? AND id <= ? ORDER BY id LIMIT {_PAGE_JOBS}"
        page = []
        size = 0
        with closing(self._execute(query, after, self._last_job)) as rows:
            for row in rows:
                page.append(self._as_opened.get(row[0], row))
                size += sum(len(cell) for cell in row if isinstance(cell, str | bytes))
                if size > _PAGE_BYTES:
                    break
        return page

    def _rows(self, after: int) -> Iterator[tuple[Any, ...]]:
        while page := self._page(after):
            yield from page
            after = page[-1][0]

    def entries(self, after: int = 0) -> Iterator[JournalEntry]:
        """The jobs with a higher id than `after`, read a few at a time."""
        try:
            for _, message, issued, text, answered, decision_ms, truth, *rest in self._rows(after):
                job = Job.from_data(unpack(message))
                text = None if job.id in self._unanswered else text
                reading = text and job.read(readings.from_data(json.loads(text)))
                yield JournalEntry(
                    job, issued, reading, answered, decision_ms, truth and json.loads(truth), *rest
                )
        except sqlite3.DatabaseError as error:
            raise self._explained(error) from None
        except (ValueError, TypeError, AttributeError) as error:
            raise self._explained(sqlite3.DatabaseError(error)) from None

    def save_checkpoint(self, state: Mapping[str, Any]) -> None:
        self._execute(
            "INSERT OR REPLACE INTO checkpoint VALUES (1, ?)",
            pack({"solver": SOLVER_VERSION, "state": to_plain(dict(state))}),
        )

    def checkpoint(self) -> dict[str, Any] | None:
        """None if there is none that this solver can read: the jobs alone hold the whole run."""
        row = self._execute("SELECT state FROM checkpoint").fetchone()
        try:
            stored = dict(unpack(row[0]))
            return from_plain(stored["state"]) if stored.get("solver") == SOLVER_VERSION else None
        except (ValueError, TypeError, KeyError, EOFError):
            return None
