"""Folders, files and their packing, with errors in words."""

import io
import os
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

from metroloop.compiler.errors import InputError, MetroloopError

PathLike = str | os.PathLike[str]
#: msgpack's extension code for a NumPy array of plain numbers.
_ARRAY = 1


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the folder {folder}: {error.strerror}") from None


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash the file is either whole or absent."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise MetroloopError(f"cannot write {path}: {error.strerror}") from None


def _pack_array(value: Any) -> Any:
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    return msgpack.ExtType(_ARRAY, buffer.getvalue())


def pack(value: Any) -> bytes:
    return bytes(msgpack.packb(value, default=_pack_array))


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=lambda _, body: np.load(io.BytesIO(body)))
