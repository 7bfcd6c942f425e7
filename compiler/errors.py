"""The errors that metroloop raises on purpose. Their text is meant for the user."""

import difflib
from collections.abc import Iterable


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
