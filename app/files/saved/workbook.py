"""Excel workbooks. Each sheet is read as the text that it would be saved as."""

import warnings
from collections.abc import Callable
from typing import Any, BinaryIO
from zipfile import ZipFile

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.tables import read_sheet
from metroloop.files.saved.table import Table
from metroloop.files.saved.variables import check_size

#: Where in its archive a workbook has its sheets.
_SHEETS = "xl/worksheets/"


def is_workbook(stream: BinaryIO) -> bool:
    with ZipFile(stream) as archive:
        return "xl/workbook.xml" in archive.namelist()


def workbook_tables(
    stream: BinaryIO, source: str, known: Callable[[str], bool], wanted: str | None
) -> list[Table]:
    """Formulas count with their saved values. Sheets with no table are passed over, and so are all
    others if one is called `wanted`."""
    from openpyxl import load_workbook

    with ZipFile(stream) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    check_size(sum(size for name, size in sizes.items() if not name.startswith(_SHEETS)))
    tables = []
    faults = []
    unpacked = 0
    with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
        book = load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        pages = [page for page in book.worksheets if page.title.lower() == str(wanted).lower()]
        for page in pages or book.worksheets:
            unpacked += sizes[page._worksheet_path]
            check_size(unpacked, f"with the sheet '{page.title}', which --table may avoid, it")
            page.reset_dimensions()  # Some programs state them wrongly.
            text = "\n".join("\t".join(map(_text, row)) for row in page.values)
            name = f"{source}, sheet {page.title}"
            try:
                sheet = read_sheet(text.encode(), name, known, limits.SCAN_ROWS)
            except InputError as error:
                faults.append(error)
            else:
                tables.append(Table.of(sheet, page.title))
    if faults and not tables:
        raise faults[0]
    return tables


def _text(value: Any) -> str:
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
