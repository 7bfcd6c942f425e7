"""The run folder's SQLite journal. What `commit` has returned from survives any crash."""

import json
import platform
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import filelock

from metroloop.backends import readings
from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.compiler.schema.files import Files
from metroloop.controller.problem import Problem
from metroloop.controller.record.database import connect
from metroloop.controller.record.disk import make_folder, pack, unpack

RUN_FORMAT = 2
#: Raised whenever the solver keeps another state. An older checkpoint is then recomputed.
SOLVER_VERSION = 4
JOURNAL_FILE = "run.sqlite"
_PACKAGES = "metroloop numpy scipy numba qiskit qiskit-aer cvxpy scs pyzmq"
_SCHEMA = f"""
    PRAGMA user_version = {RUN_FORMAT};
    CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE files (name TEXT PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE devices (first_job INTEGER PRIMARY KEY, capabilities TEXT NOT NULL);
    CREATE TABLE jobs (
        id INTEGER PRIMARY KEY, round INTEGER NOT NULL, job BLOB NOT NULL, issued_at REAL NOT NULL,
        counts TEXT, answered_at REAL, decision_ms REAL, truth TEXT, note TEXT,
        origin TEXT, weight REAL
    );
    CREATE TABLE checkpoint (slot INTEGER PRIMARY KEY CHECK (slot = 1), state BLOB NOT NULL);
"""
#: The columns of `jobs` that format 1 lacks. They are added when such a run is opened for writing.
_SINCE_FORMAT_1 = ("origin TEXT", "weight REAL")
#: An experiment that the lab chose: between two jobs, or while the job before it was still out.
Origin = Literal["lab", "meanwhile"]


class Entry(NamedTuple):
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


def _outcomes(data: dict[str, Any]) -> Reading:
    is_counts = all(map(str.isdecimal, data))
    return {int(key): n for key, n in data.items()} if is_counts else readings.from_data(data)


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
    """Open for writing by one controller, or for reading by any number, while it runs too."""

    def __init__(self, folder: Path, *, write: bool, lock: filelock.BaseFileLock | None = None):
        self.folder, path = folder, folder / JOURNAL_FILE
        if not path.is_file():
            raise InputError(f"{folder} is not a run folder: it has no {JOURNAL_FILE}")
        self._failure: MetroloopError | None = None
        self._lock = lock or (_lock(folder) if write else None)
        try:
            self._db = connect(path, write=write)
            if not write:
                self._execute("BEGIN")  # One snapshot for everything that is read.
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
        except sqlite3.DatabaseError as error:
            self.close()
            raise self._explained(error) from None
        except MetroloopError:
            self.close()
            raise

    def _migrate(self) -> None:
        if self._format == 1:
            self._execute("BEGIN")
            for column in _SINCE_FORMAT_1:
                self._execute(f"ALTER TABLE jobs ADD COLUMN {column}")
            self._execute(f"PRAGMA user_version = {RUN_FORMAT}")
            self.commit()
            self._format = RUN_FORMAT

    @classmethod
    def create(cls, folder: Path, problem: Problem, run: str) -> Self:
        make_folder(folder)
        lock, partial = _lock(folder), folder / f"{JOURNAL_FILE}.partial"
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
                db.executescript(f"PRAGMA journal_mode = MEMORY; BEGIN; {_SCHEMA}")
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
        if name.startswith(("SQLITE_BUSY", "SQLITE_READONLY")):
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
        if given is None:
            return Problem.from_tables(
                tables, Files(Path(self.get("source_folder") or self.folder), self.files())
            )
        stored_run = {"rounds": None, "uses": None, "duration": None} | tables["run"]
        given = given.changed({f"run.{key}": value for key, value in stored_run.items()})
        stored = self.files()
        if set(tables.get("nuisance", ())) != set(given.model.columns):
            raise InputError("problem: its [nuisance] differs from that of the stored run")
        for name, table in given.to_tables().items():
            files = getattr(given, name).files()
            if name != "device" and any(stored.get(file) != files[file] for file in files):
                raise InputError(f"problem: the file in its [{name}] differs from the stored run's")
            if name != "device" and any(table.get(k) != v for k, v in tables.get(name, {}).items()):
                raise InputError(f"problem: its [{name}] differs from that of the stored run")
        return given

    def add_device(self, first_job: int, capabilities: Capabilities) -> None:
        text = capabilities.model_dump_json(exclude_defaults=True)
        self._execute("INSERT OR REPLACE INTO devices VALUES (?, ?)", first_job, text)

    def devices(self) -> list[tuple[int, Capabilities]]:
        rows = self._execute("SELECT first_job, capabilities FROM devices ORDER BY first_job")
        return [(first, Capabilities(**json.loads(text))) for first, text in rows]

    def add_job(
        self, job: Job, message: bytes, origin: Origin | None = None, weight: float | None = None
    ) -> None:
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
    ) -> None:
        columns = "counts = ?, answered_at = ?, decision_ms = ?, truth = ?, note = ?"
        text = json.dumps(reading if isinstance(reading, dict) else readings.to_data(reading))
        values = text, time.time(), decision_ms, truth and json.dumps(truth), note
        self._execute(f"UPDATE jobs SET {columns} WHERE id = ?", *values, job.id)

    def entries(self, after: int = 0) -> Iterator[Entry]:
        """The jobs with a higher id than `after`, read one at a time."""
        columns = "job, issued_at, counts, answered_at, decision_ms, truth, note, "
        columns += "origin, coalesce(weight, 1.0)" if self._format > 1 else "NULL, 1.0"
        rows = self._execute(f"SELECT {columns} FROM jobs WHERE id > ? ORDER BY id", after)
        try:
            for message, issued, text, answered, decision_ms, truth, *rest in rows:
                job = Job.from_data(unpack(message))
                reading = text and job.read(_outcomes(json.loads(text)))
                yield Entry(
                    job, issued, reading, answered, decision_ms, truth and json.loads(truth), *rest
                )
        except sqlite3.DatabaseError as error:
            raise self._explained(error) from None
        except (ValueError, TypeError, AttributeError) as error:
            raise self._explained(sqlite3.DatabaseError(error)) from None

    def save_checkpoint(self, state: Mapping[str, Any]) -> None:
        self._execute(
            "INSERT OR REPLACE INTO checkpoint VALUES (1, ?)",
            pack({**state, "solver": SOLVER_VERSION}),
        )

    def checkpoint(self) -> dict[str, Any] | None:
        """None if there is none that this solver can read: the jobs alone hold the whole run."""
        row = self._execute("SELECT state FROM checkpoint").fetchone()
        try:
            state = dict(unpack(row[0]))
        except (ValueError, TypeError, EOFError):
            return None
        return state if state.get("solver", 1) == SOLVER_VERSION else None
