"""A prior given by weighted points."""

import copy
import io
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import Flag, Text
from metroloop.compiler.schema.sheet import UNITS, Sheet, name_and_unit
from metroloop.compiler.schema.tables import is_array, read_array, read_sheet
from metroloop.compiler.schema.text import normal_name

#: With fewer distinct points than this, the points are taken to be the only possible values.
_FEW_POINTS = 30
_WEIGHT = ("weight", "weights")


def _only_bytes(content: object) -> bytes:
    if not isinstance(content, bytes):
        raise InputError("unknown key; the samples belong in prior.file")
    return content


def _array_columns(content: bytes, name: str) -> tuple[list[str], Array]:
    """The names, if it has any, and the (rows, columns) numbers of a .npy file."""
    array = read_array(content, name)
    names = [
        n
        for n in array.dtype.names or ()
        if array.dtype[n].kind in "fiu" and not array.dtype[n].shape
    ]
    values = np.stack([array[field] for field in names], axis=-1) if names else array
    if values.dtype.kind not in "fiu" or values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"{name}: expected real numbers of shape (rows,) or (rows, parameters), "
            f"got {values.dtype} of shape {values.shape}"
        )
    return [normal_name(n) for n in names], values.astype(float).reshape(len(values), -1)


class Samples(Prior):
    """Points from `file`: a table with a column per parameter and an optional `weight`, or .npy.

    Columns go by name if the header names every parameter, else by position. Text is left out.
    One round is solved on exactly these points. A run also moves between them, as if they were
    draws from a density, unless `discrete` is true; it defaults to true below 30 distinct points.
    """

    kind: ClassVar[str] = "samples"

    file: Text
    discrete: Flag | None = None
    content: Annotated[bytes, _only_bytes] = b""

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**self._with_content(keys, Files()))

    @classmethod
    def of(
        cls, points: ArrayLike, weights: ArrayLike | None = None, *, discrete: bool | None = None
    ) -> Self:
        """From points of shape (count,) or (count, parameters), and weights of shape (count,)."""
        try:
            values = np.asarray(points, dtype=float)
            columns = {f"theta_{i}": c for i, c in enumerate(values.reshape(len(values), -1).T)}
            if weights is not None:
                columns["weight"] = np.asarray(weights, dtype=float)
            buffer = io.BytesIO()
            fields = np.dtype([(name, float) for name in columns])
            np.save(buffer, np.rec.fromarrays(list(columns.values()), dtype=fields))
        except (TypeError, ValueError) as error:
            raise InputError(f"prior: expected points and one weight for each: {error}") from None
        return cls(file="samples.npy", content=buffer.getvalue(), discrete=discrete)

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        return cls(**cls._with_content(keys, files))

    @staticmethod
    def _with_content(keys: dict[str, Any], files: Files) -> dict[str, Any]:
        if "content" in keys or not isinstance(keys.get("file"), str | Path):
            return keys
        name = str(keys["file"]).strip().replace("\\", "/")
        try:
            return keys | {"file": name, "content": files.read(name)}
        except InputError as error:
            raise InputError(f"prior.file: {error}") from None

    def _check(self) -> None:
        try:
            _ = self._data
        except InputError:
            # The fault may lie in a column that the parameters' names will leave out.
            if sum(name not in _WEIGHT for name, _ in self._headings) < 2:
                raise

    @cached_property
    def _table(self) -> Sheet | tuple[list[str], Array]:
        read = _array_columns if is_array(self.content) else read_sheet
        return read(self.content, self.file)

    @cached_property
    def _headings(self) -> list[tuple[str, str]]:
        names = self._table.names if isinstance(self._table, Sheet) else self._table[0]
        return [name_and_unit(name) for name in names]

    @cached_property
    def _columns(self) -> dict[int, float]:
        """The parameters' columns, and what each is divided by. `arranged` overrules this."""
        table = self._table
        names = [name for name, _ in self._headings]
        width = len(table.columns) if isinstance(table, Sheet) else table[1].shape[1]
        columns = [c for c in range(width) if not names or names[c] not in _WEIGHT]
        if names and isinstance(table, Sheet):
            columns = [c for c in columns if not table.is_text(c)] or columns
        return dict.fromkeys(columns, 1.0)

    def _numbers(self, columns: list[int]) -> Array:
        if isinstance(table := self._table, Sheet):
            mark = table.decimal_mark(columns)
            return np.stack([table.numbers(column, mark) for column in columns], axis=1)
        if not np.isfinite(values := table[1][:, columns]).all():
            raise InputError(f"{self.file} holds values that are not finite")
        return values

    @cached_property
    def _data(self) -> tuple[Array, Array]:
        """The points of positive weight, (count, parameters), and their weights, which sum to 1."""
        marked = [i for i, (name, _) in enumerate(self._headings) if name in _WEIGHT]
        if len(marked) > 1:
            raise InputError(f"{self.file} has {len(marked)} weight columns")
        if not self._columns:
            raise InputError(f"{self.file} has no parameter column")
        values = self._numbers([*self._columns, *marked])
        weights = values[:, -1] if marked else np.ones(len(values))
        if weights.min() < 0:
            raise InputError(f"{self.file} has a negative weight, {weights.min():g}")
        if not weights.any():
            raise InputError(f"{self.file} has no positive weight")
        points = values[weights > 0, : len(self._columns)] / list(self._columns.values())
        if len(points) > limits.PARTICLES:
            raise InputError(f"{self.file} has more than the limit of {limits.PARTICLES:,} rows")
        weights = weights[weights > 0] / max(weights.max(), 1e-300)
        return np.ascontiguousarray(points), weights / weights.sum()

    def arranged(self, names: Sequence[str] | None, unit: str = "") -> Self:
        """The prior with the columns of these names, converted from their units to `unit`."""
        prior = copy.copy(self)
        for derived in ("_columns", "_data", "_summary"):
            vars(prior).pop(derived, None)
        try:
            named = [self._column_named(name) for name in names or ()]
            columns = [c for c in named if c is not None]
            if not named or None in named:
                columns = list(prior._columns)
                if any(c not in (None, at) for c, at in zip(named, columns, strict=False)):
                    raise InputError(
                        f"name a column of {self.file} for each of {list(names or ())}"
                    )
            units = [self._headings[c][1] if self._headings else "" for c in columns]
            scales = [UNITS.get(unit, {}).get(written, 1.0) for written in units]
            chosen = vars(prior)["_columns"] = dict(zip(columns, scales, strict=True))
            if list(chosen.items()) == list(self._columns.items()):
                prior = self
            _ = prior._data
        except InputError as error:
            raise InputError(f"prior: {error}") from None
        return prior

    def _column_named(self, parameter: str) -> int | None:
        whole = name_and_unit(parameter)
        found = [i for i, heading in enumerate(self._headings) if heading == whole]
        found = found or [i for i, h in enumerate(self._headings) if h[0] == normal_name(parameter)]
        if len(found) > 1:
            raise InputError(f"{self.file} has {len(found)} columns for {parameter}; keep one")
        return found[0] if found else None

    def to_table(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_table().items() if key != "content"}

    def files(self) -> dict[str, bytes]:
        return {self.file: self.content}

    @cached_property
    def _summary(self) -> tuple[Array, Array, int]:
        """The least and the greatest value of each parameter, and the number of distinct points."""
        points = self._data[0]
        return points.min(axis=0), points.max(axis=0), len(np.unique(points, axis=0))

    @property
    def is_discrete(self) -> bool:
        return self._summary[2] < _FEW_POINTS if self.discrete is None else self.discrete

    def bounds(self) -> tuple[Array, Array]:
        return self._summary[:2]

    def middle(self) -> Array:
        middle: Array = self._data[1] @ self._data[0]
        return middle

    def example(self) -> Array:
        point: Array = self._data[0][0]
        return point

    def quadrature(self, order: int) -> tuple[Array, Array]:
        return self._data

    def particles(self, count: int, rng: "np.random.Generator") -> tuple[Array, Array]:
        return self._data

    def grid(self, count: int) -> None:
        return None

    def transform(self, uniform: Array) -> Array:
        points, weights = self._data
        return points[np.searchsorted(np.cumsum(weights)[:-1], uniform[:, 0], side="right")]
