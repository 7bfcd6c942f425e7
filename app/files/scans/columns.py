"""A scan's sheet with a column for each role."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.sheet import NO_VALUE, UNITS, Sheet
from metroloop.files.saved.table import Heading, Use
from metroloop.files.scans.roles import (
    ANGLE,
    AVERAGED,
    COUNTED,
    GATES,
    REFERENCE,
    TIMES,
    Claim,
    Roles,
)

_COUNTS = ("repeats", "shots", "ones", "zeros", "photons", REFERENCE)
#: Names that would leave a column unread, and its default silently in its place.
_NEAR_MISSES = {
    "repeats": ("repeat", "repetitions", "reps", "n_repeats", "num_repeats"),
    "prepare": ("prep", "preparation"),
    "measure": ("meas",),
    "time": ("t", "tau", "τ", "times", "delays", "waits"),
}
_MISSING = re.compile(
    rf"|[-+]?(nan|inf)|n/?a|null|none|\(?nan[-+].*|.*[-+]nanj\)?|{NO_VALUE}", re.I
)
_PLAIN = re.compile(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", re.I)
_TOTAL = re.compile(r"((grand|sub)[ -]?)?totals?:?|sum|mean|average|avg|median|all", re.I)
#: What a header may say of a count without changing its meaning.
_COUNT_UNITS = ("", "#", "1", "n", "count", "counts", "total", "sum", "summed", "shots")
#: Counts that were computed as floats are this close to whole numbers.
_WHOLE = 1e-6
#: Values this far from the problem file's were probably not meant as seconds or Hz.
_OTHER_UNIT = 1000
#: A column was set, and not measured, if its values each come this often on average,
_RECURRING = 4
#: or if its steps agree to within this share.
_EVEN = 0.01
#: A note names this many rows.
_NAMED_ROWS = 10


def plain_number(cell: str) -> float:
    """NaN unless it is a number with no unit."""
    text = cell.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else math.nan


@dataclass
class UnclearColumns(Exception):
    """The `words` of an error that `--column` may mend, by giving the `role` to one of the
    `candidates`. The options that do are to follow `lead`."""

    columns: "Columns"
    words: str
    role: str
    candidates: Sequence[int]
    lead: str = "If that is what they mean, add"
    otherwise: str = ""


class Columns:
    """A scan's columns by their roles. `sheet` is left without the rows that hold no measurement,
    and `notes` tells the user what was passed over. The rows will be grouped `by` one column."""

    def __init__(
        self, sheet: Sheet, headings: Sequence[Heading], roles: Roles, by: int | None
    ) -> None:
        self.sheet = sheet
        self._by = by
        self.headings = headings
        self.sweepable = roles.sweepable
        self.notes: list[str] = []
        self._at: dict[str, Claim] = {}
        for role, claims in roles.claims(headings).items():
            self._settle(role, claims)
        self._keep_one_reading()
        self._refuse_near_misses()
        self._leave_out_totals()
        #: With the rows that are empty, so that a qubit that has no others is still known.
        self.whole = self.sheet
        numeric = [c.column for role, c in self._at.items() if role not in (*GATES, "qubit")]
        counts = [claim.column for role, claim in self._at.items() if role in _COUNTS]
        self._mark = self.sheet.decimal_mark(numeric, counts)
        self._drop_false_knobs()
        self._leave_out_empty_rows()

    def __contains__(self, role: str) -> bool:
        return role in self._at

    def __len__(self) -> int:
        return len(self.sheet.lines)

    def cells(self, role: str) -> Sequence[str]:
        return self.sheet.columns[self._at[role].column]

    def place(self, role: str) -> int:
        return self._at[role].column

    def unit(self, role: str) -> str:
        return self._at[role].unit

    @property
    def knobs(self) -> list[str]:
        return sorted(key for key in self.sweepable.units if key in self and key != "time")

    @property
    def settings(self) -> list[str]:
        """The roles of the columns that say what was played."""
        return [role for role in ("time", "repeats", *GATES, *self.knobs) if role in self]

    # Which column has which role.

    def _settle(self, role: str, claims: list[Claim]) -> None:
        sheet = self.sheet
        claims = [claim for claim in claims if any(sheet.columns[claim.column])]
        if len(claims) > 1 and role == "time":  # One may be the time of day.
            claims = [claim for claim in claims if not sheet.is_text(claim.column)] or claims
        if len(claims) > 1:
            names = " and ".join(f"'{self.headings[claim.column].key}'" for claim in claims)
            words = f"{names} are ambiguous: each gives {role}"
            places = [claim.column for claim in claims]
            raise UnclearColumns(self, words, role, places, lead="Rename all but one, or add")
        if claims:
            self._at[role] = claims[0]

    def _keep_one_reading(self) -> None:
        """Of several kinds of reading, keep the rawest: counts, then I and Q, and then a signal,
        which may have been made of those."""
        at = self._at
        if len(lone := at.keys() & {"i", "q"}) == 1:
            claim = at.pop(lone.pop())
            # A bare i may only number the rows.
            if claim.is_named or claim.unit or self.headings[claim.column].use is Use.MEASURED:
                at.setdefault("signal", claim)
        if len(lone := at.keys() & {"magnitude", ANGLE}) == 1 and not at.keys() >= {"i", "q"}:
            at.setdefault("signal", at.pop(lone.pop()))
        kinds = [{"i", "q"}, {"signal"}, {"magnitude", ANGLE}]
        if at.keys() & COUNTED:
            kept = {*COUNTED}
        else:
            kept = next((kind for kind in kinds if kind <= at.keys()), set())
        for role in {*AVERAGED, ANGLE} - kept:
            at.pop(role, None)
        if not kept:
            names = "ones, zeros, probability, photons, signal, or i and q"
            raise self.lacking(
                f"expected a column named {names}", "signal", "If it is there but empty, fill it in"
            )
        if not self.may_be_signal:
            at.pop("error", None)
        if "photons" not in at and REFERENCE not in self.sweepable.units:
            at.pop(REFERENCE, None)

    @property
    def may_be_signal(self) -> bool:
        return not self._at.keys() & {"ones", "zeros", "photons"}

    def _is_free(self, column: int) -> bool:
        """Whether it is a column of numbers that has no role."""
        if column not in self.unused:
            return False
        try:
            return not self.sheet.is_text(column)
        except InputError:  # It is damaged or too large, which only matters once it is used.
            return False

    @property
    def free(self) -> list[int]:
        return [*filter(self._is_free, range(len(self.headings)))]

    @property
    def unused(self) -> set[int]:
        """The columns that have no role, but for single values."""
        varying = {c for c, heading in enumerate(self.headings) if heading.use is not Use.CONSTANT}
        return varying - {self._by, *(claim.column for claim in self._at.values())}

    def _refuse_near_misses(self) -> None:
        for column, heading in enumerate(self.headings):
            name, unit = heading.names_and_units[0]
            is_timed = unit in UNITS["s"] or name.split("_")[0] in TIMES
            for role, near in _NEAR_MISSES.items():
                if role in self or heading.use is not Use.UNSTATED or column == self._by:
                    continue
                if name in near or (role == "time" and is_timed and self._is_free(column)):
                    own = f"{role}_{unit}" if unit in UNITS["s"] else role
                    raise UnclearColumns(
                        self,
                        f"'{heading.key}' is ambiguous",
                        role,
                        [column],
                        lead=f"If it gives {role}, name it {own} or add",
                        otherwise=f"If not, add a column {role}, or remove it",
                    )

    def _drop_false_knobs(self) -> None:
        """Take the role from columns that have the name of a channel's key but were not set."""
        for key in self.knobs:
            claim = self._at[key]
            if claim.is_named or key in self.sweepable.declared:
                continue
            is_remark = key in self.sweepable.unknown and not self.varies(key)
            if is_remark or self.sheet.is_text(claim.column) or self._is_of_the_readout(key):
                del self._at[key]
        for key in self.knobs:
            if key in self.sweepable.unknown:
                raise self.sheet.fault(
                    None,
                    f"{key} is a column and a nuisance too; rename the one, or remove the other",
                )

    def varies(self, role: str) -> bool:
        return role in self and len(set(self.cells(role))) > 1

    def _is_of_the_readout(self, key: str) -> bool:
        """Whether it is the amplitude or the phase of a signal: it follows no plan, while
        something else is swept."""
        if key not in ("amplitude", "phase") or not self._at.keys() & AVERAGED:
            return False
        others = [role for role in ("time", "repeats", *self.knobs) if role not in (key, "phase")]
        if self.headings[self._at[key].column].use is Use.SWEPT or not any(
            map(self.varies, others)
        ):
            return False
        values = self.plain_numbers(self._at[key].column)
        if _RECURRING * len(set(values.tolist())) <= len(values):
            return False
        turn = 2 * math.pi * UNITS["rad"].get(self.unit(key), 1.0)
        steps = np.diff(np.unwrap(values, period=turn) if key == "phase" else values)
        return len(steps) > 0 and bool(np.ptp(steps) > _EVEN * np.abs(steps).max())

    def plain_numbers(self, column: int) -> Array:
        """Those of its values that are plain numbers."""
        values, places = self.sheet.distinct(column)
        if values.dtype == object:
            values = np.array([*map(plain_number, values)])
        numbers: Array = values.real.astype(float)[places]
        return numbers[np.isfinite(numbers)]

    # Rows that hold no measurement.

    def _leave_out_totals(self) -> None:
        if "qubit" not in self:
            return
        cells = self.cells("qubit")
        totals = {cell for cell in set(cells) if _TOTAL.fullmatch(cell)}
        if totals and len(totals) < len(set(cells)):
            names = ", ".join(f"'{cell}'" for cell in sorted(totals))
            self.notes.append(f"{names} is taken for a summary and no qubit, and is left out")
            self.sheet = self.sheet.only([n for n, cell in enumerate(cells) if cell not in totals])

    def _leave_out_empty_rows(self) -> None:
        needed = [role for role in self._at if role not in (*GATES, "repeats", "qubit")]
        is_empty = np.zeros(len(self), dtype=bool)
        for role in needed:
            missing = {cell for cell in set(self.cells(role)) if _MISSING.fullmatch(cell)}
            is_empty |= [cell in missing for cell in self.cells(role)]
        totals = ["shots"] if "shots" in self else ["ones", "zeros"]
        if all(role in self for role in totals):
            is_zero = [
                [bool(re.fullmatch(r"0+([.,]0*)?", c)) for c in self.cells(r)] for r in totals
            ]
            is_empty |= np.all(is_zero, axis=0)
        if is_empty.all():
            raise self.sheet.fault(0, "shots or a value are missing here, and in every other row")
        if count := int(is_empty.sum()):
            lines = [str(self.sheet.lines[n]) for n in np.flatnonzero(is_empty)[:_NAMED_ROWS]]
            more = f", and {count - len(lines)} more" if count > len(lines) else ""
            subject = "1 row is" if count == 1 else f"{count} rows are"
            places = self.sheet.counted if count == 1 else f"{self.sheet.counted}s"
            self.notes.append(
                f"{subject} left out for having no shots, or a value that is missing or NaN: "
                f"{places} {', '.join(lines)}{more}"
            )
            self.sheet = self.sheet.only(np.flatnonzero(~is_empty).tolist())

    # Messages.

    def lacking(self, words: str, role: str, otherwise: str = "") -> "UnclearColumns":
        """An error that also lists the table's columns. Any free one may have the `role`."""
        held = f"{', '.join(map(str, self.headings)):.300}"
        has_names = any(heading.name for heading in self.headings)
        found = f"got {held}" if has_names else f"but there is no header, only the columns {held}"
        candidates = [self.place(role)] if role in self else self.free
        if role == "signal":  # An amplitude or a phase may be the readout's, and not the drive's.
            claims = [self._at[key] for key in ("amplitude", "phase") if key in self]
            candidates += [claim.column for claim in claims if not claim.is_named]
        return UnclearColumns(self, f"{words}, {found}", role, candidates, otherwise=otherwise)

    @property
    def is_swept(self) -> bool:
        return any(map(self.varies, self.settings))

    def is_unit_in_doubt(self, role: str) -> bool:
        """Whether it has no unit, and in seconds or Hz would be far from the problem's values."""
        if role not in self or self.unit(role):
            return False
        largest = np.abs(self.plain_numbers(self.place(role))).max(initial=0)
        if role == "time":
            return bool(largest > _OTHER_UNIT * max(self.sweepable.times, default=math.inf))
        is_frequency = self.sweepable.units[role] == "Hz"
        return bool(
            is_frequency and 0 < _OTHER_UNIT * largest < self.sweepable.typical.get(role, 0)
        )

    def refuse(self, wrong: Array, role: str, words: str) -> None:
        if wrong.any():
            cell = self.cells(role)[row := int(wrong.argmax())]
            raise self.sheet.fault(row, f"{role} is {cell:.40}, but {words}")

    # Numbers.

    def numbers(self, role: str, units: Mapping[str, float] | None = None) -> Array:
        """The column's values in the base unit of `units`, or else as the table has them."""
        unit = self.unit(role)
        if units and unit and unit not in units:
            fix = ", ".join([name for name in units if len(name) <= 3 and name.isascii()][:8])
            raise self.sheet.fault(None, f"{role} has the unknown unit '{unit}'; use one of {fix}")
        per = units.get(unit, 1.0) if units else 1.0
        return self.sheet.numbers(self._at[role].column, self._mark, units or {}, per)

    def counts(self, role: str, least: int, most: int, blank: int | None = None) -> Array | None:
        if role not in self:
            return None
        if (unit := self.unit(role)) not in _COUNT_UNITS:
            raise self.sheet.fault(
                None, f"{role} must be a plain count over all shots, not '{unit}'"
            )
        values = self.sheet.numbers(self._at[role].column, self._mark, {}, blank=blank)
        whole = np.rint(values)
        words = "it must be a whole number, summed over the shots"
        self.refuse(abs(values - whole) > _WHOLE, role, words)
        self.refuse((whole < least) | (whole > most), role, f"it must be from {least} to {most:,}")
        counts: Array = whole.astype(np.int64)
        return counts
