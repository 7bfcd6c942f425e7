"""Weighted points that stand for a belief about θ, and the best estimate under it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem import kernels
from metroloop.compiler.problem.bench.errors import BenchErrors, SlotErrors
from metroloop.compiler.problem.channels.base import Time, Value
from metroloop.compiler.problem.costs import FormCost, Lift, pair_index
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.own_models.estimator_search import EstimatorSearch
from metroloop.compiler.problem.setting import Knobs, Setting, SettingLike, as_setting
from metroloop.compiler.problem.transfer import repeated

#: Expansions kept besides those of the channel's own times: enough for a round's finalists and
#: for the rounds that still wait for the model check.
_RECENT_SETTINGS = 16
#: Other arrays kept: for the job that is out, and the rounds that wait for the model check.
_RECENT_ARRAYS = 10
#: Fewer of those are kept if they would take more memory than this.
_RECENT_BYTES = 2**24
_Key = TypeVar("_Key", bound=Hashable)
_Kept = TypeVar("_Kept")


def _stacked(knobs: Sequence[Knobs], count: int) -> tuple[Time, dict[str, Value]] | None:
    """The knobs as arrays with a value for each point, so that one call can evaluate them all.

    Returns the time and the other keys, with each knob's value repeated `count` times. A value that
    all share stays a number. Returns None unless all the knobs have the same keys.
    """
    if len({tuple(name for name, _ in each.others) for each in knobs}) > 1:
        return None

    def column(values: list[Any]) -> Any:
        return values[0] if len(set(values)) == 1 else np.array(values, dtype=float).repeat(count)

    others = {
        name: column([each.others[place][1] for each in knobs])
        for place, (name, _) in enumerate(knobs[0].others)
    }
    return column([each.time for each in knobs]), others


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
    """A model's points (count, columns) with weights that sum to 1: a prior's nodes or a posterior.

    What depends on the points alone is computed once and shared with `reweighted` copies.
    """

    model: Model
    points: Array
    weights: Array
    _shared: dict[Any, Any] = field(default_factory=dict, repr=False)

    def reweighted(self, weights: Array) -> "Belief":
        return Belief(self.model, self.points, weights, self._shared)

    def moved(self, offsets: Array) -> "Belief":
        """With each point moved by its own offset, or all by one."""
        return Belief(self.model, self.model.moved(self.points, offsets), self.weights)

    def on_benches(self, benches: Sequence[BenchErrors]) -> list["Belief"]:
        """The same points under each of these errors. Where those of the slot are equal, the
        channel is evaluated once."""
        expansions: dict[SlotErrors, dict[Setting, Expansion]] = {
            self.model.errors.slot: self._shared.setdefault("expansions", {})
        }
        return [
            Belief(
                self.model.with_errors(errors),
                self.points,
                self.weights,
                {"expansions": expansions.setdefault(errors.slot, {})},
            )
            for errors in benches
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "points": self.points, "weights": self.weights, "_shared": {}}

    @property
    def theta(self) -> Array:
        """The points without their nuisances."""
        return self.points[:, : self.model.size]

    @property
    def encoded(self) -> Array:
        """The values of the parameters that the channel encodes, which usually are θ."""
        return self.points[:, self.model.parameters.encoded]

    def expansion(self, setting: SettingLike) -> Expansion:
        """The whole slot's channel at each point."""
        setting = as_setting(setting)
        room = len(self.model.channel.times) + _RECENT_SETTINGS
        return self._recalled("expansions", setting, self._expanded, lambda _: room)

    def _expanded(self, setting: Setting) -> Expansion:
        if setting.links or setting.teeth or setting.empty:
            return repeated(self.expansion(setting.knobs), setting)
        if "source" in self._shared:
            source, picks = self._shared["source"]
            return cast(Belief, source).expansion(setting).select(picks)
        return self.model.expand(self.points, setting.time, setting.knobs.others)

    def at_knobs(self, picks: Array, knobs: Sequence[Knobs]) -> Expansion:
        """One use at the points `picks` with the first knobs, then with the second, and so on.

        The expansion has len(knobs) × len(picks) points.
        """
        points = self.points.take(picks, axis=0)
        if len(knobs) > 1 and (stacked := _stacked(knobs, len(picks))):
            tiled = np.tile(points, (len(knobs), 1))
            if self.model.broadcasts(tiled, *stacked):
                return self.model.expand(tiled, *stacked)
        # Knobs that come up in every round are worth keeping for all the points.
        recur = len(knobs) <= len(self.model.channel.times) and not any(k.others for k in knobs)
        if recur:
            return Expansion.joined([self.expansion(each).select(picks) for each in knobs])
        return Expansion.joined([self.model.expand(points, *each) for each in knobs])

    def kept(self, key: _Key, make: Callable[[_Key], Array]) -> Array:
        """An array that depends on the points alone. The last few are kept; none may be changed."""
        return self._recalled(
            "arrays", key, make, lambda array: min(_RECENT_ARRAYS, _RECENT_BYTES // array.nbytes)
        )

    def _recalled(
        self, shelf: str, key: _Key, make: Callable[[_Key], _Kept], room: Callable[[_Kept], int]
    ) -> _Kept:
        """Look `key` up in the cache named `shelf`, and `make` its value if it is missing.

        `room(value)` is how many such values the cache may hold. The least recently used go first.
        """
        known: dict[_Key, _Kept] = self._shared.setdefault(shelf, {})
        if (found := known.pop(key, None)) is None:
            found = make(key)
            while known and len(known) >= room(found):
                del known[next(iter(known))]
        known[key] = found
        return found

    def part(self, picks: Array, weights: Array) -> "Belief":
        """Some of the points, with weights of their own. The channel is not evaluated again."""
        return Belief(self.model, self.points[picks], weights, {"source": (self, picks)})

    def scored_by(self, lift: Lift) -> "Belief":
        """The same points, with something other than θ to be estimated."""
        return Belief(
            self.model, self.points, self.weights, self._shared | {"lift": lift, "other": True}
        )

    @property
    def is_of_theta(self) -> bool:
        """False if `scored_by` has put something else in θ's place."""
        return "other" not in self._shared

    @cached_property
    def effective_size(self) -> float:
        return 1 / float(self.weights @ self.weights)

    def thinned(self, count: int) -> "Belief":
        """At most `count` of the points, picked at even steps of the cumulated weight."""
        if len(self.points) <= count:
            return self
        return self.part(*evenly_picked(self.weights, count))

    def sampled(self, count: int) -> "Belief":
        """As `thinned`, but the other points are neither kept nor evaluated."""
        picks, shares = evenly_picked(self.weights, count)
        return Belief(self.model, self.points[picks], shares)

    def mean_choi(self, setting: SettingLike, copies: int) -> Array:
        """The mean of J^⊗copies."""
        if (key := (as_setting(setting), copies)) not in self._means:
            expansion = self.expansion(setting)
            moments = expansion.moments(self.weights[None], copies)
            self._means[key] = expansion.operators(moments, copies)[0]
        return self._means[key]

    @cached_property
    def _means(self) -> dict[tuple[Setting, int], Array]:
        return {}

    @property
    def lift(self) -> Lift | None:
        """The points as the cost's vectors, or None for a cost with no closed-form estimator."""
        if "lift" not in self._shared and isinstance(self.model.cost, FormCost):
            # Centred without the weights, so the result is the same whenever it is first needed.
            even = np.full(len(self.points), 1 / len(self.points))
            self._shared["lift"] = self.model.cost.lift(self.theta, even)
        return self._shared.get("lift")

    @cached_property
    def frame(self) -> Frame | None:
        if (lift := self.lift) is None:
            return None
        forward, backward, loss = kernels.centre(
            lift.products.dot(self.weights), pair_index(lift.size), lift.curved
        )
        return Frame(lift, forward, backward, lift.unit * loss)

    def moments(self, features: Array, setting: SettingLike, copies: int) -> Array:
        """The mean of features[a] J^⊗copies for each row a, in the expansion's product basis."""
        expansion = self.expansion(setting)
        if copies == 1:
            return kernels.weighted_products(features, self.weights, expansion.coefficients)
        return expansion.moments(features * self.weights, copies)

    @cached_property
    def search(self) -> EstimatorSearch:
        return EstimatorSearch(self.model.cost, self.theta, self.weights)

    @property
    def centre(self) -> Array:
        """The estimate, or for a user's cost a point near it that takes no search."""
        if self.frame is not None:
            return self.estimate
        centre: Array = self.model.space.canonical(self.search.centre[None])[0]
        return centre

    def for_design(self, count: int) -> "Belief":
        """For a user's cost, `count` of the points, under its quadratic stand-in if it has one."""
        if self.frame is not None:
            return self
        few = self.thinned(count)
        if (lift := few.search.stand_in()) is None:
            return few
        return Belief(self.model, few.points, few.weights, few._shared | {"lift": lift})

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
            return float(self.weights @ self.model.cost.value(self.theta, self.estimate))
        return self.frame.score

    def score_after(self, gain: float) -> float:
        """The score once a measurement has improved it by `gain`."""
        return self.score + (gain if self.model.cost.maximize else -gain)
