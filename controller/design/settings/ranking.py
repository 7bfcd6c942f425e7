"""The screened choices in the order of what they are worth for their price."""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.design.budget import Budget
from metroloop.controller.design.choice import Choice, Offer
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.settings.screening import Removed

#: A control must earn this much more than none, since it may have errors that nobody declared.
_CONTROL_HANDICAP = 0.97
#: No round is taken to leave less than this share of the cost.
_LEAST_LEFT = 1e-6


class Ranked(NamedTuple):
    """A choice, its merit over its price, and the shares of the cost that it would remove."""

    choice: Choice
    worth: float
    price: float
    removed_by_one_shot: float
    removed_by_round: float


def narrowing(removed: Array | float) -> Array:
    """The factor by which the error shrinks when this share of its square is removed."""
    factor: Array = np.maximum(1 - removed, _LEAST_LEFT) ** -0.5
    return factor


def ranked(
    offers: list[Offer],
    removed: Removed,
    merits: Array,
    budget: Budget,
    situation: Situation,
    count: int,
) -> list[Ranked]:
    """The best choice of each of the `count` best offers, with the best first.

    Of choices that are worth the same, the earlier and shorter one wins.
    """
    merit_of = merits.tolist()
    copies = situation.clock.copies
    best_of_offers = []
    first_row = 0
    for knobs, repeats, control in offers:
        handicap = _CONTROL_HANDICAP if control else 1
        prices = [
            budget.price(situation.spent, situation.clock, knobs, k * copies) for k in repeats
        ]
        # A worth of zero could not be compared with a share of itself.
        worths = [handicap * merit_of[first_row + n] / p + 1e-300 for n, p in enumerate(prices)]
        best = worths.index(max(worths))
        choice = Choice(knobs, repeats[best], control)
        best_of_offers.append((choice, worths[best], prices[best], first_row + best))
        first_row += len(repeats)
    best_of_offers.sort(key=lambda entry: entry[1], reverse=True)
    return [
        Ranked(choice, worth, price, removed.by_one_shot.item(row), removed.by_all_shots.item(row))
        for choice, worth, price, row in best_of_offers[:count]
    ]
