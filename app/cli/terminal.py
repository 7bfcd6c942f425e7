"""Progress on standard error, and results on standard output."""

import json
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

#: In a log, progress is first printed after this long, so that a quick command prints none,
_FIRST_LOG_SECONDS = 1.0
#: and then at most this often.
_LOG_SECONDS = 3.0
#: On a terminal, a line that has not changed for this long gets a clock, lest it look like a hang.
_QUIET_SECONDS = 2.0


@contextmanager
def working() -> Iterator[Callable[[str], None]]:
    """Yields a function that shows progress: in place on a terminal, and else every few seconds.

    Meanwhile all that is printed, by users' models and workers too, goes to standard error.
    """
    is_terminal = sys.stderr.isatty()
    due = time.monotonic() + _FIRST_LOG_SECONDS
    width = 0
    last = "working"
    since = time.monotonic()
    ended = threading.Event()

    def draw(text: str) -> None:
        nonlocal width
        text = text[: (os.get_terminal_size(2).columns or 80) - 1]
        print(text.ljust(width) + "\r", end="", file=sys.stderr, flush=True)
        width = len(text)

    def tick() -> None:
        while not ended.wait(_QUIET_SECONDS / 2):
            if (quiet := time.monotonic() - since) > _QUIET_SECONDS:
                draw(f"{last} ({quiet:.0f} s)")

    def show(text: str) -> None:
        nonlocal due, last, since
        if is_terminal:
            last = text
            since = time.monotonic()
            draw(text)
        elif time.monotonic() > due:
            print(text, file=sys.stderr, flush=True)
            due = time.monotonic() + _LOG_SECONDS

    clock = threading.Thread(target=tick, daemon=True)
    if is_terminal:
        clock.start()
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield show
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
        if is_terminal:
            ended.set()
            clock.join()
            print(" " * width, end="\r", file=sys.stderr, flush=True)


def finish(
    as_json: bool, data: Mapping[str, Any], rows: Sequence[Sequence[str]], after: Sequence[str] = ()
) -> None:
    """Print `data` as JSON, or `rows` in columns and then the lines `after`."""
    for warning in data.get("warnings", ()):
        print(f"warning: {warning}", file=sys.stderr)
    if as_json:
        print(json.dumps(data, default=str))
        return
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    for line in after:
        print(line)
