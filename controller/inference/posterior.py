"""The particle posterior and Bayes' rule: sequential Monte Carlo with adaptive tempering."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.drift import drifted
from metroloop.compiler.problem.kernels import multiply_weights
from metroloop.controller.inference.observation import LOG_RANGE, Likelihood, Observation
from metroloop.controller.inference.renewal.base import Renewal

#: No weight falls below this, so that a point can come back and no product underflows.
_LEAST_WEIGHT = math.exp(-LOG_RANGE)
#: A tempering step aims at this multiple of the least effective size, so that it is not undershot.
_MARGIN = 1.4
#: A step's fraction of the likelihood is sought between 10^-12, for which the largest job allowed
#: counts as less than a shot, and 1. So many bisections of the exponent find it within 6%.
_LEAST_EXPONENT, _BISECTIONS = -12.0, 9
#: Only data that contradict the whole posterior take this many steps. The rest then goes in whole.
_MOST_STEPS = 300
#: Points enough to call every kernel with.
_FEW = 16


@dataclass(frozen=True, eq=False)
class Posterior:
    """A belief, and the way to renew its points when their weights have become too uneven.

    `thinnest` is the least effective sample size from which new points were ever drawn. They
    cannot know more than those few did.
    """

    belief: Belief
    renewal: Renewal
    thinnest: float = math.inf

    @property
    def is_worn(self) -> bool:
        """Whether it should be `renewed` before it is updated again."""
        return self.belief.effective_size < self.renewal.worn_size

    def updated(self, observation: Observation, seed: list[int]) -> "Posterior":
        """Bayes' rule. A reading that would leave few effective points is let in by fractions of
        its log-likelihood, with a renewal after each."""
        posterior, rest = self, observation
        for step in range(1, _MOST_STEPS):
            after = posterior._times(rest)
            if after.belief.effective_size >= posterior.renewal.least_size:
                return after
            fraction = posterior._bearable_fraction(rest)
            posterior = posterior._times(rest.weighted(fraction)).renewed([*seed, step])
            rest = rest.weighted(1 - fraction)
        return posterior._times(rest)

    def calibrated(self, observation: Observation) -> Observation:
        """With its reading in plain probabilities, as far as the readout is known by now."""
        return observation

    def _times(self, observation: Observation) -> "Posterior":
        belief, log_predictive = _bayes_rule(self.belief, observation.likelihood(self.belief))
        return Posterior(belief, self.renewal.after(observation, log_predictive), self.thinnest)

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
        return Posterior(belief, renewal, min(self.thinnest, self.belief.effective_size))

    def keeping_fringes(self, *, is_prior: bool) -> "Posterior":
        """The same distribution, renewed from now on in a way that suits any experiment."""
        renewal = self.renewal.keeping_fringes(self.belief, is_prior=is_prior)
        return Posterior(self.belief, renewal, self.thinnest)

    def drifted(self, step: tuple[float, ...] | Array, seed: list[int]) -> "Posterior":
        """After one step of a Gaussian random walk of θ. Each point may have its own `step`."""
        belief = self.belief
        steps = np.random.default_rng(seed).normal(0, step, belief.theta.shape)
        moved = Belief(belief.model, drifted(belief.model, belief.points, steps), belief.weights)
        return Posterior(moved, self.renewal, self.thinnest)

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
        return [self.belief.points, self.belief.weights, self.renewal, self.thinnest]

    def restored(self, state: list[Any]) -> "Posterior":
        """The posterior of the same model that had this state."""
        points, weights, renewal, thinnest = state
        return Posterior(Belief(self.belief.model, points, weights), renewal, thinnest)


def _bayes_rule(belief: Belief, likelihood: Likelihood) -> tuple[Belief, float]:
    """w_j ← w_j L_j / Σ w L, and the logarithm of that sum: how likely the reading was."""
    weights = np.empty(len(belief.weights))
    total = multiply_weights(weights, likelihood.relative, belief.weights, _LEAST_WEIGHT)
    return belief.reweighted(weights), math.log(total) + likelihood.log_scale
