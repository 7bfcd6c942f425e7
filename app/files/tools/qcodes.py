"""QCoDeS's SQLite database. Each run is a table, called "number/name".

A run's results have a column for each parameter. A row holds one measured parameter with the
setpoints that it depends on, as numbers or as whole arrays in NumPy's format.
"""

import io
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.sheet import Sheet, check_rows
from metroloop.files.saved.arrays import npy_variables
from metroloop.files.saved.grids import table_of
from metroloop.files.saved.table import Table, Use
from metroloop.files.saved.variables import Variable, check_size
from metroloop.files.tools.qubit_names import by_qubit

_DEPENDENCIES = """
    SELECT measured.run_id, measured.parameter, setpoint.parameter FROM dependencies
    JOIN layouts AS measured ON measured.layout_id = dependent
    JOIN layouts AS setpoint ON setpoint.layout_id = independent
    ORDER BY dependent, axis_num
"""


class _Sweep(NamedTuple):
    """The parameters of a run that were `measured` at the same `setpoints`."""

    results: str
    setpoints: tuple[str, ...]
    measured: list[str]
    #: The label and the unit of each parameter.
    attributes: dict[str, dict[str, str]]


def runs_in(path: Path, stack: ExitStack) -> list[Table]:
    """The latest comes first. Nothing is written, and a database may be read while it is in use."""
    # With no log beside it nobody is writing, and SQLite need not make one in the lab's folder.
    path = path.resolve()
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    database = stack.enter_context(closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)))
    names = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
    if not {"runs", "layouts", "dependencies"} <= names:
        raise ValueError("it is no database of QCoDeS; export the scan as CSV")
    tables = [_table(database, name, sweep, str(path)) for name, sweep in _sweeps(database)]
    if not tables:
        raise ValueError("it has no run in which anything was measured against a setpoint")
    return tables


def _sweeps(database: sqlite3.Connection) -> Iterator[tuple[str, _Sweep]]:
    attributes: dict[int, dict[str, dict[str, str]]] = {}
    layouts = database.execute("SELECT run_id, parameter, label, unit FROM layouts")
    for run, name, label, unit in layouts:
        attributes.setdefault(run, {})[name] = {"label": label, "units": unit}
    setpoints: dict[int, dict[str, list[str]]] = {}
    for run, measured, setpoint in database.execute(_DEPENDENCIES):
        setpoints.setdefault(run, {}).setdefault(measured, []).append(setpoint)
    runs = database.execute("SELECT run_id, name, result_table_name FROM runs ORDER BY run_id DESC")
    for run, title, results in runs.fetchall():
        sweeps: dict[tuple[str, ...], list[str]] = {}
        for measured, own in setpoints.get(run, {}).items():
            sweeps.setdefault(tuple(own), []).append(measured)
        for key, names in sweeps.items():
            name = f"{run}/{title}" + (f"/{names[0]}" if len(sweeps) > 1 else "")
            yield name, _Sweep(results, key, names, attributes[run])


def _table(database: sqlite3.Connection, name: str, sweep: _Sweep, source: str) -> Table:
    def of_length(length: int) -> Table:
        variables = [
            Variable(
                "",
                parameter,
                (length,),
                partial(column, parameter),
                dimensions=("row",),
                attributes=sweep.attributes[parameter],
                use=Use.SWEPT if parameter in sweep.setpoints else Use.MEASURED,
            )
            for parameter in (*sweep.setpoints, *sweep.measured)
        ]
        variables = by_qubit(variables)
        return table_of(name, variables, variables[0].axes, source)

    @cache
    def columns() -> dict[str, Array]:
        try:
            return _columns(database, sweep, source)
        except InputError:
            raise
        except (sqlite3.Error, ValueError) as error:
            raise InputError(f"{source}: cannot read run {name}: {error!s:.300}") from None

    def column(parameter: str) -> Array:
        return columns()[parameter]

    def sheet() -> Sheet:
        if not (length := len(column(sweep.measured[0]))):
            raise InputError(f"{source}: run {name} has no results")
        return of_length(length).sheet()

    # The headings do not depend on the length, which only reading the run would tell.
    return of_length(limits.SCAN_ROWS)._replace(sheet=sheet)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _columns(database: sqlite3.Connection, sweep: _Sweep, source: str) -> dict[str, Array]:
    """The n-th value of each parameter at the same setpoints makes one row."""
    rows: dict[tuple[tuple[Any, ...], int], dict[str, Any]] = {}
    for name in sweep.measured:
        seen = Counter[tuple[Any, ...]]()
        for *setpoints, value in _points(database, sweep, name):
            key = tuple(setpoints)
            seen[key] += 1
            row = rows.setdefault((key, seen[key]), dict(zip(sweep.setpoints, key, strict=True)))
            row[name] = value
            check_rows(len(rows), limits.SCAN_ROWS, source)
    names = (*sweep.setpoints, *sweep.measured)
    return {name: np.array([row.get(name) for row in rows.values()], object) for name in names}


def _points(database: sqlite3.Connection, sweep: _Sweep, name: str) -> Iterator[tuple[Any, ...]]:
    """A measured parameter's setpoints and value at each of its points."""
    selected = [*map(_quoted, (*sweep.setpoints, name))]
    rows = f"FROM {_quoted(sweep.results)} WHERE {_quoted(name)} IS NOT NULL"
    lengths = " + ".join(f"total(length({each}))" for each in selected)
    check_size(int(database.execute(f"SELECT {lengths} {rows}").fetchone()[0]), f"'{name}'")
    for cells in database.execute(f"SELECT {', '.join(selected)} {rows} ORDER BY id"):
        if any(isinstance(cell, bytes) for cell in cells):
            arrays = np.broadcast_arrays(*map(_array, cells))
            yield from zip(*(array.ravel().tolist() for array in arrays), strict=True)
        else:
            yield cells


def _array(cell: Any) -> Array:
    if not isinstance(cell, bytes):
        return np.array(cell)
    (stored,) = npy_variables(io.BytesIO(cell), ExitStack())
    return stored.values()
