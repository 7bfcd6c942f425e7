"""Tables in memory, turned into the cells that a file would hold."""

import datetime
import unicodedata
from collections.abc import Iterable, Mapping, Sized
from itertools import islice
from typing import Any

import numpy as np

from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.sheet import Sheet, check_rows
from metroloop.compiler.schema.text import normal_name


def sheet_of(table: Any, source: str, most_rows: int | None = None) -> Sheet:
    """Read a data frame, a dict of columns, a list of dicts or a structured array.

    One value in place of a column holds for every row. Empty rows are left out. More than
    `most_rows` are refused before any cell is turned into text.
    """
    given = [
        (name, _bounded(v, most_rows, source)) for name, v in _columns(table, source, most_rows)
    ]
    named = [(_cell(name), _cells(values)) for name, values in given]
    lengths = {name: len(cells) for name, cells in named if not isinstance(cells, str)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"{source}: expected columns of one length, but {listed}")
    count = max(lengths.values(), default=1)
    columns = [[cells] * count if isinstance(cells, str) else cells for _, cells in named]
    rows = [(n, row) for n, row in enumerate(zip(*columns, strict=False), 1) if any(row)]
    if not rows:
        raise InputError(f"{source} has no rows")
    names = [normal_name(name) for name, _ in named]
    kept = [row for _, row in rows]
    lines = [number for number, _ in rows]
    return Sheet(source, names, list(zip(*kept, strict=True)), lines, counted="row")


def _bounded(values: Any, most_rows: int | None, source: str) -> Any:
    """A column or a list of rows, once it is known to be short enough. It may be an iterator."""
    is_one_value = isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0
    if most_rows is None or is_one_value:
        return values
    if isinstance(values, Iterable) and not isinstance(values, Sized):
        values = list(islice(values, most_rows + 1))
    if isinstance(values, Sized):
        check_rows(len(values), most_rows, source)
    return values


def _columns(table: Any, source: str, most_rows: int | None) -> list[tuple[object, Any]]:
    if isinstance(table, np.ndarray) and table.dtype.names:
        return [(name, table[name]) for name in table.dtype.names]
    if hasattr(table, "columns") and hasattr(table, "reset_index"):
        # This is a pandas frame, whose index may hold data too.
        indexed = any(name is not None and name not in table.columns for name in table.index.names)
        return list((table.reset_index(allow_duplicates=True) if indexed else table).items())
    if isinstance(table, Mapping):
        return list(table.items())
    if hasattr(table, "column_names") or hasattr(table, "columns"):  # Arrow, Polars and the like
        return [
            (name, table[name]) for name in getattr(table, "column_names", None) or table.columns
        ]
    if isinstance(table, Iterable):
        listed = _bounded(table, most_rows, source)
        rows = [row._asdict() if hasattr(row, "_asdict") else row for row in listed]
        if all(isinstance(row, Mapping) for row in rows):
            names = dict.fromkeys(name for row in rows for name in row)
            return [(name, [row.get(name) for row in rows]) for name in names]
    raise InputError(
        f"{source}: expected a path, a data frame, a dict of columns, a list of dicts or a "
        f"structured array, got {table!r:.80}"
    )


def cells_of(array: np.ndarray) -> list[str]:
    """The text of each entry of a flat array, as a file's cell would hold it."""
    if array.dtype.kind == "f" and array.itemsize == 4:  # So that 0.06 is not 0.05999999865889549.
        array = array.astype(str).astype(float)
    return list(_cells(array))


def _cells(values: Any) -> str | list[str]:
    """The cells of a column, or a single cell if one value stands for the whole column."""
    if isinstance(values, Mapping):  # as from DataFrame.to_dict()
        values = values.values()
    elif hasattr(values, "__array__"):
        array = np.asanyarray(values)
        # As Python's objects, durations in nanoseconds would turn into bare numbers.
        values = array[()] if array.dtype.kind in "mM" else array.tolist()
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return _cell(values)
    return [_cell(value) for value in values]


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if isinstance(value, np.timedelta64):
        return "" if np.isnat(value) else f"{_cell(value / np.timedelta64(1, 's'))} s"
    if isinstance(value, datetime.timedelta):
        return f"{_cell(value / datetime.timedelta(seconds=1))} s"
    if isinstance(value, list | tuple):
        return " ".join(map(_cell, value)) or "-"
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = text.partition("\0")[0]  # Text of a fixed width ends at its first zero.
    return "" if value is None or text == "<NA>" else unicodedata.normalize("NFKC", text).strip()
