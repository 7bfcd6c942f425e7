"""JSON and JSON Lines: lists of rows or maps of columns, at any depth."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from metroloop.files.saved.arrays import xarray_variables
from metroloop.files.saved.variables import Variable

_BITS = ("0", "1")


def json_variables(text: str) -> list[Variable]:
    """The arrays in JSON or in JSON Lines. Raises a ValueError if the text is neither."""
    text = re.sub(r"(?m)^[ \t]*(```|#|//).*", "", text)  # Markdown's fences, and comments.
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        data = [_line(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if isinstance(data, Mapping) and {"coords", "data_vars"} <= data.keys():
        return xarray_variables(_dataset(data))
    return list(_walk("", "", data))


def _line(number: int, line: str) -> Any:
    try:
        return json.loads(line)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {number}: {error.msg}") from None


def _dataset(data: Mapping[str, Any]) -> SimpleNamespace:
    """A stand-in for the Dataset that xarray's `to_dict` has written."""

    def member(entry: Mapping[str, Any]) -> SimpleNamespace:
        values = np.asarray(entry["data"])
        return SimpleNamespace(
            values=values,
            shape=values.shape,
            dtype=values.dtype,
            dims=entry["dims"],
            attrs=entry["attrs"],
        )

    parts = {key: {n: member(e) for n, e in data[key].items()} for key in ("coords", "data_vars")}
    return SimpleNamespace(**parts)


def _walk(group: str, name: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
        rows = [_flat(row) for row in value]
        keys = dict.fromkeys(key for row in rows for key in row)
        value = {key: [row.get(key) for row in rows] for key in keys}
    elif isinstance(value, Mapping) and {"columns", "data"} <= value.keys():  # pandas' "split"
        value = dict(
            zip(value["columns"], map(list, zip(*value["data"], strict=True)), strict=True)
        )
    elif name and _is_indexed_column(value):
        value = list(value.values())
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _walk(f"{group}/{name}".strip("/"), str(key), entry)
        return
    with suppress(ValueError):  # A list that is no array.
        yield Variable.of(group, name, np.array(value, dtype=object))


def _is_indexed_column(value: Any) -> bool:
    """Whether it is a column as pandas writes one, with each value under the number of its row."""
    if not (isinstance(value, Mapping) and value):
        return False
    return all(key.isdigit() and not isinstance(e, list | Mapping) for key, e in value.items())


def _flat(row: Mapping[str, Any]) -> dict[str, Any]:
    """A row with a column for each entry of its inner maps. Qiskit's counts leave out an outcome
    that never came, so that gets a 0."""
    flat = {}
    for key, value in row.items():
        if not isinstance(value, Mapping):
            flat[key] = value
        elif value.keys() <= {*_BITS}:
            flat |= {f"{key}_{bit}": value.get(bit, 0) for bit in _BITS}
        else:
            flat |= {f"{key}_{inner}": entry for inner, entry in value.items()}
    return flat
