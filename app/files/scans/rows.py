"""Reads a scan's rows from a file or from a table in memory."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from metroloop.backends.readings import Reading, Signal
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Gate
from metroloop.files.saved.opening import contents_of
from metroloop.files.scans import settings
from metroloop.files.scans.choosing import chosen_rows, chosen_table
from metroloop.files.scans.columns import Columns
from metroloop.files.scans.readings import readings_of
from metroloop.files.scans.roles import GATES, Roles, Sweepable

#: The gates before and after the slot, for the channels that have a textbook sequence with any.
_TEXTBOOK = dict.fromkeys(("ramsey", "phase", "echo"), ("sx", "sx")) | {"t1": ("x", "")}


class Row(NamedTuple):
    """One setting and what it gave. `line` is the file's, or counts a table's rows from 1."""

    line: int
    time: float | None
    repeats: int
    prepare: tuple[Gate, ...]
    #: The control between two repeats.
    between: tuple[Gate, ...]
    measure: tuple[Gate, ...]
    shots: int
    reading: Reading
    knobs: dict[str, float]
    qubit: int | None


class Scan(list[Row]):
    """`notes` tells the user what was passed over."""

    notes: list[str]


def read_scan(
    data: Any,
    *,
    channel_kind: str,
    sweepable: Sweepable | None = None,
    prepare: str | None = None,
    measure: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    table: str | None = None,
    rows: Any = None,
) -> Scan:
    """Outcomes that never came are not in a `reading`. The options are those of `analyse`."""
    roles = Roles(sweepable or Sweepable(), columns)
    contents = contents_of(data, roles.is_known)
    chosen = chosen_table(contents, table, roles)
    found = Columns(chosen_rows(chosen.sheet(), rows), chosen.headings, roles)
    before, after = _TEXTBOOK.get(channel_kind, ("", ""))
    gates = (
        settings.gates_of(found, "prepare", prepare, before),
        settings.gates_of(found, "between", None, ""),
        settings.gates_of(found, "measure", measure, after),
    )
    repeats = found.counts("repeats", 0, limits.REPEATS, blank=1)
    repeated = [1] * len(found) if repeats is None else repeats.tolist()
    settings.check_circuits(found.sheet, repeated, *gates)
    times = settings.times_of(found)
    shots, readings = readings_of(found)
    _check_sweep(
        found, is_signal=isinstance(readings[0], Signal), has_arrays=bool(contents.variables)
    )
    knobs = settings.knobs_of(found)
    qubits = settings.qubits_of(found)
    scan = Scan(
        map(Row, found.sheet.lines, times, repeated, *gates, shots, readings, knobs, qubits)
    )
    found.note_other_sweeps()
    scan.notes = found.notes
    return scan


def _check_sweep(columns: Columns, *, is_signal: bool, has_arrays: bool) -> None:
    """Raise an InputError if the table does not say what was swept, or in which unit.

    Times with no unit are taken as seconds. If that makes them implausible, arrays are refused,
    since they seldom state a unit, and so are signals, since those could fit at any scale.
    """
    if len(columns.sweepable.times) > 1 and "time" not in columns:
        raise columns.lacking("the table needs a column `time`, since channel.time lists several")
    if is_signal and not any(map(columns.varies, ("time", "repeats", *GATES, *columns.knobs))):
        raise columns.lacking("a signal needs a column that was swept")
    if (is_signal or has_arrays) and columns.is_time_unit_in_doubt:
        raise columns.lacking(
            "expected a unit for the times, which in seconds would be far beyond channel.time"
        )
