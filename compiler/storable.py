"""The state of a run as plain data, for checkpoints.

A class whose fields are its whole state is marked `@storable`, and needs no code to be saved. Only
marked classes are ever built from stored data.
"""

import dataclasses
from typing import Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, type] = {}


def _name_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def storable(kind: _Class) -> _Class:
    """Mark a dataclass or a named tuple. A field that its constructor does not take is a cache."""
    _CLASSES[_name_of(kind)] = kind
    return kind


def _fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return dict(value._asdict())  # type: ignore[attr-defined]
    names = [field.name for field in dataclasses.fields(value) if field.init]
    return {name: getattr(value, name) for name in names}


def to_plain(value: Any) -> Any:
    """In the types of msgpack, and arrays. Every map in the result says what it stands for."""
    if (name := _name_of(type(value))) in _CLASSES:
        fields = {key: to_plain(field) for key, field in _fields_of(value).items()}
        return {"class": name, "fields": fields}
    if type(value) is tuple:
        return {"tuple": [to_plain(entry) for entry in value]}
    if type(value) is dict:
        return {"dict": [[to_plain(key), to_plain(entry)] for key, entry in value.items()]}
    if type(value) is list:
        return [to_plain(entry) for entry in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str | bytes | np.ndarray):
        return value
    raise TypeError(f"{name} is not marked as storable")


def from_plain(data: Any) -> Any:
    """The inverse of `to_plain`."""
    if isinstance(data, list):
        return [from_plain(entry) for entry in data]
    if not isinstance(data, dict):
        return data
    if "tuple" in data:
        return tuple(from_plain(entry) for entry in data["tuple"])
    if "dict" in data:
        return {from_plain(key): from_plain(entry) for key, entry in data["dict"]}
    fields = {key: from_plain(field) for key, field in data["fields"].items()}
    return _CLASSES[data["class"]](**fields)
