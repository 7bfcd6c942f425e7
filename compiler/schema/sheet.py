"""A table's cells as text, and the numbers and units that they hold."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.text import normal_name, parse_number

#: Spreadsheets' error values.
NO_VALUE = r"#(div/0!|n/a|name\?|null!|num!|ref!|value!)"
_LIKE_A_NUMBER = re.compile(NO_VALUE + r"|n/a|[-+(']*(nan|inf|[.,]?\d[\d.,' ]*(e[-+]?\d+)?)[-)%]?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ '.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
#: Text such as "1,234", whose mark may part thousands or begin three decimals.
_UNCLEAR = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(?: ?[^\d\s.,]+)?")
_DATE = re.compile(r"\d+([-/])\d+\1\d+")
_WITH_UNIT = re.compile(r"(.*\d) ?([^\d\s.,]+)")
_BRACKETED = re.compile(r"(.+?)_?(?:[(\[{]|/|,_|_in_)_?(?:in_)?(.*?)_?[)\]}]?")

#: For each base unit, how many of each written unit make one of it. Dividing by these is exact.
UNITS: dict[str, dict[str, float]] = {
    "s": {
        name: count
        for count, short, long in (
            (1.0, ("",), ""),
            (1e3, ("m",), "milli"),
            (1e6, ("u", "μ", "æ"), "micro"),  # æ is a DOS code page's µ, read as Windows's
            (1e9, ("n",), "nano"),
            (1e12, ("p",), "pico"),
        )
        for prefix in (*short, long)
        for name in (prefix + word for word in ("s", "sec", "secs", "second", "seconds"))
    },
    "Hz": {"hz": 1.0, "khz": 1e-3, "mhz": 1e-6, "ghz": 1e-9},
    "rad": {"rad": 1.0, "mrad": 1e3} | dict.fromkeys(("deg", "degrees", "°"), 180 / math.pi),
    "1": dict.fromkeys(("%", "percent", "per_cent", "pct"), 100.0),
}


def name_and_unit(heading: str) -> tuple[str, str]:
    """Splits `Time (us)`, `time/us` and `time_us`. The unit is empty if there is none."""
    heading = normal_name(heading)
    if match := _BRACKETED.fullmatch(heading):
        return match[1], match[2]
    name, _, unit = heading.rpartition("_")
    return (name, unit) if name and any(unit in u for u in UNITS.values()) else (heading, "")


def check_rows(count: int, most_rows: int | None, source: str) -> None:
    if most_rows is not None and count > most_rows:
        raise InputError(
            f"{source} has more than the limit of {most_rows:,} rows; add up the rows that share "
            "a setting, or keep fewer"
        )


def looks_numeric(cell: str) -> bool:
    """Whether it is a number, or stands where one was meant to be."""
    if _LIKE_A_NUMBER.fullmatch(cell.lower()):
        return True
    try:
        parse_number(cell)
    except InputError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of equal length, with the line of each row. `names` is empty without a header."""

    source: str
    names: list[str]
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    separator: str = ","
    header_line: int | None = None
    #: What `lines` counts, in messages.
    counted: str = field(default="line", kw_only=True)
    #: Where each column stands in its file, from 1, if some were passed over.
    column_numbers: Sequence[int] = field(default=(), kw_only=True)

    def only(self, rows: Sequence[int]) -> "Sheet":
        columns = [[cells[row] for row in rows] for cells in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def distinct(self, column: int) -> tuple[Array, Array]:
        """A column's different values, and for each row the place of its value among them."""
        places: dict[str, int] = {}
        rows = [places.setdefault(cell, len(places)) for cell in self.columns[column]]
        return np.array([*places], dtype=object), np.array(rows)

    def fault(self, row: int | None, words: str) -> InputError:
        """An error in a row, or in the header if that is None."""
        line = self.header_line if row is None else self.lines[row]
        where = "" if line is None else f", {self.counted} {line}"
        return InputError(f"{self.source}{where}: {words}")

    def is_text(self, column: int) -> bool:
        """Whether it holds labels, dates or nothing, and no number."""
        cells = (
            cell
            for cell in set(self.columns[column])
            if re.search(r"\d|pi|π|#|^n|^-?inf", cell, re.I)
        )
        return not any(looks_numeric(cell) and not _DATE.fullmatch(cell) for cell in cells)

    def decimal_mark(self, columns: Sequence[int], counts: Sequence[int] = ()) -> str:
        """The mark that these columns agree on. "1,234" alone settles nothing.

        `counts` are those of them that hold whole numbers.
        """
        clear: dict[str, tuple[int, str]] = {}
        unclear: dict[str, tuple[int, str]] = {}
        grouping = set()
        for column in columns:
            for row, cell in enumerate(self.columns[column]):
                if "," not in cell and "." not in cell:
                    continue
                if match := _UNCLEAR.fullmatch(cell):
                    unclear.setdefault(match[1], (row, cell))
                    if column in counts:
                        grouping.add(match[1])
                elif (grouped := _GROUPED.fullmatch(cell)) is None or grouped[3]:
                    clear.setdefault("," if cell.rfind(",") > cell.rfind(".") else ".", (row, cell))
        if len(clear) > 1:
            (_, first), (row, cell) = sorted(clear.values())
            words = f"it mixes decimal points and decimal commas, as in '{first}' and '{cell}'"
            raise self.fault(row, f"{words}; use one of them")
        if clear or not unclear:
            return next(iter(clear), ".")
        # Where some counts are written without decimals, a count's mark can only part thousands.
        plain = any(cell.isdigit() for column in counts for cell in self.columns[column])
        if plain and len(grouping) == 1 and (self.separator == ";" or "," in grouping):
            return "." if "," in grouping else ","
        mark = "," if "," in unclear else "."
        usual = "," if self.separator == ";" else "."
        if len(unclear) > 1 or (mark != usual and (mark == "," or counts)):
            row, cell = unclear[mark]
            words = f"'{cell}' is ambiguous: is '{mark}' a decimal mark, or does it part thousands?"
            raise self.fault(row, f"{words} Write no mark for thousands, or a fourth decimal")
        return mark

    def numbers(
        self,
        column: int,
        mark: str,
        units: Mapping[str, float] = UNITS["1"],
        per: float = 1.0,
        blank: float | None = None,
    ) -> Array:
        """A column as (rows,) numbers, with `mark` as the decimal mark.

        Each is divided by `per`, unless its cell names one of the `units` itself. An empty cell is
        `blank`, or an error if that is None.
        """
        known: dict[str, float] = {} if blank is None else {"": blank}
        for row, cell in enumerate(self.columns[column]):
            if cell not in known:
                try:
                    known[cell] = _quantity(cell, mark, units, per)
                except InputError as error:
                    name = f"'{self.names[column]:.40}'" if self.names else column + 1
                    raise self.fault(row, f"column {name}: {error}") from None
        return np.array([known[cell] for cell in self.columns[column]])


def _quantity(cell: str, mark: str, units: Mapping[str, float], per: float) -> float:
    if not cell:
        raise InputError("the value is missing; fill it in, or remove the row")
    if not cell[-1].isdigit() and (match := _WITH_UNIT.fullmatch(cell)):
        unit = match[2].lower()
        if unit in units:
            cell = match[1]
            per = units[unit]
    cell = cell.removeprefix("'")
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != mark:
        cell = cell.replace(grouped[1], "")
    text = cell.replace(mark, ".")
    try:
        if math.isfinite(value := float(text)):
            return value / per
    except ValueError:
        pass
    if re.fullmatch(r"\([\d.]+\)", text):
        raise InputError(f"'{cell}' is ambiguous; write a minus sign, or none")
    if _DATE.fullmatch(text):
        raise InputError(f"expected a number, got the date '{cell}'")
    return parse_number(text) / per
