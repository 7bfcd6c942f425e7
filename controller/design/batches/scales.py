"""A belief's own units: each unknown is measured in its standard deviation, and has a cost."""

import numpy as np
from scipy.optimize import nnls

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import FormCost

#: The curvature of a cost is taken over this share of a width.
_CURVATURE_STEP = 1e-3
#: The step is at least this share of the parameter itself, or of a radian, so that rounding does
#: not decide the curvature.
_LEAST_CURVATURE_STEP = 1e-5
#: A step spans at least this many floats, so that a slope over it keeps four or five digits.
_LEAST_SPACINGS = 2**16
#: Points to which a user's own cost is fitted.
_FIT_POINTS = 200
#: Added to the correlations' diagonal, so that a flat cloud has a precision.
_RIDGE = 1e-9


def stratified(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """One random pick from each of `count` equal parts of the weight.

    Evenly spaced picks from a grid could all fall on the same phase of a fringe.
    """
    cumulated = np.cumsum(weights)
    places = (np.arange(count) + rng.random(count)) * (cumulated[-1] / count)
    picks: Array = np.minimum(np.searchsorted(cumulated, places), len(weights) - 1)
    return picks


class Scales:
    """An *offset* is a displacement of a point in these units, with a column for each unknown.

    `precision` is the inverse of the belief's covariance in them.
    """

    def __init__(self, belief: Belief) -> None:
        self.belief = belief
        self._model = belief.model
        self._heaviest = belief.points[belief.weights.argmax()]
        offsets = self._model.joint_space.offsets(belief.points, self._heaviest)
        offsets = offsets - belief.weights @ offsets
        covariance = (offsets.T * belief.weights) @ offsets
        finest = np.spacing(np.abs(self._heaviest) + 1e-30)
        self.widths = np.maximum(np.sqrt(np.diag(covariance)), finest)
        correlation = covariance / np.outer(self.widths, self.widths)
        np.fill_diagonal(correlation, 1 + _RIDGE)
        self.precision = np.linalg.inv(correlation)
        self._fitted = None if isinstance(self._model.cost, FormCost) else self._fitted_weights()

    def theta_offsets(self, theta: Array, origin: Array) -> Array:
        """The offsets of (count, parameters) values of θ from the value `origin`."""
        offsets: Array = (
            self._model.particle_space.offsets(theta, origin) / self.widths[: len(origin)]
        )
        return offsets

    def offsets(self, points: Array, origin: Array) -> Array:
        """The offsets of (count, unknowns) whole points from the point `origin`."""
        offsets: Array = self._model.joint_space.offsets(points, origin) / self.widths
        return offsets

    def moved(self, points: Array, offsets: Array) -> Array:
        """Each point by its own offset. Unknowns beyond the offsets' columns stay as they are."""
        size = self._model.size
        given = offsets.shape[1]
        steps = offsets * self.widths[:given]
        moved: Array = points.copy()
        moved[:, :size] = self._model.particle_space.step(points[:, :size], steps[:, :size])
        moved[:, size:given] += steps[:, size:]
        return moved

    def nudged(self, points: Array, column: int, step: float) -> tuple[Array, Array]:
        """The points moved by a small step along one unknown, and the signed steps that they took.

        Each goes towards the middle of the prior, since a channel may be undefined beyond its ends.
        """
        least = np.spacing(np.abs(points[:, column])) * _LEAST_SPACINGS / self.widths[column]
        is_low = points[:, column] < self._model.joint.middle()[column]
        steps = np.where(is_low, 1.0, -1.0) * np.maximum(step, least)
        offsets = np.zeros(points.shape)
        offsets[:, column] = steps
        return self.moved(points, offsets), steps

    def cost_weights(self, points: Array) -> Array:
        """(points, parameters) w, with which a small offset δ of the estimate costs Σ w δ²."""
        size = self._model.size
        if self._fitted is not None:
            return np.tile(self._fitted, (len(points), 1))
        weights = np.empty((len(points), size))
        for column in range(size):
            magnitude = 1.0 if self._model.cost.maximize else np.abs(points[:, column]).min()
            least = _LEAST_CURVATURE_STEP * magnitude / self.widths[column]
            moved, steps = self.nudged(points, column, max(_CURVATURE_STEP, least))
            for row, (point, other) in enumerate(zip(points, moved, strict=True)):
                weights[row, column] = self._exact_losses(other[None], point)[0] / steps[row] ** 2
        return weights

    def losses(self, points: Array, truth: Array) -> Array:
        """What it costs to take the truth for each of the points."""
        if self._fitted is None:
            return self._exact_losses(points, truth)
        size = self._model.size
        losses: Array = self.theta_offsets(points[:, :size], truth[:size]) ** 2 @ self._fitted
        return losses

    def _exact_losses(self, points: Array, truth: Array) -> Array:
        size = self._model.size
        values = self._model.cost.value(np.vstack([truth, points])[:, :size], truth[:size])
        losses: Array = np.abs(values[1:] - values[0])
        return losses

    def _fitted_weights(self) -> Array:
        """A user's cost may have a kink, so a parabola is fitted to it over the whole belief."""
        few = self.belief.sampled(_FIT_POINTS)
        size = self._model.size
        squares = self.theta_offsets(few.theta, self._heaviest[:size]) ** 2
        roots = np.sqrt(few.weights)
        losses = self._exact_losses(few.points, self._heaviest)
        weights: Array = nnls(squares * roots[:, None], losses * roots)[0]
        return weights if weights.any() else np.ones(size)
