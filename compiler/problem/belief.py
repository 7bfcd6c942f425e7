"""Weighted points that stand for a belief about θ, and the best estimate under it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem import kernels
from metroloop.compiler.problem.costs import FormCost, Lift, pair_index
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.python_cost import EstimatorSearch


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates `forward @ v` in which the best estimate is (1, 0, ...), with its mean loss."""

    lift: Lift
    forward: Array
    backward: Array
    loss: float

    @property
    def score(self) -> float:
        return 1 - self.loss if self.lift.curved else self.loss

    def decode(self, vectors: Array) -> Array:
        """(count, size) estimates in this frame -> (count, parameters)."""
        return self.lift.decode(self.backward @ vectors.T)


@dataclass(frozen=True, eq=False)
class Belief:
    """Points (count, parameters) with weights that sum to 1: a prior's nodes or a posterior.

    What depends on the points alone is computed once and shared with `reweighted` copies.
    """

    model: Model
    points: Array
    weights: Array
    _shared: dict[Any, Any] = field(default_factory=dict, repr=False)

    def reweighted(self, weights: Array) -> "Belief":
        return Belief(self.model, self.points, weights, self._shared)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "points": self.points, "weights": self.weights, "_shared": {}}

    def expansion(self, time: float | None) -> Expansion:
        if time not in self._shared:
            self._shared[time] = self.model.channel.expand(self.points, time)
        expansion: Expansion = self._shared[time]
        return expansion

    @cached_property
    def effective_size(self) -> float:
        return 1 / float(self.weights @ self.weights)

    def thinned(self, count: int) -> "Belief":
        """At most `count` of the points, picked at even steps of the cumulated weight."""
        if len(self.points) <= count:
            return self
        steps = (np.arange(count) + 0.5) / count
        picks, repeats = np.unique(
            np.searchsorted(np.cumsum(self.weights)[:-1], steps), return_counts=True
        )
        kept = {t: e.select(picks) for t, e in self._shared.items() if isinstance(e, Expansion)}
        return Belief(self.model, self.points[picks], repeats / count, kept)

    def mean_choi(self, time: float | None, copies: int) -> Array:
        """The mean of J^⊗copies."""
        if (time, copies) not in self._means:
            expansion = self.expansion(time)
            moments = expansion.moments(self.weights[None], copies)
            self._means[time, copies] = expansion.operators(moments, copies)[0]
        return self._means[time, copies]

    @cached_property
    def _means(self) -> dict[tuple[float | None, int], Array]:
        return {}

    @property
    def lift(self) -> Lift | None:
        """None for a cost with no closed-form estimator."""
        if "lift" not in self._shared and isinstance(self.model.cost, FormCost):
            # Centred without the weights, so the result is the same whenever it is first needed.
            even = np.full(len(self.points), 1 / len(self.points))
            self._shared["lift"] = self.model.cost.lift(self.points, even)
        return self._shared.get("lift")

    @cached_property
    def frame(self) -> Frame | None:
        if (lift := self.lift) is None:
            return None
        forward, backward, loss = kernels.centre(
            lift.products, self.weights, pair_index(lift.size), lift.curved
        )
        return Frame(lift, forward, backward, lift.unit * loss)

    def moments(self, features: Array, time: float | None, copies: int) -> Array:
        """The mean of features[a] J^⊗copies for each row a, in the expansion's product basis."""
        expansion = self.expansion(time)
        if copies == 1:
            return kernels.weighted_products(features, self.weights, expansion.coefficients)
        return expansion.moments(features * self.weights, copies)

    @cached_property
    def search(self) -> EstimatorSearch:
        return EstimatorSearch(self.model.cost, self.points, self.weights)

    @cached_property
    def estimate(self) -> Array:
        """The estimate with the best mean cost."""
        if self.frame is None:
            return self.search.best(self.weights)
        best = self.frame.decode(np.eye(1, self.frame.lift.size))
        estimate: Array = self.model.space.canonical(best)[0]
        return estimate

    @cached_property
    def score(self) -> float:
        """The mean cost of `estimate`."""
        if self.frame is None:
            return float(self.weights @ self.model.cost.value(self.points, self.estimate))
        return self.frame.score
