"""What a run has spent, what it can still afford, and what a shot costs it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.controller.problem import Problem


class Spent(NamedTuple):
    """Lost shots count too, since they may have used the channel."""

    shots: int = 0
    uses: int = 0
    duration: float = 0.0


class Budget:
    def __init__(self, problem: Problem) -> None:
        self._run, self._strategy = problem.run, problem.strategy

    def charged(self, spent: Spent, time: float | None, uses: int, shots: int) -> Spent:
        seconds = shots * (self._strategy.overhead + (time or 0.0) * uses)
        return Spent(spent.shots + shots, spent.uses + shots * uses, spent.duration + seconds)

    def shots_left(self, spent: Spent, time: float | None, uses: ArrayLike) -> Array:
        """How many shots of this many uses each the rest of the budget pays for, as a fraction."""
        run, uses = self._run, np.asarray(uses, dtype=float)
        left = np.full(uses.shape, np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            if run.uses:
                left = np.fmin(left, (run.uses - spent.uses) / uses)
            if run.duration:
                seconds = self._strategy.overhead + (time or 0.0) * uses
                left = np.fmin(left, (run.duration - spent.duration) / seconds)
        return left

    def shots_for(self, spent: Spent, time: float | None, uses: int, wanted: int) -> int:
        """A run's last job may have fewer shots than the others."""
        if not self._run.has_budget:
            return wanted
        return int(np.clip(self.shots_left(spent, time, uses), 0, wanted))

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

    def prices(self, spent: Spent, rounds: int, time: float | None, repeats: Array) -> Array:
        """Of a round at each number of repeats, in any one unit.

        Unless `per` says otherwise, that is its share of what the run will first run out of.
        """
        run, strategy = self._run, self._strategy
        if run.has_budget and not strategy.is_stated("per"):
            share = run.shots / self.shots_left(spent, time, repeats * strategy.copies)
            return np.maximum(share, 1 / max(run.last_round - rounds, 1))
        if strategy.per == "use":
            return 1.0 * repeats
        fixed = strategy.price(time and 0.0)
        prices: Array = fixed + (strategy.price(time) - fixed) * repeats
        return prices
