"""The particle posterior and Bayes' rule."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.backends.simulator import drifted
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.model import Belief, Model
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.resampling import resample

#: No outcome counts as less likely than this, so an impossible one leaves the weights finite.
LIKELIHOOD_FLOOR = 1e-13
#: Shares of the particles: resample below the first, and never let one step go below the second.
_RESAMPLE_BELOW, _TEMPER_BELOW = 0.5, 0.25
_MAX_TEMPERING_STEPS = 300


def likelihoods(
    belief: Belief, tester: Tester, time: float | None, outcomes: Iterable[int]
) -> Array:
    """P(outcome | θ) at each of the belief's points: (outcomes, points)."""
    expansion, copies = belief.expansion(time), tester.slots.copies
    rows = [expansion.probabilities(tester.element(i)[None], copies) for i in outcomes]
    chances = rows[0] if len(rows) == 1 else np.vstack(rows)
    floored: Array = np.maximum(chances, LIKELIHOOD_FLOOR, out=chances)
    return floored


@dataclass(frozen=True, eq=False)
class Posterior:
    """Weighted points. `particles` is how many a resampling makes; with None they never move."""

    belief: Belief
    log_weights: Array
    particles: int | None

    @classmethod
    def of(cls, belief: Belief, log_weights: Array, particles: int | None) -> Self:
        """The belief's points under other weights, which need not be normalised."""
        log_weights = log_weights - log_weights.max()
        weights = np.exp(log_weights)
        weights *= 1 / weights.sum()
        return cls(belief.reweighted(weights), log_weights, particles)

    @classmethod
    def from_prior(cls, model: Model, particles: int, rng: np.random.Generator) -> Self:
        belief = Belief(model, *model.prior.particles(particles, rng))
        # Loads the resampling kernels now, rather than in the middle of a run.
        resample(belief.thinned(16), 16, rng)
        return cls.of(
            belief, np.log(belief.weights), None if model.prior.is_discrete else particles
        )

    @cached_property
    def effective_size(self) -> float:
        return 1 / float(self.belief.weights @ self.belief.weights)

    def _share(self) -> float:
        return 1.0 if self.particles is None else self.effective_size / len(self.log_weights)

    def updated(
        self, tester: Tester, time: float | None, counts: Mapping[int, int], seed: list[int]
    ) -> "Posterior":
        """Bayes' rule. A batch that would leave few particles is let in by fractions."""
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

    def _with(self, evidence: Array) -> "Posterior":
        return self.of(self.belief, self.log_weights + evidence, self.particles)

    def _bearable_fraction(self, evidence: Array) -> float:
        """By bisection on its logarithm, since a large batch needs a very small first fraction."""
        low, high = -12.0, 0.0
        for _ in range(9):
            middle = (low + high) / 2
            bearable = self._with(10**middle * evidence)._share() >= 1.4 * _TEMPER_BELOW
            low, high = (middle, high) if bearable else (low, middle)
        return float(10**low)

    def _resampled(self, rng: np.random.Generator) -> "Posterior":
        assert self.particles is not None
        points = resample(self.belief, self.particles, rng)
        even = Belief(self.belief.model, points, np.full(len(points), 1 / len(points)))
        return Posterior(even, np.zeros(len(points)), self.particles)

    def drifted(self, step: tuple[float, ...], seed: list[int]) -> "Posterior":
        """After one step of a Gaussian random walk of θ."""
        belief = self.belief
        steps = np.random.default_rng(seed).normal(0, step, belief.points.shape)
        moved = Belief(belief.model, drifted(belief.model, belief.points, steps), belief.weights)
        return Posterior(moved, self.log_weights, self.particles)
