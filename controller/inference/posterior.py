"""The particle posterior and Bayes' rule."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.drift import drifted
from metroloop.compiler.problem.kernels import multiply_weights
from metroloop.compiler.problem.samples import Samples
from metroloop.compiler.problem.setting import Setting
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.inference.history import History
from metroloop.controller.inference.observation import Observation, chances_of
from metroloop.controller.inference.regridding import first_grid, regrid
from metroloop.controller.inference.resampling import resample
from metroloop.controller.problem import Problem

#: Shares of the fresh effective size: resample below the first; no step may go below the second.
_RESAMPLE_BELOW, _TEMPER_BELOW = 0.5, 0.25
_MAX_TEMPERING_STEPS = 300
#: Effective sizes after a single shot: it is let in whole if it leaves the first, and may go
#: without resampling if it leaves the second, or on a grid, which has no noise, the third.
_ENOUGH, _AMPLE, _AMPLE_CELLS = 600, 2000, 1000
#: A log weight this low may soon be lost to a plain weight, and the history's likelihood with it.
_UNDERFLOW = -500.0


class Renewal(NamedTuple):
    """How worn points are replaced: by `size` new ones, on a grid or drawn at random."""

    size: int
    on_grid: bool
    #: Whether the run's settings leave fringes.
    fringes: bool = False


@dataclass(frozen=True, eq=False)
class Posterior:
    """A belief, and how to renew its points; with no `renew` they never move.

    `fresh_size` is the effective sample size that the points had when they were last renewed.
    With a `history` they move on its likelihood. That is held as its difference `base` from the
    log weights, since Bayes' rule changes the two alike.
    """

    belief: Belief
    renew: Renewal | None
    fresh_size: float
    #: Kept where weights may pass below the range of a double and still matter.
    exact_logs: Array | None = None
    history: History | None = None
    base: Array | None = None
    #: Of all that was observed since the points were renewed.
    log_chance: float = 0.0

    @classmethod
    def from_prior(cls, problem: Problem, rng: np.random.Generator) -> Self:
        model, prior, count = problem.model, problem.model.joint, problem.run.particles
        if prior.size == 1 and not isinstance(prior, Samples) and not problem.drifts:
            renewal = Renewal(count, on_grid=True, fringes=problem.has_choice)
            return cls(first_grid(model, count), renewal, count)
        belief = Belief(model, *prior.particles(count, rng))
        renew = None if prior.is_discrete else Renewal(count, on_grid=False)
        posterior = cls(belief, renew, len(belief.points))
        # One use at one time has no fringes, and the past says little of a θ that drifts.
        remembers = (problem.has_choice or model.columns) and not problem.drifts
        return posterior.remembering(is_prior=True) if remembers else posterior

    def remembering(self, *, is_prior: bool) -> Self:
        """The same posterior, keeping a history from now on if its points are drawn at random."""
        if self.history or not self.renew or self.renew.on_grid:
            return self
        history = History.beginning_at(self.belief, is_prior=is_prior)
        return replace(self, history=history, base=-self.log_weights, log_chance=0.0)

    @cached_property
    def log_weights(self) -> Array:
        logs = self.exact_logs
        return np.log(np.maximum(self.belief.weights, 1e-300)) if logs is None else logs

    @property
    def fit(self) -> Array:
        """The log-likelihood of the history at each point."""
        assert self.base is not None
        fit: Array = self.log_weights + self.base + self.log_chance
        return fit

    def _share(self) -> float:
        """Of the fresh effective size. With a history, whose moves are exact, far fewer will do."""
        fresh = min(self.fresh_size, _AMPLE) if self.history else self.fresh_size
        return self.belief.effective_size / fresh if self.renew else 1.0

    @property
    def is_depleted(self) -> bool:
        """Whether it should be resampled before it is updated again."""
        if self.renew and self.exact_logs is None and not self.history:
            # Single shots wear particles down slowly, so plenty of them can be used for longer.
            ample = max(_TEMPER_BELOW * self.fresh_size, _AMPLE)
            ample = _AMPLE_CELLS if self.renew.on_grid else ample
            return self.belief.effective_size < min(_RESAMPLE_BELOW * self.fresh_size, ample)
        return self._share() < _RESAMPLE_BELOW

    def updated(self, observation: Observation, seed: list[int]) -> "Posterior":
        """Bayes' rule. A batch that would leave few particles is let in by fractions."""
        if self.renew and (quickly := self._after_shot(observation)):
            return quickly
        posterior, remaining = self, 1.0
        for step in range(1, _MAX_TEMPERING_STEPS + 1):
            evidence = remaining * observation.evidence(posterior.belief)
            after = posterior._with(evidence)
            if after._share() >= _TEMPER_BELOW or step == _MAX_TEMPERING_STEPS:
                break
            fraction = posterior._bearable_fraction(evidence)
            part = replace(observation, weight=remaining * fraction * observation.weight)
            posterior = posterior._with(fraction * evidence)._noted(part).resampled([*seed, step])
            remaining *= 1 - fraction
        return after._noted(replace(observation, weight=remaining * observation.weight))

    def _after_shot(self, observation: Observation) -> "Posterior | None":
        """For a single shot that leaves enough particles. Its likelihood cannot underflow."""
        if (outcome := observation.outcome) is None:
            return None
        if self.history and self.exact_logs is not None and self.exact_logs.min() < _UNDERFLOW:
            return None
        chances = chances_of(self.belief, observation.tester, observation.setting, outcome)
        chance = multiply_weights(weights := np.empty(len(chances)), chances, self.belief.weights)
        belief = self.belief.reweighted(weights)
        if belief.effective_size < min(_TEMPER_BELOW * self.fresh_size, _ENOUGH):
            return None
        history = self.history and self.history.added(observation)
        log_chance = self.log_chance + math.log(chance)
        return Posterior(belief, self.renew, self.fresh_size, None, history, self.base, log_chance)

    def _noted(self, observation: Observation) -> "Posterior":
        return replace(self, history=self.history.added(observation)) if self.history else self

    def load_kernels(self, tester: Tester, setting: Setting) -> None:
        """Use all that an update may need on a few points, so that no later round waits for it."""
        few = self.belief.thinned(16)
        multiply_weights(
            np.empty(len(few.weights)), chances_of(few, tester, setting, 0), few.weights
        )
        if self.renew and not self.renew.on_grid:
            resample(few, 16, np.random.default_rng(0))
        elif self.renew:
            regrid(first_grid(few.model, 16), 16, fringes=False)

    def _with(self, evidence: Array) -> "Posterior":
        logs = self.log_weights + evidence
        logs -= (top := logs.max())
        weights = np.exp(logs)
        weights *= 1 / (total := weights.sum())
        logs -= math.log(total)
        belief, chance = self.belief.reweighted(weights), float(top) + math.log(total)
        return replace(self, belief=belief, exact_logs=logs, log_chance=self.log_chance + chance)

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
        belief, size, rng = self.belief, self.renew.size, np.random.default_rng(seed)
        if self.history:
            history, points, fit = self.history.renewed(
                belief.points, self.log_weights, self.fit, size, rng
            )
            even = Belief(belief.model, points, np.full(len(points), 1 / len(points)))
            fresh = Posterior(even, self.renew, size)._with((1 - history.beta) * fit)
            worth, base = fresh.belief.effective_size, fit - fresh.log_weights
            return replace(fresh, fresh_size=worth, history=history, base=base, log_chance=0.0)
        if self.renew.on_grid:
            belief = regrid(belief, size, fringes=self.renew.fringes)
        else:
            belief = resample(belief, size, rng)
        return Posterior(belief, self.renew, belief.effective_size)

    def drifted(self, step: tuple[float, ...] | Array, seed: list[int]) -> "Posterior":
        """After one step of a Gaussian random walk of θ. Each point may have its own `step`."""
        belief = self.belief
        steps = np.random.default_rng(seed).normal(0, step, belief.theta.shape)
        moved = Belief(belief.model, drifted(belief.model, belief.points, steps), belief.weights)
        return replace(self, belief=moved)

    def to_state(self) -> list[Any]:
        arrays = [self.belief.points, self.belief.weights, self.exact_logs, self.base]
        return [*arrays, self.fresh_size, self.log_chance, self.history and self.history.to_state()]

    def restored(self, state: list[Any]) -> "Posterior":
        points, weights, logs, base, fresh_size, log_chance, history = state
        model = self.belief.model
        history = history and History.from_state(model, history)
        belief = Belief(model, points, weights)
        return Posterior(belief, self.renew, fresh_size, logs, history, base, log_chance)
