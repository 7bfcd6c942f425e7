"""The files that a problem refers to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Self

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

    def posterior_of(self, folder: str) -> bytes:
        """A snapshot of the run in a folder. Reading a run is left to a subclass."""
        if self.stored is None:
            raise InputError("in Python, a stored posterior comes from load_run(folder).as_prior()")
        return self.read(folder)


class RememberedFiles(Files):
    """Each file as it was when it was first read, for keys that are resolved more than once."""

    def __init__(self, source: Files) -> None:
        super().__init__(source.folder, source.stored)
        self._source = source
        self._contents: dict[str, bytes] = {}

    @classmethod
    def of(cls, files: Files) -> Self:
        return files if isinstance(files, cls) else cls(files)

    def exists(self, name: str) -> bool:
        return name in self._contents or self._source.exists(name)

    def read(self, name: str) -> bytes:
        if name not in self._contents:
            self._contents[name] = self._source.read(name)
        return self._contents[name]

    def posterior_of(self, folder: str) -> bytes:
        if folder not in self._contents:
            self._contents[folder] = self._source.posterior_of(folder)
        return self._contents[folder]
