"""A warning, with what it means for the estimate."""

from collections.abc import Iterable
from typing import Any, NamedTuple


class Caveat(NamedTuple):
    """If it `is_doubtful`, the estimate should not be used. Any other is only a remark."""

    text: str
    is_doubtful: bool

    def followed_by(self, words: str) -> "Caveat":
        return self._replace(text=self.text + words)


def doubt(text: str) -> Caveat:
    return Caveat(text, is_doubtful=True)


def remark(text: str) -> Caveat:
    return Caveat(text, is_doubtful=False)


def any_doubt(caveats: Iterable[Caveat]) -> bool:
    return any(caveat.is_doubtful for caveat in caveats)


def stored_caveats(stored: Iterable[Any], *, is_doubtful: bool = False) -> list[Caveat]:
    """From a journal, which has each as a pair. Earlier releases stored the text alone, and such a
    one `is_doubtful` or not as told."""
    return [
        Caveat(each, is_doubtful) if isinstance(each, str) else Caveat(*each) for each in stored
    ]
