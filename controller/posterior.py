"""The particle posterior and Bayes' rule."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.drift import drifted
from metroloop.compiler.problem.model import Belief, Model
from metroloop.compiler.problem.samples import Samples
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.problem import RunSettings
from metroloop.controller.regridding import first_grid, regrid
from metroloop.controller.resampling import resample

#: No outcome counts as less likely than this, so an impossible one leaves the weights finite.
LIKELIHOOD_FLOOR = 1e-13
#: Shares of the fresh effective size: resample below the first; no step may go below the second.
_RESAMPLE_BELOW, _TEMPER_BELOW = 0.5, 0.25
_MAX_TEMPERING_STEPS = 300


def _by_grid(count: int, belief: Belief, rng: np.random.Generator) -> Belief:
    return regrid(belief, count)


def _by_kernel(count: int, belief: Belief, rng: np.random.Generator) -> Belief:
    return resample(belief, count, rng)


def likelihoods(
    belief: Belief, tester: Tester, time: float | None, outcomes: Iterable[int]
) -> Array:
    """P(outcome | θ) at each of the belief's points: (outcomes, points)."""
    return np.array([_likelihood(belief, tester, time, outcome) for outcome in outcomes])


def _likelihood(belief: Belief, tester: Tester, time: float | None, outcome: int) -> Array:
    element = tester.element(outcome)[None]
    chances = belief.expansion(time).probabilities(element, tester.slots.copies)[0]
    floored: Array = np.maximum(chances, LIKELIHOOD_FLOOR, out=chances)
    return floored


@dataclass(frozen=True, eq=False)
class Posterior:
    """A belief, and how to renew its points; with no `renew` they never move.

    `fresh_size` is the effective sample size that the points had when they were last renewed.
    """

    belief: Belief
    renew: Callable[[Belief, np.random.Generator], Belief] | None
    fresh_size: float
    #: Kept where weights may pass below the range of a double and still matter.
    exact_logs: Array | None = None

    @classmethod
    def on_nodes(cls, belief: Belief) -> Self:
        return cls(belief, None, len(belief.points))

    @classmethod
    def from_prior(cls, model: Model, run: RunSettings, rng: np.random.Generator) -> Self:
        prior, count = model.prior, run.particles
        if prior.size == 1 and not isinstance(prior, Samples) and not run.drift:
            return cls(first_grid(model, count), partial(_by_grid, count), count)
        belief = Belief(model, *prior.particles(count, rng))
        if prior.is_discrete:
            return cls.on_nodes(belief)
        # Loads the resampling kernels now, rather than in the middle of a run.
        resample(belief.thinned(16), 16, rng)
        return cls(belief, partial(_by_kernel, count), len(belief.points))

    @cached_property
    def log_weights(self) -> Array:
        logs = self.exact_logs
        return np.log(np.maximum(self.belief.weights, 1e-300)) if logs is None else logs

    @cached_property
    def effective_size(self) -> float:
        return 1 / float(self.belief.weights @ self.belief.weights)

    def _share(self) -> float:
        return self.effective_size / self.fresh_size if self.renew else 1.0

    def updated(
        self, tester: Tester, time: float | None, counts: Mapping[int, int], seed: list[int]
    ) -> "Posterior":
        """Bayes' rule. A batch that would leave few particles is let in by fractions."""
        if self.renew and list(counts.values()) == [1]:
            after = self._after_one_shot(tester, time, *counts)
            if after._share() >= _RESAMPLE_BELOW:
                return after
            if after._share() >= _TEMPER_BELOW:
                return after._resampled(np.random.default_rng([*seed, 0]))
        posterior, remaining = self, 1.0
        repeats = np.array(list(counts.values()), dtype=float)
        for step in range(_MAX_TEMPERING_STEPS):
            logs = likelihoods(posterior.belief, tester, time, counts)
            evidence = (remaining * repeats).dot(np.log(logs, out=logs))
            fraction, after = 1.0, posterior._with(evidence)
            if after._share() < _TEMPER_BELOW and step < _MAX_TEMPERING_STEPS - 1:
                fraction = posterior._bearable_fraction(evidence)
                after = posterior._with(fraction * evidence)
            if fraction < 1 or after._share() < _RESAMPLE_BELOW:
                after = after._resampled(np.random.default_rng([*seed, step]))
            posterior, remaining = after, remaining * (1 - fraction)
            if fraction == 1:
                break
        return posterior

    def _after_one_shot(self, tester: Tester, time: float | None, outcome: int) -> "Posterior":
        """One shot cannot underflow a particle that resampling would keep, so it needs no logs."""
        weights = _likelihood(self.belief, tester, time, outcome)
        weights *= self.belief.weights
        weights *= 1 / weights.sum()
        return Posterior(self.belief.reweighted(weights), self.renew, self.fresh_size)

    def _with(self, evidence: Array) -> "Posterior":
        logs = self.log_weights + evidence
        logs -= logs.max()
        weights = np.exp(logs)
        weights *= 1 / weights.sum()
        return Posterior(self.belief.reweighted(weights), self.renew, self.fresh_size, logs)

    def _bearable_fraction(self, evidence: Array) -> float:
        """By bisection on its logarithm, since a large batch needs a very small first fraction."""
        low, high = -12.0, 0.0
        for _ in range(9):
            middle = (low + high) / 2
            bearable = self._with(10**middle * evidence)._share() >= 1.4 * _TEMPER_BELOW
            low, high = (middle, high) if bearable else (low, middle)
        return float(10**low)

    def _resampled(self, rng: np.random.Generator) -> "Posterior":
        assert self.renew is not None
        belief = self.renew(self.belief, rng)
        return Posterior(belief, self.renew, 1 / float(belief.weights @ belief.weights))

    def drifted(self, step: tuple[float, ...], seed: list[int]) -> "Posterior":
        """After one step of a Gaussian random walk of θ."""
        belief = self.belief
        steps = np.random.default_rng(seed).normal(0, step, belief.points.shape)
        moved = Belief(belief.model, drifted(belief.model, belief.points, steps), belief.weights)
        return replace(self, belief=moved)
