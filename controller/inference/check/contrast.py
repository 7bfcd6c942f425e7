"""The test for less contrast or a worse readout than the model has.

These faults show in outcomes that should be rare, where residuals are far from Gaussian. So each
*rival* model has an exact ratio of the likelihoods that it and the stated model gave a reading.
A rival that loses the share ε of the contrast has the chances p + ε (b − p), where b are those
of a channel that leaves nothing of its input.
"""

import math
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from metroloop.backends.readings.base import LIKELIHOOD_FLOOR
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.storable import storable
from metroloop.controller.inference.check import kernels
from metroloop.controller.inference.check.fault_test import FaultTest, Surprise
from metroloop.controller.inference.faults import BEATS, FADING, LOST_CONTRAST, MISREADING, Fault
from metroloop.controller.inference.observation import Observation

#: The rivals' ε. The first is the stated model, and beyond 1 the fringe is upside down.
_LOSSES = np.array([0.0, 0.01, 0.04, 0.1, 0.2, 0.35, 0.6, 0.9, 1.3])
#: The prior chance of each ε, for a loss that is the same at all exposures.
_STEADY = np.array([0, 0.15, 0.25, 0.3, 0.15, 0.1, 0.05, 0, 0])
#: The prior chance of each ε at any one exposure, for a loss that comes and goes with beats.
_BEATING = np.array([0.7, 0, 0, 0, 0, 0.08, 0.08, 0.07, 0.07])
#: Fading: the extra decay exponents tried, at the longest exposure that was tested.
_EXPONENTS = FADING.gross * 2.5 ** np.arange(-2, 2)
#: An exposure counts as tested once losing all contrast there changes the factor by so many nats.
_TESTED = 0.5
#: The other rivals have further readout errors, as [P(1 given 0), P(0 given 1)].
_MISREADINGS = np.vstack(
    [MISREADING.usual * np.eye(2), MISREADING.gross * np.eye(2), [MISREADING.gross / 2] * 2]
)
#: Exposures within a factor √2 are tested together.
_BINS_PER_OCTAVE = 2
#: In a job of many shots, this many points stand for the belief.
_POINTS = 256
#: The job counts for no more shots than would narrow the variance by this factor, since so few
#: points could not resolve more.
_RESOLVED = 4.0


@cache
def _confusions(outcomes: int) -> Array:
    """The (rivals, read outcomes, true outcomes) confusion matrices of the `_MISREADINGS`."""
    return np.array([MISREADING.effect(np.eye(outcomes), *errors) for errors in _MISREADINGS])


def _rival_chances(observation: Observation, table: Array, losses: Array) -> Array:
    """The (outcomes, rivals, points) chances under each loss, then under each misreading."""
    outcomes, points = table.shape
    rivals = np.empty((outcomes, len(losses) + len(_MISREADINGS), points))
    blank = observation.predictor.blank_chances
    kernels.fill_rivals(rivals, table, blank, losses, _confusions(outcomes), LIKELIHOOD_FLOOR)
    return rivals


def _with_stated_spread(rivals: Array, table: Array, weights: Array) -> Array:
    """Each rival's mean chances, with the stated model's deviations from its own mean.

    Less contrast also means that the chances vary less with θ. So does a θ that is steadier than
    the belief allows for, which is no fault, and must earn a rival nothing.
    """
    shares = weights / weights.sum()
    shifts = rivals @ shares - (table @ shares)[:, None]
    shifted = np.maximum(table[:, None] + shifts[:, :, None], LIKELIHOOD_FLOOR)
    normalised: Array = shifted / shifted.sum(axis=0)
    return normalised


def _log_likelihoods(observation: Observation, rivals: Array) -> Array:
    """The reading's (rivals, points) log-likelihoods, for (outcomes, rivals, points) chances."""
    outcomes, count, points = rivals.shape
    return observation.log_likelihood_given(rivals.reshape(outcomes, -1)).reshape(count, points)


def _log_mean(logs: Array, chances: Array | None = None) -> Array:
    """log Σ chances exp(logs) over the last axis; by default with equal chances."""
    if chances is None:
        chances = np.full(logs.shape[-1], 1 / logs.shape[-1])
    possible = chances > 0
    mean: Array = np.logaddexp.reduce(logs[..., possible] + np.log(chances[possible]), -1)
    return mean


def _log_predictives(surprise: Surprise) -> Array:
    """The (rivals,) logarithms of the reading's likelihood, averaged over the belief."""
    observation = surprise.observation
    forecast = surprise.forecast
    table = forecast.table
    weights = forecast.weights
    if len(weights) == 1:
        return _log_likelihoods(observation, _rival_chances(observation, table, _LOSSES))[:, 0]
    observation = observation.weighted(min(1, _RESOLVED / max(surprise.spread_over_noise, 1e-300)))
    # Points are picked by their weight after the reading too, in case a faint fringe was true.
    logs = observation.log_likelihood_given(table)
    likelihoods = np.exp(logs - logs.max())
    boosts = 1 + likelihoods / max(likelihoods @ weights, 1e-300)
    picks, shares = evenly_picked(weights * boosts, _POINTS)
    table = table.take(picks, axis=1)
    weights = shares / boosts[picks]
    rivals = _rival_chances(observation, table, _LOSSES)
    if forecast.if_steadier is not None:
        rivals = _with_stated_spread(rivals, table, weights)
    logs = _log_likelihoods(observation, rivals)
    tops = logs.max(axis=1)
    predictives: Array = tops + np.log(np.exp(logs - tops[:, None]) @ weights + 1e-300)
    return predictives


@storable
@dataclass
class ContrastTest(FaultTest):
    """Log-likelihood ratios of the rivals. Those of the losses are kept for each bin of exposures,
    beside the latest exposure in it; an empty slot has the bin None."""

    by_loss: dict[int | None, Array] = field(default_factory=dict)
    exposures: dict[int | None, float] = field(default_factory=dict)
    by_misreading: Array = field(default_factory=lambda: np.zeros(len(_MISREADINGS)))

    def take(self, surprise: Surprise) -> None:
        logs = _log_predictives(surprise)
        log_ratios = logs - logs[0]
        exposure = surprise.observation.setting.exposure
        place = round(_BINS_PER_OCTAVE * math.log2(exposure)) if exposure else None
        self.by_loss[place] = self.by_loss.get(place, 0.0) + log_ratios[: len(_LOSSES)]
        self.exposures[place] = exposure
        self.by_misreading += log_ratios[len(_LOSSES) :]

    def log_bayes_factors(self) -> dict[Fault, float]:
        if not self.by_loss:
            return {}
        log_ratios = np.array([*self.by_loss.values()])
        factors: dict[Fault, float] = {
            LOST_CONTRAST: float(_log_mean(log_ratios.sum(axis=0), _STEADY)),
            MISREADING: float(_log_mean(self.by_misreading)),
        }
        if len(log_ratios) > 1:
            factors[FADING] = self._fading(log_ratios)
            factors[BEATS] = float(_log_mean(log_ratios, _BEATING).sum())
        return factors

    def _fading(self, log_ratios: Array) -> float:
        """The log Bayes factor for a loss ε = 1 − exp(−exponent × exposure / longest exposure),
        interpolated in the (bins, losses) log-likelihood ratios."""
        exposures = np.array([*self.exposures.values()])
        power = np.abs(log_ratios[:, -1])
        longest = exposures[power >= min(_TESTED, power.max())].max() or 1.0
        losses = FADING.loss(exposures[:, None] / longest, _EXPONENTS)
        by_exponent = np.zeros(len(_EXPONENTS))
        for losses_there, ratios_there in zip(losses, log_ratios, strict=True):
            by_exponent += np.interp(losses_there, _LOSSES, ratios_there)
        return float(_log_mean(by_exponent))


def doubt(belief: Belief, observation: Observation) -> float:
    """In nats, a rough measure of how much a sharply predicted reading speaks for less contrast:
    for a gross fading beside the decay that is predicted, or else for a gross loss."""
    mean = observation.predictor.chances(belief) @ belief.weights
    contrast = max(len(mean) * mean.max() - 1, 0) / max(len(mean) - 1, 1)
    loss = max(1 - contrast**FADING.gross, LOST_CONTRAST.gross)
    rivals = _rival_chances(observation, mean[:, None], np.array([0, loss]))
    stated, rival = _log_likelihoods(observation, rivals)[:2, 0]
    return float(rival - stated)
