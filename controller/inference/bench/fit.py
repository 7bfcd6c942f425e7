"""The likeliest unknowns and bench together, by Fisher scoring.

The variables are the offsets of a point in units of a belief's widths, then the bench's scores, and
last an offset and a scale for readings whose levels are learned. With r a reading's residual, V its
covariance and G the slopes of its chances, each step solves (P + Σ Gᵀ V⁻¹ G) δ = Σ Gᵀ V⁻¹ r + the
pull of the prior, whose precision is P.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear

from metroloop.backends.readings.signal import Calibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.spaces import Space
from metroloop.compiler.storable import storable
from metroloop.controller.inference.bench.bench import STEP, Bench
from metroloop.controller.inference.bench.knowledge import BenchKnowledge
from metroloop.controller.inference.observation import Observation

#: The search starts from the likeliest of this many points of a belief.
_STARTS = 48
#: It ends once a step promises to lower χ² by less than this, and takes that last step unseen.
_CONVERGED = 0.3
_MOST_STEPS = 12
#: A step that lowers the posterior is cut to this share.
_RETREAT = 0.3
#: Slopes are taken over this share of a width, and at least over so many floats.
_POINT_STEP = 1e-5
_LEAST_SPACINGS = 2**16
#: The offset and the scale of readings that were turned into chances, which the fit may move.
_LEVELS = 2
#: Their prior precision: they are free, but for being of the order of a chance.
_LEVELS_PRECISION = 1.0
#: Added to the diagonal of correlations, so that a flat cloud has a precision.
_RIDGE = 1e-9
#: Rounding decides a smaller eigenvalue of correlations than this.
_ROUNDING = 1e-14


@storable
@dataclass(frozen=True, eq=False)
class Anchor:
    """What was known before some readings: the `bench`, and given its likeliest scores a Gaussian
    of the unknowns, whose `widths` and `precision` (in units of those) are about `centre`."""

    centre: Array
    widths: Array
    precision: Array
    bench: BenchKnowledge

    @classmethod
    def of(cls, belief: Belief, bench: BenchKnowledge) -> Self:
        space = belief.model.joint_space
        heaviest = belief.points[belief.weights.argmax()]
        offsets = space.offsets(belief.points, heaviest)
        mean = belief.weights @ offsets
        offsets = offsets - mean
        covariance = (offsets.T * belief.weights) @ offsets
        widths = np.maximum(np.sqrt(np.diag(covariance)), np.spacing(np.abs(heaviest) + 1e-30))
        correlation = covariance / np.outer(widths, widths)
        np.fill_diagonal(correlation, 1 + _RIDGE)
        centre = space.displaced(heaviest, mean[None])[0]
        return cls(centre, widths, _inverse(correlation), bench)

    def joint_precision(self) -> Array:
        """Of the unknowns in their widths, and the scores."""
        coupling = np.hstack([np.eye(len(self.widths)), -self.bench.sensitivities])
        coupling[:, len(self.widths) :] /= self.widths[:, None]
        precision: Array = coupling.T @ self.precision @ coupling
        precision[len(self.widths) :, len(self.widths) :] += _inverse(self.bench.covariance)
        return precision


class _Guess(NamedTuple):
    point: Array
    scores: Array
    levels: Array


class _Linearised(NamedTuple):
    """At a guess: the log posterior, its gradient, and its curvature from the prior and the
    `earlier` rows, and from `all`."""

    guess: _Guess
    log_posterior: float
    gradient: Array
    earlier: Array
    all: Array


class Fitted(NamedTuple):
    """`earlier_sensitivities` are those from the anchor and the earlier rows alone.

    `chi_squared` is what the best fit leaves of the residuals, with its distance from the anchor.
    """

    knowledge: BenchKnowledge
    earlier_sensitivities: Array
    chi_squared: float


class JointFit:
    """To `earlier` and `later` rows, whose readings have known levels or are `Calibrated`.

    The run has had so many `shots` in all.
    """

    def __init__(
        self,
        bench: Bench,
        model: Model,
        anchor: Anchor,
        earlier: Sequence[Observation],
        later: Sequence[Observation],
        shots: float,
    ) -> None:
        self._bench = bench
        self._model = model
        self._anchor = anchor
        self._rows = [*earlier, *later]
        self._earlier = len(earlier)
        self._unknowns = len(anchor.widths)
        self._scores = slice(self._unknowns, self._unknowns + bench.size)
        levels = _LEVELS_PRECISION * np.eye(_LEVELS)
        self._prior = block_diag(anchor.joint_precision(), levels)
        self._is_continuous = np.ones(self._unknowns, dtype=bool)
        for prior, columns in model.parameters.parts:
            self._is_continuous[columns] = not prior.is_discrete
        self._lowest = bench.lowest(shots)
        self._chi_squared = 0.0

    def best_near(self, belief: Belief, scores: Array) -> Fitted:
        """From the likeliest of a belief's points, on the bench with these scores."""
        few = belief.sampled(_STARTS)
        logs = np.sum([row.log_likelihood(few) for row in self._rows], axis=0)
        start = _Guess(few.points[logs.argmax()], scores.clip(self._lowest), np.zeros(_LEVELS))
        best = self._linearised(start)
        share = 1.0
        for _ in range(_MOST_STEPS):
            step = share * self._step(best)
            if (gain := step @ (2 * best.gradient - best.all @ step)) < _CONVERGED:
                return self._fitted(best, step, gain)
            tried = self._linearised(self._moved(best.guess, step))
            if tried.log_posterior > best.log_posterior:
                best = tried
                share = 1.0
            else:
                share *= _RETREAT
        return self._fitted(best, np.zeros(len(best.gradient)), 0.0)

    def _fitted(self, last: _Linearised, step: Array, gain: float) -> Fitted:
        scores = last.guess.scores + step[self._scores]
        covariance = _inverse(last.all)[self._scores, self._scores].copy()
        knowledge = BenchKnowledge(scores, covariance, self._sensitivities(last.all))
        return Fitted(knowledge, self._sensitivities(last.earlier), self._chi_squared - gain)

    def _sensitivities(self, curvature: Array) -> Array:
        """A = −F_xx⁻¹ F_xε, where x is the unknowns and the levels."""
        others = np.r_[: self._unknowns, self._scores.stop : len(curvature)]
        slopes = np.linalg.solve(curvature[np.ix_(others, others)], curvature[others, self._scores])
        in_own_units: Array = -slopes[: self._unknowns] * self._anchor.widths[:, None]
        return in_own_units * self._is_continuous[:, None]

    def _step(self, at: _Linearised) -> Array:
        """Newton's step, within the bounds of the priors."""
        low, high = self._room(at.guess)
        step: Array = np.linalg.solve(at.all, at.gradient)
        if np.all((low <= step) & (step <= high)):
            return step
        sizes = np.sqrt(np.diag(at.all))
        root = np.linalg.cholesky(at.all / np.outer(sizes, sizes) + _RIDGE * np.eye(len(sizes)))
        target = np.linalg.solve(root, at.gradient / sizes)
        bounds = low * sizes, np.maximum(high * sizes, low * sizes + _RIDGE)
        bounded: Array = lsq_linear(root.T, target, bounds, method="bvls").x / sizes
        return bounded

    def _room(self, guess: _Guess) -> tuple[Array, Array]:
        low, high = (np.array(self._model.joint.bounds()) - guess.point) / self._anchor.widths
        if type(self._model.particle_space) is not Space:
            low[: self._model.size], high[: self._model.size] = -np.inf, np.inf
        low = np.r_[low, self._lowest - guess.scores, np.full(_LEVELS, -np.inf)]
        high = np.r_[high, self._bench.highest - guess.scores, np.full(_LEVELS, np.inf)]
        return np.minimum(low, 0), np.maximum(high, 0)

    def _moved(self, guess: _Guess, step: Array) -> _Guess:
        offsets = step[: self._unknowns] * self._anchor.widths * self._is_continuous
        point = self._model.moved(guess.point[None], offsets[None])[0]
        return _Guess(point, guess.scores + step[self._scores], guess.levels + step[-_LEVELS:])

    def _around(self, point: Array) -> tuple[Belief, Array]:
        """The point and a neighbour along each unknown, and the steps to those in widths. Each goes
        towards the middle of the prior, since a channel may be undefined beyond its ends."""
        widths = self._anchor.widths
        steps = np.maximum(_POINT_STEP, _LEAST_SPACINGS * np.spacing(np.abs(point)) / widths)
        steps *= np.where(point < self._model.joint.middle(), 1, -1)
        offsets = np.diag(steps * widths * self._is_continuous)
        points = np.vstack([point, self._model.joint_space.displaced(point, offsets)])
        return Belief(self._model, points, np.empty(0)), steps

    def _linearised(self, guess: _Guess) -> _Linearised:
        anchor = self._anchor
        offsets = self._model.joint_space.offsets(guess.point[None], anchor.centre)[0]
        away = np.r_[offsets / anchor.widths, guess.scores - anchor.bench.scores, guess.levels]
        gradient = -self._prior @ away
        chi_squared = -float(away @ gradient)
        log_posterior = -chi_squared / 2
        curvature = self._prior.copy()
        earlier = curvature
        around, steps = self._around(guess.point)
        variants = self._bench.nudged(around, guess.scores)
        for number, row in enumerate(self._rows):
            if number == self._earlier:
                earlier = curvature.copy()
            chances, slopes = _chances_and_slopes(row, variants, steps, guess.levels)
            residual, noise = row.readout.residual(chances)
            columns = np.column_stack([slopes, residual])
            products = row.weight * columns.T @ np.linalg.solve(noise, columns)
            curvature += products[:-1, :-1]
            gradient += products[:-1, -1]
            chi_squared += products[-1, -1]
            log_posterior += float(row.log_likelihood_given(chances[:, None])[0])
        self._chi_squared = chi_squared
        return _Linearised(guess, log_posterior, gradient, earlier, curvature)


def _inverse(matrix: Array) -> Array:
    """Of a symmetric matrix that is positive but for rounding. The result is both, exactly enough
    to be inverted again round after round."""
    sizes = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    values, vectors = np.linalg.eigh(matrix / sizes)
    root = vectors / np.sqrt(values.clip(_ROUNDING))
    inverse: Array = root @ root.T / sizes
    return inverse


def _chances_and_slopes(
    row: Observation, variants: Sequence[Belief], steps: Array, levels: Array
) -> tuple[Array, Array]:
    """The (outcomes,) chances, and their (outcomes, variables) slopes."""
    tables = row.predictor.chances_on(variants)
    chances = tables[0, :, 0]
    along_points = (tables[0, :, 1:] - chances[:, None]) / steps
    along_scores = (tables[1:, :, 0] - chances).T / STEP
    if not isinstance(row.readout, Calibrated):
        slopes = np.hstack([along_points, along_scores, np.zeros((len(chances), _LEVELS))])
        # A readout better than declared can lift a chance above 1, whose variance is negative.
        return np.minimum(chances, 1), slopes
    along_levels = np.outer([-1.0, 1.0], [1.0, chances[1] - 0.5])
    scale = 1 + levels[1]
    slopes = np.hstack([scale * along_points, scale * along_scores, along_levels])
    return chances + along_levels @ levels, slopes
