"""The values that one knob may take: a list or a range."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.keys import Number, Positive, each
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import normal_name, parse_number

#: A list is held, hashed and stored whole. More values than this are written as a range.
_MOST_LISTED = 100_000
#: Floats hold whole numbers of this many digits, and powers of ten up to this one, exactly.
_EXACT_DIGITS = 15
_EXACT_POWER = 22
#: `high` counts as on a step if it misses one by this share of the ends' size, as rounding does.
_ROUNDING = 1e-15
#: Steps below this share of the ends' size would be lost in that rounding.
_FINEST_STEP = 1e-14


class Axis:
    """The values that one knob may take, from the least, `low`, to the greatest, `high`."""

    low: float
    high: float

    @staticmethod
    def of(value: object) -> "Axis":
        """Read a number, a list of numbers, or a table of `low`, `high` and perhaps `step`."""
        if isinstance(value, Axis):
            return value
        if isinstance(value, Mapping):
            return Range(**{normal_name(str(key)): entry for key, entry in value.items()})
        return Listed(tuple(sorted(set(each(parse_number, most=_MOST_LISTED)(value)))))

    @property
    @abstractmethod
    def count(self) -> float:
        """How many values there are; `math.inf` if they are continuous."""

    @abstractmethod
    def _values_at(self, places: Array) -> Array:
        """The values at these places, which count from 0."""

    @abstractmethod
    def _places_of(self, values: Array) -> Array:
        """The place of the nearest value."""

    def values(self) -> tuple[float, ...]:
        """All of them in rising order. Look at `count` first."""
        if math.isinf(self.count):
            raise ValueError("the values of a range with no step cannot be listed")
        return tuple(self._values_at(np.arange(self.count)).tolist())

    def nearest(self, values: ArrayLike) -> Array:
        """The allowed value that is closest to each of these."""
        inside: Array = np.clip(np.asarray(values, dtype=float), self.low, self.high)
        return inside if math.isinf(self.count) else self._values_at(self._places_of(inside))

    def at(self, fractions: ArrayLike) -> Array:
        """The values that lie so far through all of them: `low` at 0, and `high` at 1."""
        shares = np.clip(np.asarray(fractions, dtype=float), 0, 1)
        if math.isinf(self.count):
            return self.nearest((1 - shares) * self.low + shares * self.high)
        return self._values_at(np.rint(shares * (self.count - 1)))

    def fraction_of(self, values: ArrayLike) -> Array:
        """The inverse of `at`, for the nearest allowed values."""
        inside = self.nearest(values)
        if math.isinf(self.count):
            return (inside - self.low) / (self.high - self.low)
        return self._places_of(inside) / max(self.count - 1, 1)

    @property
    def middle(self) -> float:
        return float(self.at(0.5))


@dataclass(frozen=True)
class Listed(Axis):
    """Distinct values in rising order."""

    entries: tuple[float, ...]

    def __post_init__(self) -> None:
        vars(self).update(low=self.entries[0], high=self.entries[-1])

    @property
    def count(self) -> float:
        return len(self.entries)

    @cached_property
    def _array(self) -> Array:
        return np.array(self.entries)

    def _values_at(self, places: Array) -> Array:
        return np.asarray(self._array[np.asarray(places, dtype=int)])

    def _places_of(self, values: Array) -> Array:
        return np.searchsorted((self._array[1:] + self._array[:-1]) / 2, values)


class Range(Axis, Section):
    """low, low + step, and so on as far as `high`. With no `step`, everything between the two."""

    section = "range"

    low: Number
    high: Number
    step: Positive | None = None

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**keys)
        vars(self)["_written"] = super().keyed()
        if self.step:
            vars(self)["high"] = float(self.at(1))

    def _check(self) -> None:
        if not 0 <= self.high - self.low < math.inf:
            raise InputError(f"expected low ≤ high, got {self.low:g} and {self.high:g}")
        if self.step and self.step < _FINEST_STEP * self._size:
            raise InputError(f"a step of {self.step:g} is lost in rounding; leave it out")
        if self.step and self.low < self.high and self.count == 1:
            raise InputError(f"the step, {self.step:g}, is longer than the way from low to high")

    def keyed(self) -> dict[str, Any]:
        """The keys as they were written, before `high` was lowered onto the last step."""
        return dict(vars(self)["_written"])

    @property
    def _size(self) -> float:
        return max(abs(self.low), abs(self.high))

    @cached_property
    def count(self) -> float:
        if self.step is None:
            return math.inf if self.low < self.high else 1
        return 1 + math.floor((self.high - self.low + _ROUNDING * self._size) / self.step)

    @cached_property
    def _decimals(self) -> int | None:
        """The decimal places that all values have, or None if floats cannot hold so many."""
        exponents = [
            Decimal(repr(x)).normalize().as_tuple().exponent for x in (self.low, self.step or 0)
        ]
        decimals = max(0, *(-int(exponent) for exponent in exponents))
        is_exact = decimals <= _EXACT_POWER and self._size * 10**decimals < 10**_EXACT_DIGITS
        return decimals if is_exact else None

    def _values_at(self, places: Array) -> Array:
        values = self.low + places * (self.step or 0.0)
        if self._decimals is not None:
            # Adding zero turns -0.0 into 0.0.
            values = np.round(values, self._decimals) + 0.0
        return np.asarray(np.minimum(values, self.high))

    def _places_of(self, values: Array) -> Array:
        places: Array = np.rint((values - self.low) / (self.step or 1.0))
        return places
