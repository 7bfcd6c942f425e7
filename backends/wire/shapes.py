"""Other languages' ways of writing "not set" and a list of one, put into ours."""

from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from metroloop.compiler.circuits.hardware import Validated


class _Shape(NamedTuple):
    """The fewest and the most lists that may be wrapped around a value, and its class if a map."""

    least: int = 0
    most: int = 0
    model: type[Validated] | None = None


def _shape_of(annotation: Any) -> _Shape:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _shape_of(parts[0])
    if origin in (list, tuple):
        entry = _shape_of(parts[0])
        return _Shape(entry.least + 1, entry.most + 1, entry.model)
    if origin in (Union, UnionType):
        least, most, models = zip(*[_shape_of(p) for p in parts if p is not NoneType], strict=True)
        return _Shape(min(least), max(most), models[0])
    is_map = origin is None and isinstance(annotation, type) and issubclass(annotation, Validated)
    return _Shape(model=annotation if is_map else None)


@cache
def _shapes(model: type[Validated]) -> dict[str, _Shape]:
    return {name: _shape_of(field.annotation) for name, field in model.model_fields.items()}


def _depth(value: object, enough: int) -> int:
    if enough and isinstance(value, list):
        return 1 + _depth(value[0], enough - 1) if value else enough
    return 0


def mended(keys: Any, model: type[Validated]) -> Any:
    """A message's `keys` as MATLAB, LabVIEW and JavaScript meant them. Real faults are left for
    `model` to report.

    Null is a key left out, and so is [] where no list is needed. A list of one may be its entry.
    """
    if not isinstance(keys, dict):
        return keys
    shapes = _shapes(model)
    result = {}
    for key, value in keys.items():
        if key not in shapes:
            result[key] = value
            continue
        least, most, inner = shapes[key]
        if value is None or (value == [] and not least):
            continue
        for _ in range(least - _depth(value, least)):
            value = [value]
        if inner:
            value = [mended(entry, inner) for entry in value] if most else mended(value, inner)
        result[key] = value
    return result
