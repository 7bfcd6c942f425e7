"""A sheet whose columns are arrays in a file. Only those that are used are turned into text."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.schema.frames import cells_of
from metroloop.compiler.schema.sheet import Sheet


class LazyColumn(Sequence[str]):
    """A column. `values` reads it anew each time, so that a glance at it keeps no memory."""

    def __init__(self, values: Callable[[], Array], length: int) -> None:
        self.values = values
        self._length = length

    @cached_property
    def _texts(self) -> list[str]:
        return cells_of(self.values())

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, row: Any) -> Any:
        return self._texts[row]

    def __iter__(self) -> Iterator[str]:
        return iter(self._texts)

    def only(self, rows: Array) -> "LazyColumn":
        return LazyColumn(lambda: self.values()[rows], len(rows))


def _are_numbers(values: Array) -> bool:
    return values.dtype.kind in "iufc"


@dataclass(frozen=True, eq=False)
class ArraySheet(Sheet):
    columns: Sequence[LazyColumn]

    def only(self, rows: Sequence[int]) -> Sheet:
        places = np.asarray(rows, dtype=int)
        columns = [cells.only(places) for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def is_text(self, column: int) -> bool:
        values = self.columns[column].values()
        return bool(np.isnan(values).all()) if _are_numbers(values) else super().is_text(column)

    def distinct(self, column: int) -> tuple[Array, Array]:
        values = self.columns[column].values()
        if not _are_numbers(values):
            return super().distinct(column)
        if (values == values[0]).all():
            return values[:1], np.zeros(len(values), dtype=int)
        return np.unique(values, return_inverse=True)
