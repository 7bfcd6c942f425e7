"""The tables of a run's journal, and what each earlier format lacks.

A job is stored as its wire message, and a reading as the keys of a `result`. Both are open maps,
so a job's target, layer and knobs, or a new kind of reading, need no new column.
"""

#: Format 4 has the columns of format 3. Its problem says which imperfections the run allows for.
RUN_FORMAT = 4

#: A column of `jobs`: its name, its type, and the format that brought it. Rows from before hold
#: NULL there, which means: one of the loop's own jobs, at full weight, submitted by itself, and
#: measured when it was answered.
_JOB_COLUMNS = (
    ("id", "INTEGER PRIMARY KEY", 1),
    ("round", "INTEGER NOT NULL", 1),
    ("job", "BLOB NOT NULL", 1),
    ("issued_at", "REAL NOT NULL", 1),
    ("counts", "TEXT", 1),
    ("answered_at", "REAL", 1),
    ("decision_ms", "REAL", 1),
    ("truth", "TEXT", 1),
    ("note", "TEXT", 1),
    ("origin", "TEXT", 2),
    ("weight", "REAL", 2),
    # The id of the first of the jobs that were issued together.
    ("submission", "INTEGER", 3),
    # When the device says that it was measured, in seconds on the device's own clock.
    ("measured_at", "REAL", 3),
)

SCHEMA = f"""
    PRAGMA user_version = {RUN_FORMAT};
    CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE files (name TEXT PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE devices (first_job INTEGER PRIMARY KEY, capabilities TEXT NOT NULL);
    CREATE TABLE jobs ({", ".join(f"{name} {kind}" for name, kind, _ in _JOB_COLUMNS)});
    CREATE TABLE checkpoint (slot INTEGER PRIMARY KEY CHECK (slot = 1), state BLOB NOT NULL);
"""


def migration(stored_format: int) -> list[str]:
    """The statements that bring a journal up to the present format. No stored value changes."""
    added = [
        f"ALTER TABLE jobs ADD COLUMN {name} {kind}"
        for name, kind, since in _JOB_COLUMNS
        if since > stored_format
    ]
    return [*added, f"PRAGMA user_version = {RUN_FORMAT}"] if stored_format < RUN_FORMAT else []


def jobs_table(stored_format: int) -> str:
    """`jobs` with all the present columns, for a query on a journal that cannot be written to."""
    columns = [
        name if since <= stored_format else f"NULL AS {name}" for name, _, since in _JOB_COLUMNS
    ]
    return f"(SELECT {', '.join(columns)} FROM jobs)"
