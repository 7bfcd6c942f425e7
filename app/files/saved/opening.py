"""Tells a file's format by its content, and finds the tables in it."""

import codecs
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.frames import sheet_of
from metroloop.compiler.schema.tables import is_array, read_sheet
from metroloop.compiler.schema.text import decode, read_bytes
from metroloop.files.saved import arrays
from metroloop.files.saved.hdf5 import hdf5_variables, is_hdf5
from metroloop.files.saved.json_file import json_variables
from metroloop.files.saved.table import Table
from metroloop.files.saved.variables import Variable, tables_of
from metroloop.files.saved.workbook import workbook_tables

_READ = "CSV or other text, HDF5, netCDF, NPZ, NPY, MAT, JSON, JSON Lines or XLSX"
#: Formats that are not read, by their first bytes.
_OTHERS = {
    b"SQLite format 3": "an SQLite database; from QCoDeS, use `dataset.export('netcdf')`",
    b"\xd0\xcf\x11\xe0": "a workbook of Excel 2003 or older; save it as XLSX or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"PAR1": "a Parquet file; in Python, hand `pandas.read_parquet(path)` to `analyse`",
} | dict.fromkeys(
    (bytes([0x80, protocol]) for protocol in range(2, 6)),
    "a pickle, which could run code and is never opened; save its arrays with `numpy.savez`",
)
_UTF_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
#: The start of a file tells whether it is text, and of which kind.
_HEAD_BYTES = 4096


class Contents(NamedTuple):
    """`variables` are the arrays that the tables were made of, if the format has such."""

    source: str
    tables: list[Table]
    variables: Sequence[Variable] = ()

    @property
    def tables_across_groups(self) -> list[Table]:
        """For columns that the user has named, and that lie in different groups."""
        return tables_of(self.variables, self.source, by_group=False)


def _of_variables(source: str, variables: list[Variable]) -> Contents:
    if not (tables := tables_of(variables, source)):
        held = ", ".join(f"{v.path or 'an array'} of shape {v.shape}" for v in variables)
        raise InputError(f"{source} holds no table: {f'only {held:.300}' if held else 'no array'}")
    return Contents(source, tables, variables)


def contents_of(data: Any, known: Callable[[str], bool]) -> Contents:
    """The tables in a file, or a table in memory. `known` tells whether a text names a column,
    by which the header of a text file is found."""
    if arrays.is_xarray(data):
        return _of_variables("the dataset", arrays.xarray_variables(data))
    if not isinstance(data, str | os.PathLike):
        return Contents("the table", [Table.of(sheet_of(data, "the table", limits.SCAN_ROWS))])
    source = str(data)
    content = read_bytes(Path(data), max_bytes=limits.SAMPLES_FILE_BYTES)
    if (name := _format(content, source)) is None:
        return Contents(source, [Table.of(read_sheet(content, source, known, limits.SCAN_ROWS))])
    try:
        if name == "ZIP" and "xl/workbook.xml" in arrays.zip_members(content):
            return Contents(source, workbook_tables(content, source, known))
        return _of_variables(source, _READERS[name](content))
    except InputError:
        raise
    except Exception as error:  # Each library fails in its own ways on a damaged file.
        raise InputError(f"cannot read the {name} file {source}: {error!s:.200}") from None


def _zip_variables(content: bytes) -> list[Variable]:
    members = arrays.zip_members(content)
    if not all(member.endswith(".npy") for member in members):
        raise ValueError(
            f"it is no NPZ or XLSX, but holds {', '.join(members):.80}; unpack it, or save as CSV"
        )
    return arrays.npz_variables(content)


_READERS: dict[str, Callable[[bytes], list[Variable]]] = {
    "HDF5": hdf5_variables,
    "netCDF": arrays.netcdf3_variables,
    "MAT": arrays.mat_variables,
    "NPY": arrays.npy_variables,
    "ZIP": _zip_variables,
    "JSON": lambda content: json_variables(decode(content, "it")),
}


def _format(content: bytes, source: str) -> str | None:
    """A key of `_READERS`, or None for a table in text."""
    if is_hdf5(content):
        return "HDF5"
    if is_array(content):
        return "NPY"
    starts = {b"PK\x03\x04": "ZIP", b"CDF\x01": "netCDF", b"CDF\x02": "netCDF", b"MATLAB 5": "MAT"}
    for start, name in starts.items():
        if content.startswith(start):
            return name
    for start, words in _OTHERS.items():
        if content.startswith(start):
            raise InputError(f"{source} is {words}")
    if _is_binary(content):
        if source.lower().endswith(".mat"):  # Version 4 has no signature.
            return "MAT"
        raise InputError(
            f"{source} is a binary file of a kind that is not read; save it as {_READ}"
        )
    return "JSON" if _is_json(content, source) else None


def _is_binary(content: bytes) -> bool:
    """Text has zero bytes only in UTF-16 or UTF-32, and then no other control characters."""
    head = content[:_HEAD_BYTES].rstrip(b"\x1a\0")
    if 0 not in head or head.startswith(_UTF_MARKS):
        return False
    # In UTF-16 with no byte-order mark, Latin text has a zero in every second byte: many zeros in
    # all, and next to none in the other half of the bytes.
    sparser = min(head[::2].count(0), head[1::2].count(0))
    return head.count(0) < len(head) // 4 or sparser > len(head) // 50


def _is_json(content: bytes, source: str) -> bool:
    """One bracket at the start is not enough, since an instrument's preamble may have one too."""
    head = content[:_HEAD_BYTES].translate(None, b"\0\xef\xbb\xbf\xfe\xff \t\r\n")
    is_named = source.lower().endswith((".json", ".jsonl", ".ndjson"))
    return head.startswith((b'{"', b"[{", b"[[")) or is_named
