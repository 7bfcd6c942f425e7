"""Readings beside the prediction of a posterior that has seen them: outliers and excess scatter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.signals.levels import ScaledReading

#: This many points are enough for a prediction and its spread.
_POINTS = 400
#: Sound data show an outlier, or excess scatter, with this probability.
_LEVEL = 0.01
#: The median of |z| for a unit Gaussian z.
_MEDIAN = 0.6745
#: A residual beyond this many standard deviations has no part in the estimate of the scatter.
_WILD = 4.0
#: A leverage is estimated from particles, so one near 1 cannot be divided out.
_MOST_LEVERAGE = 0.9
#: With fewer degrees of freedom, no reading can be told to be the faulty one.
_LEAST_FREEDOM = 2
#: Up to this many of the worst readings are suspected together.
_SUSPECTS = 3
#: They are no more than this share of the degrees of freedom.
_SUSPECT_SHARE = 0.1


def _compared(belief: Belief, observation: Observation) -> ScaledReading:
    table = observation.predictor.chances(belief)
    predicted = table @ belief.weights
    outcome = 1 if len(table) == 2 else int(predicted.argmax())
    residual, covariance = observation.readout.residual(predicted)
    spread = (table[outcome] - predicted[outcome]) ** 2 @ belief.weights
    return ScaledReading(
        predicted[outcome], residual[outcome], covariance[outcome, outcome], spread
    )


@dataclass(frozen=True, eq=False)
class Residuals:
    """One entry for each observation: the `seen` and the `predicted` chance of the outcome 1, or of
    the likeliest outcome if there are more than two.

    `errors` are the standard deviations of shot noise. `leverages` are the variances of the
    prediction over those of the noise, which says how far the fit follows each reading.
    `deviations` are the residuals' sizes in units of the errors, but are taken from the likelihood,
    so that a rare outcome among few shots does not look huge.
    """

    seen: Array
    predicted: Array
    errors: Array
    leverages: Array
    deviations: Array

    @classmethod
    def of(cls, belief: Belief, observations: Sequence[Observation]) -> Self:
        """The residuals of readings whose levels are stated, or that have been `calibrated`."""
        few = belief.sampled(_POINTS)
        return cls._from([_compared(few, each) for each in observations], observations)

    @classmethod
    def under(cls, posterior: Posterior, observations: Sequence[Observation]) -> Self:
        """The residuals of readings of one kind, whose levels the posterior may have learned."""
        few = replace(posterior, belief=posterior.oriented.belief.sampled(_POINTS))
        if (levels := few.levels_for(observations[0])) is None:
            return cls.of(posterior.belief, observations)
        return cls._from([*map(levels.compared, observations)], observations)

    @classmethod
    def _from(cls, rows: Sequence[ScaledReading], observations: Sequence[Observation]) -> Self:
        predicted, residuals, variances, spreads, _ = np.array(rows).reshape(-1, 5).T
        sharp_shots = np.array([observation.readout.sharp_shots for observation in observations])
        seen = np.clip(predicted + residuals, 0, 1)
        predicted = np.clip(predicted, 1e-12, 1 - 1e-12)
        divergences = special.rel_entr(seen, predicted) + special.rel_entr(1 - seen, 1 - predicted)
        deviances = np.where(sharp_shots, 2 * sharp_shots * divergences, np.inf)
        squares = np.minimum(deviances, residuals**2 / variances)
        return cls(
            seen=predicted + residuals,
            predicted=predicted,
            errors=np.sqrt(variances),
            leverages=spreads / variances,
            deviations=np.sqrt(np.abs(squares)),
        )

    @property
    def scores(self) -> Array:
        scores: Array = (self.seen - self.predicted) / self.errors
        return scores

    def with_noise_times(self, factor: float) -> Self:
        return replace(self, errors=self.errors * factor, deviations=self.deviations / factor)

    @property
    def usual_size(self) -> float:
        """The deviations' standard deviation, as far as outliers do not decide it."""
        return float(np.median(self.deviations)) / _MEDIAN

    def _apart(self, used: Array) -> Array:
        """Each reading's deviation from the fit to the `used` others, with that fit's own error."""
        inside = 1 - np.minimum(self.leverages, _MOST_LEVERAGE)
        apart: Array = self.deviations / np.sqrt(np.where(used, inside, 1 + self.leverages))
        return apart

    def freedom(self, used: Array) -> int:
        """The degrees of freedom: the `used` readings less the unknowns that they determine."""
        return round(float(np.sum(1 - np.minimum(self.leverages[used], 1))))

    def outliers(self, used: Array) -> Array:
        """Which readings lie too far out even for the scatter of the others."""
        apart = self._apart(used)
        freedom = self.freedom(used) - 1
        if freedom < _LEAST_FREEDOM:
            return np.zeros(len(used), dtype=bool)
        usual = apart < _WILD * max(1, np.median(apart) / _MEDIAN)
        squares = np.where(usual, apart**2, 0)
        # Each reading is judged by Student's t, with the scatter of the usual ones but itself.
        scales = np.sqrt(np.maximum(1, (squares.sum() - squares) / (usual.sum() - usual)))
        far: Array = apart > -scales * special.stdtrit(freedom, _LEVEL / 2 / len(used))
        return far

    def suspects(self, used: Array) -> Array:
        """The `used` readings to try a fit without, since an outlier can drag a fit to itself."""
        apart = np.where(used, self._apart(used), 0)
        count = int(np.clip(self.freedom(used) * _SUSPECT_SHARE, 1, _SUSPECTS))
        worst = apart >= np.sort(apart)[-count]
        beyond_noise = apart > -special.ndtri(_LEVEL / 2 / len(used))
        suspects: Array = used & beyond_noise & (worst | self.outliers(used))
        return suspects

    def excess(self, used: Array) -> float:
        """χ² per degree of freedom, or 1 if shot noise could well explain it."""
        chi_squared = np.sum(self.scores[used] ** 2)
        freedom = self.freedom(used)
        is_real = freedom >= 1 and special.chdtrc(freedom, chi_squared) < _LEVEL
        return float(chi_squared / freedom) if is_real else 1.0
