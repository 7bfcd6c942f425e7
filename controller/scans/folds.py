"""A magnitude that folds over.

A qubit moves its reading along a line in the IQ plane, z = a + b P(1). If the point of that line
nearest to the origin lies between |0> and |1>, then |z| falls and rises again as P(1) goes from 0
to 1, and a fringe can pass for one of twice the frequency. |z|² is a parabola in P(1).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from metroloop.backends.readings.signal import Uncalibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.quantities import with_error
from metroloop.controller.inference.fringes import Fringe
from metroloop.controller.inference.observation import Observation
from metroloop.controller.rounds.cures.caveat import Caveat, doubt
from metroloop.controller.rounds.cures.sweep import FIRST_ROWS, SweepFit

#: A parabola and a θ need more rows than this to be told from chance.
_FEWEST_ROWS = 12
#: A signal is deep if it falls below this share of its largest value. A shallower one has the same
#: shape whether it folds or not, unless its two ends differ.
_DEEP = 0.85
#: A fold is offered if it lowers χ² by so much: for a deep signal that is called a magnitude, for
#: any other deep one, and for a shallow one.
_GAIN_OF_A_MAGNITUDE = -6.0
_GAIN_IF_DEEP = 6.0
_GAIN_IF_SHALLOW = 25.0
#: It is a fold if its vertex is further than this share of the range of P(1) from both ends.
_INSIDE = 0.15
#: The fit starts at the best of so many points, of the prior or of the posterior with θ halved,
_POINTS = 2000
#: unless its χ² is this many times that without a fold.
_HOPELESS = 20.0
#: It takes at most this many steps, with slopes from changes of this share of the prior's range.
_STEPS = 30
_NUDGE = 1e-7
#: The two readings differ if they are this many error bars apart.
_APART = 2.0


class Fold(NamedTuple):
    """The reading without a fold and the one with it, the likelier first."""

    solutions: list[Fringe]
    caveat: Caveat


class _FoldFits(NamedTuple):
    """The (points, rows) `residuals`. Each parabola `folds`, only `bends`, or is no |z|² at all."""

    residuals: Array
    folds: Array
    bends: Array


class _Magnitudes(NamedTuple):
    """The rows of a scan, with the values and the relative errors of their signals."""

    model: Model
    rows: Sequence[Observation]
    values: Array
    errors: Array

    def _powers(self, points: Array) -> Array:
        """(points, rows, 3): 1, u and u², where u is P(1) scaled to run from -1/2 to 1/2."""
        belief = Belief(self.model, points, np.full(len(points), 1 / len(points)))
        chances = np.array([row.predictor.chances(belief, [1])[0] for row in self.rows]).T
        chances -= chances.min(axis=1, keepdims=True)
        scaled = (
            chances / np.maximum(chances.max(axis=1, keepdims=True), np.finfo(float).tiny) - 0.5
        )
        return np.stack([np.ones_like(scaled), scaled, scaled**2], axis=-1)

    def fits(self, points: Array) -> _FoldFits:
        """The best parabola at each point."""
        powers = self._powers(points)
        # The square of a value has the error 2 × value × error, but for values near 0.
        weights = (self.errors * np.maximum(self.values, self.values.max() / 10)) ** -2
        terms = _regressed(powers, self.values**2, weights)
        fitted = np.sqrt(np.abs(np.einsum("prk,pk->pr", powers, terms)))
        constant, slope, curvature = terms.T
        folds = np.abs(slope) < 2 * curvature * (0.5 - _INSIDE)
        is_a_square = (curvature > 0) & (slope**2 <= 4 * constant * curvature)
        return _FoldFits((self.values - fitted) / self.errors, folds, is_a_square & ~folds)

    def least_unfolded(self, points: Array) -> float:
        """The least χ² at these points, of a straight line or of a parabola that does not fold."""
        powers = self._powers(points)[..., :2]
        fitted = np.einsum("prk,pk->pr", powers, _regressed(powers, self.values, self.errors**-2))
        straight = np.sum(((self.values - fitted) / self.errors) ** 2, axis=1).min()
        residuals, _, bends = self.fits(points)
        return float(np.sum(residuals[bends] ** 2, axis=1).min(initial=straight))


def _regressed(powers: Array, values: Array, weights: Array) -> Array:
    weighted = powers.swapaxes(1, 2) * weights
    terms: Array = (np.linalg.pinv(weighted @ powers) @ (weighted @ values)[..., None])[..., 0]
    return terms


def _magnitudes(fit: SweepFit, rows: Sequence[Observation]) -> _Magnitudes | None:
    """None unless the readings could be magnitudes."""
    readouts = [row.readout for row in rows if isinstance(row.readout, Uncalibrated)]
    values = np.array([readout.quadratures for readout in readouts])
    if len(rows) < _FEWEST_ROWS or values.shape != (len(rows), 1) or values.min() < 0:
        return None
    errors = np.array([readout.precision for readout in readouts]) ** -0.5
    if fit.belief.model.prior.is_discrete or not np.ptp(values):
        return None
    return _Magnitudes(fit.belief.model, rows, values[:, 0] / values.max(), errors / errors.max())


def fold_in(fit: SweepFit, rows: Sequence[Observation], *, is_magnitude: bool) -> Fold | None:
    """The two readings of a signal that may have folded over. `fit` takes it as it is."""
    if (scan := _magnitudes(fit, rows[:FIRST_ROWS])) is None:
        return None
    is_deep = scan.values.min() < _DEEP
    if not is_deep and fit.fits:
        return None
    near = fit.belief.sampled(_POINTS // 4).points
    unfolded = scan.least_unfolded(near)
    if (best := _best_fold(scan, near, _HOPELESS * unfolded, fit.problem.run.seed)) is None:
        return None
    folded, point, errors = best
    gain = (unfolded - folded) / max(min(unfolded, folded), np.finfo(float).eps)
    gain *= len(scan.values) - len(point) - 3
    needed = _GAIN_OF_A_MAGNITUDE if is_magnitude else _GAIN_IF_DEEP
    size = scan.model.size
    weight = (1 + math.tanh(gain / 4)) / 2
    plain = Fringe.of(1 - weight, fit.belief)
    other = Fringe(weight, point[:size].tolist(), errors[:size].tolist())
    offsets = scan.model.space.offsets(point[None, :size], fit.belief.estimate)[0]
    is_same = np.all(np.abs(offsets) < _APART * errors[:size])
    if is_same or gain < (needed if is_deep else _GAIN_IF_SHALLOW):
        return None
    as_it_is, if_folded = (
        ", ".join(
            with_error(*pair, scan.model.channel.unit) for pair in zip(*each[1:], strict=True)
        )
        for each in (plain, other)
    )
    words = (
        f"the signal may be a magnitude that has folded over: as it is it gives {as_it_is}, but "
        f"{if_folded} if it passes through a minimum between |0> and |1>. Give I and Q in its "
        "place, which cannot fold"
    )
    return Fold(sorted([plain, other], reverse=True), doubt(words))


def _best_fold(
    scan: _Magnitudes, near: Array, most: float, seed: int
) -> tuple[float, Array, Array] | None:
    """The χ² of the best fit with a fold, its point and its errors; None if no start is below the
    `most`. The fit is made in units of the prior's range."""
    joint = scan.model.joint
    low, high = joint.bounds()
    span = np.where(high > low, high - low, 1.0)
    starts = joint.draw(_POINTS, np.random.default_rng(seed))
    starts[: len(near), : scan.model.size] = near[:, : scan.model.size] / 2
    starts = starts[joint.contains(starts)]
    residuals, folds, _ = scan.fits(starts)
    squares = np.where(folds, np.sum(residuals**2, axis=1), np.inf)
    if not squares.min() < most:
        return None

    def slopes(place: Array) -> Array:
        nudges = np.where(place < 0.5, _NUDGE, -_NUDGE)
        at, *nudged = scan.fits(low + span * np.vstack([place, place + np.diag(nudges)])).residuals
        jacobian: Array = (np.array(nudged) - at).T / nudges
        return jacobian

    found = least_squares(
        lambda place: scan.fits(low + span * place[None]).residuals[0],
        np.clip((starts[squares.argmin()] - low) / span, 0, 1),
        slopes,
        bounds=(0, 1),
        max_nfev=_STEPS,
    )
    point = low + span * found.x
    if not scan.fits(point[None]).folds[0]:
        return None
    noise = max(2 * found.cost, np.finfo(float).eps) / max(len(scan.values) - len(point) - 3, 1)
    # 12 is the precision of a uniform prior of width 1.
    covariance = np.linalg.inv(found.jac.T @ found.jac / noise + 12 * np.eye(len(point)))
    return 2 * found.cost, point, span * np.sqrt(np.diag(covariance))
