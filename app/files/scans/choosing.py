"""Which of a file's tables is the scan, and which of its rows and columns."""

import re
import shlex
from typing import Any

from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.sheet import Sheet
from metroloop.files.saved.table import Table, Use
from metroloop.files.scans.opening import Contents
from metroloop.files.scans.roles import READINGS, Roles, find_column

#: A message lists no more tables than this.
_LISTED = 12


def _plain(name: str) -> str:
    return re.sub(r"""[\s"'\[\]()]""", "", name).strip("/").lower()


def chosen_table(contents: Contents, name: str | None, roles: Roles) -> Table:
    """The one of that name, or else the only one that could be a scan."""
    tables = contents.tables
    if name is not None:
        wanted = _plain(str(name))
        tables = [table for table in tables if _plain(table.name) == wanted] or [
            table for table in tables if wanted in _plain(table.name).split("/")
        ]
        if not tables:
            raise _which(contents, contents.tables, f"has no table '{name}'")
    complete = [table for table in tables if not roles.missing(table.headings)]
    complete = complete or [
        t for t in contents.tables_across_groups if not roles.missing(t.headings)
    ]
    if not complete:
        lacking = min((roles.missing(table.headings) for table in tables), key=len)
        raise InputError(
            f"{contents.source} has no column '{lacking[0]}'; it holds{_listed(tables)}"
        )
    readable = [table for table in complete if roles.claims(table.headings).keys() & READINGS]
    described = [t for t in readable or complete if any(h.use is Use.SWEPT for h in t.headings)]
    likeliest = described or readable or complete
    if len(likeliest) > 1:
        raise _which(contents, likeliest, "has several tables")
    return likeliest[0]


def _listed(tables: list[Table]) -> str:
    if len(tables) == 1 and not tables[0].name.strip("/"):
        return f" {tables[0]}"
    lines = [f"\n    {table.name}: {table}" for table in tables[:_LISTED]]
    if len(tables) > _LISTED:
        lines.append(f"\n    and {len(tables) - _LISTED} more")
    return "".join(lines)


def _which(contents: Contents, tables: list[Table], fault: str) -> InputError:
    if not tables[0].name:
        return InputError(f"{contents.source} is a single table; remove --table")
    option = f"--table {shlex.quote(tables[0].name)}"
    return InputError(
        f"{contents.source} {fault}; add one, as in {option}. It holds{_listed(tables)}"
    )


def chosen_column(table: Table, by: str | int | None, source: str) -> int | None:
    """The place of the column that the rows are to be grouped by."""
    if by is None:
        return None
    if (column := find_column(table.headings, str(by))) is None:
        raise InputError(f"--by: {source} has no column or axis '{by}'; it has {table}")
    return column


def chosen_rows(sheet: Sheet, rows: Any) -> Sheet:
    """`rows` is a slice, or its text "A:B", or the pair (A, B)."""
    if rows is None:
        return sheet
    try:
        if isinstance(rows, str) and ":" in rows:
            rows = [int(end) if end.strip() else None for end in rows.split(":")]
        places = range(len(sheet.lines))[slice(*rows) if isinstance(rows, list | tuple) else rows]
        if not isinstance(places, range):
            raise TypeError
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"--rows: expected a slice such as 0:100 or :-2, counted from 0; got {rows!r:.80}"
        ) from None
    if not places:
        raise InputError(f"--rows leaves none of the {len(sheet.lines)} rows of {sheet.source}")
    return sheet.only(places)
