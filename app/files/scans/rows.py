"""Reads a scan's rows from a file or from a table in memory."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from metroloop.backends.readings import Reading, Signal
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Gate
from metroloop.controller.scans.groups import Split
from metroloop.files.scans import settings
from metroloop.files.scans.advice import SWEEP, advised
from metroloop.files.scans.choosing import chosen_column, chosen_rows, chosen_table
from metroloop.files.scans.columns import Columns, UnclearColumns
from metroloop.files.scans.opening import contents_of
from metroloop.files.scans.phases import TURNS, unwrapped
from metroloop.files.scans.readings import is_magnitude, readings_of
from metroloop.files.scans.roles import Roles, Sweepable
from metroloop.files.scans.splits import splits_of
from metroloop.files.scans.targets import grouped_by, qubits_of

#: The gates before and after the slot, for the channels that have a textbook sequence with any.
_TEXTBOOK = dict.fromkeys(("ramsey", "phase", "echo"), ("sx", "sx")) | {"t1": ("x", "")}
#: What `Scan.by` is if the rows are grouped by their qubits, as they are anyway.
BY_QUBIT = "qubit"


class ScanRow(NamedTuple):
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


class Scan(list[ScanRow]):
    """`notes` tells the user what was passed over.

    `names` has the lab's name of each `qubit`, even of one with no row. If the rows are grouped
    `by` a column, each group counts as a qubit. `splits` are the columns that were not grouped by.
    """

    notes: list[str]
    names: dict[int, str]
    by: str
    splits: list[Split]
    #: Whether the file calls its signal a magnitude.
    is_magnitude: bool


class _Options(NamedTuple):
    """`by` is the place of a column."""

    channel_kind: str
    prepare: str | None
    measure: str | None
    by: int | None
    has_arrays: bool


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
    by: str | int | None = None,
) -> Scan:
    """Outcomes that never came are not in a `reading`. The options are those of `analyse`."""
    roles = Roles(sweepable or Sweepable(), columns)
    with ExitStack() as closing:
        contents = contents_of(data, roles.is_known, closing, table)
        chosen = chosen_table(contents, table, roles)
        sheet = chosen_rows(chosen.sheet(), rows)
        place = chosen_column(chosen, by, contents.source)
        options = _Options(channel_kind, prepare, measure, place, bool(contents.variables))

        def read(roles: Roles) -> Scan:
            return _scan(Columns(sheet, chosen.headings, roles, place), options)

        try:
            scan = read(roles)
        except UnclearColumns as unclear:
            raise advised(unclear, roles, read) from None
    scan.notes += chosen.notes
    return scan


def _scan(found: Columns, options: _Options) -> Scan:
    before, after = _TEXTBOOK.get(options.channel_kind, ("", ""))
    gates = (
        settings.gates_of(found, "prepare", options.prepare, before),
        settings.gates_of(found, "between", None, ""),
        settings.gates_of(found, "measure", options.measure, after),
    )
    repeats = found.counts("repeats", 0, limits.REPEATS, blank=1)
    repeated = [1] * len(found) if repeats is None else repeats.tolist()
    settings.check_circuits(found.sheet, repeated, *gates)
    times = settings.times_of(found)
    shots, readings = readings_of(found)
    _check_sweep(found, is_signal=isinstance(readings[0], Signal), has_arrays=options.has_arrays)
    knobs = settings.knobs_of(found)
    targets = qubits_of(found)
    by = ""
    if options.by is not None:
        by = found.headings[options.by].key
        if "qubit" not in found or options.by != found.place("qubit"):
            targets = grouped_by(found, options.by, targets)
        else:
            by = BY_QUBIT
    lines = found.sheet.lines
    scan = Scan(
        map(ScanRow, lines, times, repeated, *gates, shots, readings, knobs, targets.of_rows)
    )
    scan.names = targets.names
    scan.by = by
    scan.splits = [*splits_of(found, targets.of_rows)]
    scan.is_magnitude = is_magnitude(found)
    _unwrap(scan, found)
    scan.notes = found.notes
    return scan


def _unwrap(scan: Scan, columns: Columns) -> None:
    """Each target's signal, if it is a phase that wraps."""
    if "signal" not in columns:
        return
    unit = columns.unit("signal")
    turns = [turn for name, turn in TURNS.items() if name == unit or unit in ("", "a.u.")]
    curves: dict[int | None, list[tuple[int, Signal]]] = {}
    for n in sorted(range(len(scan)), key=lambda n: _place_in_sweep(scan[n])):
        if isinstance(reading := scan[n].reading, Signal) and isinstance(reading.value, float):
            curves.setdefault(scan[n].qubit, []).append((n, reading))
    wrapped = []
    for qubit, curve in curves.items():
        values = unwrapped(np.array([reading.value for _, reading in curve]), turns)
        if values is not None:
            wrapped.append(scan.names.get(qubit or 0, ""))
            for (n, reading), value in zip(curve, values.tolist(), strict=True):
                scan[n] = scan[n]._replace(reading=Signal(value, reading.error))
    if wrapped:
        whose = f" of {', '.join(wrapped):.200}" if len(curves) > 1 else ""
        columns.notes.append(
            f"the signal{whose} reads as a phase that wraps, and has been unwrapped. A phase is "
            "not quite linear in the qubit's state, so I and Q are better"
        )


def _place_in_sweep(row: ScanRow) -> tuple[float, ...]:
    return row.repeats, *row.knobs.values(), row.time or 0.0


def _check_sweep(columns: Columns, *, is_signal: bool, has_arrays: bool) -> None:
    """Raise an error if the table does not say what was swept, or in which unit.

    Times with no unit are taken as seconds. If that makes them implausible, arrays are refused,
    since they seldom state a unit, and so are signals, since those could fit at any scale.
    """
    if len(columns.sweepable.times) > 1 and "time" not in columns:
        words = "the table needs a column `time`, since channel.time lists several"
        raise columns.lacking(words, "time")
    for key in columns.sweepable.required:
        if key not in columns:
            raise columns.lacking(f"the table needs a column `{key}`, since that is a knob", key)
    if is_signal and not columns.is_swept:
        raise columns.lacking("a signal needs a column that was swept", SWEEP)
    if (is_signal or has_arrays) and columns.is_unit_in_doubt("time"):
        words = "expected a unit for the times, which in seconds would be far beyond channel.time"
        raise columns.lacking(words, "time")
    for key in filter(columns.is_unit_in_doubt, columns.knobs):
        words = f"expected a unit for `{key}`, which in Hz would be far below the problem's values"
        raise columns.lacking(words, key)
