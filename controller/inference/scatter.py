"""Readings beside the prediction of a posterior that has seen them: outliers and excess scatter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.observation import Observation, PhotonObservation, likelihoods

#: Points enough for a prediction and its spread.
_POINTS = 400
#: Sound data show an outlier, or excess scatter, with this probability.
_LEVEL = 0.01
#: The median of |z| for a unit Gaussian, and the multiple of it beyond which a residual is suspect.
_MEDIAN, _SUSPECT = 0.6745, 4.0
#: A reading with more leverage than this drags its neighbours' residuals along.
_LOW_LEVERAGE, _MOST_LEVERAGE = 0.05, 0.9


def scale_of(observation: Observation) -> tuple[float, float]:
    """What a shot reads on average given 0 and given 1: its bit, or its photons."""
    if isinstance(observation, PhotonObservation):
        return float(observation.outcomes[0]), float(observation.outcomes[1])
    return 0.0, 1.0


@dataclass(frozen=True, eq=False)
class Residuals:
    """For each observation, of the outcome 1, or of the likeliest if there are more than two.

    `errors` are the standard deviations of shot noise, and `leverages` the share of their square
    by which the fit follows the reading. `deviations` are in those units too, but from the
    likelihood, so that a rare outcome among few shots does not look huge.
    """

    seen: Array
    predicted: Array
    errors: Array
    leverages: Array
    deviations: Array

    @classmethod
    def of(cls, belief: Belief, observations: Sequence[Observation]) -> Self:
        few, rows = belief.thinned(_POINTS), []
        for observation in observations:
            table = likelihoods(few, observation.tester, observation.setting)
            predicted = table @ few.weights
            outcome = 1 if len(table) == 2 else int(predicted.argmax())
            residual, covariance = observation.residual(predicted)
            spread = (table[outcome] - predicted[outcome]) ** 2 @ few.weights
            shots = observation.shots if type(observation) is Observation else 0
            rows.append(
                (predicted[outcome], residual[outcome], covariance[outcome, outcome], spread, shots)
            )
        chance, excess, variance, spreads, counted = np.array(rows).reshape(-1, 5).T
        ones, chance = np.clip(chance + excess, 0, 1), np.clip(chance, 1e-12, 1 - 1e-12)
        deviance = special.rel_entr(ones, chance) + special.rel_entr(1 - ones, 1 - chance)
        squares = np.minimum(
            np.where(counted, 2 * counted * deviance, np.inf), excess**2 / variance
        )
        leverages = np.minimum(spreads / variance, _MOST_LEVERAGE)
        return cls(chance + excess, chance, np.sqrt(variance), leverages, np.sqrt(np.abs(squares)))

    @property
    def scores(self) -> Array:
        scores: Array = (self.seen - self.predicted) / self.errors
        return scores

    def outliers(self, used: Array) -> Array:
        """Which of the `used` readings lie too far out even for the scatter of the others."""
        # Each reading's deviation from the fit that would have been made without it.
        apart = np.where(used, self.deviations / np.sqrt(1 - self.leverages), 0)
        usual = used & (apart < _SUSPECT * max(1, np.median(apart[used]) / _MEDIAN))
        usual[worst := apart.argmax()] = False
        freedom = usual.sum() - self.leverages[usual].sum()
        if freedom < 2:
            return np.zeros(len(used), dtype=bool)
        scale = max(1.0, np.sqrt(np.sum(self.scores[usual] ** 2) / freedom))
        far: Array = apart > -scale * special.stdtrit(freedom, _LEVEL / 2 / used.sum())
        is_worst = np.arange(len(used)) == worst
        far &= is_worst | (self.leverages[worst] < _LOW_LEVERAGE)
        return far

    def excess(self, used: Array) -> float:
        """χ² per degree of freedom, or 1 if shot noise could well explain it."""
        total, freedom = np.sum(self.scores[used] ** 2), used.sum() - self.leverages[used].sum()
        is_real = freedom >= 1 and special.chdtrc(freedom, total) < _LEVEL
        return float(total / freedom) if is_real else 1.0
