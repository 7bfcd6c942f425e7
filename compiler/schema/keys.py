"""The types of a problem's keys: each is `Annotated` with the functions that read and check it.

They are plain functions because importing a validation library would take most of the half second
in which a wrong problem file is to be answered.
"""

from collections.abc import Callable
from pathlib import PurePath
from typing import Annotated, Any, get_args

import numpy as np

from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.schema.text import normal_name, parse_number

#: Returns the value to keep, or raises an InputError.
Reader = Callable[[Any], Any]


def read_count(value: object) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    try:
        if (number := parse_number(value)).is_integer():
            return int(number)
    except InputError:
        pass
    raise InputError(f"expected a whole number, got {value!r:.80}")


def _flag(value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"expected true or false, got {value!r:.80}")
    return bool(value)


def read_text(value: object) -> str:
    if not isinstance(value, str | PurePath):
        raise InputError(f"expected text in quotes, got {value!r:.80}")
    return str(value)


def read_positive(value: float) -> float:
    if value <= 0:
        raise InputError(f"expected a value greater than 0, got {value:g}")
    return value


def read_whole(value: float) -> float:
    """For a number that is held as a float, since it may be a knob."""
    if not value.is_integer():
        raise InputError(f"expected a whole number, got {value:g}")
    return value


def within(low: float, high: float = np.inf) -> Reader:
    """A reader that refuses values outside [low, high]."""

    def check(value: float) -> float:
        if value < low:
            raise InputError(f"expected a value greater than or equal to {low}, got {value!r:.80}")
        if value > high:
            raise InputError(f"expected a value less than or equal to {high}, got {value!r:.80}")
        return value

    return check


def each(read: Reader, *, most: float = np.inf, empty: bool = False) -> Reader:
    """A reader that turns a list of at most `most` entries into a tuple, and reads each entry.

    One value stands for a list of one.
    """

    def read_all(value: object) -> tuple[Any, ...]:
        items = value.tolist() if isinstance(value, np.ndarray) else value
        entries = items if isinstance(items, list | tuple | range) else [items]
        if not (entries or empty):
            raise InputError("expected a value or a list of values, got an empty list")
        if len(entries) > most:
            raise InputError(f"expected at most {most} values, got {len(entries)}")
        return tuple(map(read, entries))

    return read_all


def table_of(read: Reader) -> Reader:
    """A reader for a table of names, which reads each of its values."""

    def read_all(value: object) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise InputError(f"expected a table of names and values, got {value!r:.80}")
        return {read_text(name): read(entry) for name, entry in value.items()}

    return read_all


def choice(literal: Any) -> Reader:
    """Accept the names of a Literal type in any letter case, and suggest the nearest."""

    def read(value: object) -> str:
        name = normal_name(str(value))
        if name not in get_args(literal):
            hint = expected_names(name, get_args(literal))
            raise InputError(f"unknown value {value!r:.80}; {hint}")
        return name

    return read


Flag = Annotated[bool, _flag]
Text = Annotated[str, read_text]
Count = Annotated[int, read_count]
Counts = Annotated[tuple[int, ...], each(read_count, empty=True)]
Number = Annotated[float, parse_number]
Positive = Annotated[Number, read_positive]
Whole = Annotated[Number, read_whole]
Probability = Annotated[Number, within(0, 1)]
#: A scalar for one parameter, or a list for several.
Numbers = Annotated[tuple[float, ...], each(parse_number)]
Positives = Annotated[Numbers, each(read_positive)]
