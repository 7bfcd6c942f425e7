"""One target's rows, sifted, with what they hold that the model has no key for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from metroloop.controller.inference.fringes import Fringe
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.cures.caveat import Caveat, any_doubt
from metroloop.controller.rounds.cures.sifting import Sifted, sifted
from metroloop.controller.scans.folds import fold_in
from metroloop.controller.scans.groups import Split, disagreement
from metroloop.controller.scans.lines import SeenLine, lines_in

#: Of the columns that split the rows, the first so many are tested. All are named.
_TESTED_SPLITS = 8


class Review(NamedTuple):
    """`suggestions` are arguments for `--set`, and `solutions` the readings of a fold."""

    sifted: Sifted
    caveats: list[Caveat]
    suggestions: list[str]
    solutions: list[Fringe]
    lines: list[SeenLine]


def reviewed(
    problem: Problem,
    rows: Sequence[Observation],
    splits: Sequence[Split],
    is_magnitude: bool,
    progress: Callable[[str], None],
) -> Review:
    found = sifted(problem, rows, progress)
    search = lines_in(found.fit, rows)
    if search.foreign:
        found = sifted(problem, rows, progress, search.foreign)
    caveats = search.caveats(found.fit)
    suggestions: list[str] = []
    is_split = False
    # A whole group may have passed for outliers.
    places = np.flatnonzero(found.used | found.is_outlier).tolist()
    for number, split in enumerate(splits):
        progress(f"comparing the values of {split.name}")
        own = split.of_rows(places)
        is_tested = number < _TESTED_SPLITS
        if is_tested and (caveat := disagreement(own, [rows[n] for n in places], found.fit)):
            caveats.append(caveat)
            suggestions += split.suggestions
            is_split = True
        elif len(set(split.values)) > 1:
            caveats.append(split.mention)
    if is_split:
        found = found.with_outliers(rows)
    used = [rows[n] for n in np.flatnonzero(found.used).tolist()]
    if not any_doubt(caveats) and (fold := fold_in(found.fit, used, is_magnitude=is_magnitude)):
        return Review(found, [*caveats, fold.caveat], [], fold.solutions, search.lines)
    return Review(found, caveats, suggestions, [], search.lines)
