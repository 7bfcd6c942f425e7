"""A channel, a prior and a cost that fit together, and weighted points that stand for a belief."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.channels import Channel
from metroloop.compiler.problem.costs import Cost, FormCost, Frame, Lift
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.problem.python_cost import EstimatorSearch
from metroloop.compiler.problem.samples import Samples
from metroloop.compiler.problem.spaces import Space


@dataclass(frozen=True)
class Model:
    """The physics of a problem."""

    channel: Channel
    prior: Prior
    cost: Cost

    def __post_init__(self) -> None:
        size, names = self.prior.size, self.channel.names
        if size > limits.PARAMETERS:
            raise InputError(f"prior: {size} parameters exceed the limit of {limits.PARAMETERS}")
        if names is not None and len(names) != size:
            raise InputError(
                f"prior: it describes {size} parameter(s), but the channel has {len(names)} "
                f"({', '.join(names)}); give one list entry or column for each"
            )
        if self.cost.size not in (None, size):
            raise InputError(
                f"cost.kind: {self.cost.to_table()['kind']} takes {self.cost.size} parameter(s), "
                f"but the problem has {size}"
            )
        if names and isinstance(self.prior, Samples):
            self.prior.check_columns(names)
        self.cost.check_range(self.prior.bounds()[0])

    @property
    def names(self) -> tuple[str, ...]:
        return self.channel.names or tuple(f"theta_{i}" for i in range(self.prior.size))

    @cached_property
    def dimensions(self) -> tuple[int, int]:
        """(d_in, d_out) of one use."""
        return self.channel.dimensions(self.prior.example())

    def signature(self) -> list[float]:
        """Some values of the channel and the cost, which tell apart functions that have no file."""
        points = self.prior.transform(np.linspace(0.1, 0.8, 3 * self.prior.size).reshape(3, -1))
        chois = self.channel.expand(points, self.channel.times[0]).chois()
        mixing = np.cos(np.arange(2 * chois[0].size) ** 2)
        traces = np.ascontiguousarray(chois).reshape(3, -1).view(float) @ mixing
        return [*traces.tolist(), *self.cost.value(points[1:], points[0]).tolist()]

    @cached_property
    def space(self) -> Space:
        """Where errors are measured."""
        return self.cost.geometry(self.prior.middle())

    @cached_property
    def particle_space(self) -> Space:
        """Where particles move: `space` if the prior fills it and the channel shares its period."""
        rng = np.random.default_rng(0)
        space, flat = self.space, Space(self.space.anchor)
        if self.cost.geometry is Space or self.prior.is_discrete:
            return flat
        around = space.displaced(space.anchor, rng.uniform(-np.pi, np.pi, (64, self.prior.size)))
        if not self.prior.contains(around).all():
            return flat
        try:
            for time in self.channel.times:
                pair = [self.channel.expand(p, time) for p in (around, space.aliases(around))]
                if not np.allclose(pair[0].chois(), pair[1].chois(), atol=1e-9):
                    return flat
        except InputError:
            return flat
        return space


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

    @cached_property
    def frame(self) -> Frame | None:
        """None for a cost with no closed-form estimator."""
        if not isinstance(self.model.cost, FormCost):
            return None
        if "lift" not in self._shared:
            # Centred without the weights, so the result is the same whenever it is first needed.
            even = np.full(len(self.points), 1 / len(self.points))
            self._shared["lift"] = self.model.cost.lift(self.points, even)
        lift: Lift = self._shared["lift"]
        return lift.frame(self.weights)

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
