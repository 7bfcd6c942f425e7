"""What a round may spend, as the condition under which its shots are shared out.

A candidate's *price* is the share of the rest of the budget that one of its shots takes, and its
*gain* is what one more shot would take off the cost. At the optimum, each candidate that has any
shots gains exactly its `threshold`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array

#: An early round takes no more than this share of what is left.
_MOST_EARLY = 0.5
#: Within that, it takes no fewer shots than this: a round of none would be cheapest of all.
_FEWEST_EARLY = 20


@dataclass(frozen=True, eq=False)
class Allowance(ABC):
    prices: Array

    def among(self, kept: Array) -> Self:
        return replace(self, prices=self.prices[kept])

    def shares(self, shots: Array) -> Array:
        """Each candidate's share of the round."""
        spent = shots * self.prices
        shares: Array = spent / spent.sum()
        return shares

    @abstractmethod
    def scaled(self, shots: Array) -> Array:
        """Shots in the same proportions as these, and within the allowance."""

    @abstractmethod
    def thresholds(self, shots: Array, cost: float, gains: Array) -> Array:
        """For each candidate, the gain above which it should get more shots than these."""

    @property
    def most_shots(self) -> Array:
        """The shots that each candidate could have if it had the round to itself."""
        most: Array = 1 / self.prices
        return most

    def whole(self, shots: Array) -> Array:
        """Whole numbers of shots: rounded down, and then up by the largest remainders for as long
        as that is paid for."""
        unit_prices = 1 / self.most_shots
        counts = np.floor(shots).astype(np.int64)
        # A sum of prices may miss a whole number of shots by rounding.
        left = (shots - counts).dot(unit_prices) + 1e-6 * unit_prices.min()
        for place in np.argsort(counts - shots).tolist():
            if unit_prices[place] <= left:
                counts[place] += 1
                left -= unit_prices[place]
        if not counts.any():
            counts[unit_prices.argmin()] = 1
        return counts

    def merit(self, costs: Array, spent: Array) -> Array:
        """The logarithm of what is minimised, for rounds of these costs and total prices."""
        logs: Array = np.log(costs)
        return logs


@dataclass(frozen=True, eq=False)
class AllThatIsLeft(Allowance):
    """The least cost for a total price of 1."""

    def scaled(self, shots: Array) -> Array:
        scaled: Array = shots / shots.dot(self.prices)
        return scaled

    def thresholds(self, shots: Array, cost: float, gains: Array) -> Array:
        thresholds: Array = self.prices * shots.dot(gains)
        return thresholds


@dataclass(frozen=True, eq=False)
class FixedShots(Allowance):
    """`count` shots in all. Cost falls as 1 / what is spent, so their product is minimised, with
    `spent_before` in the unit of the prices."""

    count: int
    spent_before: float

    @property
    def most_shots(self) -> Array:
        return np.full(len(self.prices), float(self.count))

    def shares(self, shots: Array) -> Array:
        shares: Array = shots / shots.sum()
        return shares

    def scaled(self, shots: Array) -> Array:
        scaled: Array = shots * (self.count / shots.sum())
        return scaled

    def thresholds(self, shots: Array, cost: float, gains: Array) -> Array:
        by_price = self.prices * (cost / (self.spent_before + shots.dot(self.prices)))
        by_count = (shots.dot(gains) - shots.dot(by_price)) / self.count
        # If the shots are forced on the round, the dearest go and the cheapest stay.
        thresholds: Array = np.maximum(by_price + by_count, 1e-3 * by_price)
        return thresholds

    def merit(self, costs: Array, spent: Array) -> Array:
        logs: Array = np.log(costs * (self.spent_before + spent))
        return logs


@dataclass(frozen=True, eq=False)
class JustEnough(Allowance):
    """As little as brings the cost down to about `target`: cost / target + ln(price) is least."""

    target: float

    def scaled(self, shots: Array) -> Array:
        factor = min(max(1, _FEWEST_EARLY / shots.sum()), _MOST_EARLY / shots.dot(self.prices))
        scaled: Array = shots * factor
        return scaled

    def thresholds(self, shots: Array, cost: float, gains: Array) -> Array:
        spent = shots.dot(self.prices)
        is_capped = spent >= _MOST_EARLY * (1 - 1e-9)
        worth = max(self.target, shots.dot(gains)) if is_capped else self.target
        thresholds: Array = self.prices * (worth / spent)
        return thresholds

    def merit(self, costs: Array, spent: Array) -> Array:
        merits: Array = costs / self.target + np.log(spent)
        return merits
