"""NumPy's files of named arrays, and xarray's own objects. Nothing is unpickled."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import IO, Any, BinaryIO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from metroloop.compiler.conventions import Array
from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable

_PICKLED = "it holds only pickled objects, which could run code; save plain or structured arrays"


def _stored(name: str, opened: Callable[[], AbstractContextManager[IO[bytes]]]) -> Variable:
    """An array in NumPy's format, of which only the header is read."""
    with opened() as stream:
        is_first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    def read() -> Array:
        with opened() as stream:
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    return Variable("", name, shape, read, dtype)


def _unpickled(variables: list[Variable]) -> list[Variable]:
    if not (plain := [variable for variable in variables if not variable.dtype.hasobject]):
        raise ValueError(_PICKLED)
    return plain


def npy_variables(stream: BinaryIO, closing: ExitStack) -> list[Variable]:
    return _unpickled([_stored("", lambda: nullcontext(stream))])


def npz_variables(stream: BinaryIO, closing: ExitStack) -> list[Variable]:
    archive = closing.enter_context(ZipFile(stream))
    members = archive.namelist()
    if not all(member.endswith(".npy") for member in members):
        raise ValueError(
            f"it is no NPZ or XLSX, but holds {', '.join(members):.80}; unpack it, or save as CSV"
        )
    # Qibocal writes each qubit's name as JSON.
    names = [member.removesuffix(".npy").strip('"') for member in members]
    return _unpickled([*map(_stored, names, (partial(archive.open, each) for each in members))])


def is_xarray(data: Any) -> bool:
    return hasattr(data, "coords") and hasattr(data, "dims")


def xarray_variables(data: Any) -> list[Variable]:
    """The coordinates and the data of a Dataset or a DataArray."""
    measured = data.data_vars if hasattr(data, "data_vars") else {data.name or "signal": data}
    return [
        Variable(
            "",
            str(name),
            each.shape,
            partial(getattr, each, "values"),
            each.dtype if isinstance(each.dtype, np.dtype) else np.dtype(object),
            tuple(map(str, each.dims)),
            dict(each.attrs),
            use,
        )
        for use, members in ((Use.SWEPT, data.coords), (Use.UNSTATED, measured))
        for name, each in members.items()
    ]
