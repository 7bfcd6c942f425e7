"""Fitting the batches that many targets wish for into layers of equal shots.

The layers get the sizes that the targets' jobs have on average, from the largest to the smallest.
Each target then deals them out among its own experiments. An experiment's shots are at an optimum,
so missing them by a little costs far less than that little.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from metroloop.backends.equal_shots import PORTIONS_A_JOB
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.controller.design.batches.sharing.portions import apportioned
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.problem import Problem

#: Layers beyond the most experiments of any target, with which the others match their wishes.
_SPARE_LAYERS = 2
#: Targets share layers if the shots that they wish for in all are within this factor.
_ALIKE = 1.25
#: A portion may be so many times the finest, if the layers then leave less of it unused.
_COARSER = 1.1
#: A layer has an order for each of its targets.
_Layer = list[Order]


class Layering:
    """For one round. `spent` is by target."""

    def __init__(self, problem: Problem, spent: Sequence[Spent], device: Capabilities) -> None:
        self._run = problem.run
        self._budget = Budget(problem)
        self._spent = spent
        self._most_shots = device.max_shots
        self._has_equal_shots = device.equal_shots

    def of(self, turns: Sequence[Mapping[int, Batch]]) -> Batch:
        """The targets of each turn may be played at once. The turns share the time that is left."""
        groups = [
            alike
            for wishes in turns
            for alike in self._of_like_size([*map(self._affordable, wishes.values())])
        ]
        stacks = [self._stack(alike, self._sizes(alike), len(turns)) for alike in groups]
        if self._has_equal_shots and stacks:
            sizes = _in_portions([[layer[0].shots for layer in stack] for stack in stacks])
            stacks = [self._stack(*pair, len(turns)) for pair in zip(groups, sizes, strict=True)]
        layers = itertools.chain.from_iterable(stacks)
        return tuple(
            order._replace(layer=number) for number, layer in enumerate(layers) for order in layer
        )

    def _stack(self, wishes: list[Batch], sizes: list[int], turns: int) -> list[_Layer]:
        """The layers of these sizes, for targets that are played at once."""
        sizes = [min(size, self._most_shots) for size in sizes]
        dealt = [*map(list, zip(*(_dealt(batch, sizes) for batch in wishes), strict=True))]
        return self._within_budget(dealt, turns)

    def _affordable(self, batch: Batch) -> Batch:
        trimmed = [self._budget.trimmed(self._spent[order.target], order) for order in batch]
        return tuple(order for order in trimmed if order.shots)

    def _of_like_size(self, wishes: list[Batch]) -> Iterator[list[Batch]]:
        """Shots beside a longer job take no time, so under a duration all targets go together."""
        ratio = math.inf if self._run.duration else _ALIKE
        waiting = sorted(filter(None, wishes), key=_total, reverse=True)
        while waiting:
            least = _total(waiting[0]) / ratio
            alike = [*itertools.takewhile(lambda batch: _total(batch) >= least, waiting)]  # noqa: B023
            yield sorted(alike, key=lambda batch: batch[0].target)
            waiting = waiting[len(alike) :]

    def _sizes(self, wishes: list[Batch]) -> list[int]:
        """In falling order. They add up to the most that any of the targets wishes for."""
        lists = {tuple(sorted((order.shots for order in batch), reverse=True)) for batch in wishes}
        if len(lists) == 1:
            return [*lists.pop()]
        total = max(map(sum, lists))
        longest = max(map(len, lists))
        count = min(max(min(longest + _SPARE_LAYERS, self._run.circuits), longest), total)
        shares = np.mean([_split(batch, count) for batch in wishes], axis=0)
        # Each layer has one shot, and its share of the others.
        ends = np.round(np.cumsum(shares) * (total - count))
        sizes = 1 + np.diff(ends, prepend=0)
        return sorted(sizes.astype(int).tolist(), reverse=True)

    def _within_budget(self, layers: list[_Layer], turns: int) -> list[_Layer]:
        """All are shrunk alike, until every target can pay for its jobs and the turn for all."""
        budget = self._budget
        share = 0.0
        for orders in zip(*layers, strict=True):
            share = max(share, budget.share_of_rest(self._spent[orders[0].target], orders))
        seconds = sum(map(budget.seconds_of, layers))
        share = max(share, turns * budget.share_of_time(self._spent[0], seconds))
        if share <= 1:
            return layers
        return [
            [order._replace(shots=max(1, int(order.shots / share))) for order in layer]
            for layer in layers
        ]


def _total(batch: Batch) -> int:
    return sum(order.shots for order in batch)


def _in_portions(stacks: list[list[int]]) -> list[list[int]]:
    """The sizes of each stack's layers as multiples of one portion, with `PORTIONS_A_JOB` portions
    to a layer at most. Only a stack's largest layer may fall short of that, so that the stack keeps
    its total. A stack that is too small to give every layer a portion grows."""
    layers = np.array([*map(len, stacks)])
    totals = np.array([*map(sum, stacks)])
    most = PORTIONS_A_JOB * layers.sum()
    finest = math.ceil(totals.sum() / most)
    while np.maximum(-(-totals // finest), layers).sum() > most:
        finest += 1
    tried = np.arange(finest, int(_COARSER * finest) + 1)[:, None]
    counts = np.maximum(-(-totals // tried), layers)
    best = (counts * tried).sum(axis=1).argmin()
    portion = int(tried[best, 0])
    found = []
    for stack, count in zip(stacks, counts[best].tolist(), strict=True):
        sizes = portion * np.sort(apportioned(np.array(stack), count))[::-1]
        if (surplus := sizes.sum() - sum(stack)) < portion:
            sizes[0] -= surplus
        found.append(sorted(sizes.tolist(), reverse=True))
    return found


def _split(batch: Batch, count: int) -> list[float]:
    """The shares of the batch's shots in falling order, with the largest halved until there are so
    many."""
    negated = [-order.shots / _total(batch) for order in batch]  # A heap gives its least first.
    heapq.heapify(negated)
    while len(negated) < count:
        half = heapq.heappop(negated) / 2
        heapq.heappush(negated, half)
        heapq.heappush(negated, half)
    return [-share for share in sorted(negated)]


def _dealt(batch: Batch, sizes: list[int]) -> list[Order]:
    """An order for each layer. It goes to the experiment that lacks the most shots, but none is
    left without a layer."""
    scale = sum(sizes) / _total(batch)
    lacking = [scale * order.shots for order in batch]
    unserved = set(range(len(batch)))
    dealt = []
    for place, size in enumerate(sizes):
        has_spare = len(sizes) - place > len(unserved)
        chosen = max(range(len(batch)) if has_spare else sorted(unserved), key=lacking.__getitem__)
        unserved.discard(chosen)
        lacking[chosen] -= size
        dealt.append(batch[chosen]._replace(shots=size))
    return dealt
