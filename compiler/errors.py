"""The errors that metroloop raises on purpose. Their text is meant for the user."""

import difflib
import errno
import traceback
from collections.abc import Iterable
from pathlib import Path


class MetroloopError(Exception):
    """A failure with a known cause. The command line exits with status 1."""


class InputError(MetroloopError, ValueError):
    """A problem, file or argument is wrong. The command line exits with status 2."""


def expected_names(word: str, names: Iterable[str]) -> str:
    """List the valid names, leading with the one that `word` may be a misspelling of."""
    valid = sorted(names)
    close = difflib.get_close_matches(word, valid, n=1)
    hint = f"did you mean '{close[0]}'? " if close else ""
    return f"{hint}Expected one of: {', '.join(valid)}" if valid else "none is expected"


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM


def text_of(error: BaseException) -> str:
    """An error's text, which is never empty. Python's own MemoryError has none."""
    text = str(error).strip()
    if is_out_of_memory(error):
        return (
            f"the computer ran out of memory{f' ({text})' if text else ''}; free some, or make the "
            "task smaller, with fewer run.particles, strategy.copies, workers or rows of a scan"
        )
    return text or f"{type(error).__name__}, with no further explanation"


def in_words(error: BaseException) -> str:
    """One of our errors as it is, and any other with the line of the user's code that led to it."""
    if isinstance(error, MetroloopError) or is_out_of_memory(error):
        return text_of(error)
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not (frame.f_globals.get("__package__") or "").startswith("metroloop."):
            return f"{error!r} in {Path(frame.f_code.co_filename).name}, line {line}"
    return repr(error)
