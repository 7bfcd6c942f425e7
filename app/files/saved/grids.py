"""Arrays put together into tables, with a row for each point of the grid that their axes span."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.sheet import Sheet, check_rows
from metroloop.files.saved.array_sheet import ArraySheet, LazyColumn
from metroloop.files.saved.table import Table, Use
from metroloop.files.saved.variables import UNIT_KEYS, Variable, by_group, matrix_columns

#: A matrix is a table if its shorter side is at most this long.
_MOST_COLUMNS = 32
#: The axis of a list with no dimensions is called this, followed by its length.
_UNNAMED = "0:"
#: The length of each axis, by its name.
Axes = dict[str, int]


def _field(name: str, array: Array) -> Array:
    values: Array = array[name].ravel()
    return values


def _flattened(variable: Variable) -> Iterator[Variable]:
    sides = variable.long_sides
    if variable.dtype.names:
        size = math.prod(variable.shape)
        for name in variable.dtype.names:
            yield variable.part(name, (size,), partial(_field, name))
    elif variable.dimensions or len(sides) < 2:
        yield variable
    elif len(sides) == 2 and 0 < min(sides) <= _MOST_COLUMNS:
        yield from matrix_columns(variable)


def with_grids(members: Sequence[Variable], known: Callable[[str], bool]) -> list[Variable]:
    """A group whose axes have no names. An array of several axes that has a `known` name, such as
    `signal`, lies on the grid of the lists beside it, as far as their lengths tell."""
    lists = {member.long_sides[0] for member in members if len(member.long_sides) == 1}

    def placed(member: Variable) -> Variable:
        sides = member.long_sides
        is_clear = len(set(sides)) == len(sides) > 1 and bool(lists.intersection(sides))
        if member.dimensions or not is_clear or not known(member.name):
            return member
        names = [
            f"{_UNNAMED}{size}" if size in lists else f"axis_{n}" for n, size in enumerate(sides)
        ]
        return replace(member, shape=tuple(sides), dimensions=tuple(names))

    return [*map(placed, members)]


def tables_of(variables: Sequence[Variable], source: str, *, apart: bool = True) -> list[Table]:
    """A table for each largest grid: each set of axes that is no part of another variable's axes.
    Its columns are the variables that vary along those axes alone. The groups are kept `apart`."""
    columns = [column for variable in variables for column in _flattened(variable)]
    tables = []
    for group, members in (by_group(columns) if apart else {"": columns}).items():
        grids = {frozenset(member.axes.items()): member for member in reversed(members)}
        largest = [g for g in reversed(grids) if g and not any(g < other for other in grids)]
        for grid in largest:
            own = [member for member in members if grid >= member.axes.items()]
            name = group if len(largest) == 1 else grids[grid].path
            tables.append(table_of(name or "/", own, grids[grid].axes, source))
    return tables


def table_of(name: str, members: Sequence[Variable], axes: Axes, source: str) -> Table:
    columns = [*members, *_indices(members, axes)]
    headings = [column.heading(number) for number, column in enumerate(columns, 1)]

    def values(column: Variable) -> Array:
        try:
            return _spread(column, axes)
        except InputError:
            raise
        except Exception as error:  # Each library fails in its own ways on a damaged file.
            reason = str(error) or type(error).__name__
            raise InputError(f"{source}: cannot read {column.path}: {reason:.300}") from None

    def sheet() -> Sheet:
        rows = math.prod(axes.values())
        check_rows(rows, limits.SCAN_ROWS, source)
        cells = [LazyColumn(partial(values, column), rows) for column in columns]
        names = [heading.key for heading in headings]
        return ArraySheet(source, names, cells, range(1, rows + 1), counted="row")

    return Table(name, headings, sheet)


def _indices(members: Sequence[Variable], axes: Axes) -> Iterator[Variable]:
    """A column that counts along each axis of a grid that has no values of its own."""
    if len(axes) < 2:
        return
    # A coordinate has the name of its axis, unless a tool's layout has renamed it.
    told = [[*m.axes] for m in members if m.name in m.axes or m.axes.keys() & {*m.labels}]
    for place, (axis, size) in enumerate(axes.items()):
        if [axis] not in told:
            name = f"axis_{place}" if axis.startswith(_UNNAMED) else axis
            yield Variable(
                "", name, (size,), partial(np.arange, size), dimensions=(axis,), use=Use.INDEX
            )


def _spread(variable: Variable, axes: Axes) -> Array:
    """Its value at each point of the grid."""
    own = variable.axes
    values = variable.values().reshape([*own.values()])
    values = values.transpose([list(own).index(axis) for axis in axes if axis in own])
    shape = [own.get(axis, 1) for axis in axes]
    return np.broadcast_to(values.reshape(shape), [*axes.values()]).ravel()


def stacked(parts: Sequence[tuple[str, Sequence[Variable]]], group: str = "") -> list[Variable]:
    """The grids of several qubits, each with its name, as one list of rows with a column `qubit`.

    Variables of one name become one column, which is empty for a qubit that lacks it.
    """
    grids = [max((member.axes for member in members), key=len) for _, members in parts]
    sizes = [math.prod(axes.values()) for axes in grids]
    named = [
        {m.name: m for m in (*_indices(members, axes), *members) if m.axes.items() <= axes.items()}
        for (_, members), axes in zip(parts, grids, strict=True)
    ]

    def read(name: str) -> Array:
        pieces = [
            _spread(own[name], axes) if name in own else np.full(size, np.nan)
            for own, axes, size in zip(named, grids, sizes, strict=True)
        ]
        return np.concatenate(pieces)

    def column(name: str) -> Variable:
        own = [each[name] for each in named if name in each]
        labels = [label for member in own for label in member.labels]
        # A label that all qubits share describes the column, and so comes first.
        ranked = [label for label, _ in Counter(labels).most_common()]
        attributes = {"units": own[0].text(*UNIT_KEYS), "long_name": ranked}
        return replace(own[0], **rows, read=partial(read, name), attributes=attributes)

    rows: dict[str, Any] = {"group": group, "shape": (sum(sizes),), "dimensions": ("row",)}
    qubits = partial(np.repeat, np.array([name for name, _ in parts], dtype=object), sizes)
    names = dict.fromkeys(name for own in named for name in own)
    return [*map(column, names), Variable(**rows, name="qubit", read=qubits, use=Use.SWEPT)]
