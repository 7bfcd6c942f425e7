"""What a finished protocol earns, on nodes of the prior that its search never saw.

A search can learn its nodes: it then scores well on them, and badly between them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.quadrature import Quadrature
from metroloop.compiler.testers.tester import Tester

#: A protocol's mean cost on the nodes of a rule.
Scorer = Callable[[Belief], float]
#: Two rules agree on a score if they differ by less than this share of the loss.
_AGREEMENT = 1e-5
#: A score that may be off by more than this share of the loss is warned of.
_PROMISED = 1e-4
#: A difference below this share of the score is a rounding error, however small the loss is.
_ROUNDING = 1e-11
#: The entries of a table of costs, by outcome and node, that are held at once.
_TABLE_ENTRIES = 2**22


class Earned(NamedTuple):
    score: float
    warnings: tuple[str, ...] = ()


def loss_of(score: float, maximize: bool) -> float:
    """The scale of a score's errors, which for a fidelity is its distance from 1."""
    return min(abs(score), abs(1 - score)) if maximize else abs(score)


def earned(quadrature: Quadrature, claimed: float, scorer: Scorer) -> Earned:
    """The score on ever finer rules, until two in a row agree.

    The first of them is the search's own, whose `claimed` score is kept if the next confirms it.
    """
    maximize = quadrature.belief.model.cost.maximize
    score = claimed
    error = 0.0
    for belief in quadrature.unseen():
        finer = scorer(belief)
        change = max(abs(finer - score) - _ROUNDING * abs(finer), 0.0)
        error = change / max(loss_of(finer, maximize), 1e-300)
        if error <= _AGREEMENT:
            return Earned(score if score == claimed else finer)
        score = finer
    if error <= _PROMISED:
        return Earned(score)
    warning = (
        f"the integral over the prior did not settle: the score may be off by up to {error:.0e} of "
        "the loss"
    )
    return Earned(score, (warning,))


def mean_cost(belief: Belief, estimates: Array, chances: Callable[[Belief], Array]) -> float:
    """The score of (outcomes, parameters) `estimates`, for (outcomes, nodes) `chances`."""
    total = 0.0
    for part in _parts(belief, len(estimates)):
        total += float(np.sum(chances(part) * costs_of(part, estimates), axis=0) @ part.weights)
    return total


def scorer_of(tester: Tester, estimates: Array, time: float | None) -> Scorer:
    def scorer(belief: Belief) -> float:
        total = 0.0
        for part in _parts(belief, len(estimates)):
            costs = costs_of(part, estimates)
            mixtures = np.eye(len(estimates))
            if (lift := part.lift) is not None and len(lift.products) < len(estimates):
                # A built-in cost has a low rank, so a few mixtures of the outcomes are enough.
                mixtures = np.linalg.svd(np.linalg.qr(costs.T, mode="r"))[2][: len(lift.products)]
            elements = np.array([_mixed(tester, mixture) for mixture in mixtures])
            chances = part.expansion(time).probabilities(elements, tester.slots.copies)
            total += float(np.sum(chances * (mixtures @ costs), axis=0) @ part.weights)
        return total

    return scorer


def _mixed(tester: Tester, mixture: Array) -> Array:
    """Σ_i mixture[i] T_i."""
    shares = mixture if tester.confusion is None else mixture @ tester.confusion
    used = np.flatnonzero(shares[tester.labels])
    rows = tester.amplitudes[used]
    element: Array = (dagger(rows) * shares[tester.labels[used]]) @ rows
    return element


def costs_of(belief: Belief, estimates: Array) -> Array:
    """(outcomes, nodes)."""
    return np.array([belief.model.cost.value(belief.theta, estimate) for estimate in estimates])


def _parts(belief: Belief, outcomes: int) -> list[Belief]:
    """The nodes, a few at a time and with their own weights."""
    step = max(1, _TABLE_ENTRIES // outcomes)
    if len(belief.points) <= step:
        return [belief]
    cuts = [slice(start, start + step) for start in range(0, len(belief.points), step)]
    return [Belief(belief.model, belief.points[cut], belief.weights[cut]) for cut in cuts]
