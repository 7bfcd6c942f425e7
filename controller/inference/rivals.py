"""Models with less contrast or a worse readout, weighed against the stated one.

These faults show in outcomes that should be rare, where residuals are far from Gaussian. So each
rival's factor is an exact ratio of the likelihoods that it and the model gave a reading.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.testers.strategy import Slots
from metroloop.controller.inference import kernels
from metroloop.controller.inference.observation import (
    LIKELIHOOD_FLOOR,
    Observation,
    likelihoods,
    misread,
    traces,
)

#: Shares of the contrast that a rival loses. Beyond 1 the fringe is upside down.
_LOSSES = np.array([0.0, 0.01, 0.04, 0.1, 0.2, 0.35, 0.6, 0.9, 1.3])
#: The prior chances of those, as a loss at all exposures, and as one that beats bring to just one.
_STEADY = np.array([0, 0.15, 0.25, 0.3, 0.15, 0.1, 0.05, 0, 0])
_BEATING = np.array([0.7, 0, 0, 0, 0, 0.08, 0.08, 0.07, 0.07])
#: Doubt is for a fault that adds this share to the decay exponent of a prediction, about the least
#: that makes an error bar wrong, and that takes at least the second share of its contrast.
_MORE_DECAY, _LEAST_LOSS = 0.8, 0.08
#: Fading: the extra decay exponents tried, at the longest exposure that was tested.
_EXPONENTS = np.array([0.15, 0.4, 1.0, 2.5])
#: An exposure counts as tested once losing all contrast there changes the factor by so many nats.
_TESTED = 0.5
#: Further readout errors, as [P(1 given 0), P(0 given 1)].
_MISREADINGS = np.array([(0.05, 0), (0, 0.05), (0.17, 0), (0, 0.17), (0.08, 0.08)])
#: Exposures within a factor √2 are tested together.
_BINS_PER_OCTAVE = 2
#: Points that stand for the belief in a batch, which counts for no more shots than would narrow
#: its variance by the second factor: so few points could not resolve more.
_POINTS, _RESOLVED = 256, 4.0


@cache
def _misreadings(outcomes: int) -> Array:
    """(rivals, read, true)."""
    return np.array([misread(np.eye(outcomes), *errors) for errors in _MISREADINGS])


@cache
def _forgetful(slots: Slots) -> Array:
    """The Choi matrix of uses that leave nothing of their input, as a stack of one."""
    choi: Array = np.eye(slots.dim, dtype=complex)[None] / slots.output_dim**slots.copies
    return choi


def _rival_fits(observation: Observation, table: Array, losses: Array) -> Array:
    """The log-likelihood under each loss and then each misreading: (rivals, points)."""
    tester, (outcomes, points) = observation.tester, table.shape
    blank = traces(tester, _forgetful(tester.slots)).ravel()
    tables = np.empty((outcomes, len(losses) + len(_MISREADINGS), points))
    kernels.fill_rivals(tables, table, blank, losses, _misreadings(outcomes), LIKELIHOOD_FLOOR)
    return observation.fit(tables.reshape(outcomes, -1)).reshape(-1, points)


def doubt(belief: Belief, observation: Observation) -> float:
    """In nats, a rough measure of how much a sharply predicted reading speaks for less contrast."""
    mean = likelihoods(belief, observation.tester, observation.setting) @ belief.weights
    contrast = max(len(mean) * mean.max() - 1, 0) / max(len(mean) - 1, 1)
    loss = max(1 - contrast**_MORE_DECAY, _LEAST_LOSS)
    stated, rival = _rival_fits(observation, mean[:, None], np.array([0, loss]))[:2, 0]
    return float(rival - stated)


def _log_mean(logs: Array, chances: Array | None = None) -> Array:
    """Over the last axis."""
    chances = np.full(logs.shape[-1], 1 / logs.shape[-1]) if chances is None else chances
    mean: Array = np.logaddexp.reduce(logs[..., chances > 0] + np.log(chances[chances > 0]), -1)
    return mean


@dataclass
class Rivals:
    """Log-likelihood ratios: by exposure for each loss, then the exposure; and for the readout."""

    contrast: dict[str, Array] = field(default_factory=dict)
    readout: Array = field(default_factory=lambda: np.zeros(len(_MISREADINGS)))

    def observe(self, observation: Observation, table: Array, weights: Array, news: float) -> None:
        """For the (outcomes, points) chances, whose variance is `news` times the reading's."""
        if len(weights) > 1:
            share = min(1, _RESOLVED / max(news, 1e-300))
            observation = replace(observation, weight=share * observation.weight)
            # Picked by their weight after the reading too, in case a faint fringe was the true one.
            logs = observation.fit(table)
            gains = np.exp(logs - logs.max())
            gains = 1 + gains / max(gains @ weights, 1e-300)
            picks, shares = evenly_picked(weights * gains, _POINTS)
            table, weights = table.take(picks, axis=1), shares / gains[picks]
        fits = _rival_fits(observation, table, _LOSSES)
        logs = fits[:, 0]
        if len(weights) > 1:
            top = fits.max(axis=1)
            logs = top + np.log(np.exp(fits - top[:, None]) @ weights + 1e-300)
        logs, exposure = logs - logs[0], observation.setting.exposure
        place = str(round(_BINS_PER_OCTAVE * math.log2(exposure))) if exposure else "none"
        if (row := self.contrast.get(place)) is None:
            row = self.contrast[place] = np.zeros(len(_LOSSES) + 1)
        row[:-1] += logs[: len(_LOSSES)]
        row[-1] = exposure
        self.readout += logs[len(_LOSSES) :]

    def log_factors(self) -> list[float]:
        """For a loss that is constant, that grows, that comes and goes; and for the readout."""
        if not self.contrast:
            return [0.0] * 4
        rows = np.array([*self.contrast.values()])
        logs, exposures = rows[:, :-1], rows[:, -1]
        steady, readout = _log_mean(logs.sum(axis=0), _STEADY), _log_mean(self.readout)
        if len(rows) == 1:
            return [float(steady), -math.inf, -math.inf, float(readout)]
        tested = np.abs(logs[:, -1])
        longest = exposures[tested >= min(_TESTED, tested.max())].max() or 1.0
        losses = -np.expm1(-np.outer(exposures, _EXPONENTS) / longest)
        fading = sum(np.interp(at, _LOSSES, row) for at, row in zip(losses, logs, strict=True))
        beats = _log_mean(logs, _BEATING).sum()
        return [float(steady), float(_log_mean(np.asarray(fading))), float(beats), float(readout)]
