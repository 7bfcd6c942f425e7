"""Finds the header and the rows in tables as spreadsheets, NumPy, pandas and people write them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.sheet import NO_VALUE, UNITS, Sheet, check_rows, looks_numeric
from metroloop.compiler.schema.text import decode, normal_name

_INDEX_NAMES = ("", "index", "unnamed:_0")
#: Excel's hint at the separator, and the fence round a table that was copied from Markdown.
_NO_ROW = ("sep=", "```")
_SEPARATORS = ";\t|, "
#: Lines above a header that are searched. Instruments write long preambles, but not longer.
_PREAMBLE_LINES = 1000
#: Lines that one quoted cell may span, so that a stray quote cannot swallow the table.
_CELL_LINES = 20
#: The separator is judged by so many of the last lines.
_JUDGED_LINES = 50
#: Matches a line that holds more than separators, since spreadsheets may write a million that do
#: not. Zero bytes do not count either, so this works on UTF-16 and UTF-32 before they are decoded.
_FILLED_LINE = re.compile(rb'[^\s\0,;|"][^\r\n]*')

#: A line's number in the file, with its text or with its cells.
_Line = tuple[int, str]
_Row = tuple[int, list[str]]


def is_array(data: bytes) -> bool:
    return data.startswith(b"\x93NUMPY")


def read_array(data: bytes, name: str) -> Array:
    """The content of a .npy file."""
    try:
        array: Array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # A damaged header fails in NumPy's parser in many ways.
        raise InputError(f"{name} is not a readable .npy array: {error}") from None
    return array


def read_sheet(
    data: bytes, name: str, known: Callable[[str], bool] | None = None, most_rows: int | None = None
) -> Sheet:
    """Read a text table, or say what is wrong or ambiguous in it.

    The header is the line with the most `known` names, if any has two. Otherwise it is told from
    the rows by its lack of numbers, and may be missing. A table far longer than `most_rows` is
    refused before it is decoded.
    """
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a workbook or archive; save the table as CSV or .npy")
    if most_rows is not None:
        filled = islice(_FILLED_LINE.finditer(data), most_rows + _PREAMBLE_LINES + 1)
        check_rows(sum(1 for _ in filled) - _PREAMBLE_LINES, most_rows, name)
    lines = list(_lines(unicodedata.normalize("NFKC", decode(data, name)), name))
    try:
        sheet = _by_names(lines, known, name) if known else None
        if sheet is None:
            sheet = _by_shape(lines, name)
    except csv.Error as error:
        raise InputError(f"{name} is not a table: {error}") from None
    check_rows(len(sheet.lines), most_rows, name)
    return sheet


def _lines(text: str, name: str) -> Iterator[_Line]:
    """The lines that hold anything. A quoted cell with line breaks stays in one."""
    lines = text.split("\n")
    taken = 0
    for number, line in enumerate(lines, 1):
        if number <= taken:
            continue
        if (
            line.count('"') % 2
            and re.search(r'(^|[,;\t|])"([^"]|"")*$', line)
            and not _is_comment(line)
        ):
            following = lines[number : number + _CELL_LINES]
            ends = (count for count, rest in enumerate(following, 1) if rest.count('"') % 2)
            if (count := next(ends, None)) is None:
                raise InputError(
                    f"{name}, line {number}: a quote is not closed; close or remove it"
                )
            line = " ".join([line, *following[:count]])
            taken = number + count
        if line.strip(' \t,;|"') and not line.lower().lstrip('"').startswith(_NO_ROW):
            yield number, line


def _by_names(lines: list[_Line], known: Callable[[str], bool], name: str) -> Sheet | None:
    """The table below the line with the most `known` names. None if no line has two.

    Between lines with as many names, one whose separator also occurs in the last rows wins, and
    then one that is no comment.
    """
    best, found = (1, False, False), None
    for place, (_, line) in enumerate(lines[:_PREAMBLE_LINES]):
        for separator in _SEPARATORS:
            if separator not in line:
                continue
            # Brackets and a per cent sign belong to the name before them.
            bare = re.sub(r" (?=[(\[%])", "_", line.lstrip("# ")) if separator == " " else line
            names = [normal_name(cell) for cell in _split(bare.lstrip("#"), separator)]
            # A title or a comment may use the same words, but is not followed by its separator.
            fits = any(separator in below for _, below in lines[-2:]) and separator != " "
            present = {n for n in names if known(n)}
            # Counts may be headed 0 and 1, but a row may hold those numbers too.
            others = [n for n in names if n not in present]
            if all(map(looks_numeric, present)) and (not others or any(map(looks_numeric, others))):
                continue
            rank = len(present), fits, not _is_comment(line)
            # Of equals, the later one wins only if no row lies between them.
            if rank[0] > 1 and (rank > best or (rank == best and found and found[0] == place - 1)):
                best, found = rank, (place, separator, names)
    if found is None:
        return None
    place, separator, names = found
    header = lines[place]
    rows = [
        (number, _split(line if '"' in line else line.partition(" # ")[0], separator))
        for number, line in lines[place + 1 :]
        if not _is_comment(line) and line != header[1] and line.strip("-=|:+,;[] \t")
    ]
    if rows and _are_units(units := rows[0][1]) and len(units) <= len(names):
        for column, unit in enumerate(units):
            if unit := normal_name(unit.strip("()[]-")):
                names[column] += f"_({unit})"
        del rows[0]
    if not rows:
        raise InputError(f"{name} has no rows of numbers below its header in line {header[0]}")
    return _sheet(name, names, rows, separator, header[0])


def _are_units(cells: list[str]) -> bool:
    """Whether a row under the header holds the columns' units instead of numbers."""
    units = {cell.strip("()[]").lower() for cell in cells}
    return not any(map(looks_numeric, cells)) and any(units & u.keys() for u in UNITS.values())


def _by_shape(lines: list[_Line], name: str) -> Sheet:
    """The table whose rows begin at the first line that looks like data."""
    data_lines = [line for _, line in lines if not _is_comment(line)]
    if not data_lines:
        raise InputError(f"{name} has no rows of numbers")
    separator = _separator(data_lines)
    last_width = len(_split(data_lines[-1], separator))
    above: list[_Line] = []
    rows: list[_Row] = []
    for place, (number, line) in enumerate(lines):
        cells = [] if _is_comment(line) else _split(line.partition(" # ")[0], separator)
        if cells and (
            rows or _is_data(cells, last_width) or _under_a_header(lines, place, separator)
        ):
            rows.append((number, cells))
        elif not rows:
            above.append((number, line))
    if not rows:
        raise InputError(f"{name} has no rows of numbers")
    if separator == "," and all(
        re.fullmatch(r"\s*-?\d+(,\d+([eE][-+]?\d+)?)?\s*", line)
        for number, line in lines
        if number >= rows[0][0]
    ):
        rows = _one_column_with_commas(rows, above, name)
    first = next(line for number, line in lines if number == rows[0][0])
    if above and separator != " " and first.count(separator) == above[-1][1].count(separator):
        # The header's last columns may be empty throughout.
        rows[0][1].extend([""] * (len(_split(above[-1][1], separator)) - len(rows[0][1])))
    names = _header(above, rows, separator, name)
    if not names and rows[0][1] == [str(column) for column in range(len(rows[0][1]))]:
        _refuse_numbered_header(rows, name)
    return _sheet(name, names, rows, separator, above[-1][0] if names else None)


def _sheet(
    name: str, names: list[str], rows: list[_Row], separator: str, line: int | None
) -> Sheet:
    """A sheet of these rows, without its empty columns and row labels. `line` is the header's."""
    width = len(names) or len(rows[0][1])
    for number, cells in rows:
        # Only a header and a real separator tell which cells of a short row are the empty ones.
        if len(cells) > width or (len(cells) < width and (separator == " " or not names)):
            is_long = len(cells) > width
            fix = f"; put quotes round a value that holds '{separator}'" if is_long else ""
            raise InputError(
                f"{name}, line {number}: expected {width} values, got {len(cells)}{fix}"
            )
        cells += [""] * (width - len(cells))
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    # pandas and R write the row labels under an empty name; spreadsheets leave empty columns.
    keep = [
        column
        for column in range(width)
        if not (names and names[column] in _INDEX_NAMES and (column == 0 or names[column]))
        and any(columns[column])
    ]
    kept = [names[column] for column in keep] if names else []
    lines = [n for n, _ in rows]
    numbers = [column + 1 for column in keep]
    return Sheet(
        name, kept, [columns[c] for c in keep], lines, separator, line, column_numbers=numbers
    )


def _is_comment(line: str) -> bool:
    """Whether a line starts with "#", other than as a spreadsheet's error value such as #N/A."""
    return line.lstrip().startswith("#") and not re.match(NO_VALUE, line.lstrip().lower())


def _separator(lines: list[str]) -> str:
    """Guess the separator from the last rows, since a title may hold anything."""
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-_JUDGED_LINES:]]
    tail = [line for line in unquoted if not re.search("[a-df-hj-oq-z]", line.lower())] or unquoted
    for separator in ";\t|":
        if 2 * sum(separator in line.strip("\t") for line in tail) >= len(tail):
            return separator
    if all("," in line for line in tail) and re.search("[a-df-z],|, ?[a-df-z]", tail[-1].lower()):
        return ","
    spaced = any(re.search(r"[\d.i] +[-+]?[\d.p]", line) for line in tail)
    return " " if spaced and not any(re.search(r", | ,|\..*,|,.*\.", x) for x in tail) else ","


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip()
    if '"' in line or separator == " ":
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(separator)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], width: int) -> bool:
    """A row of the table's width with any number in it is data, so a damaged one is not skipped."""
    if not cells[0] and cells[1:] == [str(column) for column in range(len(cells) - 1)]:
        return False
    numeric = [looks_numeric(cell) for cell in cells]
    return all(numeric) or (any(numeric) and len(cells) == width)


def _under_a_header(lines: list[_Line], place: int, separator: str) -> bool:
    """Whether this is the first of rows that differ in width, as when only some have a note."""
    if separator == " " or not 0 < place < len(lines) - 1:
        return False
    header, row, following = (_split(line, separator) for _, line in lines[place - 1 : place + 2])
    has_numbers = [any(map(looks_numeric, cells)) for cells in (header, row, following)]
    return has_numbers == [False, True, True] and len(header) >= max(len(row), len(following))


def _one_column_with_commas(rows: list[_Row], above: list[_Line], name: str) -> list[_Row]:
    """Rows such as 1,5 are one number with a decimal comma or two whole numbers."""
    if all(len(cells) == 1 for _, cells in rows) or (above and "," in above[-1][1]):
        return rows
    if not above:
        number, cells = next(row for row in rows if len(row[1]) == 2)
        raise InputError(
            f"{name}, line {number}: '{','.join(cells)}' is ambiguous: a decimal comma, or two "
            "columns? Add a header that names each column, or use decimal points"
        )
    return [(number, [".".join(cells)]) for number, cells in rows]


def _header(above: list[_Line], rows: list[_Row], separator: str, name: str) -> list[str]:
    """The names in the nearest line above the data that has one for each column."""
    width = len(rows[0][1])
    candidates = []
    if above and separator != " " and not _is_comment(above[-1][1]):
        # A last column of notes may be empty in the first rows.
        named = len(_split(above[-1][1], separator))
        width = named if any(len(cells) == named > width for _, cells in rows) else width
    for _, line in reversed(above):
        bare = line.lstrip("# ") if _is_comment(line) else line
        for mark in (separator, ",", " "):
            names = [normal_name(cell) for cell in _split(bare, mark)]
            names = [re.sub(r"^(weights?)_?[(\[].*", r"\1", cell) for cell in names]
            if len(names) == width:
                candidates.append(names)
                break
    weighted = [names for names in candidates if {"weight", "weights"} & set(names)]
    if not weighted and above and not _is_comment(above[-1][1]):
        number, line = above[-1]
        names = [normal_name(cell) for cell in _split(line, separator)]
        if len(names) != width and (
            (separator in line.strip(" ,;") and separator != " ") or "weight" in names
        ):
            raise InputError(
                f"{name}, line {number}: the header has {len(names)} names but the next row has "
                f"{width} values; with decimal commas, separate the columns by semicolons"
            )
    return next(iter(weighted or candidates), [])


def _refuse_numbered_header(rows: list[_Row], name: str) -> None:
    """pandas names unnamed columns 0, 1, 2, which looks like data."""
    if len(rows[0][1]) > 1 and any("." in cell for _, cells in rows for cell in cells):
        del rows[0]
    elif len(rows) > 1 and all("." in cells[0] for _, cells in rows[1:]):
        raise InputError(
            f"{name}, line {rows[0][0]}: '0' is ambiguous: a sample, or pandas' column name? "
            "Write 0.0 for a sample, or name the column"
        )
