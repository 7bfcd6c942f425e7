"""A run's clock, what it has spent, what it can still afford, and what a round costs it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from metroloop.compiler import limits
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.storable import storable
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.problem import Problem

#: In shots: what is left of a spent budget, so that nothing is divided by zero.
_NEXT_TO_NOTHING = 1e-9


@storable
class Spent(NamedTuple):
    """Lost shots count too, since they may have used the channel."""

    shots: int = 0
    uses: int = 0
    duration: float = 0.0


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
        self._run, self._strategy = problem.run, problem.strategy
        self._prices_by_budget = problem.run.has_budget and not problem.strategy.is_stated("per")

    def charged(self, by_target: Sequence[Spent], order: Order) -> list[Spent]:
        """The shots and uses are those of the order's own target. All the others wait as long."""
        experiment, shots = order.experiment, order.shots
        seconds = shots * self._strategy.seconds(experiment.time, experiment.uses)
        charged = [Spent(each.shots, each.uses, each.duration + seconds) for each in by_target]
        own = charged[order.target]
        uses = own.uses + shots * experiment.uses
        charged[order.target] = Spent(own.shots + shots, uses, own.duration)
        return charged

    def after_latency(self, spent: Spent) -> Spent:
        """Once one more submission has gone to the device and come back."""
        return Spent(spent.shots, spent.uses, spent.duration + self._strategy.latency)

    def shots_left(self, spent: Spent, knobs: Knobs, uses: int) -> float:
        """How many shots of this many uses each the rest of the budget pays for, as a fraction."""
        run, left = self._run, math.inf
        seconds = self._strategy.seconds(knobs.time, uses)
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
        if not (self._run.duration and self._strategy.latency):
            return 0.0
        return self._strategy.latency / max(self._seconds_left(spent), 1e-300)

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
        left = self.shots_left(spent, order.experiment.knobs, order.experiment.uses)
        return order if left >= order.shots else order._replace(shots=max(int(left), 0))

    def most_repeats(self, spent: Spent, knobs: Knobs, shots: int) -> int:
        """The most that a job of this many shots can still have in each; 0 if not even one."""
        run, strategy = self._run, self._strategy
        if not self.affords(spent, knobs, strategy.copies, shots):
            return 0
        if strategy.copies > 1:
            return 1
        most = float(limits.REPEATS)
        if run.uses:
            most = min(most, (run.uses - spent.uses) // shots)
        if run.duration and knobs.time:
            waiting = self._seconds_left(spent) / shots - strategy.overhead
            most = min(most, waiting / knobs.time)
        repeats = max(int(most), 1)
        # Rounding may have made the last one look affordable.
        return repeats if self.affords(spent, knobs, repeats, shots) else repeats - 1

    def price(self, spent: Spent, clock: Clock, knobs: Knobs, uses: int, *, jobs: int = 1) -> float:
        """Of a round of so many jobs with this many uses a shot, in any one unit.

        Unless `strategy.per` says otherwise, that is its share of what the run will first run out
        of: its budget, or its rounds.
        """
        strategy, shots = self._strategy, self._run.most_shots
        if not self._prices_by_budget:
            is_per_shot = strategy.per == "shot" or (strategy.per == "time" and knobs.time is None)
            waiting = strategy.latency / shots if strategy.per == "time" else 0.0
            return 1.0 if is_per_shot else jobs * (strategy.price(knobs.time, uses) + waiting)
        shots_left = max(self.shots_left(spent, knobs, uses), _NEXT_TO_NOTHING)
        rounds_left = max(self._run.last_round - clock.rounds, 1)
        return max(jobs * (shots / shots_left + self.latency_share(spent)), 1 / rounds_left)
