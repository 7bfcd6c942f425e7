"""A running test of readings against what the posterior predicted before it saw them.

Each of the usual faults has a Bayes factor, which is multiplied by its prior odds. If the model is
right, a factor passes K by chance at most about once in K runs (Ville's inequality), however often
it is looked at.
"""

import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from metroloop.backends.readings.counts import Multinomial
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.storable import storable
from metroloop.controller.inference.bench.bench import bench_of
from metroloop.controller.inference.check import kernels
from metroloop.controller.inference.check.contrast import ContrastTest
from metroloop.controller.inference.check.drift import DriftTest
from metroloop.controller.inference.check.fault_test import FaultTest, Surprise, no_scores
from metroloop.controller.inference.check.forecast import Forecast
from metroloop.controller.inference.check.inversion import InversionTest, spread_over_prior
from metroloop.controller.inference.check.shape import ShapeTest
from metroloop.controller.inference.faults import (
    CHECKED,
    INVERSION,
    LOST_CONTRAST,
    MISREADING,
    TREND,
    Fault,
)
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem

#: The odds at which the model is said not to fit.
ALARM = 15.0
#: A readout that is being learned is this much less likely to be at fault.
_LEARNED = 0.01
#: A residual counts for at most this many σ beyond the usual, since its tails are heavy.
_MOST_SIGMAS = 2.0
#: The odds are worked out after every job of many shots, and after so many single shots.
_SHOTS_AT_A_TIME = 16
#: An outcome that was predicted with a smaller chance than this is impossible.
_IMPOSSIBLE = 1e-9
#: Up to this many single shots of one experiment are weighed together. Without that, a Ramsey run
#: takes 1.09 times as long.
_MOST_POOLED = 8
#: The shots of such a pool narrow the variance by less than this share in all.
_POOLED_NARROWING = 0.15


class _Waiting(NamedTuple):
    belief: Belief
    observation: Observation
    is_dated: bool
    ends_batch: bool


@storable
@dataclass
class _Pool:
    """Single shots that wait to be weighed: the first, its forecast, and the outcomes so far."""

    first: Observation
    forecast: Forecast
    room: int
    outcomes: list[int]


@storable
@dataclass
class CheckState:
    """`peaks` has the largest log odds that each fault has had. `impossible` counts the jobs with
    an outcome that the model rules out."""

    tests: list[FaultTest]
    peaks: dict[str, float] = field(default_factory=dict)
    pool: _Pool | None = None
    impossible: int = 0
    jobs: int = 0


class ModelCheck:
    """Observations are queued by `expect`, and count once `catch_up` has reached them."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        self._prior = spread_over_prior(model)
        # A drift's step is an upper limit: a qubit that is steadier than that is not at fault.
        self._may_be_steadier = problem.drifts
        self._log_prior_odds = {fault: math.log(fault.prior_odds) for fault in CHECKED}
        if READOUT in model.columns:
            self._log_prior_odds[MISREADING] += math.log(_LEARNED)
        #: Faults that are part of the model, since its imperfections can do the same.
        bench = bench_of(problem)
        self._allowed = (LOST_CONTRAST, MISREADING) if bench and bench.takes_contrast else ()
        tests = [ContrastTest(), InversionTest(), DriftTest.of(model.size), ShapeTest()]
        self.state = CheckState(tests)
        self._waiting: deque[_Waiting] = deque()

    def expect(
        self,
        belief: Belief,
        observation: Observation,
        *,
        is_dated: bool = True,
        ends_batch: bool = True,
    ) -> None:
        """Queue an observation, with the belief from before it.

        Only observations that come in their order of time (`is_dated`) can show a drift. The peaks
        of the odds are kept only after one that `ends_batch`: nobody sees them before, and each
        look is another chance of a false alarm.
        """
        if observation.weight:
            self._waiting.append(_Waiting(belief, observation, is_dated, ends_batch))

    @property
    def backlog(self) -> int:
        return len(self._waiting)

    def catch_up(self, has_time: Callable[[], bool] = lambda: True) -> None:
        """Weigh the queued observations in order, for as long as `has_time` says so."""
        while self._waiting and has_time():
            belief, observation, is_dated, ends_batch = self._waiting.popleft()
            peaks = self.state.peaks
            self._take(belief, observation, is_dated)
            if not ends_batch:
                self.state.peaks = peaks

    def _take(self, belief: Belief, observation: Observation, is_dated: bool) -> None:
        state = self.state
        outcome = observation.outcome if is_dated else None
        if state.pool and (outcome is None or state.pool.first.merge_key != observation.merge_key):
            self._weigh_pool(state.pool)
        forecast = state.pool.forecast if state.pool else self._forecast(belief, observation)
        if seen := observation.readout.relevant_outcomes:
            state.impossible += min(forecast.chances.take(seen).tolist()) < _IMPOSSIBLE
        if outcome is None:
            self._weigh(observation, forecast, jobs=1, is_dated=is_dated)
            return
        if not state.pool:
            room = min(_POOLED_NARROWING / max(forecast.narrowing, 1e-300), _MOST_POOLED)
            state.pool = _Pool(observation, forecast, int(room), [])
        state.pool.outcomes.append(outcome)
        if len(state.pool.outcomes) >= state.pool.room:
            self._weigh_pool(state.pool)

    def _forecast(self, belief: Belief, observation: Observation) -> Forecast:
        forecast = Forecast.of(belief, observation.predictor, may_be_steadier=self._may_be_steadier)
        return forecast.averaged() if observation.shots == 1 else forecast

    def _weigh_pool(self, pool: _Pool) -> None:
        self.state.pool = None
        counts = Multinomial.of(Counter(pool.outcomes))
        together = Observation(pool.first.predictor, counts)
        self._weigh(together, pool.forecast, jobs=len(pool.outcomes), is_dated=True)

    def _weigh(
        self, observation: Observation, forecast: Forecast, *, jobs: int, is_dated: bool
    ) -> None:
        state = self.state
        surprise = self._surprise(observation, forecast, jobs, is_dated)
        for test in state.tests:
            test.take(surprise)
        state.jobs += jobs
        if surprise.is_many_shots or state.jobs % _SHOTS_AT_A_TIME < jobs:
            # The size of a trend is relative to the run so far, so each round tests another one,
            # and their best would raise too many false alarms. A real trend only grows, and so
            # needs no peak.
            odds = self._log_odds().items()
            state.peaks = {fault.name: log for fault, log in odds if fault is not TREND}

    def _surprise(
        self, observation: Observation, forecast: Forecast, jobs: int, is_dated: bool
    ) -> Surprise:
        residual, shot_noise = observation.readout.residual(forecast.chances)
        noise = shot_noise / observation.weight
        spread_over_noise = 0.0
        if observation.shots > jobs:
            # The shots share one θ, so they also scatter together by what is not known of it.
            shared = (1 - 1 / observation.shots) * forecast.spread
            spread_over_noise = float(np.trace(np.linalg.solve(noise, shared)))
            noise = noise + shared
        # The direction `if_steadier` follows those of the channel, as `ShapeTest` expects.
        channel_directions = forecast.channel_slopes.shape[1]
        along_channel = no_scores(channel_directions + 1)
        along_theta = no_scores(forecast.theta_slopes.shape[1])
        rows = np.empty((1 + along_channel.shape[1] + along_theta.shape[1], len(residual)))
        rows[0] = residual
        rows[1 : 1 + channel_directions] = forecast.channel_slopes.T
        rows[1 + channel_directions] = 0 if forecast.if_steadier is None else forecast.if_steadier
        rows[2 + channel_directions :] = forecast.theta_slopes.T
        most_sigmas = math.sqrt(len(residual) - 1) + _MOST_SIGMAS
        kernels.add_scores(along_channel, along_theta, noise, rows, most_sigmas)
        return Surprise(
            observation,
            forecast,
            residual,
            spread_over_noise,
            along_channel,
            along_theta,
            self._prior,
            jobs,
            is_dated,
        )

    def _log_odds(self) -> dict[Fault, float]:
        """The largest log odds that each fault has had, and at least 0, which is even odds."""
        odds = {fault: self.state.peaks.get(fault.name, 0.0) for fault in CHECKED}
        factors = {k: v for test in self.state.tests for k, v in test.log_bayes_factors().items()}
        # Until the bench is fitted again, the model lags behind the faults that it allows.
        # None of those looks like an inversion.
        allowed = max([0.0, *(factors.pop(fault, 0.0) for fault in self._allowed)])
        for fault, log_bayes_factor in factors.items():
            excess = log_bayes_factor - (0.0 if fault is INVERSION else allowed)
            odds[fault] = max(odds[fault], excess + self._log_prior_odds[fault])
        return odds

    @property
    def misfit(self) -> float:
        """log10 of the largest odds against the model so far."""
        return max(self._log_odds().values()) / math.log(10)

    @property
    def fault(self) -> Fault | None:
        """The likeliest cause, once the model is seen not to fit."""
        odds = self._log_odds()
        alarming = [fault for fault in CHECKED if odds[fault] > math.log(ALARM)]
        if INVERSION in alarming:
            return INVERSION  # Every other test is alarmed by that too.
        return max(alarming, key=odds.__getitem__, default=None)

    @property
    def impossible(self) -> int:
        return self.state.impossible
