"""Tables of numbers as spreadsheets, NumPy, pandas and people write them."""

import csv
import io
import math
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.text import decode, normal_name, parse_number

_INDEX_NAMES = ("", "index", "unnamed:_0")
_NO_VALUE = r"#(div/0!|n/a|name\?|null!|num!|ref!|value!)"
_LIKE_A_NUMBER = _NO_VALUE + r"|n/a|[-+(']*(nan|inf|[.,]?\d[\d.,' ]*(e[-+]?\d+)?)[-)%]?"
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ '.,])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")


@dataclass(frozen=True, eq=False)
class Table:
    """`values` is (rows, columns). `names` is empty if the file has no header."""

    names: list[str]
    values: Array


def read_table(data: bytes, name: str) -> Table:
    """Read a .npy array or a text table, or say what is wrong or ambiguous in it."""
    if data.startswith(b"\x93NUMPY"):
        return _read_array(data, name)
    if data.startswith(b"PK\x03\x04"):
        raise InputError(f"{name} is a workbook or archive; save the table as CSV or .npy")
    try:
        return _read_text(unicodedata.normalize("NFKC", decode(data, name)), name)
    except csv.Error as error:
        raise InputError(f"{name} is not a table: {error}") from None


def _read_array(data: bytes, name: str) -> Table:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
        names = array.dtype.names or ()
        values = np.stack([array[field] for field in names], axis=-1) if names else array
    except Exception as error:  # A damaged header fails in NumPy's parser in many ways.
        raise InputError(f"{name} is not a readable .npy array: {error}") from None
    if values.dtype.kind not in "fiu" or values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"{name}: expected real numbers of shape (rows,) or (rows, parameters), "
            f"got {values.dtype} of shape {values.shape}"
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds values that are not finite")
    return Table([normal_name(n) for n in names], values.astype(float).reshape(len(values), -1))


def _read_text(text: str, name: str) -> Table:
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lower().startswith("sep=")
    ]
    data_lines = [line for _, line in lines if not _is_comment(line)]
    if not data_lines:
        raise InputError(f"{name} has no rows of numbers")
    separator = _separator(data_lines)
    last_width = len(_split(data_lines[-1], separator))
    above: list[tuple[int, str]] = []
    rows: list[tuple[int, list[str]]] = []
    for number, line in lines:
        comment = _is_comment(line)
        cells = [] if comment else _split(line.partition(" # ")[0], separator)
        if cells and (rows or _is_data(cells, last_width)):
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
    names = _header(above, rows, separator, name)
    width = len(names) or len(rows[0][1])
    if not names and rows[0][1] == [str(column) for column in range(width)]:
        _refuse_numbered_header(rows, name)
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(f"{name}, line {number}: expected {width} values, got {len(cells)}")
    # pandas and R write the row labels under an empty name; spreadsheets leave empty columns.
    keep = [
        column
        for column in range(width)
        if not (names and names[column] in _INDEX_NAMES and (column == 0 or names[column]))
        and any(cells[column] for _, cells in rows)
    ]
    mark = _decimal_mark([cells[column] for _, cells in rows for column in keep], separator, name)
    values = [[_number(cells[c], mark, name, number) for c in keep] for number, cells in rows]
    return Table([names[column] for column in keep] if names else [], np.array(values))


def _is_comment(line: str) -> bool:
    """Spreadsheets' error values start with the same sign."""
    return line.lstrip().startswith("#") and not re.match(_NO_VALUE, line.lstrip().lower())


def _separator(lines: list[str]) -> str:
    """Judged by the last rows, since a title may hold anything."""
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-50:]]
    tail = [line for line in unquoted if not re.search("[a-df-hj-oq-z]", line.lower())] or unquoted
    for separator in ";\t|":
        if any(separator in line.strip("\t") for line in tail):
            return separator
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
    numeric = [_looks_numeric(cell) for cell in cells]
    return all(numeric) or (any(numeric) and len(cells) == width)


def _looks_numeric(cell: str) -> bool:
    try:
        parse_number(cell)
    except InputError:
        return bool(re.fullmatch(_LIKE_A_NUMBER, cell.lower()))
    return True


def _one_column_with_commas(
    rows: list[tuple[int, list[str]]], above: list[tuple[int, str]], name: str
) -> list[tuple[int, list[str]]]:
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


def _header(
    above: list[tuple[int, str]], rows: list[tuple[int, list[str]]], separator: str, name: str
) -> list[str]:
    """The names in the nearest line above the data that has one for each column."""
    width = len(rows[0][1])
    candidates = []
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


def _refuse_numbered_header(rows: list[tuple[int, list[str]]], name: str) -> None:
    """pandas names unnamed columns 0, 1, 2, which looks like data."""
    if len(rows[0][1]) > 1 and any("." in cell for _, cells in rows for cell in cells):
        del rows[0]
    elif len(rows) > 1 and all("." in cells[0] for _, cells in rows[1:]):
        raise InputError(
            f"{name}, line {rows[0][0]}: '0' is ambiguous: a sample, or pandas' column name? "
            "Write 0.0 for a sample, or name the column"
        )


def _decimal_mark(cells: list[str], separator: str, name: str) -> str:
    """The mark that the cells agree on. "1,234" alone settles nothing."""
    marks, unclear = set(), None
    for cell in cells:
        if "," in cell or "." in cell:
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                unclear = cell if "," in cell else unclear
            elif (grouped := _GROUPED.fullmatch(cell)) is None or grouped[3]:
                marks.add("," if cell.rfind(",") > cell.rfind(".") else ".")
    if len(marks) > 1:
        raise InputError(f"{name} mixes decimal points and decimal commas; use one of them")
    if not marks and unclear and separator != ";":
        raise InputError(f"{name}: '{unclear}' is ambiguous: is the comma a decimal mark?")
    return marks.pop() if marks else "," if unclear else "."


def _number(cell: str, mark: str, name: str, line: int) -> float:
    cell = cell.removeprefix("'")
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != mark:
        cell = cell.replace(grouped[1], "")
    text = cell.replace(mark, ".")
    if re.fullmatch(r"\([\d.]+\)", text):
        raise InputError(f"{name}, line {line}: '{cell}' is ambiguous; write a minus sign, or none")
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    try:
        return parse_number(text)
    except InputError as error:
        raise InputError(f"{name}, line {line}: {error}") from None
