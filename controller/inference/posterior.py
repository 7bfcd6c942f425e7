"""The particle posterior and Bayes' rule."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.drift import drifted
from metroloop.compiler.problem.kernels import chances_of, multiply_weights
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.samples import Samples
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.inference.regridding import first_grid, regrid
from metroloop.controller.inference.resampling import resample
from metroloop.controller.problem import RunSettings

#: No outcome counts as less likely than this, so an impossible one leaves the weights finite.
LIKELIHOOD_FLOOR = 1e-13
#: Shares of the fresh effective size: resample below the first; no step may go below the second.
_RESAMPLE_BELOW, _TEMPER_BELOW = 0.5, 0.25
_MAX_TEMPERING_STEPS = 300
#: Effective sizes after a single shot: it is let in whole if it leaves the first, and may go
#: without resampling if it leaves the second.
_ENOUGH, _AMPLE = 600, 2000


class Renewal(NamedTuple):
    """How worn points are replaced: by `size` new ones, on a grid or drawn at random."""

    size: int
    on_grid: bool


def likelihoods(
    belief: Belief, tester: Tester, time: float | None, outcomes: Iterable[int]
) -> Array:
    """P(outcome | θ) at each of the belief's points: (outcomes, points)."""
    chances = np.array([_chances(belief, tester, time, outcome) for outcome in outcomes])
    floored: Array = np.maximum(chances, LIKELIHOOD_FLOOR, out=chances)
    return floored


def _chances(belief: Belief, tester: Tester, time: float | None, outcome: int) -> Array:
    expansion, copies = belief.expansion(time), tester.slots.copies
    if copies == 1 and tester.slots.dim <= 9:
        amplitudes = np.ascontiguousarray(tester.amplitudes)
        shares = tester.shares(outcome)
        return chances_of(amplitudes, shares, expansion.basis, expansion.coefficients)
    chances: Array = expansion.probabilities(tester.element(outcome)[None], copies)[0]
    return chances


@dataclass(frozen=True, eq=False)
class Posterior:
    """A belief, and how to renew its points; with no `renew` they never move.

    `fresh_size` is the effective sample size that the points had when they were last renewed.
    """

    belief: Belief
    renew: Renewal | None
    fresh_size: float
    #: Kept where weights may pass below the range of a double and still matter.
    exact_logs: Array | None = None

    @classmethod
    def from_prior(cls, model: Model, run: RunSettings, rng: np.random.Generator) -> Self:
        prior, count = model.prior, run.particles
        if prior.size == 1 and not isinstance(prior, Samples) and not run.drift:
            return cls(first_grid(model, count), Renewal(count, on_grid=True), count)
        belief = Belief(model, *prior.particles(count, rng))
        renew = None if prior.is_discrete else Renewal(count, on_grid=False)
        return cls(belief, renew, len(belief.points))

    @cached_property
    def log_weights(self) -> Array:
        logs = self.exact_logs
        return np.log(np.maximum(self.belief.weights, 1e-300)) if logs is None else logs

    def _share(self) -> float:
        return self.belief.effective_size / self.fresh_size if self.renew else 1.0

    @property
    def is_depleted(self) -> bool:
        """Whether it should be resampled before it is updated again."""
        if self.renew and not self.renew.on_grid and self.exact_logs is None:
            # Single shots wear particles down slowly, so plenty of them can be used for longer.
            ample = max(_TEMPER_BELOW * self.fresh_size, _AMPLE)
            return self.belief.effective_size < min(_RESAMPLE_BELOW * self.fresh_size, ample)
        return self._share() < _RESAMPLE_BELOW

    def updated(
        self, tester: Tester, time: float | None, counts: Mapping[int, int], seed: list[int]
    ) -> "Posterior":
        """Bayes' rule. A batch that would leave few particles is let in by fractions."""
        if self.renew and list(counts.values()) == [1]:
            # One shot cannot underflow a particle that resampling would keep, so it needs no logs.
            weights = _chances(self.belief, tester, time, *counts)
            multiply_weights(weights, LIKELIHOOD_FLOOR, self.belief.weights)
            if (belief := self.belief.reweighted(weights)).effective_size >= min(
                _TEMPER_BELOW * self.fresh_size, _ENOUGH
            ):
                return Posterior(belief, self.renew, self.fresh_size)
        posterior, remaining = self, 1.0
        repeats = np.array(list(counts.values()), dtype=float)
        for step in range(1, _MAX_TEMPERING_STEPS + 1):
            logs = likelihoods(posterior.belief, tester, time, counts)
            evidence = (remaining * repeats).dot(np.log(logs, out=logs))
            after = posterior._with(evidence)
            if after._share() >= _TEMPER_BELOW or step == _MAX_TEMPERING_STEPS:
                break
            fraction = posterior._bearable_fraction(evidence)
            posterior = posterior._with(fraction * evidence).resampled([*seed, step])
            remaining *= 1 - fraction
        return after

    def load_kernels(self, tester: Tester, time: float | None) -> None:
        """Use all that an update may need on a few points, so that no later round waits for it."""
        few = self.belief.thinned(16)
        multiply_weights(_chances(few, tester, time, 0), LIKELIHOOD_FLOOR, few.weights)
        if self.renew and not self.renew.on_grid:
            resample(few, 16, np.random.default_rng(0))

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

    def resampled(self, seed: list[int]) -> "Posterior":
        assert self.renew is not None
        if self.renew.on_grid:
            belief = regrid(self.belief, self.renew.size)
        else:
            belief = resample(self.belief, self.renew.size, np.random.default_rng(seed))
        return Posterior(belief, self.renew, belief.effective_size)

    def drifted(self, step: tuple[float, ...], seed: list[int]) -> "Posterior":
        """After one step of a Gaussian random walk of θ."""
        belief = self.belief
        steps = np.random.default_rng(seed).normal(0, step, belief.points.shape)
        moved = Belief(belief.model, drifted(belief.model, belief.points, steps), belief.weights)
        return replace(self, belief=moved)
