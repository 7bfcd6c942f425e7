"""The best estimates under a user's own cost, and a squared error that can stand in for it."""

from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.costs import Cost, Lift
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.problem.spaces import Space, pair_products

#: Points that stand for a larger set while its best estimate is found roughly.
_FEW = 300
#: Points that are tried as estimates, besides the mean, before the best of them is polished.
_CANDIDATES = 32
#: Fewer points than this are separate hypotheses, between which a cost need have no slope.
_DENSE = 30
#: A finite difference, in standard deviations, that is wide enough to smooth over a kink.
_WIDE = 0.5
#: One that is narrow enough to find an optimum to within rounding.
_NARROW = 0.02
#: Polishing ends once its finite difference has shrunk below this.
_FINEST = 1e-4
#: A stand-in's mean loss is within this factor of the true one, or it describes another cost.
_ALIKE = 3.0
#: The share of the largest curvature below which the cost does not depend on a direction.
_FLAT = 1e-9
#: The share of the mean curvature from which a point counts as curved.
_CURVED = 0.02
#: A Newton step is the last if it gains what the parabola predicts, to this share of the mean loss.
_AS_PREDICTED = 1e-8
#: A candidate that trails by fewer standard errors than this on a few points may win on all.
_RIVAL = 2.5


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


class EstimatorSearch:
    """Best estimates for several weightings of one set of points, without derivatives."""

    def __init__(self, cost: Cost, points: Array, weights: Array) -> None:
        self._cost = cost
        self._points = points
        self._weights = weights

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        return self._points.min(axis=0), self._points.max(axis=0)

    @cached_property
    def _spread(self) -> Array:
        spread: Array = np.sqrt(self._weights @ (self._points - self._weights @ self._points) ** 2)
        return spread

    @cached_property
    def candidates(self) -> Array:
        picks, _ = evenly_picked(self._weights, _CANDIDATES)
        return np.vstack([self._weights @ self._points, self._points[picks]])

    @cached_property
    def _table(self) -> Array:
        """The reward of each candidate at each point: (candidates, points)."""
        return np.array([self.reward(candidate) for candidate in self.candidates])

    @cached_property
    def _few(self) -> "EstimatorSearch":
        if len(self._points) <= 2 * _FEW:
            return self
        picks, shares = evenly_picked(self._weights, _FEW)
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
        """Fit each point's reward around `centre`, by finite differences of `width`.

        For n axes that takes the rewards of 1 + n (n + 3) / 2 estimates.
        """
        size = len(self._deviations)
        low, high = self._box
        if self._cost.geometry is Space:  # Beyond the points the cost may be undefined.
            room = width * self._deviations.sum(axis=0)
            centre = np.clip(centre, low + room, high - room)
        axes = np.eye(size)
        pairs = list(combinations(range(size), 2))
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
        weights = self._weights
        centre = self.centre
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
        unit = float(weights @ np.sum((targets / root) ** 2, axis=0))
        loss = self._loss(found.values)
        if not loss / _ALIKE < unit < loss * _ALIKE:
            return None
        vectors = np.vstack([root, targets / root / np.sqrt(unit)])

        def decode(estimates: Array) -> Array:
            offsets = whitening @ (estimates[1:] / estimates[0]) * np.sqrt(unit)
            return self._moved(found.centre, offsets.T)

        return Lift(pair_products(vectors), len(vectors), curved=False, unit=unit, decode=decode)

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
        """The best estimate for a large set, found on a few points and then refined on all."""
        few = self._few
        weights = self._weights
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
            if abs(gain - target @ target) <= _AS_PREDICTED * self._loss(found.values):
                return peak
            estimate = peak if gain > 0 else estimate
        return self._polished(weights, estimate, self.reward(estimate) @ weights, _NARROW, steps)

    def _polished(
        self, weights: Array, estimate: Array, score: Any, width: float, steps: int
    ) -> Array:
        """Improve an estimate of this `score` by fitting a parabola along each axis in turn."""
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
            if width < _FINEST:
                break
        return estimate

    def _inside(self, estimate: Array) -> Array:
        inside: Array = np.clip(estimate, *self._box)
        return inside
