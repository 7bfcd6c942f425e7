"""A scan's sheet with a column for each role, or a message that says what to add."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence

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
    READINGS,
    TIMES,
    Claim,
    Roles,
)

_COUNTS = ("repeats", "shots", "ones", "zeros", "photons")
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
#: What a header may say of a count without changing its meaning.
_COUNT_UNITS = ("", "#", "1", "n", "count", "counts", "total", "sum", "summed", "shots")
#: Counts that were computed as floats are this close to whole numbers.
_WHOLE = 1e-6
#: Times this far beyond the problem file's were probably not meant as seconds.
_OTHER_UNIT = 1000
#: A column was set, and not measured, if its values each come this often on average,
_RECURRING = 4
#: or if its steps agree to within this share.
_EVEN = 0.01
#: A note names this many rows.
_NAMED_ROWS = 10


class Columns:
    """A scan's columns by their roles. `sheet` is left without the rows that hold no measurement,
    and `notes` tells the user what was passed over."""

    def __init__(self, sheet: Sheet, headings: Sequence[Heading], roles: Roles) -> None:
        self.sheet = sheet
        self._headings = headings
        self.sweepable = roles.sweepable
        self.notes: list[str] = []
        self._at: dict[str, Claim] = {}
        for role, claims in roles.claims(headings).items():
            self._settle(role, claims)
        self._keep_one_reading()
        self._refuse_near_misses()
        numeric = [c.column for role, c in self._at.items() if role not in (*GATES, "qubit")]
        counts = [claim.column for role, claim in self._at.items() if role in _COUNTS]
        self._mark = sheet.decimal_mark(numeric, counts)
        self._drop_false_knobs()
        self._leave_out_empty_rows()

    def __contains__(self, role: str) -> bool:
        return role in self._at

    def __len__(self) -> int:
        return len(self.sheet.lines)

    def cells(self, role: str) -> Sequence[str]:
        return self.sheet.columns[self._at[role].column]

    def unit(self, role: str) -> str:
        return self._at[role].unit

    @property
    def knobs(self) -> list[str]:
        return sorted(key for key in self.sweepable.units if key in self and key != "time")

    # Which column has which role.

    def _settle(self, role: str, claims: list[Claim]) -> None:
        sheet = self.sheet
        claims = [claim for claim in claims if any(sheet.columns[claim.column])]
        if len(claims) > 1 and role == "time":  # One may be the time of day.
            claims = [claim for claim in claims if not sheet.is_text(claim.column)] or claims
        if len(claims) > 1:
            names = " and ".join(f"'{self._headings[claim.column].key}'" for claim in claims)
            fix = f"Rename all but one, or add {self._option(role, claims[0].column)}"
            raise sheet.fault(None, f"{names} are ambiguous: each gives {role}. {fix}")
        if claims:
            self._at[role] = claims[0]

    def _keep_one_reading(self) -> None:
        """Of several kinds of reading, keep the rawest: counts, then I and Q, and then a signal,
        which may have been made of those."""
        at = self._at
        if len(lone := at.keys() & {"i", "q"}) == 1:
            claim = at.pop(lone.pop())
            # A bare i may only number the rows.
            if claim.is_named or claim.unit or self._headings[claim.column].use is Use.MEASURED:
                at.setdefault("signal", claim)
        if "magnitude" in at and ANGLE not in at:
            at.setdefault("signal", at.pop("magnitude"))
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
                f"expected a column named {names}", "If it is there but empty, fill it in"
            )
        if not self.may_be_signal:
            at.pop("error", None)

    @property
    def may_be_signal(self) -> bool:
        return not self._at.keys() & {"ones", "zeros", "photons"}

    def _free(self) -> list[int]:
        """The columns of numbers that have no role."""
        taken = {claim.column for claim in self._at.values()}
        others = [c for c, heading in enumerate(self._headings) if heading.use is not Use.CONSTANT]
        return [c for c in others if c not in taken and not self.sheet.is_text(c)]

    def _refuse_near_misses(self) -> None:
        for column, heading in enumerate(self._headings):
            name, unit = heading.names_and_units[0]
            is_timed = unit in UNITS["s"] or name.split("_")[0] in TIMES
            for role, near in _NEAR_MISSES.items():
                if role in self or heading.use is not Use.UNSTATED:
                    continue
                if name in near or (role == "time" and is_timed and column in self._free()):
                    own = f"{role}_{unit}" if unit in UNITS["s"] else role
                    raise self.sheet.fault(
                        None,
                        f"'{heading.key}' is ambiguous: if it gives {role}, name it {own} or add "
                        f"{self._option(role, column)}; if not, add a column {role}, or remove it",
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
        if self._headings[self._at[key].column].use is Use.SWEPT or not any(
            map(self.varies, others)
        ):
            return False
        values = self._plain_numbers(self._at[key].column)
        if _RECURRING * len(set(values.tolist())) <= len(values):
            return False
        turn = 2 * math.pi * UNITS["rad"].get(self.unit(key), 1.0)
        steps = np.diff(np.unwrap(values, period=turn) if key == "phase" else values)
        return len(steps) > 0 and bool(np.ptp(steps) > _EVEN * np.abs(steps).max())

    def _plain_numbers(self, column: int) -> Array:
        """Those of its cells that are plain numbers."""
        cells = (cell.replace(",", ".") for cell in self.sheet.columns[column])
        return np.array(
            [float(c) for c in cells if re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", c, re.I)]
        )

    # Rows that hold no measurement.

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

    def note_other_sweeps(self) -> None:
        for column in self._free():
            if self._headings[column].use is Use.SWEPT and len(set(self.sheet.columns[column])) > 1:
                self.notes.append(
                    f"the file also sweeps {self._headings[column]}, which is ignored; if it "
                    "matters, give it a role with --column, or take some rows with --rows"
                )

    # Messages.

    def _option(self, role: str, column: int) -> str:
        if role == "time" and not self._headings[column].names_and_units[0][1]:
            role = self._likeliest_time(column)
        return f"--column {shlex.quote(f'{role}={self._headings[column].key}')}"

    def _likeliest_time(self, column: int) -> str:
        """The role `time`, with the unit in which this column is most like the problem's times."""
        longest = self._plain_numbers(column).max(initial=0)
        if not (longest and self.sweepable.times):
            return "time"
        ratio = longest / np.median(self.sweepable.times)
        unit = min(("s", "ms", "us", "ns"), key=lambda u: abs(math.log(ratio / UNITS["s"][u])))
        return "time" if unit == "s" else f"time_{unit}"

    def _guesses(self) -> list[str]:
        """Options that would make it a scan, if what was swept comes before what was read."""
        free = self._free()
        options = []
        free.sort(key=lambda column: self._headings[column].use is not Use.SWEPT)
        has_reading = bool(self._at.keys() & READINGS)
        is_swept = any(map(self.varies, ("time", "repeats", *self.knobs)))
        needed_for_reading = 0 if has_reading else 1
        if not is_swept and len(free) > needed_for_reading:
            fallback = "time" if self.sweepable.times else "repeats"
            role = next(iter(self.sweepable.declared), fallback)
            options.append(self._option(role, free.pop(0)))
        elif self.is_time_unit_in_doubt:
            options.append(self._option("time", self._at["time"].column))
        if free and not has_reading:
            name = self._headings[free[0]].names_and_units[0][0]
            stem = name.rpartition("_")[0]
            options.append(self._option("signal", free[0]))
            errors = [c for c in free[1:] if self._headings[c].name.startswith(f"{stem}_err")]
            options += [self._option("error", column) for column in errors[:1]]
        return options

    def lacking(self, words: str, advice: str = "") -> InputError:
        """An error that also lists the table's columns, and the options that it probably needs."""
        held = f"{', '.join(map(str, self._headings)):.300}"
        has_names = any(heading.name for heading in self._headings)
        found = f"got {held}" if has_names else f"but there is no header, only the columns {held}"
        options = " ".join(self._guesses())
        fixes = [f"If that is what they mean, add {options}" if options else "", advice]
        return self.sheet.fault(None, ". ".join(filter(None, (f"{words}, {found}", *fixes))))

    @property
    def is_time_unit_in_doubt(self) -> bool:
        if "time" not in self or self.unit("time") or not self.sweepable.times:
            return False
        longest = self._plain_numbers(self._at["time"].column).max(initial=0)
        return bool(longest > _OTHER_UNIT * max(self.sweepable.times))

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
