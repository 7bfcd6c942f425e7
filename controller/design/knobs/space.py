"""The knobs that a job may have: few enough to try them all, or so many that they are searched."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.knobs import Axis
from metroloop.compiler.problem.setting import Knobs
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
#: What each of some knobs is worth.
Merit = Callable[[Sequence[Knobs]], Array]


class KnobSpace(ABC):
    #: All the knobs, or of many a few with the middle value of each but the time.
    listed: tuple[Knobs, ...]

    @abstractmethod
    def nearest(self, knobs: Knobs) -> Knobs:
        """The knobs that are allowed now and most like these, which were chosen before the device's
        timing changed."""

    @abstractmethod
    def worth_trying(
        self, merit: Merit, theta: Array, last: Knobs | None, seed: list[int]
    ) -> Sequence[Knobs]:
        """The knobs to screen, for a belief that has these (count, parameters) values of θ. `last`
        are knobs that an earlier round chose."""

    @abstractmethod
    def near(self, knobs: Knobs, seed: list[int]) -> Sequence[Knobs]:
        """These knobs, and others at all distances from them."""

    def standing_for(self, knobs: Knobs) -> Knobs:
        """The one among `listed` that is most like these."""
        if knobs in self.listed:
            return knobs
        alike = [own for own in self.listed if own.others == knobs.others] or self.listed
        return min(alike, key=lambda own: abs(own.length - knobs.length))


class FewKnobs(KnobSpace):
    def __init__(self, times: Sequence[float | None], axes: dict[str, Axis]) -> None:
        values = itertools.product(*(axis.values() for axis in axes.values()))
        others = [tuple(zip(axes, each, strict=True)) for each in values]
        self.listed = tuple(Knobs(time, own) for time in times for own in others)

    def nearest(self, knobs: Knobs) -> Knobs:
        return self.standing_for(knobs)

    def worth_trying(
        self, merit: Merit, theta: Array, last: Knobs | None, seed: list[int]
    ) -> Sequence[Knobs]:
        return self.listed

    def near(self, knobs: Knobs, seed: list[int]) -> Sequence[Knobs]:
        return self.listed


class ManyKnobs(KnobSpace):
    """A *place* has a coordinate from 0 to 1 for each knob, and last for the time if there is one.

    A line is far narrower than the range in which it is sought, and a fringe may be too. So steps
    are drawn on all scales, and a knob whose range holds θ is also tried at θ itself.
    """

    def __init__(
        self,
        times: Sequence[float | None],
        axes: dict[str, Axis],
        time: Axis | None,
        target: Target,
    ) -> None:
        self._axes = axes
        self._time = time
        self._target = target
        middle = tuple((name, axis.middle) for name, axis in axes.items())
        self.listed = tuple(Knobs(each, middle) for each in times)
        counts = np.array([axis.count for axis in (*axes.values(), time) if axis])
        self._finest = np.maximum(1 / counts, _FINEST_STEP)
        self._is_free = counts > 1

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
        return places

    def stepped(self, places: Array, rng: np.random.Generator) -> Array:
        """Each of the (count, knobs) places, moved by a log-uniform step along one knob and perhaps
        others."""
        steps = self._finest ** rng.random(places.shape) * rng.choice([-1, 1], places.shape)
        draws = rng.random(places.shape) * self._is_free
        moves = (draws > _STAYS) | (draws == draws.max(axis=1, keepdims=True))
        moved: Array = np.clip(places + steps * moves, 0, 1)
        return moved

    def at_theta(self, places: Array, theta: Array) -> Array:
        """The places with each knob set to a parameter's value in the same row of `theta`, if that
        lies in the knob's range."""
        places = places.copy()
        for column, axis in enumerate(self._axes.values()):
            for values in theta.T:
                inside = (axis.low <= values) & (values <= axis.high)
                places[inside, column] = axis.fraction_of(values[inside])
        return places

    def nearest(self, knobs: Knobs) -> Knobs:
        return knobs._replace(time=self._target.realised(knobs.time))

    def near(self, knobs: Knobs, seed: list[int]) -> Sequence[Knobs]:
        places = self._place_of(knobs).repeat(2 * _DRAWS, axis=0)
        return [knobs, *self.knobs_at(self.stepped(places, np.random.default_rng(seed)))]

    def worth_trying(
        self, merit: Merit, theta: Array, last: Knobs | None, seed: list[int]
    ) -> Sequence[Knobs]:
        rng = np.random.default_rng(seed)
        drawn = self.drawn(_DRAWS, rng)
        held = self._place_of(last).repeat(_DRAWS, axis=0) if last else self.drawn(_DRAWS, rng)
        resonant = self.at_theta(held, theta[rng.integers(len(theta), size=_DRAWS)])
        halves = resonant[: _DRAWS // 2], held[:1], self.stepped(held[: _DRAWS // 2], rng)
        places = np.vstack([drawn, self.stepped(resonant, rng), *halves])
        merits = merit(self.knobs_at(places))
        for parents, count in _STAGES:
            best = np.argsort(-merits, kind="stable")[:parents]
            children = self.stepped(places[np.resize(best, count)], rng)
            places = np.vstack([places, children])
            merits = np.r_[merits, merit(self.knobs_at(children))]
        found = self.knobs_at(places[np.argsort(-merits, kind="stable")[:_FOUND]])
        # The budget may pay for nothing but the shortest time.
        shortest = min((own.time for own in self.listed), key=lambda time: time or 0.0)
        return [*dict.fromkeys([*found, found[0]._replace(time=shortest)])]


def knob_space(problem: Problem, target: Target) -> KnobSpace:
    """The problem's knobs, with the times that the device can realise."""
    axes = problem.knobs.keyed()
    time = problem.channel.time_axis
    times = [*dict.fromkeys(map(target.realised, problem.channel.times))]
    count = math.prod(axis.count for axis in (*axes.values(), time) if axis)
    if count <= (_FEW_COMBINATIONS if axes else limits.TIMES):
        return FewKnobs(times, axes)
    return ManyKnobs(times, axes, time, target)
