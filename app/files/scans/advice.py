"""Advice on which column has which role, by the columns' names and by what their numbers look like.

Advice is given only once the table has been read with it.
"""

import math
import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from itertools import islice

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.sheet import UNITS
from metroloop.files.saved.table import Use
from metroloop.files.scans.columns import Columns, UnclearColumns
from metroloop.files.scans.roles import COUNTED, Roles

#: Stands for the role of whatever was swept.
SWEEP = "sweep"
#: Roles with their units, and the names of their columns, as `--column` takes them.
Options = Mapping[str, str]

#: What a column's name may hold if it is a setting.
_HINTS = {
    "time": r"time|delay|wait|tau|τ|length|duration|idle|gap|(^|_)t$",
    "frequency": r"freq|(^|_)f(pts)?$",
    "shift": r"detun|shift",
    "detuning": r"detun",
    "amplitude": r"amp|gain",
    "rabi": r"rabi|amp",
    "phase": r"phase",
    "repeats": r"repeats|pulses|gates",
}
_READING = re.compile(r"sig|prob|pop|count|volt|state|result|read|mag|(^|_)y\d?$")
_ERROR = re.compile(r"err|std|sigma|σ|uncert")
_CLOCK = re.compile(r"stamp|epoch|date|hour|clock")
_PREFIXES = {"s": ("s", "ms", "us", "ns"), "Hz": ("hz", "khz", "mhz", "ghz")}
#: The steps of a sweep agree to within this share.
_EVEN = 0.02
#: Each role is tried on this many columns, and this many roles are given one after another.
_TRIED = 3
_DEPTH = 4
#: A column follows the sweep if neighbouring rows are this well correlated.
_SMOOTH = 0.3


def advised(unclear: UnclearColumns, roles: Roles, read: Callable[[Roles], object]) -> InputError:
    """The error, with the likeliest options with which the table could be `read`."""
    faults: list[InputError] = []

    def mending(need: UnclearColumns, given: Options, depth: int) -> Iterator[Options]:
        for more in islice(_choices(need), _TRIED):
            try:
                read(roles.with_named({**given, **more}))
            except UnclearColumns as further:
                if depth < _DEPTH:
                    yield from mending(further, {**given, **more}, depth + 1)
            except InputError as fault:
                faults.append(fault)
            else:
                yield {**given, **more}

    if options := next(mending(unclear, {}, 1), None):
        advice = f"{unclear.lead} {as_arguments(unclear.columns, options)}"
        if any(_has_guessed_unit(unclear.columns, role) for role in options):
            advice += " (the unit is a guess, from the sizes in the problem file)"
    elif faults:
        advice = f"No column could serve, since then: {faults[0]}"
    else:
        role = "ROLE" if unclear.role == SWEEP else unclear.role
        advice = f"No column looks like it; if one is, add --column {role}=NAME"
    sentences = (unclear.words, advice, unclear.otherwise)
    return unclear.columns.sheet.fault(None, ". ".join(filter(None, sentences)))


def as_arguments(columns: Columns, options: Options) -> str:
    """In the order of the columns."""
    keys = [_key(columns, column) for column in range(len(columns.headings))]
    pairs = sorted(options.items(), key=lambda pair: keys.index(pair[1]))
    return " ".join(f"--column {shlex.quote(f'{role}={name}')}" for role, name in pairs)


def _has_guessed_unit(columns: Columns, role: str) -> bool:
    return (
        role not in columns.sweepable.units and role.rpartition("_")[2] in UNITS["s"] | UNITS["Hz"]
    )


def _key(columns: Columns, column: int) -> str:
    """Its name, or its number if another column has that name too."""
    heading = columns.headings[column]
    is_unique = sum(other.key == heading.key for other in columns.headings) == 1
    return heading.key if is_unique else str(heading.number)


def _name(columns: Columns, column: int) -> str:
    return "_".join(name for name, _ in columns.headings[column].names_and_units)


def _unit(columns: Columns, column: int) -> str:
    return columns.headings[column].names_and_units[0][1]


def _choices(need: UnclearColumns) -> Iterator[Options]:
    """The likeliest first."""
    columns = need.columns
    candidates = [*need.candidates]
    if need.role == "signal":
        yield from _readings(columns, candidates)
    elif need.role == "shots":
        yield from ({"shots": _key(columns, column)} for column in _shots(columns, candidates))
        counted = next(role for role in COUNTED if role in columns)
        yield {"signal": _key(columns, columns.place(counted))}
    elif need.role in (SWEEP, *_HINTS, *columns.sweepable.units):
        yield from _settings(columns, need.role, candidates)
    else:
        yield from ({need.role: _key(columns, column)} for column in candidates)


# Settings.


def _plannedness(columns: Columns, column: int) -> int:
    """How much it looks like something that was set. At 0 or below it does not."""
    use = columns.headings[column].use
    numbers = columns.plain_numbers(column)
    values = np.unique(numbers)
    if use in (Use.MEASURED, Use.INDEX) or not len(values):
        return 0
    steps = np.diff(values)
    is_even = len(steps) > 0 and np.ptp(steps) <= _EVEN * steps.max()
    rises = np.mean(np.diff(numbers) >= 0) > 0.9 if len(numbers) > 1 else True
    counts_rows = len(numbers) > 2 and values[0] in (0, 1) and (np.diff(numbers) == 1).all()
    is_constant = len(values) == 1 < len(numbers)
    if is_constant:
        return 0
    return int(4 * (use is Use.SWEPT) + 2 * is_even + 2 * rises - 3 * counts_rows)


def _base_unit(columns: Columns, role: str) -> str:
    return "s" if role == "time" else columns.sweepable.units.get(role, "")


def _is_hinted(columns: Columns, column: int, role: str) -> bool:
    return bool(re.search(_HINTS.get(role, re.escape(role)), _name(columns, column)))


def _could_be(columns: Columns, column: int, role: str) -> bool:
    """Whether neither its unit, its sign nor its name rules the role out."""
    unit = _unit(columns, column)
    name = _name(columns, column)
    units = UNITS.get(_base_unit(columns, role))
    if unit and (unit not in units if units else unit in UNITS["s"] or role == "repeats"):
        return False
    if role in ("time", "repeats") and columns.plain_numbers(column).min(initial=0) < 0:
        return False
    is_another = any(_is_hinted(columns, column, other) for other in _HINTS)
    is_measured = _READING.search(name) or _ERROR.search(name)
    return not _CLOCK.search(name) and (
        _is_hinted(columns, column, role) or not (is_another or is_measured)
    )


def _sweepable_roles(columns: Columns) -> list[str]:
    """The likeliest first."""
    sweepable = columns.sweepable
    own = [key for key in sweepable.units if key not in sweepable.unknown]
    roles = [*sweepable.declared, "time" if sweepable.times else "repeats", *own, "repeats"]
    return [role for role in dict.fromkeys(roles) if not columns.varies(role)]


def _settings(columns: Columns, wanted: str, candidates: list[int]) -> Iterator[Options]:
    roles = _sweepable_roles(columns) if wanted == SWEEP else [wanted]
    ranked = []
    for column in candidates:
        planned = _plannedness(columns, column)
        for role in roles:
            is_hinted = _is_hinted(columns, column, role)
            is_likely = is_hinted or (planned > 0 and role == roles[0])
            if is_likely and _could_be(columns, column, role):
                variety = len(np.unique(columns.plain_numbers(column)))
                ranked.append(((role == roles[0], is_hinted, planned, variety), role, column))
    for _, role, column in sorted(ranked, key=lambda each: each[0], reverse=True):
        yield {_with_unit(columns, column, role): _key(columns, column)}


def _with_unit(columns: Columns, column: int, role: str) -> str:
    """The role, with the unit in which the column is most like the problem's own values."""
    sweepable = columns.sweepable
    base = _base_unit(columns, role)
    typical = np.median(sweepable.times or [0]) if role == "time" else sweepable.typical.get(role)
    largest = np.abs(columns.plain_numbers(column)).max(initial=0)
    if _unit(columns, column) or base not in _PREFIXES or not (typical and largest):
        return role
    unit = min(_PREFIXES[base], key=lambda u: abs(math.log(largest / typical / UNITS[base][u])))
    return role if unit == _PREFIXES[base][0] else f"{role}_{unit}"


def as_a_setting(columns: Columns, column: int) -> Options | None:
    """The option that makes a column one of the channel's settings, if its name suggests one."""
    if columns.sheet.is_text(column):
        return None
    is_small = np.abs(columns.plain_numbers(column)).max(initial=0) < 1 / UNITS["Hz"]["khz"]
    for role in _sweepable_roles(columns):
        # Small numbers with no unit are signs or factors as often as they are MHz.
        is_unclear = _base_unit(columns, role) == "Hz" and is_small and not _unit(columns, column)
        if (
            _is_hinted(columns, column, role)
            and _could_be(columns, column, role)
            and not is_unclear
        ):
            return {_with_unit(columns, column, role): _key(columns, column)}
    return None


# Readings.


def _is_smooth(values: Array) -> bool:
    offsets = values - values.mean()
    return bool(offsets[1:] @ offsets[:-1] > _SMOOTH * (offsets @ offsets))


def _are_counts(values: Array) -> bool:
    return bool(len(values) and values.min() >= 0 and (values == np.rint(values)).all())


def _shots(columns: Columns, candidates: list[int]) -> list[int]:
    """Those that hold whole numbers and hardly vary."""
    numbers = {column: columns.plain_numbers(column) for column in candidates}
    return [c for c, n in numbers.items() if _are_counts(n) and 2 * len(np.unique(n)) <= len(n)]


def _readings(columns: Columns, candidates: list[int]) -> Iterator[Options]:
    if not columns.is_swept and len(candidates) > 1:
        sweep = max(candidates, key=lambda column: _plannedness(columns, column))
        candidates = [column for column in candidates if column != sweep]
    errors = [column for column in candidates if _ERROR.search(_name(columns, column))]

    def rank(column: int) -> tuple[bool, ...]:
        numbers = columns.plain_numbers(column)
        return (
            bool(len(numbers) and np.ptp(numbers)),
            column not in errors,
            bool(_READING.search(_name(columns, column))),
            _plannedness(columns, column) < 3,
            len(numbers) > 0 and _is_smooth(numbers),
        )

    measured = [c for c in candidates if columns.headings[c].use not in (Use.SWEPT, Use.INDEX)]
    for column in sorted(measured, key=rank, reverse=True):
        key = _key(columns, column)
        numbers = columns.plain_numbers(column)
        others = [other for other in candidates if other != column]
        for shots in _shots(columns, others)[:1] if _are_counts(numbers) else ():
            if numbers.max() <= columns.plain_numbers(shots).min():
                yield {"ones": key, "shots": _key(columns, shots)}
        stem = _name(columns, column).rpartition("_")[0]
        own = [c for c in errors if c != column and _name(columns, c).startswith(f"{stem}_")]
        yield {"signal": key} | ({"error": _key(columns, own[0])} if own else {})
