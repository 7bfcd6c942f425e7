"""The units of a problem's values, and the SI prefixes with which they are shown."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.quantities import PREFIXED_UNITS, prefixed, quantity

#: Values that differ by less than this share of their size would need tick labels of many digits.
_NARROW = 1e-3


def parameter_unit(tables: Mapping[str, Any]) -> str:
    """The unit of θ, from a problem's tables. It is empty for a channel of the user's own."""
    return Channel.kinds().get(tables["channel"].get("kind"), Channel).unit


class Scale(NamedTuple):
    """How values in a base unit are drawn on an axis: as (value − origin) / size, in `unit`."""

    name: str
    unit: str
    size: float
    origin: float = 0.0

    @classmethod
    def of(cls, name: str, unit: str, values: ArrayLike) -> Self:
        """A scale that suits these values. If they lie close together far from zero, as those of
        a qubit's frequency do, they are counted from a round value: "frequency − 5.1 GHz (kHz)".
        """
        low, high = float(np.min(values)), float(np.max(values))
        origin = 0.0
        if unit in PREFIXED_UNITS and 0 < high - low < _NARROW * max(abs(low), abs(high)):
            origin = round((low + high) / 2, -math.ceil(math.log10(high - low)))
            name = f"{name} {'−' if origin > 0 else '+'} {quantity(abs(origin), unit, digits=15)}"
        size, unit = prefixed(max(abs(low - origin), abs(high - origin)), unit)
        return cls(name, unit, size, origin)

    def __call__(self, values: ArrayLike) -> Array:
        shown: Array = (np.asarray(values, dtype=float) - self.origin) / self.size
        return shown
