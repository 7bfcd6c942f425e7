"""Named arrays, as HDF5, netCDF, NPZ, MAT and JSON hold them. None is read until it is needed."""

import math
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.schema.text import normal_name
from metroloop.files.saved.table import Heading, Use

#: The attributes in which netCDF, Quantify and QCoDeS name a variable and its unit.
_LABELS = ("long_name", "label", "name", "standard_name")
UNIT_KEYS = ("units", "unit")
#: What tools write where they know no unit.
_NO_UNIT = ("na", "n/a", "none")


def texts(value: Any) -> list[str]:
    """The strings in an attribute, which may have been written as JSON."""
    entries = np.ravel(np.asarray(value, dtype=object)).tolist()
    found = [e.decode(errors="replace") if isinstance(e, bytes) else e for e in entries]
    return [unicodedata.normalize("NFKC", e).strip(' "') for e in found if isinstance(e, str)]


def check_size(size: int, subject: str = "it") -> None:
    """Raise a ValueError if so many bytes are too many to unpack."""
    if size > limits.SAMPLES_FILE_BYTES:
        raise ValueError(
            f"{subject} unpacks to {size / limits.MEBIBYTE:,.0f} MiB, more than the limit of "
            f"{limits.SAMPLES_FILE_BYTES // limits.MEBIBYTE} MiB; save the scan's columns as "
            "arrays of their own, or in a file of their own"
        )


@dataclass(frozen=True, eq=False)
class Variable:
    """An array in a `group` of a file. `dimensions` names its axes, if the file does."""

    group: str
    name: str
    shape: tuple[int, ...]
    read: Callable[[], Array]
    #: As it is stored.
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(float))
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)
    use: Use = Use.UNSTATED
    role: str = ""

    @classmethod
    def of(cls, group: str, name: str, array: Array) -> Self:
        return cls(group, name, array.shape, lambda: array, array.dtype)

    def values(self) -> Array:
        """What `read` gives, unless that is too large."""
        check_size(math.prod(self.shape) * self.dtype.itemsize)
        return np.asarray(self.read())

    @cached_property
    def kept_values(self) -> Array:
        """For an array of which several columns are parts."""
        return self.values()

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

    def text(self, *keys: str) -> str:
        """That of the first of these attributes that has any."""
        return next((text for key in keys for text in texts(self.attributes.get(key))), "")

    @property
    def labels(self) -> tuple[str, ...]:
        """Its other names."""
        labels = [text for key in _LABELS for text in texts(self.attributes.get(key))]
        return tuple(dict.fromkeys(label for label in labels if label and label != self.name))

    def heading(self, number: int) -> Heading:
        unit = normal_name(self.text(*UNIT_KEYS))
        return Heading(
            self.name,
            number,
            unit="" if unit in _NO_UNIT else unit,
            labels=self.labels,
            use=self.use if self.axes else Use.CONSTANT,
            path=self.name and self.path,
            role=self.role,
        )

    def part(self, name: str, shape: tuple[int, ...], pick: Callable[[Array], Array]) -> "Variable":
        """A field or a column, in a group that is named as the whole."""
        return Variable(self.path, name, shape, lambda: pick(self.kept_values))


def by_group(variables: Sequence[Variable]) -> dict[str, list[Variable]]:
    groups: dict[str, list[Variable]] = {}
    for variable in variables:
        groups.setdefault(variable.group, []).append(variable)
    return groups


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


def complex_of(real: Array, imaginary: Array) -> Array:
    values = np.asarray(real).astype(complex)
    values.imag = imaginary
    return values
