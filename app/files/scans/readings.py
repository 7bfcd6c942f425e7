"""The shots and the reading of each row of a scan. Columns that say the same must agree."""

import re

import numpy as np

from metroloop.backends.readings import Counts, Photons, Reading, Signal
from metroloop.backends.readings.bits import EXACT
from metroloop.backends.readings.signal import LARGEST_SIGNAL
from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.schema.sheet import UNITS
from metroloop.files.scans.columns import Columns
from metroloop.files.scans.roles import ANGLE, COUNTED, REFERENCE

#: A probability beside a count may have been rounded to whole per cent.
_ROUNDING = 0.005 + 1e-6
#: Correcting for the readout takes a probability no further than this outside 0 to 1.
_OVERSHOOT = 0.5
_CHANCE_UNITS = UNITS["1"] | dict.fromkeys(("1", "of_1"), 1.0)
_MAGNITUDE = re.compile(r"(^|_)(mag|magn|magnitude|abs|amps?|amplitude|r)($|_)")
_VOLTS = {"v": 1.0, "mv": 1e3, "uv": 1e6, "μv": 1e6, "nv": 1e9}


def readings_of(columns: Columns) -> tuple[list[int], list[Reading]]:
    """Each row's shots and its reading. A signal with no column of shots counts as one shot."""
    shots = columns.counts("shots", 1, limits.SHOTS)
    chances = _probabilities(columns)
    are_counted = (
        shots is not None and chances is not None and 0 <= chances.min() <= chances.max() <= 1
    )
    if not columns.may_be_signal or are_counted:
        return _counted(columns, shots, chances)
    values = _signals(columns) if chances is None else chances
    readings: list[Reading] = [*map(Signal, values.tolist(), _errors(columns))]
    return [1] * len(columns) if shots is None else shots.tolist(), readings


def is_magnitude(columns: Columns) -> bool:
    """Whether the signal is called one, and comes with no angle."""
    if "signal" not in columns:
        return "magnitude" in columns and not columns.unit(ANGLE)
    heading = columns.headings[columns.place("signal")]
    return any(_MAGNITUDE.search(name) for name, _ in heading.names_and_units)


def _probabilities(columns: Columns) -> Array | None:
    if "probability" not in columns:
        return None
    if (unit := columns.unit("probability")) not in ("", *_CHANCE_UNITS):
        words = f"probability has the unknown unit '{unit}'; use % or none, for the outcome 1"
        raise columns.sheet.fault(None, words)
    chances = columns.numbers("probability", _CHANCE_UNITS)
    words = "it must be from 0 to 1; for per cent, name the column 'probability (%)'"
    columns.refuse(abs(chances - 0.5) > 0.5 + _OVERSHOOT, "probability", words)
    return chances


def _averaged(columns: Columns, role: str) -> Array:
    """A signal's column as the table has it. Its scale is fitted, so its unit does not matter."""
    cells = columns.cells(role)
    if role == "signal" and any(cell.rstrip(")").endswith(("j", "i")) for cell in cells):
        values = np.array([_complex(columns, row, cell) for row, cell in enumerate(cells)])
    else:
        values = columns.numbers(role)
    columns.refuse(~(abs(values) < LARGEST_SIGNAL), role, f"it must be below {LARGEST_SIGNAL:g}")
    return values


def _complex(columns: Columns, row: int, cell: str) -> complex:
    try:
        return complex(cell.replace(" ", "").replace("i", "j"))
    except ValueError:
        words = f"expected a complex number such as 0.5+0.1j, got '{cell:.40}'"
        raise columns.sheet.fault(row, words) from None


def _in_unit_of(columns: Columns, role: str, other: str) -> Array:
    values = _averaged(columns, role)
    units = (columns.unit(role), columns.unit(other))
    if other == "probability":
        return values / _CHANCE_UNITS.get(units[0] or units[1], 1.0)
    if all(unit in _VOLTS for unit in units):
        return values * _VOLTS[units[1]] / _VOLTS[units[0]]
    return values


def _signals(columns: Columns) -> Array:
    values: Array
    if "signal" in columns:
        values = _averaged(columns, "signal")
    elif "i" in columns:
        values = _averaged(columns, "i") + 1j * _in_unit_of(columns, "q", "i")
    elif columns.unit(ANGLE):
        values = _averaged(columns, "magnitude") * np.exp(1j * columns.numbers(ANGLE, UNITS["rad"]))
    else:  # An angle with no unit could be in degrees or in radians.
        values = _averaged(columns, "magnitude")
    return values


def _errors(columns: Columns) -> list[float | None]:
    """Each row's stated error. One that was worked out as √(p (1 − p) / n) is 0 where all shots
    agree, so such a row gets the least error of the others."""
    if "error" not in columns:
        return [None] * len(columns)
    reading = next(role for role in ("probability", "signal", "i", "magnitude") if role in columns)
    errors = _in_unit_of(columns, "error", reading)
    columns.refuse(errors < 0, "error", "it cannot be negative")
    if not (is_stated := errors > 1 / LARGEST_SIGNAL).any():
        return [None] * len(columns)
    return list(np.maximum(errors, errors[is_stated].min()).tolist())


def _counted(
    columns: Columns, shots: Array | None, chances: Array | None
) -> tuple[list[int], list[Reading]]:
    ones, zeros = (columns.counts(role, 0, limits.SHOTS) for role in ("ones", "zeros"))
    if ones is not None and zeros is not None:
        if shots is None:
            shots = ones + zeros
            wrong = (shots < 1) | (shots > limits.SHOTS)
            columns.refuse(wrong, "ones", f"a row needs from 1 to {limits.SHOTS:,} shots")
        columns.refuse(ones + zeros != shots, "shots", "ones and zeros add up to another number")
    if shots is None:
        raise columns.lacking("expected a column named shots", "shots")
    if (photons := columns.counts("photons", 0, EXACT)) is not None:
        if len(given := [role for role in COUNTED if role in columns]) > 1:
            raise columns.sheet.fault(None, f"{' and '.join(given)} are ambiguous; keep one")
        references = None if REFERENCE in columns.knobs else columns.counts(REFERENCE, 0, EXACT)
        beside = [None] * len(photons) if references is None else references.tolist()
        return shots.tolist(), list(map(Photons, photons.tolist(), beside))
    for role, counts in (("ones", ones), ("zeros", zeros)):
        if counts is not None:
            columns.refuse(counts > shots, role, "that is more than the row's shots")
    ones = ones if zeros is None else shots - zeros
    if ones is None:
        assert chances is not None
        ones = np.rint(chances * shots).astype(np.int64)
    elif chances is not None:
        wrong = abs(chances - ones / shots) > _ROUNDING
        columns.refuse(wrong, "probability", "the counts give another; keep the right column")
    pairs = zip((shots - ones).tolist(), ones.tolist(), strict=True)
    return shots.tolist(), [Counts({bit: n for bit, n in enumerate(p) if n}) for p in pairs]
