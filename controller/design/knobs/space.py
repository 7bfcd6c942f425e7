"""The knobs that a job may have: few enough to try them all, or so many that they are searched."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Protocol, runtime_checkable

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.knobs import Axis
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.strategy import Strategy
from metroloop.controller.problem import Problem

#: Up to so many combinations of the time and other knobs are all tried.
_FEW_COMBINATIONS = 32
#: A search starts from so many draws over the space, and as many near θ and the last knobs.
_DRAWS = 20
#: For each later stage: how many of the best so far are parents, and how many neighbours they get
#: between them.
_STAGES = ((4, 28), (2, 16))
#: What a search returns: its best, and a few others for repeats to be tried with.
_FOUND = 4
#: No step is finer than this share of a knob's range.
_FINEST_STEP = 1e-7
#: A step moves one knob, and leaves each of the others as it is with this chance.
_STAYS = 0.7
#: The edge of what the rules allow is found within 2 to this power of the way there.
_BISECTIONS = 10
#: Values of the channel's unknown keys, by name.
Keys = Mapping[str, Array]
_NO_KEYS: Keys = MappingProxyType({})
#: What each of some knobs is worth.
Merit = Callable[[Sequence[Knobs]], Array]


@runtime_checkable
class Resonant(Protocol):
    """A channel that responds only if its time suits its other keys."""

    def resonant_times(self, times: Array, keys: Keys) -> Array: ...


def unknown_keys(model: Model, points: Array) -> Keys:
    return {name: points[:, column] for name, column in model.parameters.keys.items()}


class KnobSpace(ABC):
    #: All the knobs, or of many a few with the middle value of each but the time.
    listed: tuple[Knobs, ...]

    def __init__(self, strategy: Strategy, listed: Iterable[Knobs]) -> None:
        self._rules = strategy.rules
        self.listed = tuple(
            knobs for knobs in dict.fromkeys(listed) if self._rules.repeats_for(knobs)
        )
        if not self.listed:
            raise InputError(
                f"strategy.require: no setting obeys {' and '.join(strategy.require or ())} once "
                "the times are rounded to the device's `delay_step`"
            )
        #: The listed knobs with the shortest shot.
        self.quickest = min(self.listed, key=self._seconds_and_length)

    def _seconds_and_length(self, knobs: Knobs) -> tuple[float, float]:
        repeats = self._rules.repeats_for(knobs)[0]
        return repeats * float(self._rules.seconds(*knobs, repeats)), knobs.length

    @abstractmethod
    def nearest(self, knobs: Knobs) -> Knobs:
        """The knobs that are allowed now and most like these, which were chosen before the device's
        timing changed."""

    @abstractmethod
    def worth_trying(
        self, merit: Merit, theta: Array, last: Knobs | None, seed: list[int], keys: Keys = _NO_KEYS
    ) -> Sequence[Knobs]:
        """The knobs to screen, for a belief that has these (count, parameters) values of θ, and
        these of the channel's unknown `keys`. `last` are knobs that an earlier round chose."""

    @abstractmethod
    def near(self, knobs: Knobs, seed: list[int]) -> Sequence[Knobs]:
        """These knobs, and others at all distances from them."""

    def allows(self, knobs: Knobs) -> bool:
        """Whether the rules let one use have these knobs."""
        return bool(self._rules.allow(*knobs, 1))

    def standing_for(self, knobs: Knobs) -> Knobs:
        """The one among `listed` that is most like these."""
        if knobs in self.listed:
            return knobs
        alike = [own for own in self.listed if own.others == knobs.others] or self.listed
        return min(alike, key=lambda own: abs(own.length - knobs.length))


class FewKnobs(KnobSpace):
    def __init__(
        self, strategy: Strategy, times: Sequence[float | None], axes: dict[str, Axis]
    ) -> None:
        values = itertools.product(*(axis.values() for axis in axes.values()))
        others = [tuple(zip(axes, each, strict=True)) for each in values]
        super().__init__(strategy, (Knobs(time, own) for time in times for own in others))

    def nearest(self, knobs: Knobs) -> Knobs:
        return self.standing_for(knobs)

    def worth_trying(
        self, merit: Merit, theta: Array, last: Knobs | None, seed: list[int], keys: Keys = _NO_KEYS
    ) -> Sequence[Knobs]:
        return self.listed

    def near(self, knobs: Knobs, seed: list[int]) -> Sequence[Knobs]:
        return self.listed


class ManyKnobs(KnobSpace):
    """A *place* has a coordinate from 0 to 1 for each knob, and last for the time if there is one.

    A line is far narrower than the range in which it is sought, and a fringe may be too. So steps
    are drawn on all scales, and a knob whose range holds θ is also tried at θ itself. Every
    place that a method returns is one that the rules allow.
    """

    def __init__(self, problem: Problem, times: Sequence[float | None], target: Target) -> None:
        self._axes = axes = problem.knobs.keyed()
        self._time = time = problem.channel.time_axis
        self._channel = problem.model.channel
        self._rules = rules = problem.strategy.rules
        self._target = target
        counts = np.array([axis.count for axis in (*axes.values(), time) if axis])
        self._finest = np.maximum(1 / counts, _FINEST_STEP)
        self._is_free = counts > 1
        #: Places that the rules allow, or None if they allow all.
        self._examples: Array | None = None
        middle = tuple((name, axis.middle) for name, axis in axes.items())
        listed = [Knobs(each, middle) for each in times]
        if rules.matter:
            examples = np.vstack([*map(self._place_of, rules.examples)])
            examples = examples[self._are_allowed(examples)]
            if len(examples):
                self._examples = examples if problem.strategy.require else None
                places = self._confined(np.vstack([*map(self._place_of, listed)]))
                listed = self.knobs_at(np.vstack([examples[:1], places]))
        super().__init__(problem.strategy, listed)

    def values_at(self, places: Array) -> tuple[Array | None, dict[str, Array]]:
        """The times, in even ratios, and the other knobs, for (count, knobs) places."""
        columns = zip(self._axes.items(), places.T, strict=False)
        others = {name: axis.at(column) for (name, axis), column in columns}
        if (axis := self._time) is None:
            return None, others
        return axis.nearest(axis.low * (axis.high / axis.low) ** places[:, -1]), others

    def knobs_at(self, places: Array) -> list[Knobs]:
        times, others = self.values_at(places)
        wanted = [None] * len(places) if times is None else times.tolist()
        realised = [*map(self._target.realised, wanted)]
        columns = [[(name, value) for value in own.tolist()] for name, own in others.items()]
        return [Knobs(time, tuple(own)) for time, *own in zip(realised, *columns, strict=True)]

    def _place_of(self, knobs: Knobs) -> Array:
        own = dict(knobs.others)
        place = [float(axis.fraction_of(own.get(name, 0))) for name, axis in self._axes.items()]
        if axis := self._time:
            span = math.log(axis.high / axis.low) or 1.0
            place.append(math.log(max(knobs.length, axis.low) / axis.low) / span)
        return np.array([place])

    def drawn(self, count: int, rng: np.random.Generator) -> Array:
        """A Latin hypercube."""
        strata = rng.permuted(np.tile(np.arange(count), (len(self._finest), 1)), axis=1).T
        places: Array = (strata + rng.random(strata.shape)) / count
        return self._confined(places)

    def stepped(self, places: Array, rng: np.random.Generator) -> Array:
        """Each of the (count, knobs) places, moved by a log-uniform step along one knob and perhaps
        others."""
        steps = self._finest ** rng.random(places.shape) * rng.choice([-1, 1], places.shape)
        draws = rng.random(places.shape) * self._is_free
        moves = (draws > _STAYS) | (draws == draws.max(axis=1, keepdims=True))
        return self._confined(np.clip(places + steps * moves, 0, 1))

    def at_theta(self, places: Array, theta: Array) -> Array:
        """The places with each knob set to a parameter's value in the same row of `theta`, if that
        lies in the knob's range."""
        places = places.copy()
        for column, axis in enumerate(self._axes.values()):
            for values in theta.T:
                inside = (axis.low <= values) & (values <= axis.high)
                places[inside, column] = axis.fraction_of(values[inside])
        return self._confined(places)

    def on_resonance(self, places: Array, keys: Keys) -> Array:
        """The places with each time moved to the channel's nearest resonance, if it has those.

        A resonance is a narrow ridge across two knobs, which steps along one of them fall off.
        The unknown `keys` take their values in turn.
        """
        if not (isinstance(self._channel, Resonant) and self._time):
            return places
        times, others = self.values_at(places)
        assert times is not None
        guesses = {name: np.resize(values, len(places)) for name, values in keys.items()}
        times = self._channel.resonant_times(times, guesses | others)
        return self._confined(np.column_stack([places[:, :-1], self._time_places(times)]))

    def _time_places(self, times: Array) -> Array:
        axis = self._time
        assert axis is not None
        span = math.log(axis.high / axis.low) or 1.0
        places: Array = np.log(np.clip(times, axis.low, axis.high) / axis.low) / span
        return places

    def _are_allowed(self, places: Array) -> Array:
        times, others = self.values_at(places)
        if times is not None and self._target.capabilities.delay_step:
            times = np.array([*map(self._target.realised, times.tolist())])
        return np.broadcast_to(self._rules.admit(times, others), len(places))

    def _confined(self, places: Array) -> Array:
        """Each place that breaks a rule goes towards the nearest allowed example, until it is just
        allowed. The best settings often lie on that edge."""
        if self._examples is None or not (is_out := ~self._are_allowed(places)).any():
            return places
        outside = places[is_out]
        distances = np.square(outside[:, None] - self._examples).sum(axis=2)
        inside = self._examples[distances.argmin(axis=1)]
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            is_allowed = self._are_allowed(middle)[:, None]
            inside = np.where(is_allowed, middle, inside)
            outside = np.where(is_allowed, outside, middle)
        confined = places.copy()
        confined[is_out] = inside
        return confined

    def nearest(self, knobs: Knobs) -> Knobs:
        realised = knobs._replace(time=self._target.realised(knobs.time))
        return realised if self._rules.repeats_for(realised) else self.standing_for(realised)

    def near(self, knobs: Knobs, seed: list[int]) -> Sequence[Knobs]:
        places = self._place_of(knobs).repeat(2 * _DRAWS, axis=0)
        return [knobs, *self.knobs_at(self.stepped(places, np.random.default_rng(seed)))]

    def worth_trying(
        self, merit: Merit, theta: Array, last: Knobs | None, seed: list[int], keys: Keys = _NO_KEYS
    ) -> Sequence[Knobs]:
        rng = np.random.default_rng(seed)
        drawn = self.drawn(_DRAWS, rng)
        held = self._place_of(last).repeat(_DRAWS, axis=0) if last else self.drawn(_DRAWS, rng)
        resonant = self.at_theta(held, theta[rng.integers(len(theta), size=_DRAWS)])
        halves = resonant[: _DRAWS // 2], held[:1], self.stepped(held[: _DRAWS // 2], rng)
        places = np.vstack([drawn, self.stepped(resonant, rng), *halves])
        places[1::2] = self.on_resonance(places, keys)[1::2]
        merits = merit(self.knobs_at(places))
        for parents, count in _STAGES:
            best = np.argsort(-merits, kind="stable")[:parents]
            children = self.stepped(places[np.resize(best, count)], rng)
            children[::2] = self.on_resonance(children, keys)[::2]
            places = np.vstack([places, children])
            merits = np.r_[merits, merit(self.knobs_at(children))]
        found = self.knobs_at(places[np.argsort(-merits, kind="stable")[:_FOUND]])
        # The budget may pay for nothing but the shortest time.
        quickest = (
            self.quickest if self._rules.matter else found[0]._replace(time=self.quickest.time)
        )
        return [*dict.fromkeys([*found, quickest])]


def knob_space(problem: Problem, target: Target) -> KnobSpace:
    """The problem's knobs, with the times that the device can realise."""
    axes = problem.knobs.keyed()
    time = problem.channel.time_axis
    times = [*dict.fromkeys(map(target.realised, problem.channel.times))]
    count = math.prod(axis.count for axis in (*axes.values(), time) if axis)
    if count <= (_FEW_COMBINATIONS if axes else limits.TIMES):
        return FewKnobs(problem.strategy, times, axes)
    return ManyKnobs(problem, times, target)
