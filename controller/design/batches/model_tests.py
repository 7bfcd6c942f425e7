"""The risk that the model is wrong and a batch does not show it.

The *rivals* are a gross fading at the best exposure, a gross misreading in each direction, and a
usual loss of contrast. A candidate counts against one as far as the belief predicts its outcomes
more sharply than the rival departs from them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.design.batches.candidates import Candidate
from metroloop.controller.design.batches.risks import Risks, angles_between, distances_of
from metroloop.controller.design.batches.tables import misread_each
from metroloop.controller.inference.faults import FADING, LOST_CONTRAST, MISREADING
from metroloop.controller.inference.predictors.born import BornRule

#: What each rival is expected to cost if it goes unnoticed, in units of the final cost.
_FADING_STAKE = 1.5
_READOUT_STAKE = 0.2
_SLIGHT_STAKE = 0.4
#: A slight loss matters once it would shift the estimate by this share of its error bar.
_WORRYING_BIAS = 0.5
#: No share of the shots could show every loss that does. So its distances are scaled until a whole
#: round would reach this exponent x, which gives its test about ln(x) / x of the shots.
_SLIGHT_REACH = 120.0
#: A rival can be told only if it departs by this many standard deviations of the prediction.
_SIGMAS = 4.0
#: Z on the output, as an operator on input ⊗ output.
_POPULATION = np.diag([1, -1, 1, -1 + 0j])[None]
#: A tester reads the output's population if one of its traces with that reaches this size.
_LEVEL = 0.05
#: This many points are enough to see whether a channel moves populations.
_FEW = 8
#: A channel that moves less of them than this keeps them, but for rounding.
_ROUNDING = 1e-7
#: The place of the slight loss among the rivals, which is the last.
_SLIGHT_RIVAL = 3


@storable
class Tested(NamedTuple):
    """For each rival, the sum over all shots so far of their Bhattacharyya distance from it."""

    exponents: Array


class Effect(NamedTuple):
    """What a rival does to some shots: the shift of their estimate in error bars, and the chance
    that they do not show the rival by themselves, as two quadratures would."""

    bias: float
    unnoticed: float


def _blank(candidates: Sequence[Candidate], outcomes: int) -> Array:
    """The (candidates, outcomes, 1) chances if all contrast were lost."""
    blank = np.zeros((len(candidates), outcomes, 1))
    for row, candidate in zip(blank, candidates, strict=True):
        own = candidate.proposal.predictor.blank_chances
        row[: len(own), 0] = own
    return blank


def safe_from_relaxation(candidates: list[Candidate], belief: Belief) -> list[Candidate]:
    """The candidates that an undeclared relaxation cannot bias.

    Where the model says that a wait keeps a qubit's populations, a real qubit still relaxes. So
    only the shortest wait may read them, unless nothing else can be played.
    """
    model = belief.model
    predictors = [candidate.proposal.predictor for candidate in candidates]
    testers = [each.tester for each in predictors if isinstance(each, BornRule)]
    if not testers or model.dimensions != (2, 2) or model.channel.times == (None,):
        return candidates
    longest = max(candidates, key=lambda candidate: candidate.choice.knobs.length)
    choi = belief.sampled(_FEW).mean_choi(longest.choice.knobs, 1)
    if abs(choi[1, 1]) + abs(choi[2, 2]) > _ROUNDING or testers[0].slots.copies > 1:
        return candidates
    shortest = min(candidate.choice.exposure for candidate in candidates)
    safe = [
        candidate
        for candidate, tester in zip(candidates, testers, strict=True)
        if candidate.choice.exposure == shortest
        or np.abs(tester.traces(_POPULATION)).max() < _LEVEL
    ]
    return safe if any(each.choice.exposure > shortest for each in safe) else candidates


class ModelTests:
    """`rivals` has the (candidates, outcomes, truths) chances under each, and `distances` is
    (candidates, rivals). The last rival loses contrast at all exposures alike."""

    def __init__(
        self, candidates: Sequence[Candidate], chances: Array, best_exposure: float
    ) -> None:
        exposures = np.array([candidate.choice.exposure for candidate in candidates])
        blank = _blank(candidates, chances.shape[1])
        faded = FADING.loss(exposures / best_exposure, FADING.gross)
        self.rivals = [
            LOST_CONTRAST.effect(chances, blank, faded[:, None, None]),
            misread_each(chances, candidates, MISREADING.gross, 0.0),
            misread_each(chances, candidates, 0.0, MISREADING.gross),
            LOST_CONTRAST.effect(chances, blank, LOST_CONTRAST.usual),
        ]
        mean_root = np.sqrt(chances.mean(axis=2, keepdims=True))
        scatter = np.square(angles_between(np.sqrt(chances), mean_root)).mean(axis=1)
        # Over the rounds to come, the prediction gets sharp enough even for a slight loss.
        told = [
            *self.rivals[:_SLIGHT_RIVAL],
            LOST_CONTRAST.effect(chances, blank, MISREADING.gross),
        ]
        rival_roots = np.sqrt(np.stack([rival.mean(axis=2) for rival in told], axis=2).clip(0))
        angles = angles_between(mean_root, rival_roots)
        power = np.maximum(1 - _SIGMAS**2 * scatter[:, None] / (angles**2 + 1e-300), 0)
        self.distances = distances_of(angles) * power

    def risks(
        self, cost: float, tested: Tested | None, effects: Sequence[Effect], most_shots: Array
    ) -> Risks:
        """The risks of missing each rival, for a round that ends with about this cost. `effects`
        are those of each rival on the shots that narrow θ, and `most_shots` is what the round could
        pay for of each candidate."""
        stakes = np.array([_FADING_STAKE, _READOUT_STAKE, _READOUT_STAKE, _SLIGHT_STAKE])
        stakes *= [effect.unnoticed for effect in effects]
        if tested:
            stakes[:_SLIGHT_RIVAL] *= np.exp(-tested.exponents[:_SLIGHT_RIVAL])
        distances = self.distances.copy()
        reach = float(np.max(distances[:, _SLIGHT_RIVAL] * most_shots))
        if reach and effects[_SLIGHT_RIVAL].bias > _WORRYING_BIAS:
            distances[:, _SLIGHT_RIVAL] *= _SLIGHT_REACH / reach
        else:
            stakes[_SLIGHT_RIVAL] = 0
        can_be_told = distances.any(axis=0)
        return Risks(cost * stakes[can_be_told], distances[:, can_be_told])

    def after(self, tested: Tested | None, chosen: Array, shots: Array) -> Tested:
        added = shots @ self.distances[chosen]
        return Tested(tested.exponents + added if tested else added)
