"""A cost computed by the user's own function, its best estimates, and a quick stand-in for it."""

from functools import cached_property
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.costs import Cost, Lift
from metroloop.compiler.problem.spaces import Circle, Rotations, Space, pair_products
from metroloop.compiler.schema import user_code
from metroloop.compiler.schema.files import Files
from metroloop.compiler.schema.keys import choice

_Sense = Literal["maximize", "minimize"]
_Space = Literal["flat", "circle", "su2"]

#: Points that stand for a larger set while its best estimate is found roughly.
_FEW = 300
#: Fewer points than this are separate hypotheses, between which a cost need have no slope.
_DENSE = 30
#: Steps of finite differences, in standard deviations: one that smooths over a kink, and one that
#: finds an optimum to within rounding.
_WIDE, _NARROW = 0.5, 0.02
#: A stand-in's mean loss is within this factor of the true one, or it describes another cost.
_ALIKE = 3.0
#: The share of the largest curvature below which the cost does not depend on a direction.
_FLAT = 1e-9
#: The share of the mean curvature from which a point counts as curved.
_CURVED = 0.02
#: A Newton step is the last if it gains what it promised, to this share of the mean loss.
_KEPT_PROMISE = 1e-8
#: A candidate that trails by fewer standard errors than this on a few points may win on all.
_RIVAL = 2.5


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
        singly = self._one_by_one(points[::step], estimate)
        return values if (abs(values[::step] - singly) <= 1e-9 * abs(singly)).all() else None


class _Parabolas(NamedTuple):
    """Each point's reward at an offset d from `centre`: values + d·slopes - d·bends·d / 2.

    d is in standard deviations, along the axes that have any. The last index is the point's.
    """

    centre: Array
    values: Array
    slopes: Array
    bends: Array

    def whitening(self, weights: Array) -> Array | None:
        """W with d·bends·d / 2 = |z|² in the mean for d = W z. None if there is no maximum."""
        sizes, axes = np.linalg.eigh(self.bends @ weights)
        if not sizes[-1] > 0 or sizes[0] < -sizes[-1] / _ALIKE:
            return None
        kept = sizes > _FLAT * sizes[-1]
        whitening: Array = axes[:, kept] * np.sqrt(2 / sizes[kept])
        return whitening


def _even_picks(weights: Array, count: int) -> tuple[Array, Array]:
    """Numba must not be loaded while a problem file is read."""
    from metroloop.compiler.problem.kernels import evenly_picked

    return evenly_picked(weights, count)


class EstimatorSearch:
    """Best estimates for several weightings of one set of points, without derivatives."""

    def __init__(self, cost: Cost, points: Array, weights: Array) -> None:
        self._cost, self._points, self._weights = cost, points, weights

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return self._points.min(axis=0), self._points.max(axis=0)

    @cached_property
    def _spread(self) -> Array:
        spread: Array = np.sqrt(self._weights @ (self._points - self._weights @ self._points) ** 2)
        return spread

    @cached_property
    def candidates(self) -> Array:
        picks, _ = _even_picks(self._weights, 32)
        return np.vstack([self._weights @ self._points, self._points[picks]])

    @cached_property
    def _table(self) -> Array:
        return np.array([self.reward(candidate) for candidate in self.candidates])

    @cached_property
    def _few(self) -> "EstimatorSearch":
        if len(self._points) <= 2 * _FEW:
            return self
        picks, shares = _even_picks(self._weights, _FEW)
        return EstimatorSearch(self._cost, self._points[picks], shares)

    @cached_property
    def centre(self) -> Array:
        """The points' mean in the cost's own space. It calls no user's function."""
        if self._cost.geometry is Space:
            mean: Array = self._weights @ self._points
            return mean
        points, weights = self._few._points, self._few._weights
        centre: Array = points[weights.argmax()]
        space = self._cost.geometry(centre)
        for _ in range(3):
            centre = space.displaced(centre, (weights @ space.offsets(points, centre))[None])[0]
        return centre

    @cached_property
    def _deviations(self) -> Array:
        """(axes, parameters): a step of one standard deviation along each axis that has any."""
        offsets = self._cost.geometry(self.centre).offsets(self._points, self.centre)
        spread = np.sqrt(self._weights @ offsets**2)
        steps: Array = np.diag(spread)[(spread > 0) & (self._box[1] > self._box[0])]
        return steps

    def _moved(self, centre: Array, offsets: Array) -> Array:
        """(count, axes) offsets in standard deviations -> (count, parameters) estimates."""
        moved: Array = self._cost.geometry(centre).displaced(centre, offsets @ self._deviations)
        return moved

    def _parabolas(self, centre: Array, width: float) -> _Parabolas:
        """From the rewards of 1 + n (n + 3) / 2 estimates, for n axes."""
        size, (low, high) = len(self._deviations), self._box
        if self._cost.geometry is Space:  # Beyond the points the cost may be undefined.
            room = width * self._deviations.sum(axis=0)
            centre = np.clip(centre, low + room, high - room)
        axes, pairs = np.eye(size), list(combinations(range(size), 2))
        offsets = np.vstack([np.zeros(size), axes, -axes, *(axes[a] + axes[b] for a, b in pairs)])
        rewards = np.array([self.reward(each) for each in self._moved(centre, width * offsets)])
        up, down, corners = np.split(rewards[1:] - rewards[0], [size, 2 * size])
        bends = axes[..., None] * -(up + down)
        for (a, b), corner in zip(pairs, corners, strict=True):
            bends[a, b] = bends[b, a] = up[a] + up[b] - corner
        return _Parabolas(centre, rewards[0], (up - down) / (2 * width), bends / width**2)

    def _loss(self, rewards: Array) -> float:
        return float(rewards.max() - rewards @ self._weights)

    def stand_in(self) -> Lift | None:
        """A squared error that ranks measurements as the cost does, or None if there is none.

        To second order in the estimate's move, any cost is the squared error of a new parameter:
        each point's slope over the curvature. That takes a few calls of the function for each
        point, after which a round is designed as for a built-in cost.
        """
        weights, centre = self._weights, self.centre
        if len(weights) < _DENSE or not len(self._deviations):
            return None
        for _ in range(3):  # A lopsided cost's best estimate is far from the mean.
            found = self._parabolas(centre, _WIDE)
            if (axes := found.whitening(weights)) is None:
                return None
            whitening: Array = axes
            targets = whitening.T @ found.slopes / 2
            if (length := np.linalg.norm(move := whitening @ (targets @ weights))) < _WIDE / 2:
                break
            centre = self._moved(found.centre, move[None] / max(length, 1.0))[0]
        bends = np.tensordot(whitening @ whitening.T, found.bends, 2) / (2 * len(targets))
        # Each point keeps its own curvature if none is near 0, as the rest are at a kink.
        root = np.sqrt(bends) if bends.min() > _CURVED else np.ones(len(bends))
        unit, loss = (
            float(weights @ np.sum((targets / root) ** 2, axis=0)),
            self._loss(found.values),
        )
        if not loss / _ALIKE < unit < loss * _ALIKE:
            return None
        vectors = np.vstack([root, targets / root / np.sqrt(unit)])

        def decode(estimates: Array) -> Array:
            offsets = whitening @ (estimates[1:] / estimates[0]) * np.sqrt(unit)
            return self._moved(found.centre, offsets.T)

        return Lift(pair_products(vectors), len(vectors), False, unit, decode)

    def reward(self, estimate: Array) -> Array:
        """The cost at every point, signed so that more is better."""
        values = self._cost.value(self._points, estimate)
        return values if self._cost.maximize else -values

    def best(self, weights: Array, start: Array | None = None, steps: int = 30) -> Array:
        """Improve on `start` and the candidates by safeguarded Newton steps along each axis."""
        if start is None and weights is self._weights and self._few is not self:
            return self._best_of_many(steps)
        scores = self._table @ weights
        estimate: Array = self.candidates[scores.argmax()]
        score = scores.max()
        if start is not None and (held := self.reward(start) @ weights) >= score:
            estimate, score = start, held
        return self._polished(weights, estimate, score, _WIDE if start is None else _NARROW, steps)

    def _best_of_many(self, steps: int) -> Array:
        """Found on a few of the points, so that all of them are needed only for the last step."""
        few, weights = self._few, self._weights
        estimate = few.best(few._weights)
        behind = few.reward(estimate) - few._table
        lead = behind @ few._weights
        error = np.sqrt((behind - lead[:, None]) ** 2 @ few._weights / _FEW)
        is_far = np.any(abs(few.candidates - estimate) > _WIDE * self._spread, axis=1)
        if len(rivals := few.candidates[is_far & (lead <= _RIVAL * error)]):
            estimate = max([estimate, *rivals], key=lambda each: self.reward(each) @ weights)
        if not len(self._deviations):
            return estimate
        found = self._parabolas(estimate, _NARROW)
        if (whitening := found.whitening(weights)) is not None:
            target = whitening.T @ (found.slopes @ weights) / 2
            peak = self._inside(self._moved(found.centre, (whitening @ target)[None])[0])
            gain = (self.reward(peak) - found.values) @ weights
            if abs(gain - target @ target) <= _KEPT_PROMISE * self._loss(found.values):
                return peak
            estimate = peak if gain > 0 else estimate
        return self._polished(weights, estimate, self.reward(estimate) @ weights, _NARROW, steps)

    def _polished(
        self, weights: Array, estimate: Array, score: Any, width: float, steps: int
    ) -> Array:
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
        inside: Array = np.clip(estimate, *self._box)
        return inside
