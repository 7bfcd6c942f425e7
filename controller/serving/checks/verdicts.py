"""What a check of a device finds, and when measured populations count as the expected ones."""

import math
from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.serving.checks.gauge import SIGMAS, Populations

#: Room for noise that the device does not report, as a difference of populations.
SLACK = 0.12
#: A check passes only on populations with at most this standard error: 200 perfectly read shots.
ERROR = 0.035


@dataclass(frozen=True)
class Check:
    """`passed` is None if the check could not be made."""

    name: str
    passed: bool | None
    detail: str

    @property
    def verdict(self) -> str:
        """One of "ok", "FAILED", "skipped", or "UNDECIDED" if it takes more shots."""
        return {True: "ok", False: "FAILED", None: "skipped"}[self.passed]


class _Undecided(Check):
    @property
    def verdict(self) -> str:
        return "UNDECIDED"


def verdict_on(name: str, passed: bool, detail: str, seen: list[Populations]) -> Check:
    """A fault stands however few the shots were. A pass needs enough of them."""
    if passed and (needed := max(found.lacking for found in seen)):
        unit = 10 ** (len(str(needed)) - 2)  # It is rounded up to two digits.
        words = f"could not tell: this takes at least --shots {math.ceil(needed / unit) * unit}"
        return _Undecided(name, None, words)
    return Check(name, passed, detail)


def stacked(seen: list[Populations]) -> tuple[Array, Array]:
    """The values of all the populations in one array, and their errors in another."""
    return np.hstack([found.values for found in seen]), np.hstack([found.errors for found in seen])


def fit(seen: list[Populations], expected: Array) -> tuple[bool, float]:
    """Whether any of (guesses, populations) fits, and the largest difference from the best."""
    values, errors = stacked(seen)
    misses = np.abs(np.atleast_2d(expected) - values)
    excess = (misses - SIGMAS * errors).max(axis=1)
    return bool(excess.min() <= SLACK), float(misses[excess.argmin()].max())
