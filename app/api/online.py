"""The online stage: runs over ZeroMQ, and runs read back from their folders."""

import os
from collections.abc import Callable
from pathlib import Path

from metroloop.controller.problem import Problem, require_problem
from metroloop.controller.record.stored_run import StoredRun, read_run
from metroloop.controller.rounds.result import RunResult
from metroloop.controller.serving.calls import optional_path
from metroloop.controller.serving.launch import Link, Progress, resume_run, start_run

_Path = str | os.PathLike[str]


def run(
    problem: Problem,
    *,
    out: _Path | None = None,
    plan: _Path | None = None,
    listen: str | None = None,
    keys: _Path | None = None,
    insecure: bool = False,
    progress: Callable[[Progress], None] | None = None,
) -> RunResult:
    """The greedy loop against the problem's device in a second process, or one that connects.

    With `out` the run is journalled to that folder, and can be resumed after any failure. To
    `listen` beyond loopback takes a folder of `keys`, or `insecure`.
    """
    require_problem(problem)
    link = Link(listen, optional_path(keys), insecure)
    return start_run(problem, optional_path(out), optional_path(plan), link, progress)


def resume(
    folder: _Path,
    *,
    rounds: int | None = None,
    problem: Problem | None = None,
    listen: str | None = None,
    keys: _Path | None = None,
    insecure: bool = False,
    timeout: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> RunResult:
    """Continue a stopped run, extend one to `rounds` in all, or return a finished one's result.

    A run that listened listens at the same address again. `problem` is needed only if it has
    functions that were defined in code.
    """
    link = Link(listen, optional_path(keys), insecure)
    return resume_run(Path(folder), rounds, problem, link, timeout, progress)


def load_run(folder: _Path, *, problem: Problem | None = None) -> StoredRun:
    """Read a run folder, also while it is being written. Python files stored in it are run."""
    return read_run(Path(folder), problem)
