"""The particle posterior and Bayes' rule: sequential Monte Carlo with adaptive tempering."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from metroloop.backends.readings.photons import SummedPoisson
from metroloop.backends.readings.signal import Calibrated, Uncalibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.kernels import multiply_weights
from metroloop.compiler.problem.nuisance import PHOTONS
from metroloop.controller.inference.bench.knowledge import BenchKnowledge
from metroloop.controller.inference.bench.state import BenchState
from metroloop.controller.inference.observation import LOG_RANGE, Likelihood, Observation
from metroloop.controller.inference.renewal.base import Renewal
from metroloop.controller.inference.signals.levels import (
    Levels,
    PhotonLevels,
    SignalLevels,
    oriented,
)
from metroloop.controller.inference.signals.series import Form, Series, SignalUpdate

#: No weight falls below this, so that a point can come back and no product underflows.
_LEAST_WEIGHT = math.exp(-LOG_RANGE)
#: A tempering step aims at this multiple of the least effective size, so that it is not undershot.
_MARGIN = 1.4
#: A tempering step's fraction of the log-likelihood is sought between 10 to this power and 1. At
#: that lower end, the largest job allowed counts as less than a shot.
_LEAST_EXPONENT = -12.0
#: This many bisections of the exponent find the fraction within 6%.
_BISECTIONS = 9
#: Only data that contradict the whole posterior take this many steps. The rest then goes in whole.
_MOST_STEPS = 300
#: This many points are enough to call every kernel once.
_FEW = 16
#: This many signals are kept whole, and are then settled, so that time and memory stay flat.
_MOST_SIGNALS = 2048
#: If θ drifts, signals are settled as soon as their levels are known, and at the latest after this
#: many.
_MOST_DRIFTING_SIGNALS = 128


@dataclass(frozen=True, eq=False)
class Posterior:
    """A belief, and the way to renew its points when their weights have become too uneven.

    `thinnest` is the least effective sample size from which new points were ever drawn. They
    cannot know more than those few did. `signals` has a series for each form of signal that came.
    `log_marginal` is the logarithm of how likely the readings were, up to a constant of theirs.
    """

    belief: Belief
    renewal: Renewal
    thinnest: float = math.inf
    signals: tuple[Series, ...] = ()
    log_marginal: float = 0.0
    #: If the bench is not exact, the belief is given the one that fits best, and this has the rest.
    bench: BenchState | None = None

    @property
    def is_worn(self) -> bool:
        """Whether it should be `renewed` before it is updated again."""
        return self.belief.effective_size < self.renewal.worn_size

    def updated(self, observation: Observation, seed: list[int]) -> "Posterior":
        """Bayes' rule. A reading that would leave few effective points is let in by fractions of
        its log-likelihood, with a renewal after each."""
        if not isinstance(observation.readout, Uncalibrated):
            return self._tempered(observation, seed)
        if not observation.weight:
            return self
        before = self._series_of(observation.readout) or Series.before(observation.readout)
        if len(before.rows) >= _MOST_SIGNALS:
            before = before.settled_under(self.oriented.belief, is_steady=True)
        update = SignalUpdate.of(observation, before)
        others = [series for series in self.signals if series.form != before.form]
        return replace(self._tempered(update, seed), signals=(*others, update.series))

    def _tempered(self, observation: Observation, seed: list[int]) -> "Posterior":
        posterior = self
        rest = observation
        for step in range(1, _MOST_STEPS):
            after = posterior._times(rest)
            if after.belief.effective_size >= posterior.renewal.least_size:
                return after
            fraction = posterior._bearable_fraction(rest)
            posterior = posterior._times(rest.weighted(fraction)).renewed([*seed, step])
            rest = rest.weighted(1 - fraction)
        return posterior._times(rest)

    def _times(self, observation: Observation) -> "Posterior":
        belief, log_predictive = _bayes_rule(self.belief, observation.likelihood(self.belief))
        renewal = self.renewal.after(observation, log_predictive)
        log_marginal = self.log_marginal + log_predictive
        return Posterior(belief, renewal, self.thinnest, self.signals, log_marginal, self.bench)

    def _bearable_fraction(self, observation: Observation) -> float:
        """About the largest power of the likelihood that leaves enough effective points."""
        log_likelihood = observation.log_likelihood(self.belief)
        low, high = _LEAST_EXPONENT, 0.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            trial, _ = _bayes_rule(self.belief, Likelihood.of_logs(10**middle * log_likelihood))
            if trial.effective_size >= _MARGIN * self.renewal.least_size:
                low = middle
            else:
                high = middle
        return float(10**low)

    def renewed(self, seed: list[int]) -> "Posterior":
        """The same distribution on fresh points."""
        belief, renewal = self.renewal.renewed(self.belief, np.random.default_rng(seed))
        thinnest = min(self.thinnest, self.belief.effective_size)
        return replace(self, belief=belief, renewal=renewal, thinnest=thinnest)

    def keeping_fringes(self, *, is_prior: bool) -> "Posterior":
        """The same distribution, renewed from now on in a way that suits any experiment."""
        renewal = self.renewal.keeping_fringes(self.belief, is_prior=is_prior)
        return replace(self, renewal=renewal)

    def moved_to(self, belief: Belief) -> "Posterior":
        """The posterior after θ has drifted or jumped, which leaves this belief."""
        return replace(self, belief=belief, signals=tuple(map(self._before_drift, self.signals)))

    def transported(self, belief: Belief, log_ratios: Array) -> "Posterior":
        """The posterior of the same readings under another model. `belief` has that model, and a
        new place for each point, where the readings are more likely by these logarithms."""
        before = self.belief
        after, log_mean = _bayes_rule(belief, Likelihood.of_logs(log_ratios))
        renewal = self.renewal.transported(before, after, log_mean)
        log_marginal = self.log_marginal + log_mean
        return replace(self, belief=after, renewal=renewal, log_marginal=log_marginal)

    @property
    def bench_knowledge(self) -> BenchKnowledge | None:
        return self.bench.knowledge if self.bench else None

    def widened(self, belief: Belief) -> Belief:
        """One of its beliefs, with what is not known of the bench."""
        return self.bench.knowledge.widened(belief) if self.bench else belief

    @property
    def reported(self) -> Belief:
        """All the unknowns as a result gives them: `oriented`, and `widened`."""
        return self.widened(self.oriented.belief)

    def _before_drift(self, series: Series) -> Series:
        """The series, settled if that is due: its rows were read at a θ that is about to be
        forgotten."""
        is_long = len(series.rows) >= _MOST_DRIFTING_SIGNALS
        if is_long or SignalLevels(self.belief, series).are_known:
            return series.settled_under(self.oriented.belief, is_steady=False)
        return series

    def _series_of(self, readout: Uncalibrated) -> Series | None:
        return next((series for series in self.signals if series.form == Form.of(readout)), None)

    @property
    def longest_series(self) -> Series | None:
        """The series with the most signals, or None if no signal has come."""
        return max(self.signals, key=lambda series: series.count) if self.signals else None

    @property
    def levels(self) -> Levels | None:
        """The levels of the longest series of signals, or of photons, if any are being learned."""
        if series := self.longest_series:
            return SignalLevels(self.belief, series)
        return PhotonLevels(self.belief) if PHOTONS in self.belief.model.columns else None

    @cached_property
    def oriented(self) -> "Posterior":
        """The posterior given one sign of the readings' unknown scale. Averaged over both signs, a
        curve would be flat and a phase would mean nothing."""
        levels = self.levels
        return replace(self, belief=self.belief if levels is None else oriented(levels))

    def levels_for(self, observation: Observation) -> Levels | None:
        """The levels of this reading's kind, on the `oriented` belief. None if they are stated, or
        if it is the first signal of its form."""
        readout = observation.readout
        if isinstance(readout, Uncalibrated) and (series := self._series_of(readout)):
            return SignalLevels(self.oriented.belief, series)
        if isinstance(readout, SummedPoisson) and PHOTONS in self.belief.model.columns:
            return PhotonLevels(self.oriented.belief)
        return None

    def calibrated(self, observation: Observation) -> Observation:
        """The observation with its reading turned into a plain probability, at the levels that have
        been learned so far. While those are in doubt, it has the weight 0."""
        levels = self.levels_for(observation)
        if levels is None:
            is_first_signal = isinstance(observation.readout, Uncalibrated)
            return observation.weighted(0) if is_first_signal else observation
        found = levels.compared(observation)
        seen = found.predicted + found.residual
        variance = found.noise + found.own_spread
        readout = Calibrated(seen, variance, observation.shots)
        weight = observation.weight if self._knows_levels and levels.are_known else 0.0
        return Observation(observation.predictor, readout, weight)

    @cached_property
    def _knows_levels(self) -> bool:
        levels = self.levels
        return levels is None or levels.are_known

    @property
    def support(self) -> float:
        """The effective number of different values of θ that the error bar rests on.

        Unlike the effective sample size, it counts copies of one particle once.
        """
        _, values = np.unique(self.belief.theta, axis=0, return_inverse=True)
        weights = np.bincount(values.ravel(), self.belief.weights)
        return min(self.thinnest, 1 / float(weights @ weights))

    def load_kernels(self, observation: Observation) -> None:
        """Use all that an update may need on a few points, so that no later round waits for it."""
        few = self.belief.thinned(_FEW)
        _bayes_rule(few, observation.likelihood(few))
        self.renewal.load_kernels(few)

    def to_state(self) -> list[Any]:
        others = self.renewal, self.thinnest, self.signals, self.log_marginal, self.bench
        return [self.belief.model.errors, self.belief.points, self.belief.weights, *others]

    def restored(self, state: list[Any]) -> "Posterior":
        """The posterior of the same model that had this state."""
        errors, points, weights, *others = state
        return Posterior(Belief(self.belief.model.with_errors(errors), points, weights), *others)


def _bayes_rule(belief: Belief, likelihood: Likelihood) -> tuple[Belief, float]:
    """w_j ← w_j L_j / Σ w L, and the logarithm of that sum: how likely the reading was."""
    weights = np.empty(len(belief.weights))
    total = multiply_weights(weights, likelihood.relative, belief.weights, _LEAST_WEIGHT)
    return belief.reweighted(weights), math.log(total) + likelihood.log_scale
