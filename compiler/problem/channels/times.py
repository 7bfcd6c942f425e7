"""A channel's key `time`: a few values, or a range."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.knobs import Axis, Range
from metroloop.compiler.schema.keys import each, read_positive
from metroloop.compiler.schema.text import parse_number

#: So many times stand for a long range: over four decades, each is 1.5 times the one before.
_SPREAD_TIMES = 24
#: A range from 0 with no step starts at this share of its longest time.
_SHORTEST_SHARE = 1e-4


def _read_times(value: object) -> tuple[float, ...] | Range:
    if isinstance(value, Mapping | Axis):
        axis = Axis.of(value)
        if not isinstance(axis, Range):
            return _read_times(axis.values())
        if axis.low < 0 or axis.high == 0:
            raise InputError(f"expected times greater than 0, got {axis.low:g} to {axis.high:g}")
        return axis
    return each(read_positive, most=limits.TIMES)(each(parse_number)(value))  # type: ignore[no-any-return]


Times = Annotated[tuple[float, ...] | Range, _read_times]


def axis_of(time: tuple[float, ...] | Range) -> Axis:
    """The allowed times as an axis, without a time of 0, at which nothing can be learned."""
    if not isinstance(time, Range) or time.low > 0:
        return Axis.of(time)
    return time.replace(low=time.step or _SHORTEST_SHARE * time.high)


def few_of(axis: Axis) -> tuple[float, ...]:
    """All the times if they are few enough to be tried one by one, or else some in even ratios."""
    if axis.count <= limits.TIMES:
        return axis.values()
    spread = axis.nearest(np.geomspace(axis.low, axis.high, _SPREAD_TIMES))
    return tuple(np.unique(spread).tolist())
