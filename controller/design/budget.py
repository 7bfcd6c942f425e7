"""A run's clock, what it has spent, what it can still afford, and what a round costs it."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from metroloop.backends.chip import in_layers
from metroloop.compiler import limits
from metroloop.compiler.problem.knobs.rules import REPEATS
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.storable import storable
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.problem import Problem

#: In shots: what is left of a spent budget, so that nothing is divided by zero.
_NEXT_TO_NOTHING = 1e-9
#: The same in seconds, of which a shot may take any small number.
_TINY = 1e-300


@storable
class Spent(NamedTuple):
    """Lost shots count too, since they may have used the channel."""

    shots: int = 0
    uses: int = 0
    duration: float = 0.0

    def plus(self, order: Order) -> "Spent":
        """With the order's shots and uses, but not its time."""
        uses = order.shots * order.experiment.uses
        return Spent(self.shots + order.shots, self.uses + uses, self.duration)


@storable
class Clock(NamedTuple):
    """How far a run has come.

    A *step* is one pass through the loop: a batch that was read, or an experiment of the lab's own.
    A round is usually one step. But a round of several `copies` may spend them in a step each.
    """

    copies: int
    steps: int = 0
    copies_spent: int = 0

    @property
    def rounds(self) -> int:
        """Those that have begun."""
        return math.ceil(self.copies_spent / self.copies)

    @property
    def whole_rounds(self) -> int:
        return self.copies_spent // self.copies

    @property
    def is_mid_round(self) -> bool:
        return self.copies_spent % self.copies > 0

    def after(self, batch: Batch) -> "Clock":
        """Once this batch of the loop's own has been read."""
        if all(order.experiment.uses == 1 for order in batch):
            return Clock(self.copies, self.steps + 1, self.copies_spent + 1)
        return self.after_whole_round()

    def after_whole_round(self) -> "Clock":
        return Clock(self.copies, self.steps + 1, (self.rounds + 1) * self.copies)


class Budget:
    """`Strategy.seconds` says how long a shot lasts. All other prices follow from that here."""

    def __init__(self, problem: Problem) -> None:
        self._run = problem.run
        self._strategy = problem.strategy
        # θ drifts while a round lasts. But if a shot's overhead is not stated, it may be all of it.
        strategy = problem.strategy
        is_timed = (
            strategy.overhead
            or strategy.latency
            or strategy.slot_time
            or getattr(problem.device, "drift", None)
        )
        if self._run.drift_time and is_timed and not self._strategy.is_stated("per"):
            self._strategy = self._strategy.replace(per="time")
        self._prices_by_budget = problem.run.has_budget and not problem.strategy.is_stated("per")

    def seconds_of(self, layer: Sequence[Order]) -> float:
        """Orders that are played at once last as long as the longest."""
        seconds = self._strategy.seconds
        return max(
            o.shots * seconds(o.experiment.time, o.experiment.uses, self._knobs_of(o).others)
            for o in layer
        )

    def _knobs_of(self, order: Order) -> Knobs:
        """With any further numbers that the time of a use depends on, since a target of a chip may
        have its own."""
        knobs = order.experiment.knobs
        if not (names := self._strategy.rules.timing_names):
            return knobs
        channel = order.experiment.device.channel
        values = {name: channel.value_of(name) for name in names.intersection(channel.settable())}
        stated = {name: value for name, value in values.items() if value is not None}
        return Knobs(knobs.time, tuple((stated | dict(knobs.others)).items()))

    def charged(self, by_target: Sequence[Spent], orders: Sequence[Order]) -> list[Spent]:
        """The shots and uses are those of each order's own target. All targets wait as long."""
        seconds = sum(map(self.seconds_of, in_layers(orders)))
        charged = [Spent(each.shots, each.uses, each.duration + seconds) for each in by_target]
        for order in orders:
            charged[order.target] = charged[order.target].plus(order)
        return charged

    def affordable(self, by_target: Sequence[Spent], orders: Sequence[Order]) -> Batch:
        """The layers in turn, each with as many of its shots as are left to pay for.

        An order that is cut shorter than the others of its layer is left out.
        """
        spent = list(by_target)
        duration = by_target[0].duration
        batch: list[Order] = []
        for layer in in_layers(orders):
            layer = [self.trimmed(spent[o.target]._replace(duration=duration), o) for o in layer]
            if not (most := max(order.shots for order in layer)):
                continue
            layer = [order for order in layer if order.shots == most]
            for order in layer:
                spent[order.target] = spent[order.target].plus(order)
            duration += self.seconds_of(layer)
            batch += layer
        return tuple(batch)

    def share_of_rest(self, spent: Spent, orders: Sequence[Order]) -> float:
        """Of a target's shots or uses that are left, whichever is more, what its orders take."""
        run = self._run
        cost = reduce(Spent.plus, orders, Spent())
        budgets = (run.total_shots, spent.shots, cost.shots), (run.uses, spent.uses, cost.uses)
        shares = [own / max(most - used, _NEXT_TO_NOTHING) for most, used, own in budgets if most]
        return max(shares, default=0.0)

    def share_of_time(self, spent: Spent, seconds: float) -> float:
        return seconds / max(self._seconds_left(spent), _TINY) if self._run.duration else 0.0

    def in_turn(self, spent: Spent, turns: int) -> Spent:
        """As it looks to a target that has only one of so many turns in the time that is left."""
        if turns == 1 or not self._run.duration:
            return spent
        others = self._seconds_left(spent) * (1 - 1 / turns)
        return spent._replace(duration=spent.duration + others)

    def after_latency(self, spent: Spent) -> Spent:
        """Once one more submission has gone to the device and come back."""
        return Spent(spent.shots, spent.uses, spent.duration + self._strategy.latency)

    def shots_left(self, spent: Spent, knobs: Knobs, uses: int) -> float:
        """How many shots of this many uses each the rest of the budget pays for, as a fraction."""
        run = self._run
        left = math.inf
        seconds = self._strategy.seconds(knobs.time, uses, knobs.others)
        if run.duration and seconds:
            left = self._seconds_left(spent) / seconds
        elif run.duration and self._seconds_left(spent) < 0:
            left = 0
        if run.total_shots:
            left = min(left, run.total_shots - spent.shots)
        if run.uses and uses:
            left = min(left, (run.uses - spent.uses) / uses)
        return left

    def _seconds_left(self, spent: Spent) -> float:
        """For the shots of the next submission, once its latency is paid."""
        assert self._run.duration is not None
        return self._run.duration - spent.duration - self._strategy.latency

    def latency_share(self, spent: Spent) -> float:
        """Of the rest of the duration, what one more submission's latency takes."""
        return self.share_of_time(spent, self._strategy.latency)

    def share_left(self, spent: Spent) -> float:
        """Of the budget that is nearest to its end."""
        run = self._run
        pairs = zip(spent, (run.total_shots, run.uses, run.duration), strict=True)
        return min((1 - used / budget for used, budget in pairs if budget), default=1.0)

    def spent_over_left(self, spent: Spent, clock: Clock) -> float:
        """For the budget or the rounds, whichever is nearest to its end."""
        left = min(
            self.share_left(spent), 1 - clock.rounds / max(self._run.last_round, clock.rounds + 1)
        )
        return (1 - left) / max(left, _NEXT_TO_NOTHING)

    def affords(self, spent: Spent, knobs: Knobs, uses: int, shots: int = 1) -> bool:
        return self.shots_left(spent, knobs, uses) >= shots

    def trimmed(self, spent: Spent, order: Order) -> Order:
        """With as many of its shots as the budget still pays for, which may be none."""
        left = self.shots_left(spent, self._knobs_of(order), order.experiment.uses)
        return order if left >= order.shots else order._replace(shots=max(int(left), 0))

    def most_repeats(self, spent: Spent, knobs: Knobs, shots: int) -> int:
        """The most that a job of this many shots can still have in each; 0 if not even one."""
        run = self._run
        strategy = self._strategy
        if not self.affords(spent, knobs, strategy.copies, shots):
            return 0
        if strategy.copies > 1:
            return 1
        most = float(limits.REPEATS)
        if run.uses:
            most = min(most, (run.uses - spent.uses) // shots)
        if run.duration and REPEATS in strategy.rules.timing_names:
            counts = range(1, int(most) + 1)
            most = bisect_left(counts, True, key=lambda k: not self.affords(spent, knobs, k, shots))
        elif run.duration and (one_use := float(strategy.rules.seconds(*knobs, 1))):
            waiting = self._seconds_left(spent) / shots - strategy.overhead
            most = min(most, waiting / one_use)
        repeats = max(int(most), 1)
        # Rounding may have made the last one look affordable.
        return repeats if self.affords(spent, knobs, repeats, shots) else repeats - 1

    def price(self, spent: Spent, clock: Clock, knobs: Knobs, uses: int, *, jobs: int = 1) -> float:
        """Of a round of so many jobs with this many uses a shot, in any one unit.

        Unless `strategy.per` says otherwise, that is its share of what the run will first run out
        of: its budget, or its rounds.
        """
        strategy = self._strategy
        shots = self._run.most_shots
        if not self._prices_by_budget:
            is_per_time = strategy.per == "time"
            if strategy.per == "shot" or (is_per_time and not strategy.is_timed(knobs.time)):
                return 1.0
            waiting = strategy.latency / shots if is_per_time else 0.0
            return jobs * (strategy.price(knobs.time, uses, knobs.others) + waiting)
        shots_left = max(self.shots_left(spent, knobs, uses), _NEXT_TO_NOTHING)
        rounds_left = max(self._run.last_round - clock.rounds, 1)
        return max(jobs * (shots / shots_left + self.latency_share(spent)), 1 / rounds_left)
