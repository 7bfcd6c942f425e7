"""A running test of readings against what the posterior predicted before it saw them.

Residuals are summed along the directions in which each of the usual faults would move the outcomes.
If the model is right the sums are martingales, and a mixture over the size of the fault turns each
into a Bayes factor. One that ever passes K does so by chance at most about once in K runs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import reduce
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.controller.inference.observation import Observation, likelihoods, misread

#: The Bayes factor at which the model is said not to fit.
ALARM = 15.0


class Fault(Enum):
    """Each with its prior odds. The tests share the false alarms, and those with more ways to be
    lucky are discounted most."""

    NOISE = "noise", 0.35
    FADING = "fading", 0.6
    BEATS = "beats", 0.2
    READOUT = "readout", 0.1
    INVERTED = "inverted", 0.01
    TREND = "trend", 0.5
    JUMP = "jump", 1 / 100
    OTHER = "other", 1 / 16


_ODDS = np.log([fault.value[1] for fault in Fault])
#: With a single exposure, one test for lost contrast does the work of all three.
_LONE_NOISE_ODDS = 0.6
#: The size of fault that each test is tuned to: a change of the Choi matrix; lost contrast; a
#: readout error; and in posterior widths, a slide over the whole run and a jump.
_ANY_SCALE, _NOISE_SCALE, _READOUT_SCALE, _TREND_WIDTHS, _JUMP_WIDTHS = 0.1, 0.07, 0.1, 15.0, 4.0
#: Fading: the extra decay exponents tried, at the longest exposure that was tested.
_EXPONENTS = np.array([0.15, 0.4, 1.0, 2.5])
#: Beats: each exposure loses one of these shares of its contrast, with this chance, or none.
_LOSSES, _LOSS_CHANCE = np.array([0.3, 0.7, 1.3]), 0.3
#: Exposures within a factor √2 are tested together.
_BINS_PER_OCTAVE = 2
#: Jumps are looked for in blocks of this share of the run, and of at least so many single shots,
#: which is also how often the factors are worked out for those.
_BLOCK_SHARE, _SHOTS_AT_A_TIME = 0.15, 16
#: Inversion is tested by outcomes that are this sure at so many points all over the prior.
_SURE, _PRIOR_POINTS = 0.75, 32
_IMPOSSIBLE = 1e-9
#: Points enough for the spread of a prediction.
_FEW = 1000


def _log_factor(sums: Array, covariance: Array) -> float:
    """For a Gaussian fault of this covariance. `sums` is the residuals above their information."""
    spread = np.eye(len(covariance)) + sums[1:] @ covariance
    fit = sums[0] @ covariance @ np.linalg.solve(spread, sums[0])
    return float(fit - np.linalg.slogdet(spread)[1]) / 2


def _log_mean(logs: Array) -> Array:
    mean: Array = np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))
    return mean


@dataclass
class _Sums:
    """Each array of sums is (1 + directions, directions): the residuals, then their information."""

    choi: Array
    readout: Array
    shift: Array
    trend: Array
    #: The sum of each parameter's information times the round in which it came.
    dated: Array
    #: θ's present covariance; and that and `shift` when the present block began.
    covariance: Array
    block: list[Array]
    #: The largest log Bayes factor so far for each fault.
    peaks: list[float]
    #: By exposure: the residual and information of lost contrast, and the exposure itself.
    contrast: dict[str, list[float]] = field(default_factory=dict)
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
        choi, readout, shift, trend = (
            np.zeros((size + 1, size)) for size in (len(self._basis), 2, model.size, model.size)
        )
        dated, covariance = np.zeros(model.size), np.zeros((model.size, model.size))
        self._state = _Sums(choi, readout, shift, trend, dated, covariance, [], [0.0] * len(Fault))

    def observe(self, belief: Belief, observation: Observation, *, in_order: bool = True) -> None:
        """Take in one round, with the belief from before it. Only rounds that come `in_order` of
        time can show a drift."""
        if not observation.weight:
            return
        state, tester, setting = self._state, observation.tester, observation.setting
        copies, few = tester.slots.copies, belief.thinned(_FEW)
        table = likelihoods(few, tester, setting)
        predicted = likelihoods(belief, tester, setting) @ belief.weights
        table -= (table @ few.weights)[:, None]
        residual, covariance = observation.residual(predicted)
        unsure = (1 - 1 / observation.shots) * (table * few.weights) @ table.T
        precision = np.linalg.inv(covariance / observation.weight + unsure)

        def sums(slopes: Array) -> Array:
            weighed: Array = np.vstack([residual, slopes.T]) @ precision @ slopes
            return weighed

        mean = belief.mean_choi(setting, 1)
        changes = np.concatenate(
            [self._basis, [np.eye(len(mean)) / tester.slots.output_dim - mean]]
        )
        if copies > 1:
            changes = np.array([_derivative(mean, change, copies) for change in changes])
        slopes = tester.traces(changes)
        state.choi = state.choi + sums(slopes[:, :-1])
        self._add_contrast(setting.exposure, *sums(slopes[:, -1:]).ravel().tolist())
        errors = _READOUT_SCALE * np.eye(2)
        flips = misread(np.column_stack([predicted] * 2), *errors) - predicted[:, None]
        state.readout = state.readout + sums(flips / _READOUT_SCALE)
        if predicted.max() > _SURE:
            self._test_inversion(observation, predicted, residual)
        if type(observation) is Observation:
            state.impossible += int(predicted[observation.outcomes].min() < _IMPOSSIBLE)
        if in_order:
            self._add_drift(sums(self._slopes_in_theta(few, belief.centre, table)), observation)
        state.rounds += 1
        if observation.shots > 1 or state.rounds % _SHOTS_AT_A_TIME == 0:
            state.peaks = np.maximum(state.peaks, self._log_factors()).tolist()

    def _add_contrast(self, exposure: float, residual: float, information: float) -> None:
        place = str(round(_BINS_PER_OCTAVE * math.log2(exposure))) if exposure else "none"
        before = self._state.contrast.get(place, [0.0, 0.0])
        self._state.contrast[place] = [before[0] + residual, before[1] + information, exposure]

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

    def _slopes_in_theta(self, few: Belief, estimate: Array, table: Array) -> Array:
        """By regression of the outcomes' chances on θ."""
        offsets = few.model.space.offsets(few.theta, estimate)
        offsets = offsets - few.weights @ offsets
        weighted = offsets.T * few.weights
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

    def _lost_contrast(self) -> list[float]:
        """The log Bayes factors for a loss that is constant, that grows, or that comes and goes."""
        if not self._state.contrast:
            return [0.0] * 3
        residuals, information, exposures = np.array([*self._state.contrast.values()]).T

        def fits(losses: Array) -> Array:
            logs: Array = losses * residuals - losses**2 * information / 2
            return logs

        # Only more noise than modelled is looked for, so the mixture is one-sided.
        width = 1 + _NOISE_SCALE**2 * information.sum()
        z = max(_NOISE_SCALE * residuals.sum() / math.sqrt(width), 0)
        noise = (z * z - math.log(width)) / 2 + math.log(math.erfc(-z / 2**0.5))
        if len(exposures) == 1:
            return [noise - _ODDS[0] + math.log(_LONE_NOISE_ODDS), -math.inf, -math.inf]
        longest = exposures[information >= min(1, information.max())].max() or 1.0
        fading = _log_mean(fits(-np.expm1(-_EXPONENTS[:, None] * exposures / longest)).sum(axis=1))
        lost = math.log(_LOSS_CHANCE) + _log_mean(fits(_LOSSES[:, None]))
        return [noise, float(fading), float(np.logaddexp(math.log(1 - _LOSS_CHANCE), lost).sum())]

    def _log_factors(self) -> Array:
        state = self._state
        readout = _log_factor(state.readout, _READOUT_SCALE**2 * np.eye(2))
        speed = _TREND_WIDTHS / max(state.rounds, 1)
        drifts = _log_factor(state.trend, speed**2 * state.covariance), self._jumps()
        other = _log_factor(state.choi, _ANY_SCALE**2 * np.eye(len(self._basis)))
        logs = [*self._lost_contrast(), readout, state.inverted, *drifts, other]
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
        return vars(self._state)

    def restore(self, state: Mapping[str, Any]) -> None:
        self._state = _Sums(**state)


def _derivative(choi: Array, change: Array, copies: int) -> Array:
    """Of J^⊗copies, along `change`."""
    terms = [[choi] * use + [change] + [choi] * (copies - use - 1) for use in range(copies)]
    total: Array = np.sum([reduce(np.kron, term) for term in terms], axis=0)
    return total
