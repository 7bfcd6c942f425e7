"""A running test of readings against what the posterior predicted before it saw them.

Each of the usual faults has a Bayes factor. Lost contrast has exact ones; for the rest, residuals
are summed along the directions in which the fault would move the outcomes, and weighed by a mixture
over its size. If the model is right, a factor passes K by chance at most about once in K runs.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.controller.inference import kernels
from metroloop.controller.inference.forecast import Forecast
from metroloop.controller.inference.observation import Observation, likelihoods
from metroloop.controller.inference.rivals import Rivals

#: The Bayes factor at which the model is said not to fit.
ALARM = 15.0


class Fault(Enum):
    """Each with its prior odds. The tests share the false alarms, and those with more ways to be
    lucky are discounted most."""

    NOISE = "noise", 0.5
    FADING = "fading", 0.8
    BEATS = "beats", 0.2
    READOUT = "readout", 0.1
    INVERTED = "inverted", 0.01
    TREND = "trend", 1.2
    JUMP = "jump", 1 / 100
    OTHER = "other", 1 / 16


_ODDS = np.log([fault.value[1] for fault in Fault])
#: A readout that is being learned is this much less likely to be at fault.
_LEARNED = 0.01
#: The size of a trend is relative to the run so far, so each round tests another one, and their
#: best would be lucky too often. A real one only grows, so it is judged as it stands.
_REMEMBERED = np.array([fault is not Fault.TREND for fault in Fault])
#: The size of fault that each test is tuned to: a change of the Choi matrix; and in posterior
#: widths, a slide over the whole run and a jump.
_ANY_SCALE, _TREND_WIDTHS, _JUMP_WIDTHS = 0.1, 15.0, 4.0
#: A round's residual counts for at most this many σ beyond the usual, since its tails are heavy.
_MOST_SIGMAS = 2.0
#: Jumps are looked for in blocks of this share of the run, and of at least so many single shots,
#: which is also how often the factors are worked out for those.
_BLOCK_SHARE, _SHOTS_AT_A_TIME = 0.15, 16
#: Inversion is tested by outcomes that are this sure at so many points all over the prior.
_SURE, _PRIOR_POINTS = 0.75, 32
_IMPOSSIBLE = 1e-9
#: Single shots of one experiment are weighed together, up to so many, while they narrow the
#: variance by less than this share in all.
_MOST_POOLED, _POOLED_NARROWING = 8, 0.15


def _log_factor(sums: Array, covariance: Array) -> float:
    """For a Gaussian fault of this covariance. `sums` is the residuals above their information."""
    spread = sums[1:].dot(covariance)
    spread.flat[:: len(spread) + 1] += 1
    triangles, _, solved, _ = lapack.dgesv(spread, sums[0])
    volume = sum(math.log(abs(pivot)) for pivot in triangles.diagonal().tolist())
    return float(sums[0].dot(covariance).dot(solved) - volume) / 2


@dataclass
class _Sums:
    """Each array of sums is (1 + directions, directions): the residuals, then their information."""

    choi: Array
    shift: Array
    trend: Array
    #: The sum of each parameter's information times the round in which it came.
    dated: Array
    #: θ's present covariance; and that and `shift` when the present block began.
    covariance: Array
    block: list[Array]
    #: The largest log Bayes factor so far for each fault.
    peaks: list[float]
    inverted: float = 0.0
    jumps: float = 0.0
    impossible: int = 0
    rounds: int = 0
    block_end: int = 0


class _Pool(NamedTuple):
    """Single shots that wait to be weighed: the first, its forecast, and the outcomes so far."""

    first: Observation
    forecast: Forecast
    room: int
    outcomes: list[int]


class ModelCheck:
    def __init__(self, model: Model) -> None:
        few = model.joint.particles(_PRIOR_POINTS, np.random.default_rng(0))
        self._prior = Belief(model, *few).thinned(_PRIOR_POINTS)
        sizes = math.prod(model.dimensions) ** 2, model.size, model.size
        choi, shift, trend = (np.zeros((size + 1, size)) for size in sizes)
        dated, covariance = np.zeros(model.size), np.zeros((model.size, model.size))
        self._state = _Sums(choi, shift, trend, dated, covariance, [], [0.0] * len(Fault))
        learned = [fault is Fault.READOUT and READOUT in model.columns for fault in Fault]
        self._odds, self._rivals = _ODDS + np.log(_LEARNED) * np.array(learned), Rivals()
        self._pool: _Pool | None = None

    def observe(self, belief: Belief, observation: Observation, *, in_order: bool = True) -> None:
        """Take in one round, with the belief from before it. Only rounds that come `in_order` of
        time can show a drift."""
        if not observation.weight:
            return
        pool, outcome = self._pool, observation.outcome if in_order else None
        if pool and (outcome is None or pool.first.experiment != observation.experiment):
            self._drain()
            pool = None
        forecast = pool.forecast if pool else Forecast.of(belief, observation)
        if type(observation) is Observation:
            rarest = min(forecast.chances.take(observation.outcomes).tolist())
            self._state.impossible += rarest < _IMPOSSIBLE
        if outcome is None:
            self._weigh(forecast, observation, 1, in_order=in_order)
            return
        if not pool:
            room = min(_POOLED_NARROWING / max(forecast.narrowing, 1e-300), _MOST_POOLED)
            pool = self._pool = _Pool(observation, forecast, int(room), [])
        pool.outcomes.append(outcome)
        if len(pool.outcomes) >= pool.room:
            self._drain()

    def _drain(self) -> None:
        assert self._pool is not None
        (first, forecast, _, outcomes), self._pool = self._pool, None
        if len(outcomes) > 1:
            first = Observation.of(first.setting, first.tester, Counter(outcomes), 1.0)
        self._weigh(forecast, first, len(outcomes), in_order=True)

    def _weigh(
        self, forecast: Forecast, observation: Observation, rounds: int, *, in_order: bool
    ) -> None:
        state, predicted, is_batch = self._state, forecast.chances, observation.shots > rounds
        residual, covariance = observation.residual(predicted)
        noise, news = covariance / observation.weight, 0.0
        if is_batch:
            unsure = (1 - 1 / observation.shots) * forecast.spread
            noise, news = noise + unsure, float(np.trace(np.linalg.solve(noise, unsure)))
        rows = np.concatenate([residual[None], forecast.choi_slopes.T, forecast.theta_slopes.T])
        shift, most = np.zeros(state.shift.shape), math.sqrt(len(predicted) - 1) + _MOST_SIGMAS
        kernels.add_residual(state.choi, shift, noise, np.ascontiguousarray(rows), most)
        self._rivals.observe(observation, forecast.table, forecast.weights, news)
        if max(predicted.tolist()) > _SURE:
            self._test_inversion(observation, predicted, residual)
        if in_order:
            state.covariance = forecast.covariance
            self._add_drift(shift, is_batch=is_batch)
        state.rounds += rounds
        if is_batch or state.rounds % _SHOTS_AT_A_TIME < rounds:
            state.peaks = (np.maximum(state.peaks, self._log_factors()) * _REMEMBERED).tolist()

    def _test_inversion(self, observation: Observation, predicted: Array, residual: Array) -> None:
        """Only where no θ could explain the opposite outcome, or the posterior would follow it."""
        sure = int(predicted.argmax())
        opposite = len(predicted) - 1 - sure
        if likelihoods(self._prior, observation.tester, observation.setting, [sure]).min() > _SURE:
            seen = np.clip(predicted + residual, 0, 1)
            odds = math.log(_SURE / (1 - _SURE))
            is_sharp = type(observation) is Observation
            shots = observation.shots if is_sharp else 1
            self._state.inverted += float(seen[opposite] - seen[sure]) * shots * odds

    def _add_drift(self, shift: Array, *, is_batch: bool) -> None:
        state = self._state
        if state.rounds >= state.block_end:
            state.jumps = max(0.0, self._jumps())
            state.block = [state.shift.copy(), state.covariance]
            least = 2 if is_batch else _SHOTS_AT_A_TIME
            state.block_end = state.rounds + max(least, int(_BLOCK_SHARE * state.rounds))
        kernels.add_drift(state.shift, state.trend, state.dated, shift, state.rounds)

    def _jumps(self) -> float:
        """The blocks' evidence for a jump, in a sum that never falls below zero."""
        state = self._state
        if not state.block:
            return 0.0
        sums, covariance = state.shift - state.block[0], state.block[1]
        return state.jumps + _log_factor(sums, _JUMP_WIDTHS**2 * covariance)

    def _log_factors(self) -> Array:
        state = self._state
        speed = _TREND_WIDTHS / max(state.rounds, 1)
        drifts = _log_factor(state.trend, speed**2 * state.covariance), self._jumps()
        other = _log_factor(state.choi, _ANY_SCALE**2 * np.eye(len(state.choi) - 1))
        logs = [*self._rivals.log_factors(), state.inverted, *drifts, other]
        factors: Array = self._odds + logs
        return factors

    @property
    def evidence(self) -> float:
        """log10 of the largest Bayes factor against the model so far."""
        return float(max(*self._state.peaks, *self._log_factors())) / math.log(10)

    @property
    def fault(self) -> Fault | None:
        """The likeliest cause, once the model is seen not to fit."""
        factors = dict(zip(Fault, np.maximum(self._state.peaks, self._log_factors()), strict=True))
        alarming = [fault for fault, factor in factors.items() if factor > math.log(ALARM)]
        if Fault.INVERTED in alarming:
            return Fault.INVERTED
        return max(alarming, key=factors.__getitem__, default=None)

    @property
    def impossible(self) -> int:
        """How many rounds had an outcome that the model rules out."""
        return self._state.impossible

    def to_state(self) -> dict[str, Any]:
        pool = self._pool and [self._pool.first.to_state(), *self._pool[1:]]
        return {"sums": vars(self._state), "rivals": vars(self._rivals), "pool": pool}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._state, self._rivals = _Sums(**state["sums"]), Rivals(**state["rivals"])
        if pool := state["pool"]:
            self._pool = _Pool(Observation.from_state(pool[0]), Forecast(*pool[1]), *pool[2:])
