"""A running test of readings against what the posterior predicted before it saw them.

Each of the usual faults has a Bayes factor. Lost contrast has exact ones; for the rest, residuals
are summed along the directions in which the fault would move the outcomes, and weighed by a mixture
over its size. If the model is right, a factor passes K by chance at most about once in K runs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import reduce
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.problem.belief import Belief, evenly_picked
from metroloop.compiler.problem.model import Model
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
#: Points enough for the slope of a prediction.
_FEW = 400


def _log_factor(sums: Array, covariance: Array) -> float:
    """For a Gaussian fault of this covariance. `sums` is the residuals above their information."""
    spread = np.eye(len(covariance)) + sums[1:] @ covariance
    fit = sums[0] @ covariance @ np.linalg.solve(spread, sums[0])
    return float(fit - np.linalg.slogdet(spread)[1]) / 2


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


class ModelCheck:
    def __init__(self, model: Model) -> None:
        self._basis = hermitian_basis(math.prod(model.dimensions))
        few = model.joint.particles(_PRIOR_POINTS, np.random.default_rng(0))
        self._prior = Belief(model, *few).thinned(_PRIOR_POINTS)
        sizes = len(self._basis), model.size, model.size
        choi, shift, trend = (np.zeros((size + 1, size)) for size in sizes)
        dated, covariance = np.zeros(model.size), np.zeros((model.size, model.size))
        self._state = _Sums(choi, shift, trend, dated, covariance, [], [0.0] * len(Fault))
        self._rivals = Rivals()

    def observe(self, belief: Belief, observation: Observation, *, in_order: bool = True) -> None:
        """Take in one round, with the belief from before it. Only rounds that come `in_order` of
        time can show a drift."""
        if not observation.weight:
            return
        state, tester, setting = self._state, observation.tester, observation.setting
        table = likelihoods(belief, tester, setting)
        predicted, (picks, shares) = table @ belief.weights, evenly_picked(belief.weights, _FEW)
        few = table[:, picks]
        few -= (few @ shares)[:, None]
        residual, covariance = observation.residual(predicted)
        noise, news = covariance / observation.weight, 0.0
        if observation.shots > 1:
            spread = table - predicted[:, None]
            unsure = (1 - 1 / observation.shots) * (spread * belief.weights) @ spread.T
            noise, news = noise + unsure, float(np.trace(np.linalg.solve(noise, unsure)))
        precision = np.linalg.inv(noise)
        most = (math.sqrt(len(predicted) - 1) + _MOST_SIGMAS) ** 2
        capped = residual * math.sqrt(most / max(residual @ precision @ residual, most))

        def sums(slopes: Array) -> Array:
            weighed: Array = np.vstack([capped, slopes.T]) @ precision @ slopes
            return weighed

        changes, slots = self._basis, tester.slots
        if slots.copies > 1:
            mean = belief.mean_choi(setting, 1)
            changes = np.array([_derivative(mean, change, slots.copies) for change in changes])
        state.choi = state.choi + sums(tester.traces(changes))
        self._rivals.observe(observation, table, belief.weights, news)
        if predicted.max() > _SURE:
            self._test_inversion(observation, predicted, residual)
        if type(observation) is Observation:
            state.impossible += int(predicted[observation.outcomes].min() < _IMPOSSIBLE)
        if in_order:
            self._add_drift(sums(self._slopes_in_theta(belief, picks, shares, few)), observation)
        state.rounds += 1
        if observation.shots > 1 or state.rounds % _SHOTS_AT_A_TIME == 0:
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

    def _slopes_in_theta(self, belief: Belief, picks: Array, shares: Array, table: Array) -> Array:
        """By regression of the outcomes' chances on θ, at some of the points."""
        offsets = belief.model.space.offsets(belief.theta[picks], belief.centre)
        offsets = offsets - shares @ offsets
        weighted = offsets.T * shares
        self._state.covariance = covariance = weighted @ offsets
        ridge = np.diag(1e-9 * np.diag(covariance) + 1e-200)
        slopes: Array = np.linalg.solve(covariance + ridge, weighted @ table.T).T
        return slopes

    def _add_drift(self, shift: Array, observation: Observation) -> None:
        """Under a steady slide, the estimate lags by the time since its information came."""
        state = self._state
        if state.rounds >= state.block_end:
            state.jumps, state.block = max(0.0, self._jumps()), [state.shift, state.covariance]
            least = _SHOTS_AT_A_TIME if observation.shots == 1 else 2
            state.block_end = state.rounds + max(least, int(_BLOCK_SHARE * state.rounds))
        known = np.diag(state.shift[1:])
        lag = np.where(known > 0, state.rounds - state.dated / np.maximum(known, 1e-300), 0)
        state.trend = state.trend + shift * lag * np.r_[1, lag][:, None]
        state.dated = state.dated + state.rounds * np.diag(shift[1:])
        state.shift = state.shift + shift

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
        other = _log_factor(state.choi, _ANY_SCALE**2 * np.eye(len(self._basis)))
        logs = [*self._rivals.log_factors(), state.inverted, *drifts, other]
        factors: Array = _ODDS + logs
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
        return {"sums": vars(self._state), "rivals": vars(self._rivals)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._state, self._rivals = _Sums(**state["sums"]), Rivals(**state["rivals"])


def _derivative(choi: Array, change: Array, copies: int) -> Array:
    """Of J^⊗copies, along `change`."""
    terms = [[choi] * use + [change] + [choi] * (copies - use - 1) for use in range(copies)]
    total: Array = np.sum([reduce(np.kron, term) for term in terms], axis=0)
    return total
