"""The section [knobs]."""

from collections.abc import Collection
from typing import Any, Self

from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.knobs.axis import Axis, Range
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import normal_name


def _axis(key: str, value: object) -> Axis:
    try:
        return Axis.of(value)
    except InputError as error:
        faults = [
            fault.removeprefix(Range.section) if fault.startswith(Range.section) else f": {fault}"
            for fault in str(error).splitlines()
        ]
        raise InputError("\n".join(f"knobs.{key}{fault}" for fault in faults)) from None


class KnobRanges(Section):
    """A list or a range for each key of the channel that a job chooses anew."""

    section = "knobs"

    def __init__(self, /, **axes: Any) -> None:
        given = {normal_name(key): value for key, value in axes.items() if value is not None}
        vars(self)["_axes"] = {key: _axis(key, given[key]) for key in sorted(given)}

    def keyed(self) -> dict[str, Axis]:
        return dict(vars(self)["_axes"])

    def to_table(self) -> dict[str, Any]:
        return {
            key: axis.to_table() if isinstance(axis, Range) else list(axis.values())
            for key, axis in self.keyed().items()
        }

    def replace(self, /, **keys: Any) -> Self:
        return type(self)(**self.keyed() | {normal_name(key): v for key, v in keys.items()})

    def in_whole_numbers(self, keys: Collection[str]) -> Self:
        """With a step of 1 for any of these keys' ranges that has none."""
        stepped = {}
        for key, axis in self.keyed().items():
            if key not in keys:
                continue
            if isinstance(axis, Range) and axis.step is None:
                stepped[key] = axis.replace(step=1)
            values = [axis.low, axis.step or 1.0] if isinstance(axis, Range) else axis.values()
            if broken := [value for value in values if value % 1]:
                raise InputError(f"knobs.{key}: expected whole numbers, got {broken[0]:g}")
        return self.replace(**stepped) if stepped else self
