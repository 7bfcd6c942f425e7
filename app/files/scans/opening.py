"""Tells a file's format by its content, and finds the tables in it."""

import io
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.frames import sheet_of
from metroloop.compiler.schema.tables import is_array, read_sheet
from metroloop.compiler.schema.text import decode, is_binary, read_bytes
from metroloop.files.saved import arrays, matlab, netcdf
from metroloop.files.saved.grids import tables_of, with_grids
from metroloop.files.saved.hdf5 import hdf5_variables, is_hdf5
from metroloop.files.saved.json_file import json_variables
from metroloop.files.saved.table import Table
from metroloop.files.saved.variables import Variable, by_group
from metroloop.files.saved.workbook import is_workbook, workbook_tables
from metroloop.files.tools import LAYOUTS, qcodes, qudi

_READ = "CSV or other text, HDF5, netCDF, NPZ, NPY, MAT, JSON, JSON Lines or XLSX"
#: Formats by their first bytes.
_STARTS = {
    b"PK\x03\x04": "ZIP",
    b"CDF\x01": "netCDF",
    b"CDF\x02": "netCDF",
    matlab.SIGNATURE: "MAT",
    b"SQLite format 3": "SQLite",
}
#: Those that are not read.
_OTHERS = {
    b"CDF\x05": "netCDF in the format CDF-5; convert it with `nccopy -k nc4`",
    b"\xd0\xcf\x11\xe0": "a workbook of Excel 2003 or older; save it as XLSX or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"PAR1": "a Parquet file; in Python, hand `pandas.read_parquet(path)` to `analyse`",
} | dict.fromkeys(
    (bytes([0x80, protocol]) for protocol in range(2, 6)),
    "a pickle, which could run code and is never opened; save its arrays with `numpy.savez`",
)
#: The formats of named arrays. What a reader opens stays open until its ExitStack is closed.
_READERS: dict[str, Callable[[BinaryIO, ExitStack], list[Variable]]] = {
    "HDF5": hdf5_variables,
    "netCDF": netcdf.classic_variables,
    "MAT": matlab.mat_variables,
    "NPY": arrays.npy_variables,
    "ZIP": arrays.npz_variables,
}
#: The start of a file tells its format.
_HEAD_BYTES = 8192


class Contents(NamedTuple):
    """`variables` are the arrays that the tables were made of, if the format has such."""

    source: str
    tables: list[Table]
    variables: Sequence[Variable] = ()

    @property
    def tables_across_groups(self) -> list[Table]:
        """For columns that the user has named, and that lie in different groups."""
        return tables_of(self.variables, self.source, apart=False)


def _of_variables(source: str, stored: list[Variable], known: Callable[[str], bool]) -> Contents:
    groups = by_group(stored).values()
    variables = [variable for members in groups for variable in netcdf.by_convention(members)]
    variables = next(filter(None, (layout(variables) for layout in LAYOUTS)), variables)
    gridded = [v for members in by_group(variables).values() for v in with_grids(members, known)]
    if not (tables := tables_of(gridded, source)):
        held = ", ".join(f"{v.path or 'an array'} of shape {v.shape}" for v in variables)
        raise InputError(f"{source} holds no table: {f'only {held:.300}' if held else 'no array'}")
    return Contents(source, tables, variables)


def contents_of(
    data: Any, known: Callable[[str], bool], closing: ExitStack, table: str | None
) -> Contents:
    """The tables in a file, or a table in memory. They can be read until `closing` is closed.

    `known` tells whether a text names a column, by which the header of a text file is found. If
    the user has named a `table`, the others may be left out.
    """
    if arrays.is_xarray(data):
        return _of_variables("the dataset", arrays.xarray_variables(data), known)
    if not isinstance(data, str | os.PathLike):
        return Contents("the table", [Table.of(sheet_of(data, "the table", limits.SCAN_ROWS))])
    source = str(data)
    stream = closing.enter_context(_opened(Path(data)))
    name = _format(stream.read(_HEAD_BYTES), source)
    stream.seek(0)
    if name is None:
        content = _whole(stream, source)
        found = qudi.table_in(content, source)
        found = found or Table.of(read_sheet(content, source, known, limits.SCAN_ROWS))
        return Contents(source, [found])
    try:
        if name == "SQLite":
            return Contents(source, qcodes.runs_in(Path(data), closing))
        if name == "JSON":
            return _of_variables(
                source, json_variables(decode(_whole(stream, source), "it")), known
            )
        if name == "ZIP" and is_workbook(stream):
            return Contents(source, workbook_tables(stream, source, known, table))
        return _of_variables(source, _READERS[name](stream, closing), known)
    except InputError:
        raise
    except Exception as error:  # Each library fails in its own ways on a damaged file.
        reason = str(error) or type(error).__name__
        raise InputError(f"cannot read the {name} file {source}: {reason:.300}") from None


def _opened(path: Path) -> BinaryIO:
    """A pipe has to be read whole. That also words the error for a file that cannot be opened."""
    with suppress(OSError, ValueError):
        if path.is_file():
            return path.open("rb")
    return io.BytesIO(read_bytes(path, max_bytes=limits.SAMPLES_FILE_BYTES))


def _whole(stream: BinaryIO, source: str) -> bytes:
    if stream.seek(0, io.SEEK_END) > limits.SAMPLES_FILE_BYTES:
        raise InputError(
            f"{source} is larger than the limit of {limits.SAMPLES_FILE_BYTES // limits.MEBIBYTE} "
            "MiB; keep only the scan's columns, or save it as HDF5 or NPZ"
        )
    stream.seek(0)
    return stream.read()


def _format(head: bytes, source: str) -> str | None:
    """Its name, or None for a table in text."""
    if is_hdf5(head):
        return "HDF5"
    if is_array(head):
        return "NPY"
    for start, name in _STARTS.items():
        if head.startswith(start):
            return name
    for start, words in _OTHERS.items():
        if head.startswith(start):
            raise InputError(f"{source} is {words}")
    if is_binary(head):
        if source.lower().endswith(".mat"):  # Version 4 has no signature.
            return "MAT"
        raise InputError(
            f"{source} is a binary file of a kind that is not read; save it as {_READ}"
        )
    return "JSON" if _is_json(head, source) else None


def _is_json(head: bytes, source: str) -> bool:
    """One bracket at the start is not enough, since an instrument's preamble may have one too."""
    head = head.translate(None, b"\0\xef\xbb\xbf\xfe\xff \t\r\n")
    is_named = source.lower().endswith((".json", ".jsonl", ".ndjson"))
    return head.startswith((b'{"', b"[{", b"[[")) or is_named
