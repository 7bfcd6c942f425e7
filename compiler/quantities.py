"""Numbers as a physicist writes them: rounded to their error, and with an SI prefix."""

import math

#: A number is written with an exponent if it needs more decimal places than `_MOST_PLACES` and is
#: smaller than `_SMALL`, or if it is larger than `_LARGE`.
_MOST_PLACES = 6
_SMALL = 0.1
_LARGE = 1e12
#: The units that take an SI prefix. A channel whose parameter has one counts time in seconds.
PREFIXED_UNITS = ("Hz", "s")
_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9}


def prefixed(largest: float, unit: str) -> tuple[float, str]:
    """The size and the name of a unit that suits values up to this one."""
    if unit not in PREFIXED_UNITS:
        return 1.0, unit
    # Nobody counts in kiloseconds.
    largest = min(largest, 1.0) if unit == "s" else largest
    prefix = next((prefix for prefix, size in _PREFIXES.items() if largest >= size), "n")
    return (_PREFIXES[prefix], prefix + unit) if largest else (1.0, unit)


def quantity(value: float, unit: str, digits: int = 4) -> str:
    """A value that has no error bar, to at most so many significant digits: 12.5 ms."""
    value = float(f"{value:.{digits}g}")  # Rounded first, so that 0.99999 s is not "1000 ms".
    size, name = prefixed(abs(value), unit)
    return f"{value / size:.{digits}g} {name}".rstrip()


def rounded(value: float, error: float) -> str:
    """`value` to the second significant digit of `error`."""
    if not error > 0:
        return f"{value:.8g}"
    places = 1 - math.floor(math.log10(error))
    if (places > _MOST_PLACES and abs(value) < _SMALL) or abs(value) > _LARGE:
        digits = places + math.floor(math.log10(max(abs(value), error)))
        return f"{value:.{min(max(digits, 1), 16)}e}"
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}"


def amount(value: float, error: float, unit: str = "") -> str:
    """Write a value to the digits that its error justifies, without the error: "183 µs"."""
    size, name = prefixed(max(abs(value), error), unit)
    return f"{rounded(value / size, error / size)} {name}".rstrip()


def with_error(value: float, error: float, unit: str = "") -> str:
    """Write a value with its error: "183 ± 36 µs".

    An error that is far below its value gets a prefix of its own.
    """
    size, name = prefixed(max(abs(value), error), unit)
    if name != unit and 0 < error < size / 1000:
        return f"{amount(value, error, unit)} ± {amount(error, error, unit)}"
    value, error = value / size, error / size
    return f"{rounded(value, error)} ± {rounded(error, error)} {name}".rstrip()
