"""Qudi's text files since qudi-core, which name their columns only in a comment.

A pulsed measurement has the sweep, one trace or two that alternate, and then their errors under the
same name. An ODMR scan has a column for each channel, or in its raw file for each sweep.
"""

import math
import re
from dataclasses import replace

from metroloop.compiler import limits
from metroloop.compiler.schema.sheet import Sheet
from metroloop.compiler.schema.tables import read_sheet
from metroloop.compiler.schema.text import decode
from metroloop.files.saved.table import Heading, Table, Use

#: The header lies within so many first bytes.
_HEADER_BYTES = 2**16
_HEADERS = re.compile(r"column_headers=['\"]+(.*;;.*?)['\"]", re.I)
_ALTERNATING = re.compile(r"alternating=True", re.I)


def table_in(content: bytes, source: str) -> Table | None:
    if b"column_headers=" not in content[:_HEADER_BYTES].replace(b"\0", b"").lower():
        return None
    text = decode(content, source)
    if not (stated := _HEADERS.search(text)):
        return None
    sweep, *names = stated[1].split(";;")
    sheet = read_sheet(content, source, None, limits.SCAN_ROWS)
    count = len(sheet.columns) - 1
    if _ALTERNATING.search(text) and count in (2, 4):
        return _alternating(sheet, sweep)
    if count > len(names) == 1:
        return _sweeps(sheet, sweep, names[0])
    if count == 2 and names[0] == names[1]:
        return _table(sheet, sweep, {names[0]: "signal", "error": "error"})
    return _table(sheet, sweep, dict.fromkeys(names, "")) if count == len(set(names)) else None


def _table(sheet: Sheet, sweep: str, roles: dict[str, str], *notes: str) -> Table:
    """`roles` has the name of each column after the sweep."""
    headings = [Heading(sweep, 1, use=Use.SWEPT)]
    for name, role in roles.items():
        use = Use.INDEX if name == "sweep" else Use.MEASURED
        headings.append(Heading(name, len(headings) + 1, use=use, role=role))
    named = replace(sheet, names=[sweep, *roles], header_line=None)
    return Table("", headings, lambda: named, notes)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _alternating(sheet: Sheet, sweep: str) -> Table:
    """The two traces end in opposite pulses, so their difference is free of what they share."""
    first, second, *errors = ([*map(_number, cells)] for cells in sheet.columns[1:])
    added = [[repr(one - other) for one, other in zip(first, second, strict=True)]]
    roles = dict.fromkeys(["trace_1", "trace_2", "spread_1", "spread_2"][: 2 + len(errors)], "")
    roles["difference"] = "signal"
    if errors:
        added.append([*map(repr, map(math.hypot, *errors))])
        roles["difference_error"] = "error"
    note = (
        "the file has two alternating traces; the column `difference` is the first less the second"
    )
    return _table(replace(sheet, columns=[*sheet.columns, *added]), sweep, roles, note)


def _sweeps(sheet: Sheet, sweep: str, name: str) -> Table:
    settings, *sweeps = sheet.columns
    columns = [
        [*settings] * len(sweeps),
        [cell for cells in sweeps for cell in cells],
        [str(number) for number, cells in enumerate(sweeps) for _ in cells],
    ]
    long = replace(sheet, columns=columns, lines=[*sheet.lines] * len(sweeps))
    return _table(long, sweep, {name: "signal", "sweep": ""})
