"""Other circuits that do the same as a candidate, if the model is right.

A best tester is seldom the only one: a gate's angle can be read from any point of the circle that
it turns, and nearly as well with a repeat fewer. A fault that the model lacks, such as a tilted
axis, shifts each of them differently. So a batch that has circuits to spare spreads its shots over
twins, and those shifts average out.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.design.batches.candidates import Candidate
from metroloop.controller.design.batches.tables import chance_tables
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.purposes.base import DesignContext

#: In the mean over the truths, the roots of a twin's chances are this close to the candidate's.
_OFFSET = 0.03
#: They vary from truth to truth as the candidate's do, to within this share.
_SLOPE = 0.2
#: Experiments whose `departures` agree to this are one and the same.
_SAME = 1e-2
#: Twins go down through successive numbers of repeats, so that a gate of any angle ends all round
#: its circle. They give up no more than this share of the candidate's.
_MOST_GIVEN_UP = 0.05


def twins_of(
    candidate: Candidate,
    most: int,
    context: DesignContext,
    situation: Situation,
    truths: Array,
    rng: np.random.Generator,
) -> list[Candidate]:
    """Up to `most` twins. The tester is solved for again from other random starts, until one of
    those gives no new twin."""
    twins: list[Candidate] = []
    choices = _nearly_as_long(candidate.choice, most, context)
    while len(twins) < most:
        choice = choices[(1 + len(twins)) % len(choices)]
        proposals = context.policy.proposals(situation, choice, [candidate.near], rng)
        others = [Candidate(choice, proposal, near) for near, proposal in proposals]
        own, *roots = np.sqrt(chance_tables(situation.belief.model, [candidate, *others], truths))
        alike = [other for other, its in zip(others, roots, strict=True) if _are_alike(own, its)]
        if not alike or any(_are_the_same(candidate, other) for other in alike):
            break
        twins.append(alike[0])
    return twins


def _nearly_as_long(choice: Choice, most: int, context: DesignContext) -> list[Choice]:
    """The choice itself, and then at `most` so many with a few repeats fewer."""
    wanted = range(choice.repeats, max(choice.repeats - most - 1, 0), -1)
    allowed = {context.menu.at_most(count, choice.knobs) for count in wanted} | {choice.repeats}
    near = [each for each in allowed if 1 - _MOST_GIVEN_UP <= each / choice.repeats <= 1]
    return [choice._replace(repeats=repeats) for repeats in sorted(near, reverse=True)]


def _are_alike(own: Array, other: Array) -> bool:
    """Whether two experiments do the same, by the roots of their (outcomes, truths) chances."""
    difference = other - own
    is_near = np.abs(difference.mean(axis=1)).max() < _OFFSET
    return bool(is_near and difference.var(axis=1).sum() <= _SLOPE**2 * own.var(axis=1).sum())


def _are_the_same(first: Candidate, second: Candidate) -> bool:
    """Whether no change of the model could tell the two apart."""
    one, other = (each.proposal.predictor.departures(first.near) for each in (first, second))
    is_comparable = first.choice == second.choice and one.shape == other.shape
    return is_comparable and bool(np.abs(one - other).max() < _SAME)
