"""A trial on the rounds of a live run, which is judged by the model check as the run was."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.compiler.problem.nuisance import READOUT
from metroloop.controller.inference.check import pattern
from metroloop.controller.inference.check.model_check import ALARM, ModelCheck
from metroloop.controller.inference.edges import presses_on_prior
from metroloop.controller.inference.faults import INVERSION
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.cures import hindsight
from metroloop.controller.rounds.cures.candidates import Cause, Cure, candidates, drift_cure
from metroloop.controller.rounds.cures.search import Trial, trial_learner
from metroloop.controller.rounds.lessons import Lesson

#: A cure must make the readings more likely by this logarithm, which is that of the alarm's odds.
_LEAST_LOG_ODDS = math.log(ALARM)
#: A trial is given up once its misfit, the log10 of the odds against it, passes this.
_HOPELESS = 8.0
#: It must also have passed this share of the misfit without the cure.
_HOPELESS_SHARE = 0.2
#: A model that contradicts its data is slow to fit, so the misfit is looked at once in this many
#: lessons.
_LOOK_EVERY = 4
#: Readings are alike if shot noise explains their χ² to within so many of its standard deviations.
_ALIKE_SIGMAS = 4.0
#: A constant must describe them better than the model does by so much χ².
_EXPECTED = 30.0
#: Jobs of fewer shots than this scatter alike whatever they depend on.
_MANY_SHOTS = 5


def _key_of(cure: Cure) -> str:
    """The key that it frees, as a fault's `keys` name it."""
    section, _, key = [*cure.changes][-1].partition(".")
    return key if section == "nuisance" else section


class Replay(Trial):
    """The `posterior` and the `check` have both seen the `lessons`."""

    def __init__(
        self, problem: Problem, lessons: Sequence[Lesson], posterior: Posterior, check: ModelCheck
    ) -> None:
        self.problem = problem
        self._lessons = lessons
        self._check = check
        self._posterior = posterior
        self.belief = posterior.widened(posterior.belief)
        self._rows = [row for lesson in lessons for row in lesson.observations if row.weight]

    @classmethod
    def of(cls, problem: Problem, lessons: Sequence[Lesson], most_misfit: float = math.inf) -> Self:
        """A trial whose misfit passes `most_misfit` is given up, and explains nothing."""
        check = ModelCheck(problem)
        learner = trial_learner(problem, check)
        for number, lesson in enumerate(lessons):
            learner.update(lesson)
            check.catch_up()
            if number % _LOOK_EVERY == 0 and check.misfit > most_misfit:
                given_up = replace(learner.posterior, log_marginal=-math.inf)
                return cls(problem, lessons, given_up, check)
        learner.conclude()
        return cls(problem, lessons, learner.posterior, check)

    def under(self, problem: Problem) -> Self:
        return self.of(problem, self._lessons, max(_HOPELESS, _HOPELESS_SHARE * self._check.misfit))

    @property
    def fits(self) -> bool:
        return not (self._check.fault or self._check.impossible) and self.explains_all

    @cached_property
    def explains_all(self) -> bool:
        """Whether no reading contradicts the final posterior. A θ that drifts has no one value."""
        return self.problem.drifts or hindsight.explains(self._posterior, self._rows)

    @cached_property
    def shows_drift(self) -> bool:
        return hindsight.shows_drift(self._posterior, self._lessons)

    def gain_over(self, other: Self) -> float:
        return (self._posterior.log_marginal - other._posterior.log_marginal) / _LEAST_LOG_ODDS

    def cures(self) -> list[Cure]:
        fault = self._check.fault
        found = candidates(self.problem, self.belief, self._rows)
        if not self.problem.drifts and self.shows_drift:
            found.append(drift_cure(self.belief))
        first = [Cause.EDGE]
        if presses_on_prior(self.belief):
            first.insert(0, Cause.OUTSIDE)
        if fault is INVERSION:
            first.append(Cause.INVERTED)
        else:
            found = [cure for cure in found if cure.cause is not Cause.INVERTED]
        order = [*first, *(fault.keys if fault else (READOUT,))]

        def rank(cure: Cure) -> int:
            if places := [
                order.index(each) for each in (cure.cause, _key_of(cure)) if each in order
            ]:
                return min(places)
            # A drift can pass for nearly anything, so it comes last.
            return len(order) + (cure.cause is Cause.DRIFT)

        return sorted(found, key=rank)

    @property
    def has_no_signal(self) -> bool:
        """Whether the readings are all alike, although the fitted model expects them to differ."""
        rows = self._rows
        if (scores := pattern.scores_about_constant(rows)) is None:
            return False
        if not scores.any():
            return sum(row.shots for row in rows) > _EXPECTED and not pattern.is_one_curve(rows)
        if np.median([row.shots for row in rows]) < _MANY_SHOTS:
            return False
        is_alike = scores @ scores < len(rows) + _ALIKE_SIGMAS * np.sqrt(2 * len(rows))
        misfit = float(np.sum(Residuals.of(self._posterior.belief, rows).deviations ** 2))
        return bool(is_alike and misfit - scores @ scores > _EXPECTED)
