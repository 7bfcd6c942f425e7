"""The section [knobs]."""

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
