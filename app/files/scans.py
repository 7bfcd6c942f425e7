"""A recorded scan: a table of one-qubit experiments, with a row for each setting."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from metroloop.backends.readings import Counts, Photons, Reading
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.frames import sheet_of
from metroloop.compiler.schema.sheet import UNITS, Sheet, name_and_unit
from metroloop.compiler.schema.tables import is_array, read_array, read_sheet
from metroloop.compiler.schema.text import read_bytes
from metroloop.files.gate_words import count_gates, parse_gates

_READINGS = ("ones", "zeros", "probability", "photons")
_COUNTS = ("repeats", "shots", "ones", "zeros", "photons")
_GATES = ("prepare", "between", "measure")
_TIMES = ("time", "delay", "wait", "delay_time", "wait_time")
#: What each name in a header stands for.
_ROLES = {name: name for name in (*_COUNTS, "probability", *_GATES)}
_ROLES |= dict.fromkeys(_TIMES, "time")
#: Other programs' names for a reading, which count only where the table has none of ours.
_ALIASES = {
    f"{stem}{joint}{bit}": role
    for bit, role in enumerate(("zeros", "ones"))
    for stem in ("n", "count", "counts")
    for joint in ("", "_")
} | dict.fromkeys(("p1", "p_1", "prob_1"), "probability")
#: Names that would leave a column unread, and its default silently in its place.
_NEAR_MISSES = {
    "repeats": ("repeat", "repetitions", "reps", "n_repeats", "num_repeats"),
    "prepare": ("prep", "preparation"),
    "measure": ("meas",),
    "time": ("t", "tau", "τ", "times", "delays", "waits"),
}
#: The gates before and after the slot, for the channels that have a textbook sequence with any.
_TEXTBOOK = {"ramsey": ("sx", "sx"), "phase": ("sx", "sx"), "t1": ("x", "")}
#: What a header may say of a count without changing its meaning.
_COUNTED = ("", "#", "1", "n", "count", "counts", "total", "sum", "summed", "shots")
#: A probability beside a count may have been rounded to whole per cent.
_ROUNDING = 0.005
#: Counts that were computed as floats are this close to whole numbers.
_WHOLE = 1e-6
#: Floats hold every whole number up to here.
_MOST_PHOTONS = 2**53


class Row(NamedTuple):
    """One setting and what it gave. `line` is the file's, or counts a table's rows from 1."""

    line: int
    time: float | None
    repeats: int
    prepare: tuple[Gate, ...]
    #: The control between two repeats.
    between: tuple[Gate, ...]
    measure: tuple[Gate, ...]
    shots: int
    reading: Reading


def read_scan(
    data: Any, *, channel_kind: str, prepare: str | None = None, measure: str | None = None
) -> list[Row]:
    """The rows of a file or of a table in memory. Outcomes that never came are not in `reading`.

    `prepare` and `measure` are the gates of the rows that name none.
    """
    scan = _Scan(_sheet(data))
    before, after = _TEXTBOOK.get(channel_kind, ("", ""))
    gates = (
        scan.gates("prepare", prepare, before),
        scan.gates("between", None, ""),
        scan.gates("measure", measure, after),
    )
    repeats = scan.counts("repeats", 0, limits.REPEATS, blank=1)
    repeated = [1] * len(scan.sheet.lines) if repeats is None else repeats.tolist()
    _check_circuits(scan.sheet, repeated, *gates)
    return list(map(Row, scan.sheet.lines, scan.times(), repeated, *gates, *scan.readings()))


def _check_circuits(sheet: Sheet, repeats: list[int], *gates: list[tuple[Gate, ...]]) -> None:
    """Before any circuit is built. Rows with the same words share one tuple of gates."""
    sizes = {
        (uses, id(head), id(control), id(tail)): (
            uses + len(head) + max(uses - 1, 0) * len(control) + len(tail)
        )
        for uses, head, control, tail in zip(repeats, *gates, strict=True)
    }
    if (total := sum(sizes.values())) > limits.SCAN_STEPS:
        raise InputError(
            f"{sheet.source}: its different circuits have {total:,} gates and repeats in all, "
            f"above the limit of {limits.SCAN_STEPS:,}; keep fewer of the longest"
        )


def _sheet(data: Any) -> Sheet:
    if not isinstance(data, str | os.PathLike):
        return sheet_of(data, "the table", limits.SCAN_ROWS)
    name, content = str(data), read_bytes(Path(data), max_bytes=limits.SAMPLES_FILE_BYTES)
    if is_array(content):
        return sheet_of(read_array(content, name), name, limits.SCAN_ROWS)
    return read_sheet(
        content, name, lambda heading: _heading(heading)[0] in _ROLES, limits.SCAN_ROWS
    )


def _heading(text: str) -> tuple[str, str]:
    """Our name for a column, and its unit."""
    name, unit = name_and_unit(text)
    if name + unit in _ALIASES:  # As in P(1).
        return _ALIASES[name + unit], ""
    return _ALIASES.get(name, name), unit


class _Scan:
    """A sheet whose columns have been given their roles."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self._headings = sheet, [name_and_unit(name) for name in sheet.names]
        if not any(name in _READINGS for name, _ in self._headings):
            self._headings = [*map(_heading, sheet.names)]
        self._at: dict[str, int] = {}
        for role in dict.fromkeys(_ROLES.values()):
            self._find(role)
        found = f"got {', '.join(sheet.names):.200}" if sheet.names else "but there is no header"
        if not self._at.keys() & _READINGS:
            words = "expected a column named ones, zeros, probability or photons"
            raise sheet.fault(None, f"{words}, {found}. If it is there but empty, fill it in")
        if "shots" not in self._at and not {"ones", "zeros"} <= self._at.keys():
            raise sheet.fault(None, f"expected a column named shots, {found}")
        numeric = [c for role, c in self._at.items() if role not in _GATES]
        counts = [c for role, c in self._at.items() if role in _COUNTS]
        self._mark = sheet.decimal_mark(numeric, counts)

    def _find(self, role: str) -> None:
        sheet, filled = self.sheet, [c for c, cells in enumerate(self.sheet.columns) if any(cells)]
        headings = {c: self._headings[c] for c in filled if self._headings}
        found = [c for c, (name, _) in headings.items() if _ROLES.get(name) == role]
        if len(found) > 1 and role == "time":  # One may be the time of day.
            found = [c for c in found if not sheet.is_text(c)] or found
        if len(found) > 1:
            names = " and ".join(f"'{sheet.names[c]}'" for c in found)
            raise sheet.fault(None, f"{names} are ambiguous: each gives {role}. Rename all but one")
        if found:
            self._at[role] = found[0]
            return
        for column, (name, unit) in headings.items():
            timed = role == "time" and (unit in UNITS["s"] or name.split("_")[0] in _TIMES)
            if name in _NEAR_MISSES.get(role, ()) or (timed and not sheet.is_text(column)):
                own = f"{role}_{unit}" if unit in UNITS["s"] else role
                words = f"'{sheet.names[column]}' is ambiguous: if it gives {role}, name it {own}"
                raise sheet.fault(None, f"{words}; if not, add a column {role}, or remove it")

    def _refuse(self, wrong: Array, role: str, words: str) -> None:
        if wrong.any():
            cell = self.sheet.columns[self._at[role]][row := int(wrong.argmax())]
            raise self.sheet.fault(row, f"{role} is {cell:.40}, but {words}")

    def _measured(self, role: str, units: dict[str, float], plain: tuple[str, ...]) -> Array:
        """The column in its base unit, for which the header has one of the `plain` words."""
        unit = self._headings[column := self._at[role]][1]
        if unit not in units and unit not in plain:
            fix = "s, ms, us, ns or ps" if role == "time" else "% or none, for the outcome 1"
            raise self.sheet.fault(None, f"{role} has the unknown unit '{unit}'; use {fix}")
        return self.sheet.numbers(column, self._mark, units, units.get(unit, 1.0))

    def times(self) -> list[float | None]:
        if "time" not in self._at:
            return [None] * len(self.sheet.lines)
        times = self._measured("time", UNITS["s"], ("",))
        self._refuse(times < 0, "time", "it cannot be negative")
        return list((times + 0.0).tolist())

    def counts(self, role: str, least: int, most: int, blank: int | None = None) -> Array | None:
        if role not in self._at:
            return None
        if (unit := self._headings[self._at[role]][1]) not in _COUNTED:
            raise self.sheet.fault(
                None, f"{role} must be a plain count over all shots, not '{unit}'"
            )
        values = self.sheet.numbers(self._at[role], self._mark, {}, blank=blank)
        whole = np.rint(values)
        self._refuse(
            abs(values - whole) > _WHOLE, role, "it must be a whole number, summed over the shots"
        )
        self._refuse((whole < least) | (whole > most), role, f"it must be from {least} to {most:,}")
        counts: Array = whole.astype(np.int64)
        return counts

    def readings(self) -> tuple[list[int], list[Reading]]:
        """The shots and the reading of each row. Columns that say the same must agree."""
        shots = self.counts("shots", 1, limits.SHOTS)
        ones, zeros = (self.counts(role, 0, limits.SHOTS) for role in ("ones", "zeros"))
        if ones is not None and zeros is not None:
            if shots is None:
                shots = ones + zeros
                wrong = (shots < 1) | (shots > limits.SHOTS)
                self._refuse(wrong, "ones", f"a row needs from 1 to {limits.SHOTS:,} shots")
            self._refuse(ones + zeros != shots, "shots", "ones and zeros add up to another number")
        assert shots is not None
        if (photons := self.counts("photons", 0, _MOST_PHOTONS)) is not None:
            if len(given := [role for role in _READINGS if role in self._at]) > 1:
                raise self.sheet.fault(None, f"{' and '.join(given)} are ambiguous; keep one")
            return shots.tolist(), list(map(Photons, photons.tolist()))
        for role, counts in (("ones", ones), ("zeros", zeros)):
            if counts is not None:
                self._refuse(counts > shots, role, "that is more than the row's shots")
        ones = ones if zeros is None else shots - zeros
        if "probability" in self._at:
            chances = self._measured("probability", UNITS["1"], ("", "1", "of_1"))
            words = "it must be from 0 to 1; for per cent, name the column 'probability (%)'"
            self._refuse((chances < 0) | (chances > 1), "probability", words)
            if ones is None:
                ones = np.rint(chances * shots).astype(np.int64)
            else:
                wrong = abs(chances - ones / shots) > _ROUNDING + _WHOLE
                self._refuse(wrong, "probability", "the counts give another; keep the right column")
        assert ones is not None
        pairs = zip((shots - ones).tolist(), ones.tolist(), strict=True)
        return shots.tolist(), [Counts({bit: n for bit, n in enumerate(p) if n}) for p in pairs]

    def gates(self, role: str, option: str | None, textbook: str) -> list[tuple[Gate, ...]]:
        if not isinstance(option, str | None):
            raise InputError(f"{role}: expected gates such as 'rz(pi/2) sx', got {option!r:.80}")
        try:
            known = {"": parse_gates(textbook if option is None else option)}
        except InputError as error:
            raise InputError(f"{role}: {error}") from None
        if role not in self._at:
            return [known[""]] * len(self.sheet.lines)
        self._check_size(role, cells := self.sheet.columns[self._at[role]])
        for row, cell in enumerate(cells):
            if not cell and option is None and textbook:
                words = f"an empty {role} is ambiguous: write {textbook}, or none for no gate"
                raise self.sheet.fault(row, words)
            if cell not in known:
                try:
                    known[cell] = parse_gates(cell)
                except InputError as error:
                    raise self.sheet.fault(row, f"{role}: {error}") from None
        return [known[cell] for cell in cells]

    def _check_size(self, role: str, cells: Sequence[str]) -> None:
        """Before any gate of the column is parsed."""
        total = 0
        for cell in dict.fromkeys(cells):
            try:
                total += count_gates(cell)
            except InputError as error:
                raise self.sheet.fault(cells.index(cell), f"{role}: {error}") from None
            if total > limits.COLUMN_GATES:
                words = f"its different cells have more than the limit of {limits.COLUMN_GATES:,}"
                raise self.sheet.fault(None, f"{role}: {words} gates in all")
