"""A trial fit to the rows of a recorded scan, which is judged by its residuals."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from metroloop.backends.readings.signal import Uncalibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.bench.errors import BenchErrors
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.controller.design.budget import Clock
from metroloop.controller.inference.check import pattern
from metroloop.controller.inference.check.score_test import ScoreTest
from metroloop.controller.inference.edges import presses_on_prior
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import PHASE
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.inference.signals.levels import SignalLevels
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.cures.candidates import Cause, Cure, candidates
from metroloop.controller.rounds.cures.search import Trial, trial_learner
from metroloop.controller.rounds.lessons import Lesson

#: This many rows from all over a long scan come first, and settle the fringe for the rest.
FIRST_ROWS = 256
#: In the first pass, a row counts as this many shots.
_FIRST_SHOTS = 10
#: Each further pass multiplies that by up to this factor.
_GROWTH = 5
#: A pass that would add less than this factor is not worth making.
_WORTHWHILE = 1.5
#: One more unknown lowers χ² by this much once in a thousand sound scans.
CHANCE_GAIN = float(special.chdtri(1, 1e-3))
#: A free phase need lower χ² by this much less, as it does in one of a hundred sound scans. Few
#: pulses have no phase, and one that is neglected goes straight into a frequency.
_PHASE_CREDIT = CHANCE_GAIN - float(special.chdtri(1, 1e-2))
#: Residuals have a pattern if its p-value under white noise is below this.
_PATTERN = 2e-3
#: Below this p-value, the pattern is a strong one.
_STRONG_PATTERN = 1e-5
#: Up to this χ² per degree of freedom, a wider error bar makes up for the scatter even if it has a
#: pattern.
_MILD_EXCESS = 4.0
#: Noise that is not known is taken to be mild if it is less than this share of the readings'
#: variance.
_MILD_SHARE = 0.1
#: Beyond this χ² per degree of freedom, a faint pattern is enough to doubt that the scatter is mere
#: noise.
_GROSS_EXCESS = 25.0
#: The p-value of such a faint pattern.
_FAINT_PATTERN = 0.1
#: A model that leaves this share of the readings' variance to excess scatter has failed.
_UNEXPLAINED = 0.3
#: A smaller share than this is left only of data that were computed, and have no noise.
_ROUNDING = 1e-8
#: Some fringe among all that a prior holds lowers the χ² of pure noise by up to this much.
NOISE_GAIN = 25.0
#: Points enough to find the best fit among.
_POINTS = 400
#: A row lies on the wrong side if it and the model are this far from a half, on either side.
_ASIDE = 0.15


def _relative(row: Observation) -> Observation:
    """A signal's errors as mere weights, so that errors that are too small mislead no trial."""
    readout = row.readout
    if not isinstance(readout, Uncalibrated) or readout.error is None:
        return row
    return replace(row, readout=Uncalibrated(readout.quadratures, None, readout.precision))


class SweepFit(Trial):
    """A learner by itself, with no design, budget or model check.

    Counts that contradict each other at full weight would drive the particles into a corner. So
    their weight grows pass by pass, and only as far as the scatter allows.
    """

    def __init__(
        self, problem: Problem, rows: Sequence[Observation], progress: Callable[[str], None]
    ) -> None:
        self.problem = problem
        self.rows = list(rows)
        self._progress = progress
        readout = rows[0].readout
        self.is_signal = isinstance(readout, Uncalibrated)
        self.knows_noise = not isinstance(readout, Uncalibrated) or readout.error is not None
        if self.is_signal:  # Its levels take in any readout errors.
            problem = problem.changed({f"nuisance.{READOUT}": None})
        self._learner = trial_learner(problem)
        self._clock = Clock(copies=1)
        self._weight = 1.0
        first = self.rows[:FIRST_ROWS]
        if self.is_signal:
            self._learn(first, 1.0)
        else:
            self._learn_in_passes(first)
        for number, row in enumerate(self.rows[FIRST_ROWS:], FIRST_ROWS + 1):
            progress(f"looking for faulty rows: {number}/{len(rows)}")
            self._learn([row], self._weight)
        self._learner.conclude()

    def _learn(self, rows: Sequence[Observation], weight: float) -> None:
        for row in rows:
            weighted = _relative(row).weighted(weight)
            self._learner.update(Lesson((weighted,), self._clock, is_own=False))
            self._clock = self._clock.after_whole_round()

    def _learn_in_passes(self, rows: Sequence[Observation]) -> None:
        zero, one = rows[0].readout.levels
        # So many shots of light tell as much as one shot that is read sharply.
        dimness = 1.0 if (zero, one) == (0, 1) else 1 + 2 * (zero + one) / (one - zero) ** 2
        self._weight = 0.0
        wanted = min(1.0, _FIRST_SHOTS * dimness / float(np.median([row.shots for row in rows])))
        while wanted > _WORTHWHILE * self._weight:
            self._learn(rows, wanted - self._weight)
            self._learner.conclude()
            self._weight = wanted
            excess = self.residuals_of(rows).excess(np.ones(len(rows), dtype=bool))
            wanted = min(_GROWTH * wanted, 1 / excess)

    def extended(self, rows: Sequence[Observation]) -> Self:
        """A copy of the fit that has learned these rows too, with its cached figures cleared."""
        more = copy.copy(self)
        for name, member in vars(SweepFit).items():
            if isinstance(member, cached_property):
                vars(more).pop(name, None)
        more._learner = self._learner.unchecked_copy()
        more.rows = [*self.rows, *rows]
        more._learn(rows, self._weight)
        return more

    def under(self, problem: Problem) -> Self:
        self._progress("trying cures")
        return type(self)(problem, self.rows, self._progress)

    def of_first_rows(self) -> Self:
        return type(self)(self.problem, self.rows[:FIRST_ROWS], self._progress)

    @cached_property
    def belief(self) -> Belief:  # type: ignore[override]
        return self._learner.belief

    # The residuals.

    def residuals_of(self, rows: Sequence[Observation]) -> Residuals:
        found = Residuals.under(self._learner.posterior, [*map(_relative, rows)])
        if self.is_signal and self.knows_noise:
            levels = self._learner.posterior.oriented.levels
            assert isinstance(levels, SignalLevels)
            return found.with_noise_times(max(levels.unit_noise, np.finfo(float).eps) ** -0.5)
        return replace(found, leverages=self._weight * found.leverages)

    @cached_property
    def residuals(self) -> Residuals:
        return self.residuals_of(self.rows)

    @cached_property
    def _all(self) -> Array:
        return np.ones(len(self.rows), dtype=bool)

    @cached_property
    def excess(self) -> float:
        """χ² per degree of freedom, or 1 if the stated noise could well explain it."""
        return self.residuals.excess(self._all) if self.knows_noise else 1.0

    @cached_property
    def chance_of_pattern(self) -> float:
        return pattern.chance_of_pattern(pattern.along_curves(self.rows, self.residuals.scores))

    @property
    def has_pattern(self) -> bool:
        """Whether the residuals have a pattern. If they are no larger than their known noise, it
        has to be a strong one."""
        is_quiet = self.knows_noise and self.excess == 1
        least_chance = _STRONG_PATTERN if is_quiet else _PATTERN
        return self.chance_of_pattern < least_chance and self._unexplained > _ROUNDING

    @cached_property
    def _unexplained(self) -> float:
        """The residuals' share of the readings' variance."""
        found = self.residuals
        about_mean = (found.seen - np.average(found.seen, weights=found.errors**-2)) / found.errors
        return float(
            found.scores @ found.scores / max(about_mean @ about_mean, np.finfo(float).tiny)
        )

    @property
    def is_upside_down(self) -> bool:
        """Whether the first row, which has the shortest exposure, is the opposite of the model.

        A fitted bench may have bent itself towards such rows, so it is left out."""
        seen = self.residuals.seen[0] - 0.5
        (few,) = self.belief.sampled(_POINTS).on_benches([BenchErrors()])
        predicted = self.rows[0].predictor.chances(few, [1])[0] @ few.weights - 0.5
        return bool(seen * predicted < 0 and min(abs(seen), abs(predicted)) > _ASIDE)

    # What could be amiss.

    @property
    def is_hinted(self) -> bool:
        """Whether the residuals call for a key to be freed."""
        return self._unexplained > _ROUNDING and any(gain > CHANCE_GAIN for gain, _ in self._hinted)

    @property
    def is_mild(self) -> bool:
        return self.excess <= _MILD_EXCESS if self.knows_noise else self._unexplained < _MILD_SHARE

    @property
    def fits(self) -> bool:
        is_pressed = presses_on_prior(self.belief)
        return self.excess == 1 and not (self.has_pattern or self.is_hinted or is_pressed)

    @property
    def is_tolerable(self) -> bool:
        if self.excess > 1 and self._unexplained * (1 - 1 / self.excess) > _UNEXPLAINED:
            return False
        least_chance = _FAINT_PATTERN if self.excess > _GROSS_EXCESS else _PATTERN
        return self.is_mild or self.chance_of_pattern > least_chance

    @cached_property
    def has_no_signal(self) -> bool:
        """Whether a constant describes the readings as well as the model does, or any fringe."""
        if self.is_signal:
            # A few rows can be fitted closely, and yet gain little.
            is_close = self._deviance < -1 and self._unexplained < _MILD_SHARE
            return -self._deviance < NOISE_GAIN and not (self.has_pattern or is_close)
        scores = pattern.scores_about_constant(self.rows)
        if scores is None:
            return False
        flat = float(scores @ scores)
        fitted = float(np.sum(self.residuals.deviations**2))
        scatter = max(1.0, flat / len(scores))
        is_white = pattern.chance_of_pattern(pattern.along_curves(self.rows, scores)) > _PATTERN
        return is_white and scatter < _MILD_EXCESS and flat - fitted < NOISE_GAIN * scatter

    @cached_property
    def _deviance(self) -> float:
        """−2 log L at the best fit."""
        belief = self._learner.posterior.belief
        if self.is_signal:
            (series,) = self._learner.posterior.signals
            return -2 * float(series.log_likelihood(series.sums(belief)).max())
        few = belief.sampled(_POINTS)
        return -2 * float(np.max(sum(row.log_likelihood(few) for row in self.rows)))

    def gain_over(self, other: Self) -> float:
        scatter = 1.0 if self.is_signal else self.excess
        frees_phase = PHASE in self.problem.model.columns.keys() - other.problem.model.columns
        credit = _PHASE_CREDIT if frees_phase else 0.0
        return ((other._deviance - self._deviance) / scatter + credit) / CHANCE_GAIN

    def cures(self) -> list[Cure]:
        is_lost = self._unexplained > _UNEXPLAINED
        is_pressed = presses_on_prior(self.belief)

        def rank(hinted: tuple[float, Cure]) -> tuple[bool, float]:
            gain, cure = hinted
            if cure.cause is Cause.INVERTED:
                return True, np.inf
            is_outside = cure.cause is Cause.OUTSIDE and (is_lost or is_pressed)
            is_first = is_outside or cure.cause in (Cause.EDGE, Cause.READOUT, Cause.PHOTONS)
            return is_first, gain if gain > CHANCE_GAIN else 0.0

        ranked = [cure for _, cure in sorted(self._hinted, key=rank, reverse=True)]
        useless = set() if self.is_upside_down else {Cause.INVERTED}
        if self._unexplained < _MILD_SHARE and not is_pressed:
            useless.add(Cause.OUTSIDE)
        return [cure for cure in ranked if cure.cause not in useless]

    @cached_property
    def _hinted(self) -> list[tuple[float, Cure]]:
        """Each cure, with the fall in χ² that it promises."""
        belief = self._learner.posterior.oriented.belief
        has_levels = self._learner.posterior.levels is not None
        test = ScoreTest(belief, self.rows, self.residuals, has_levels=has_levels)
        least_scatter = 1.0 if self.knows_noise else np.finfo(float).eps

        def promised(cure: Cure) -> float:
            gain = test.gain(*cure.nudged, least_scatter) if cure.nudged else 0.0
            return gain + _PHASE_CREDIT if cure.cause is Cause.PHASE else gain

        return [(promised(cure), cure) for cure in candidates(self.problem, belief, self.rows)]
