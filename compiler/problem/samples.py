"""A prior given by weighted points."""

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
from metroloop.compiler.schema.tables import Table, read_table
from metroloop.compiler.schema.text import normal_name

#: With fewer distinct points than this, the points are taken to be the only possible values.
_FEW_POINTS = 30


def _only_bytes(content: object) -> bytes:
    if not isinstance(content, bytes):
        raise InputError("unknown key; the samples belong in prior.file")
    return content


class Samples(Prior):
    """Points from `file`: a table with a column per parameter and an optional `weight`, or .npy.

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
        points, weights, _ = self._data
        if len(points) > limits.PARTICLES:
            raise InputError(f"{self.file} has more than the limit of {limits.PARTICLES:,} rows")
        if not points.size or not weights.size:
            raise InputError(f"{self.file} has no parameter column, or no positive weight")

    @cached_property
    def _data(self) -> tuple[Array, Array, list[str]]:
        table: Table = read_table(self.content, self.file)
        marked = [i for i, name in enumerate(table.names) if name in ("weight", "weights")]
        if len(marked) > 1:
            raise InputError(f"{self.file} has {len(marked)} weight columns")
        weights = table.values[:, marked[0]] if marked else np.ones(len(table.values))
        if weights.min() < 0:
            raise InputError(f"{self.file} has a negative weight, {weights.min():g}")
        points = np.delete(table.values, marked, axis=1)[weights > 0]
        weights = weights[weights > 0] / max(weights.max(), 1e-300)
        names = [name for i, name in enumerate(table.names) if i not in marked]
        return np.ascontiguousarray(points), weights / weights.sum(), names

    def arranged(self, names: Sequence[str] | None) -> Self:
        """Columns go by position, so refuse a header that names the parameters in another order."""
        wanted, found = [normal_name(name) for name in names or ()], self._data[2]
        if found != wanted and sorted(found) == sorted(wanted):
            raise InputError(f"prior.file: put the columns of {self.file} in the order {wanted}")
        return self

    def to_table(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_table().items() if key != "content"}

    def files(self) -> dict[str, bytes]:
        return {self.file: self.content}

    @cached_property
    def _summary(self) -> tuple[Array, Array, int]:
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
        return self._data[:2]

    def particles(self, count: int, rng: "np.random.Generator") -> tuple[Array, Array]:
        return self._data[:2]

    def transform(self, uniform: Array) -> Array:
        points, weights, _ = self._data
        return points[np.searchsorted(np.cumsum(weights)[:-1], uniform[:, 0], side="right")]
