"""Trial fits to recorded data, which find the calibration points and the faulty rows."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.inference.check.pattern import place_in_sweep, runs_along_curves
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.cures.search import moved
from metroloop.controller.rounds.cures.sweep import SweepFit

#: Beyond this many searches, or this share of the rows left out, it is the model that is wrong.
_SEARCHES = 4
_MOST_LEFT_OUT = 0.1
#: Calibration points come in pairs, at most this many, and are at most this share of the rows.
_PAIRS = 3
_MOST_CALIBRATION = 0.25
#: Each reads as a probability that is at least this far from a half.
_AT_A_LEVEL = 0.25
#: Noise is taken to be no smaller than this share of its estimate, however many rows are exact.
_LEAST_NOISE = 0.05


class Sifted(NamedTuple):
    """The `fit` to the rows that are `used`, and every row's residual from it.

    `features` are runs of neighbouring rows that miss the fit to the others. They are used, and
    they move the estimate by `pull` error bars.
    """

    used: Array
    is_calibration: Array
    is_outlier: Array
    fit: SweepFit
    residuals: Residuals
    features: list[list[int]]
    pull: float

    def with_outliers(self, rows: Sequence[Observation]) -> "Sifted":
        """The same with its outliers taken back, once they turn out to have a cause."""
        fit = self.fit.extended([*compress(rows, self.is_outlier)])
        used = self.used | self.is_outlier
        none = np.zeros_like(used)
        return self._replace(used=used, is_outlier=none, fit=fit, residuals=fit.residuals_of(rows))


def _calibration(tail: list[int], residuals: Residuals, is_outlier: Array) -> list[int]:
    """Those of the last rows that read as |0> and |1>, if any of them is not on the curve.

    Labs append such points to a scan, with settings that merely continue the sweep.
    """
    for count in range(2, len(tail) + 1, 2):
        sides = residuals.seen[tail[-count:]] - 0.5
        are_levels = np.abs(sides).min() > _AT_A_LEVEL and sides.min() < 0 < sides.max()
        if are_levels and is_outlier[tail[-count:]].any() and not is_outlier[tail[:-count]].any():
            return tail[-count:]
    return []


def _without_calibration(
    problem: Problem, rows: Sequence[Observation], aside: Array, progress: Callable[[str], None]
) -> tuple[SweepFit, Array]:
    """The first fit leaves out the end of the sweep, so that nothing there can drag it."""
    places = [*map(place_in_sweep, rows)]
    order = sorted(np.flatnonzero(~aside).tolist(), key=places.__getitem__)
    count = 2 * min(_PAIRS, int(_MOST_CALIBRATION * len(order) / 2))
    is_sweep = 2 * len(set(places)) > len(rows)
    tail = order[len(order) - count :] if is_sweep else []
    is_body = ~np.isin(np.arange(len(rows)), tail) & ~aside
    fit = SweepFit(problem, [*compress(rows, is_body)], progress)
    calibration = []
    if tail:
        residuals = fit.residuals_of(rows)
        calibration = _calibration(tail, residuals, residuals.outliers(is_body))
        fit = fit.extended([rows[n] for n in tail if n not in calibration])
    return fit, np.isin(np.arange(len(rows)), calibration)


def _suspects(fit: SweepFit, residuals: Residuals, used: Array) -> Array:
    if not fit.knows_noise:  # The outliers have raised its estimate.
        residuals = residuals.with_noise_times(np.clip(residuals.usual_size, _LEAST_NOISE, 1))
    return residuals.suspects(used)


def sifted(
    problem: Problem,
    rows: Sequence[Observation],
    progress: Callable[[str], None],
    foreign: Sequence[int] = (),
) -> Sifted:
    """The `foreign` rows are known to show something else, and are not used."""
    is_foreign = np.isin(np.arange(len(rows)), foreign)
    fit, is_calibration = _without_calibration(problem, rows, is_foreign, progress)
    usable = ~is_calibration & ~is_foreign
    used = usable
    residuals = fit.residuals_of(rows)
    features: list[list[int]] = []
    pull = 0.0
    for _ in range(_SEARCHES):
        if (tried := used & ~_suspects(fit, residuals, used)).sum() in (0, used.sum()):
            break
        without = SweepFit(problem, [*compress(rows, tried)], progress)
        apart = without.residuals_of(rows)
        is_far = apart.outliers(tried) & usable
        if runs := runs_along_curves(rows, np.sign(apart.scores) * is_far):
            features = runs
            pull = moved(without.belief, fit.belief)
        is_far[[row for run in features for row in run]] = False
        kept = (tried | ~is_far) & usable
        left_out = (usable & ~kept).sum()
        if (kept == used).all() or left_out > max(1, _MOST_LEFT_OUT * len(kept)):
            break
        if kept.sum() >= used.sum() and not runs:
            break
        used = kept
        fit = without.extended([*compress(rows, kept & ~tried)])
        residuals = fit.residuals_of(rows)
    return Sifted(used, is_calibration, usable & ~used, fit, residuals, features, pull)
