"""MATLAB's files up to version 7. Later ones are HDF5.

SciPy reads the values. But it unpacks much of a variable just to learn its name, and does not tell
its size, so the variables are first found here. A file is a header and then, for each variable, a
type and a length of four bytes each, and that many bytes.
"""

import io
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.files.saved.variables import Variable, check_size

SIGNATURE = b"MATLAB 5"
_HEADER_BYTES = 128
_TAG_BYTES = 8
#: The type of a variable that is compressed.
_COMPRESSED = 15
#: A variable's name and shape lie within so many first bytes.
_NAMING_BYTES = 1024
_NUMERIC = ("double", "single", "logical", "int", "uint")
#: A struct can only be unpacked whole. One above this size is left if the file has lists beside it.
_LARGE_STRUCT_BYTES = 16 * limits.MEBIBYTE


class _PackedVariable(NamedTuple):
    """A variable, which lies at `place` in its file and unpacks to `size` bytes."""

    name: str
    shape: tuple[int, ...]
    kind: str
    place: slice
    size: int


def _entries(stream: BinaryIO, header: bytes) -> Iterator[_PackedVariable]:
    from scipy.io import whosmat

    tag_format = "<II" if header.endswith(b"IM") else ">II"
    start = _HEADER_BYTES
    while tag := stream.read(_TAG_BYTES):
        kind, length = struct.unpack(tag_format, tag)
        head = stream.read(min(length, 2 * _NAMING_BYTES))
        is_compressed = kind == _COMPRESSED
        head = zlib.decompressobj().decompress(head, _NAMING_BYTES) if is_compressed else tag + head
        size = struct.unpack_from(tag_format, head)[1]
        end = start + _TAG_BYTES + length
        try:
            name, shape, kind = whosmat(io.BytesIO(header + head))[0]
        except TypeError:  # An object of a class, such as a string or a table, has no shape.
            pass
        else:
            yield _PackedVariable(name, shape, kind, slice(start, end), size)
        start = stream.seek(end)


def mat_variables(stream: BinaryIO, closing: ExitStack) -> list[Variable]:
    from scipy.io import loadmat

    header = stream.read(_HEADER_BYTES)
    if not header.startswith(SIGNATURE):  # Version 4 has neither a header nor compression.
        check_size(stream.seek(0, io.SEEK_END))
        stream.seek(0)
        return list(_walk("", loadmat(stream, simplify_cells=True)))

    def loaded(entry: _PackedVariable) -> Any:
        check_size(entry.size, f"'{entry.name}'")
        stream.seek(entry.place.start)
        alone = header + stream.read(entry.place.stop - entry.place.start)
        return loadmat(io.BytesIO(alone), simplify_cells=True)[entry.name]

    entries = [e for e in _entries(stream, header) if not e.name.startswith("__")]
    has_lists = sum(e.kind.startswith(_NUMERIC) and max(e.shape) > 1 for e in entries) > 1
    variables: list[Variable] = []
    unpacked = 0
    for entry in entries:
        if entry.kind.startswith(_NUMERIC):
            variables.append(Variable("", entry.name, entry.shape, partial(loaded, entry)))
        elif entry.kind != "sparse" and not (has_lists and entry.size > _LARGE_STRUCT_BYTES):
            unpacked += entry.size
            check_size(unpacked, f"with '{entry.name}' it")
            variables += _walk("", {entry.name: loaded(entry)})
    return variables


def _walk(group: str, fields: Mapping[str, Any]) -> Iterator[Variable]:
    for name, value in fields.items():
        inner = f"{group}/{name}".strip("/")
        if isinstance(value, Mapping):
            yield from _walk(inner, value)
        elif isinstance(value, list):
            # An array of structs.
            if value and all(isinstance(entry, Mapping) for entry in value):
                columns: dict[str, Array] = {
                    key: np.array([entry[key] for entry in value], object) for key in value[0]
                }
                yield from _walk(inner, columns)
        elif not name.startswith("__") and not np.asarray(value).dtype.names:
            yield Variable.of(group, name, np.asarray(value))
