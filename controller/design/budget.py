"""What a run has spent, what it can still afford, and what a shot costs it."""

import math
from typing import NamedTuple

from metroloop.compiler import limits
from metroloop.controller.problem import Problem


class Spent(NamedTuple):
    """Lost shots count too, since they may have used the channel."""

    shots: int = 0
    uses: int = 0
    duration: float = 0.0


class Clock(NamedTuple):
    """The jobs that were read, the rounds that they began, and the jobs that the last one lacks.

    A round of several copies may spend them one job each.
    """

    jobs: int = 0
    rounds: int = 0
    owed: int = 0

    def after(self, parts: int) -> "Clock":
        """Once a job is read of which this many make a round."""
        if parts > 1 and self.owed:
            return Clock(self.jobs + 1, self.rounds, self.owed - 1)
        return Clock(self.jobs + 1, self.rounds + 1, parts - 1)

    def has_reached(self, last_round: int) -> bool:
        return self.rounds - bool(self.owed) >= last_round


class Turn(NamedTuple):
    """What a decision knows besides its belief and its memory."""

    clock: Clock
    spent: Spent
    seed: list[int]

    @property
    def number(self) -> int:
        """Of the job that is being decided, from 1 on."""
        return self.clock.jobs + 1


class Budget:
    def __init__(self, problem: Problem) -> None:
        self._run, self._strategy = problem.run, problem.strategy
        self._follows_budget = problem.run.has_budget and not problem.strategy.is_stated("per")
        self._last_round = problem.run.last_round

    def charged(self, spent: Spent, time: float | None, uses: int, shots: int) -> Spent:
        seconds = shots * (self._strategy.overhead + (time or 0.0) * uses)
        return Spent(spent.shots + shots, spent.uses + shots * uses, spent.duration + seconds)

    def shots_left(self, spent: Spent, time: float | None, uses: int) -> float:
        """How many shots of this many uses each the rest of the budget pays for, as a fraction."""
        run, seconds = self._run, self._strategy.overhead + (time or 0.0) * uses
        left = (run.duration - spent.duration) / seconds if run.duration and seconds else math.inf
        return min(left, (run.uses - spent.uses) / uses) if run.uses and uses else left

    def shots_for(self, spent: Spent, time: float | None, uses: int, wanted: int) -> int:
        """A run's last job may have fewer shots than the others."""
        left = self.shots_left(spent, time, uses)
        return wanted if left >= wanted else max(int(left), 0)

    def most_repeats(self, spent: Spent, time: float | None, shots: int) -> int:
        """The most that a job of this many shots can still have in each."""
        run, most = self._run, float(limits.REPEATS * self._strategy.copies)
        if run.uses:
            most = min(most, (run.uses - spent.uses) // shots)
        if run.duration:
            seconds = (run.duration - spent.duration) / shots - self._strategy.overhead
            most = min(most, seconds / time if time else most * (seconds >= 0))
        repeats = max(int(most) // self._strategy.copies, 0)
        # Rounding may have made the last one look affordable.
        uses = repeats * self._strategy.copies
        return repeats - (repeats > 0 and self.shots_for(spent, time, uses, shots) < shots)

    def price(
        self, spent: Spent, rounds: int, time: float | None, repeats: int, *, singly: bool = False
    ) -> float:
        """Of a round, in any one unit; with `singly`, of one that has a job for each copy.

        Unless `per` says otherwise, that is its share of what the run will first run out of.
        """
        run, strategy = self._run, self._strategy
        jobs = strategy.copies if singly else 1
        if self._follows_budget:
            shots = max(self.shots_left(spent, time, repeats * strategy.copies // jobs), 1e-9)
            return max(jobs * run.shots / shots, 1 / max(self._last_round - rounds, 1))
        if strategy.per == "use":
            return repeats
        if singly and strategy.per == "time" and time is not None:
            return jobs * (strategy.overhead + time)
        fixed = strategy.price(time and 0.0)
        return fixed + (strategy.price(time) - fixed) * repeats
