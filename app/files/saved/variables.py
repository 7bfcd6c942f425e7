"""Named arrays, as HDF5, netCDF, NPZ, MAT and JSON hold them, put together into tables."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.frames import cells_of
from metroloop.compiler.schema.sheet import Sheet, check_rows
from metroloop.compiler.schema.text import normal_name
from metroloop.files.saved.table import Heading, Table, Use

#: A matrix is a table if its shorter side is at most this long.
_MOST_COLUMNS = 32
#: The attributes in which netCDF, Quantify and QCoDeS name a variable and its unit.
_LABELS = ("long_name", "label", "name", "standard_name")
_UNITS = ("units", "unit")


def texts(value: Any) -> list[str]:
    """The strings in an attribute, which may have been written as JSON."""
    entries = np.ravel(np.asarray(value, dtype=object)).tolist()
    found = [e.decode(errors="replace") if isinstance(e, bytes) else e for e in entries]
    return [unicodedata.normalize("NFKC", e).strip(' "') for e in found if isinstance(e, str)]


@dataclass(frozen=True)
class Variable:
    """An array in a `group` of a file. `dimensions` names its axes, if the file does."""

    group: str
    name: str
    shape: tuple[int, ...]
    read: Callable[[], Array]
    #: Those of a structured array.
    fields: tuple[str, ...] = ()
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)
    use: Use = Use.UNSTATED

    @classmethod
    def of(cls, group: str, name: str, array: Array) -> Self:
        return cls(group, name, array.shape, lambda: array, array.dtype.names or ())

    @property
    def path(self) -> str:
        return f"{self.group}/{self.name}".strip("/")

    @property
    def axes(self) -> dict[str, int]:
        """The length of each axis that is longer than 1, by its name. An axis with no name is
        called after its place and length, so that it matches those of other variables."""
        names = self.dimensions or [f"{n}:{size}" for n, size in enumerate(self.long_sides)]
        sizes = self.shape if self.dimensions else self.long_sides
        return {name: size for name, size in zip(names, sizes, strict=True) if size != 1}

    @property
    def long_sides(self) -> list[int]:
        return [size for size in self.shape if size != 1]

    def heading(self, number: int) -> Heading:
        labels = [text for key in _LABELS for text in texts(self.attributes.get(key))]
        unit = next((text for key in _UNITS for text in texts(self.attributes.get(key))), "")
        others = dict.fromkeys(label for label in labels if label and label != self.name)
        use = self.use if self.axes else Use.CONSTANT
        return Heading(
            self.name, number, normal_name(unit), tuple(others), use, self.name and self.path
        )

    def part(self, name: str, shape: tuple[int, ...], pick: Callable[[Array], Array]) -> "Variable":
        """A field or a column, in a group that is named as the whole."""
        return Variable(self.path, name, shape, lambda: pick(self.read()))


def with_uses(variables: Sequence[Variable]) -> list[Variable]:
    """One group of a netCDF file. Its coordinates were swept, and the rest was measured."""
    listed = " ".join(text for v in variables for text in texts(v.attributes.get("coordinates")))

    def is_swept(variable: Variable) -> bool:
        name = variable.name
        is_coordinate = variable.dimensions == (name,) or name in listed.split()
        # Quantify's early files mark what was set by its name alone.
        return is_coordinate or variable.use is Use.SWEPT or bool(re.fullmatch(r"x\d", name))

    if not any(variable.dimensions and is_swept(variable) for variable in variables):
        return list(variables)
    return [replace(v, use=Use.SWEPT if is_swept(v) else Use.MEASURED) for v in variables]


def matrix_columns(matrix: Variable, names: Sequence[str] = ()) -> Iterator[Variable]:
    """A variable for each column. With no `names`, the longer side is taken to count the rows."""
    sides = matrix.shape if names else matrix.long_sides
    along = 0 if names else int(np.argmax(sides))

    def column(number: int, array: Array) -> Array:
        picked: Array = array.reshape(sides).take(number, axis=1 - along)
        return picked

    for number in range(sides[1 - along]):
        name = names[number] if names else ""
        yield matrix.part(name, (sides[along],), partial(column, number))


def _flattened(variable: Variable) -> Iterator[Variable]:
    sides = variable.long_sides
    if variable.fields:
        size = math.prod(variable.shape)
        for name in variable.fields:
            yield variable.part(name, (size,), partial(_field, name))
    elif variable.dimensions or len(sides) < 2:
        yield variable
    elif len(sides) == 2 and 0 < min(sides) <= _MOST_COLUMNS:
        yield from matrix_columns(variable)


def _field(name: str, array: Array) -> Array:
    values: Array = array[name].ravel()
    return values


def tables_of(variables: Sequence[Variable], source: str, *, by_group: bool = True) -> list[Table]:
    """A table for each largest grid in a group: each set of axes that is no part of another
    variable's axes. Its columns are the variables that vary along those axes alone."""
    groups: dict[str, list[Variable]] = defaultdict(list)
    for variable in variables:
        for column in _flattened(variable):
            groups[column.group if by_group else ""].append(column)
    tables = []
    for group, members in groups.items():
        grids = {frozenset(member.axes.items()): member for member in reversed(members)}
        largest = [g for g in reversed(grids) if g and not any(g < other for other in grids)]
        for grid in largest:
            columns = [member for member in members if grid >= member.axes.items()]
            name = group if len(largest) == 1 else grids[grid].path
            tables.append(_table(name or "/", columns, grids[grid].axes, source))
    return tables


def _table(name: str, columns: list[Variable], axes: dict[str, int], source: str) -> Table:
    def sheet() -> Sheet:
        rows = math.prod(axes.values())
        check_rows(rows, limits.SCAN_ROWS, source)
        cells = [cells_of(_spread(column, axes, source)) for column in columns]
        names = [heading.key for heading in headings]
        return Sheet(source, names, cells, range(1, rows + 1), counted="row")

    headings = [column.heading(number) for number, column in enumerate(columns, 1)]
    return Table(name, headings, sheet)


def _spread(variable: Variable, axes: dict[str, int], source: str) -> Array:
    """Its value in each row of the table that has a row for each point of the grid."""
    own = variable.axes
    try:
        values = _unpacked(np.asarray(variable.read()), variable.attributes)
        values = values.reshape([*own.values()])
    except Exception as error:  # Each library fails in its own ways on a damaged file.
        raise InputError(f"{source}: cannot read {variable.path}: {error!s:.200}") from None
    values = values.transpose([list(own).index(axis) for axis in axes if axis in own])
    shape = [own.get(axis, 1) for axis in axes]
    return np.broadcast_to(values.reshape(shape), [*axes.values()]).ravel()


def _unpacked(values: Array, attributes: Mapping[str, Any]) -> Array:
    """netCDF's conventions for missing values, and for numbers that are stored as integers."""
    if values.dtype.kind not in "iuf":
        return values
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:
        values = values.astype(float)
    for key in ("_FillValue", "missing_value"):
        if key in attributes:
            values = np.where(np.isin(values, attributes[key]), np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return values
