"""Keeps a run's page current while the run goes on, by reading its journal from outside."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from metroloop.controller.problem import Problem
from metroloop.controller.record.journal import JOURNAL_FILE
from metroloop.controller.record.stored_run import StoredRun, load_run
from metroloop.reporting.page import RELOAD_SECONDS, at_rest, run_page, waiting_page

#: The watcher rests this many times as long as it works, so it takes at most a fifth of a core.
_REST = 4
#: Seconds between looks at a journal that has not changed.
_POLL = 0.25
_log = logging.getLogger(__name__)


def _stamp(folder: Path) -> list[tuple[int, int]]:
    """Changes with every commit. Empty while there is no journal."""
    stamp = []
    with suppress(FileNotFoundError):
        for name in (JOURNAL_FILE, f"{JOURNAL_FILE}-wal"):
            status = (folder / name).stat()
            stamp.append((status.st_mtime_ns, status.st_size))
    return stamp


def watch_run(folder: Path, write: Callable[[str], Path], problem: Problem | None) -> StoredRun:
    """Write pages that reload themselves, until the run is finished, and return it then.

    A run that was stopped may be resumed, so it is waited for. If the watcher itself is stopped,
    its last page no longer claims to be live.
    """
    seen: list[tuple[int, int]] | None = None
    run: StoredRun | None = None
    page = None
    try:
        while True:
            if (stamp := _stamp(folder)) == seen:
                time.sleep(_POLL)
                continue
            started = time.process_time()
            run = load_run(folder, problem=problem).following(run) if stamp else None
            if run and run.result.finished:
                return run.following(None)  # Its last record needs a region.
            page = run_page(run, live=True) if run else waiting_page(folder)
            path = write(page)
            if seen is None:
                _log.info("Watching %s until its run is finished; open %s", folder, path)
            # The first page of a run also pays for loading the libraries, which does not recur.
            rest = _REST * (time.process_time() - started) if seen else 0
            seen = stamp
            time.sleep(max(rest, RELOAD_SECONDS / 2))
    except BaseException:
        if page:
            write(at_rest(page))
        raise
