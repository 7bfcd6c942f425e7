"""The files that a problem refers to."""

from collections.abc import Mapping
from pathlib import Path

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.text import read_bytes


class Files:
    """A folder on disk, or copies kept with a run."""

    def __init__(self, folder: Path | None = None, stored: Mapping[str, bytes] | None = None):
        self.folder = (folder or Path()).absolute()
        self.stored = stored

    def exists(self, name: str) -> bool:
        return (self.folder / name).is_file() if self.stored is None else name in self.stored

    def read(self, name: str) -> bytes:
        if self.stored is None:
            return read_bytes(self.folder / name, max_bytes=limits.SAMPLES_FILE_BYTES)
        if name not in self.stored:
            raise InputError(f"no copy of {name} was stored")
        return self.stored[name]
