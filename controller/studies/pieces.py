"""Independent pieces of work on local processes or a Dask cluster, each saved as it finishes."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import loky

from metroloop.compiler.jit import one_thread
from metroloop.compiler.testers.solve import Report, silent
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import make_folder, pack, unpack, write_atomically
from metroloop.controller.workers import Workers, check_workers

PIECE_FORMAT = 1


def piece_key(problem: Problem, *what: Any) -> str:
    """A name that changes with everything that a piece's result depends on."""
    sections = problem.fingerprint("channel", "prior", "cost", "strategy", "run", "device", "knobs")
    values = [f"{value:.10g}" for value in problem.model.signature()]
    content = json.dumps([PIECE_FORMAT, version("metroloop"), sections, values, *what])
    return hashlib.sha256(content.encode()).hexdigest()[:32]


@dataclass(frozen=True)
class PieceRunner:
    """`workers` local processes (all cores by default), or the Dask cluster at `scheduler`.

    Finished pieces are kept in `folder`; unless `keep`, only until all of them are finished.
    """

    workers: int | None = None
    scheduler: str | None = None
    folder: Path | None = None
    keep: bool = True
    report: Report = silent

    def __post_init__(self) -> None:
        check_workers(self.workers, self.scheduler)

    def map(self, pieces: Sequence[tuple[str, Callable[[], Any]]]) -> list[Any]:
        """The result of each (key, task), in order. Results are plain data and arrays."""
        results = {key: saved for key, _ in pieces if (saved := self._saved(key)) is not None}
        missing = {key: task for key, task in pieces if key not in results}
        for key, packed in self._finish(missing):
            results[key] = unpack(packed)
            if self.folder:
                make_folder(self.folder)
                write_atomically(self.folder / f"{key}.msgpack", packed)
            self.report(f"{len(results)} of {len(pieces)} pieces finished")
        if self.folder and not self.keep:
            for key in results:
                (self.folder / f"{key}.msgpack").unlink(missing_ok=True)
        return [results[key] for key, _ in pieces]

    def _saved(self, key: str) -> Any:
        """The piece's result, or None if there is none that can be read."""
        if self.folder is None:
            return None
        with suppress(OSError, ValueError, EOFError):
            return unpack((self.folder / f"{key}.msgpack").read_bytes())
        return None

    def _finish(self, tasks: dict[str, Callable[[], Any]]) -> Iterator[tuple[str, bytes]]:
        workers = min(self.workers or loky.cpu_count(), len(tasks))
        if workers <= 1 and not self.scheduler:
            for key, task in tasks.items():
                with one_thread():
                    yield key, pack(task())
            return
        with closing(Workers(workers, self.scheduler, self._advice)) as pool:
            for key, result in pool.finished(tasks):
                yield key, pack(result)

    @property
    def _advice(self) -> str:
        if self.folder:
            return "finished pieces are kept, so run the same command again to continue"
        return "run the same command again; with --out it continues where it stopped"
