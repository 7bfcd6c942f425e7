"""Rao's score test: whether the residuals of a fit call for a stated key to be freed.

It finds a key whose neglect has been taken up by θ, so that the residuals look sound.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.scatter import Residuals

#: Slopes are taken over this share of each unknown's error bar.
_STEP = 0.1


class ScoreTest:
    """The model is linearised about the belief's heaviest point. With `has_levels`, the offset and
    the scale of the readings count among the fitted unknowns."""

    def __init__(
        self, belief: Belief, rows: Sequence[Observation], residuals: Residuals, *, has_levels: bool
    ) -> None:
        self._model = belief.model
        self._rows = rows
        self._errors = residuals.errors
        self._best = best = belief.points[belief.weights.argmax()]
        steps = _STEP * np.sqrt(belief.weights @ (belief.points - best) ** 2)
        inwards = np.where(best > belief.model.joint.middle(), -steps, steps)
        table = self._chances(belief.model, np.vstack([best, best + np.diag(inwards)]))
        self._centre = table[:, 0]
        slopes = table[:, 1:] - table[:, :1]
        if has_levels:
            slopes = np.column_stack([slopes, self._centre, 1 / self._errors])
        sizes = np.linalg.norm(slopes, axis=0)
        self._fitted = slopes[:, sizes > 0] / sizes[sizes > 0]
        self._scores = self._left_over(residuals.scores)

    def _chances(self, model: Model, points: Array) -> Array:
        """(rows, points): the probability of 1, in units of each row's noise."""
        unweighted = Belief(model, points, np.empty(0))
        table = [row.predictor.chances(unweighted, [1]) for row in self._rows]
        scaled: Array = np.vstack(table) / self._errors[:, None]
        return scaled

    def _left_over(self, vector: Array) -> Array:
        """The part of a (rows,) vector that no change of the present unknowns could take up."""
        rest: Array = vector - self._fitted @ np.linalg.lstsq(self._fitted, vector, rcond=None)[0]
        return rest

    def gain(self, key: str, nudged: float, least_scatter: float) -> float:
        """The fall in χ², to first order, over the χ² per degree of freedom that would remain.

        `nudged` is a value of the key just beside the stated one.
        """
        freedom = len(self._rows) - self._fitted.shape[1] - 1
        model = replace(self._model, channel=self._model.channel.with_values({key: nudged}))
        slope = self._left_over(self._chances(model, self._best[None])[:, 0] - self._centre)
        if freedom < 1 or not slope.any():
            return 0.0
        gain = float((self._scores @ slope) ** 2 / (slope @ slope))
        return gain / max((float(self._scores @ self._scores) - gain) / freedom, least_scatter)
