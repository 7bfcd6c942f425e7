"""Whether the groups of rows that a scan pools agree with each other."""

import shlex
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.rounds.cures.caveat import Caveat, doubt, remark
from metroloop.controller.rounds.cures.search import in_words
from metroloop.controller.rounds.cures.sweep import FIRST_ROWS, SweepFit

#: Groups that agree are said to disagree in at most this share of scans.
_LEVEL = 1e-3
#: Of more groups, only this many are fitted: those that lie furthest from the fit to all.
_FITTED = 6
#: A group of fewer rows than this says too little of θ to be fitted by itself.
_FEWEST_ROWS = 5


class Split(NamedTuple):
    """A column with no role that divides the rows: its `name`, and its value in each row.

    With the options in `offer`, the channel takes it as a setting. `suggestions` are those of them
    that are arguments for `--set`.
    """

    name: str
    values: Sequence[str]
    offer: str = ""
    suggestions: Sequence[str] = ()

    def of_rows(self, rows: Sequence[int]) -> "Split":
        return self._replace(values=[self.values[row] for row in rows])

    @property
    def advice(self) -> str:
        apart = f"add --by {shlex.quote(self.name)} to analyse each value apart"
        return f"{apart}, or {self.offer} to let the model take it" if self.offer else apart

    @property
    def mention(self) -> Caveat:
        count = len(set(self.values))
        return remark(f"the rows of {count} values of `{self.name}` are pooled; {self.advice}")


def disagreement(split: Split, rows: Sequence[Observation], pooled: SweepFit) -> Caveat | None:
    """A doubt, if the groups give different estimates, or are too small to and read differently."""
    labels, groups = np.unique(split.values, return_inverse=True)
    if len(labels) < 2:
        return None
    scores = pooled.residuals_of(rows).scores
    sizes = np.bincount(groups)
    evidence = None
    if np.count_nonzero(sizes >= _FEWEST_ROWS) > 1:
        beliefs = {
            f"{split.name} = {labels[group]:.40}": _fitted(pooled, rows, groups == group)
            for group in _most_unlike(groups, scores)
        }
        evidence = _furthest_apart(beliefs, len(labels))
    if sizes.min() < _FEWEST_ROWS and not evidence and _differ(groups, scores, pooled.knows_noise):
        evidence = "their readings differ by more than their noise"
    if evidence is None:
        return None
    return doubt(
        f"the rows disagree between the values of `{split.name}`, so the pooled estimate describes "
        f"none of them: {evidence}; {split.advice}"
    )


def _most_unlike(groups: Array, scores: Array) -> list[int]:
    """Those to be fitted: the highest and the lowest, the best fitting, and then the worst."""
    sizes = np.bincount(groups)
    large = np.flatnonzero(sizes >= _FEWEST_ROWS)
    means = (np.bincount(groups, scores) / np.sqrt(sizes))[large]
    squares = (np.bincount(groups, scores**2) / sizes)[large]
    places = [means.argmax(), means.argmin(), squares.argmin(), *np.argsort(-squares)]
    return [*dict.fromkeys(large[places].tolist())][:_FITTED]


def _fitted(pooled: SweepFit, rows: Sequence[Observation], is_own: Array) -> Belief:
    own = [rows[n] for n in np.flatnonzero(is_own)[:FIRST_ROWS]]
    return SweepFit(pooled.problem, own, lambda _: None).belief


def _furthest_apart(beliefs: dict[str, Belief], groups: int) -> str | None:
    """The two estimates in words, if chance would not part any two of so many `groups` so far."""

    def distance(pair: tuple[str, str]) -> float:
        first, second = beliefs[pair[0]], beliefs[pair[1]]
        offsets = first.model.space.offsets(second.estimate[None], first.estimate)[0]
        errors = np.hypot(uncertainty(first), uncertainty(second))
        return float(np.max(np.abs(offsets) / np.maximum(errors, np.finfo(float).tiny)))

    furthest = max(combinations(beliefs, 2), key=distance)
    if distance(furthest) < -special.ndtri(_LEVEL / (groups * (groups - 1))):
        return None
    return ", and ".join(f"{name} gives {in_words(beliefs[name])}" for name in furthest)


def _differ(groups: Array, scores: Array, knows_noise: bool) -> bool:
    """An analysis of variance: whether the groups' mean residuals are too large for the scatter
    within them, or for the noise if each group is one row."""
    sizes = np.bincount(groups)
    between = float(np.sum(np.bincount(groups, scores) ** 2 / sizes))
    freedom = len(scores) - len(sizes)
    if not freedom:
        return knows_noise and bool(special.chdtrc(len(sizes) - 1, between) < _LEVEL)
    within = max((scores @ scores - between) / freedom, 1.0 if knows_noise else np.finfo(float).eps)
    ratio = between / (len(sizes) - 1) / within
    return bool(special.fdtrc(len(sizes) - 1, freedom, ratio) < _LEVEL)
