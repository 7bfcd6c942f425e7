"""Making folders and writing files, with errors in words."""

import os
from pathlib import Path

from metroloop.compiler.errors import InputError, MetroloopError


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
