"""A cost computed by the user's own function, and a search for its best estimates."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.costs import Cost
from metroloop.compiler.problem.spaces import Circle, Rotations, Space
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import choice

_Sense = Literal["maximize", "minimize"]
_Space = Literal["flat", "circle", "su2"]


class PythonCost(Cost):
    """`function(θ, θ̂)` for two arrays of shape (parameters,), returning a number.

    It is far faster if it also accepts θ of shape (parameters, count) with θ̂ of shape
    (parameters, 1), as code that indexes `theta[0]` and uses NumPy does. That is detected.
    `space` is where error bars are measured, for a cost that is periodic.
    """

    kind: ClassVar[str] = "python"

    function: user_code.Function
    sense: Annotated[_Sense, choice(_Sense)]
    space: Annotated[_Space, choice(_Space)] = "flat"

    @classmethod
    def _from_keys(cls, keys: dict[str, Any], files: Files) -> Self:
        return cls(**user_code.resolve(keys, cls.section, "function", files))

    def files(self) -> dict[str, bytes]:
        return user_code.sources_of(self.function)

    @property
    def geometry(self) -> type[Space]:
        return {"flat": Space, "circle": Circle, "su2": Rotations}[self.space]

    @property
    def maximize(self) -> bool:
        return self.sense == "maximize"

    def value(self, points: Array, estimate: Array) -> Array:
        values = self._all_at_once(points, estimate) if len(points) > 16 else None
        if values is None:
            values = self._one_by_one(points, estimate)
        if not np.isfinite(values).all():
            where = points[np.isfinite(values).argmin()].tolist()
            raise InputError(f"cost.function is not finite at θ = {where}, θ̂ = {estimate.tolist()}")
        return values

    def _one_by_one(self, points: Array, estimate: Array) -> Array:
        function, guess = self.function, estimate.copy()
        try:
            values = np.array([function(point, guess) for point in points.copy()], dtype=float)
            return values.reshape(len(points))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"cost.function must return one number, but failed at θ̂ = {estimate.tolist()}: "
                f"{in_words(error)}"
            ) from error

    def _all_at_once(self, points: Array, estimate: Array) -> Array | None:
        try:
            result = self.function(points.T.copy(), estimate[:, None].copy())
            values = np.asarray(result, dtype=float).reshape(len(points))
        except Exception:
            return None
        step = len(points) // 4
        agrees = np.allclose(values[::step], self._one_by_one(points[::step], estimate), 1e-9, 0)
        return values if agrees else None


class EstimatorSearch:
    """Best estimates for several weightings of one set of points, without derivatives."""

    def __init__(self, cost: Cost, points: Array, weights: Array) -> None:
        self._cost, self._points = cost, points
        mean = weights @ points
        self._spread = np.sqrt(weights @ (points - mean) ** 2)
        self._low, self._high = points.min(axis=0), points.max(axis=0)
        picks = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(32) + 0.5) / 32)
        self.candidates = np.vstack([mean, points[np.unique(picks)]])
        self._table = np.array([self.reward(candidate) for candidate in self.candidates])

    def reward(self, estimate: Array) -> Array:
        """The cost at every point, signed so that more is better."""
        values = self._cost.value(self._points, estimate)
        return values if self._cost.maximize else -values

    def best(self, weights: Array, start: Array | None = None, steps: int = 30) -> Array:
        """Improve on `start` and the candidates by safeguarded Newton steps along each axis."""
        scores = self._table @ weights
        estimate: Array = self.candidates[scores.argmax()]
        score = scores.max()
        if start is not None and (held := self.reward(start) @ weights) >= score:
            estimate, score = start, held
        width = 0.5 if start is None else 0.02
        for _ in range(steps):
            before = estimate
            for axis in np.flatnonzero(self._spread):
                move = np.eye(len(estimate))[axis] * self._spread[axis] * width
                trials = [self._inside(estimate + move), self._inside(estimate - move)]
                up, down = (self.reward(trial) @ weights for trial in trials)
                options = [(score, estimate), (up, trials[0]), (down, trials[1])]
                if (bend := 2 * score - up - down) > 0:
                    peak = self._inside(estimate + move * (up - down) / (2 * bend))
                    options.append((self.reward(peak) @ weights, peak))
                score, estimate = max(options, key=lambda option: option[0])
            moved = np.max(np.abs(estimate - before) / np.where(self._spread, self._spread, 1))
            width = float(np.clip(2 * moved, width / 8, 2 * width))
            if width < 1e-4:
                break
        return estimate

    def _inside(self, estimate: Array) -> Array:
        inside: Array = np.clip(estimate, self._low, self._high)
        return inside
