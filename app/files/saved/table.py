"""A table in a file, and what the file says of its columns."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple, Self

from metroloop.compiler.schema.sheet import Sheet, name_and_unit


class Use(Enum):
    """What a file says that a column is."""

    UNSTATED = "unstated"
    SWEPT = "swept"
    MEASURED = "measured"
    #: One value that was saved beside the arrays.
    CONSTANT = "constant"
    #: The place along an axis for which the file has no values.
    INDEX = "index"


class Heading(NamedTuple):
    """`name` is as the file has it, and `labels` are any other names that it gives. `number`
    counts the columns from 1."""

    name: str
    number: int
    unit: str = ""
    labels: tuple[str, ...] = ()
    use: Use = Use.UNSTATED
    #: With its groups, in a file that has such.
    path: str = ""
    #: What it is in a scan, if the layout of the tool that wrote the file says so.
    role: str = ""

    @property
    def key(self) -> str:
        """What `--column` calls it."""
        return self.name or str(self.number)

    @property
    def names_and_units(self) -> list[tuple[str, str]]:
        """Each of its names without the unit, and the unit."""
        parts = [name_and_unit(name) for name in (self.name, *self.labels)]
        return [(name, self.unit or unit) for name, unit in parts]

    def __str__(self) -> str:
        about = ", ".join(filter(None, (*self.labels[:1], self.unit)))
        return f"{self.key} ({about})" if about else self.key


class Table(NamedTuple):
    """Its cells are only read when `sheet` is called. `name` is what `--table` calls it, and
    `notes` tell the user how it was made from the file."""

    name: str
    headings: list[Heading]
    sheet: Callable[[], Sheet]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, sheet: Sheet, name: str = "") -> Self:
        names = sheet.names or [""] * len(sheet.columns)
        numbers = sheet.column_numbers or range(1, len(names) + 1)
        return cls(name, [*map(Heading, names, numbers)], lambda: sheet)

    def __str__(self) -> str:
        return f"{', '.join(map(str, self.headings)):.300}"
