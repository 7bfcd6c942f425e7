"""A running test of outcomes against what the posterior predicted before it saw them.

Residuals are summed along the directions in which the channel could differ from the model. If the
model is right the sums are martingales, and a Gaussian mixture over the size of the difference
turns each into a Bayes factor. One that ever passes K does so by chance about once in K runs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.expansion import coordinates
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.inference.posterior import likelihoods

#: The Bayes factor at which the model is said not to fit.
ALARM = 15.0
#: The three tests share the false alarms. Those for any misfit and for jumps have more ways to be
#: lucky, so they are discounted most.
_ANY_ODDS, _NOISE_ODDS, _JUMP_ODDS = 1 / 8, 0.6, 1 / 60
#: The size of difference that each test is tuned to: any change of the Choi matrix; depolarizing.
_ANY_SCALE, _NOISE_SCALE = 0.1, 0.07
#: Added to each probability in the weights, which keeps one rare outcome from raising the alarm.
_CUSHION = 0.015
_IMPOSSIBLE = 1e-9
#: A jump of θ is looked for at this many posterior widths, in blocks of this share of the run.
_JUMP_WIDTHS, _BLOCK_SHARE = 4.0, 0.15
_CAUSES = (
    "there may be unmodelled noise, or a truth outside the prior",
    "the outcomes are noisier than the channel and the calibration allow",
    "the parameter may be drifting (see run.drift), or lie outside the prior",
)


def _log_factor(sums: Array, information: Array, covariance: Array) -> float:
    """For a change of the Choi matrix that is Gaussian with this covariance."""
    spread = np.eye(len(sums)) + information @ covariance
    fit = sums @ covariance @ np.linalg.solve(spread, sums)
    return float(fit - np.linalg.slogdet(spread)[1]) / 2


@dataclass
class _Sums:
    """The last direction is that of depolarizing; the others are the Hermitian basis."""

    residuals: Array
    information: Array
    #: Their values when the present block began, and the posterior's spread of J at that time.
    block: list[Array]
    #: The largest log Bayes factor so far for each of the causes.
    peaks: list[float]
    jumps: float = 0.0
    impossible: int = 0
    rounds: int = 0
    block_end: int = 0


class ModelCheck:
    def __init__(self, slots: Slots) -> None:
        self._slots = slots
        self._basis = hermitian_basis(slots.input_dim * slots.output_dim)
        size = len(self._basis) + 1
        self._state = _Sums(np.zeros(size), np.zeros((size, size)), [], [0.0] * len(_CAUSES))

    def observe(
        self, belief: Belief, tester: Tester, time: float | None, counts: Mapping[int, int]
    ) -> None:
        """Take in one round, with the belief from before it."""
        state = self._state
        if state.rounds == state.block_end:
            self._next_block(belief, time, single=sum(counts.values()) == 1)
        copies, shots = self._slots.copies, sum(counts.values())
        mean, power = belief.mean_choi(time, 1), belief.mean_choi(time, copies)
        depolarized = np.eye(len(mean)) / self._slots.output_dim
        changes = np.concatenate([self._basis, [depolarized - mean]])
        if copies > 1:
            changes = np.array([_derivative(mean, change, copies) for change in changes])
        traces = tester.traces(np.concatenate([changes, [power]]))
        slopes, predicted = traces[:, :-1], np.maximum(traces[:, -1], 0)
        residual = -predicted
        residual[list(counts)] += np.array(list(counts.values())) / shots
        state.impossible += int(predicted[list(counts)].min() < _IMPOSSIBLE)
        cushion = _CUSHION * min(1, 4 / len(predicted)) / math.sqrt(shots)
        covariance = (np.diag(predicted + cushion) - predicted[:, None] * predicted) / shots
        if shots > 1:
            few = belief.thinned(1000)
            spread = likelihoods(few, tester, time, range(tester.outcomes)) - predicted[:, None]
            covariance += (1 - 1 / shots) * (spread * few.weights) @ spread.T
        weighted = np.linalg.solve(covariance, slopes)
        state.residuals = state.residuals + residual @ weighted
        state.information = state.information + slopes.T @ weighted
        state.rounds += 1
        if shots > 1 or state.rounds % 16 == 0:
            state.peaks = self._log_factors()

    def _next_block(self, belief: Belief, time: float | None, *, single: bool) -> None:
        """Add the last block's evidence for a jump to a sum that never falls below zero."""
        state, few = self._state, belief.thinned(500)
        state.jumps = max(0.0, self._jumps())
        chois = coordinates(few.expansion(time).chois(), self._basis, 1)
        chois = chois - few.weights @ chois
        spread = _JUMP_WIDTHS**2 * (chois.T * few.weights) @ chois
        state.block = [state.residuals, state.information, spread]
        state.block_end = state.rounds + max(16 if single else 2, int(_BLOCK_SHARE * state.rounds))

    def _jumps(self) -> float:
        state = self._state
        if not state.block:
            return 0.0
        sums, information = state.residuals - state.block[0], state.information - state.block[1]
        return state.jumps + _log_factor(sums[:-1], information[:-1, :-1], state.block[2])

    def _log_factors(self) -> list[float]:
        sums, information = self._state.residuals, self._state.information
        scale = _ANY_SCALE**2 * np.eye(len(sums) - 1)
        anything = _log_factor(sums[:-1], information[:-1, :-1], scale)
        # Only more noise than modelled is looked for, so the mixture is one-sided.
        width = 1 + _NOISE_SCALE**2 * information[-1, -1]
        z = _NOISE_SCALE * sums[-1] / math.sqrt(width)
        noise = (z * z - math.log(width)) / 2 + math.log(math.erfc(-z / 2**0.5)) if z > 0 else 0
        now = np.log([_ANY_ODDS, _NOISE_ODDS, _JUMP_ODDS]) + np.array(
            [anything, noise, self._jumps()]
        )
        return [max(peak, float(value)) for peak, value in zip(self._state.peaks, now, strict=True)]

    @property
    def evidence(self) -> float:
        """log10 of the largest Bayes factor against the model so far."""
        return max(self._log_factors()) / math.log(10)

    @property
    def warnings(self) -> list[str]:
        factors, found = self._log_factors(), []
        if max(factors) > math.log(ALARM):
            found.append(
                f"the model does not fit the outcomes (odds of 10^{self.evidence:.1f} against it): "
                f"{_CAUSES[int(np.argmax(factors))]}. Do not trust the error bar"
            )
        if self._state.impossible:
            found.append(
                f"the model does not fit: {self._state.impossible} round(s) had an outcome that it "
                "gives zero probability"
            )
        return found

    def to_state(self) -> dict[str, Any]:
        return vars(self._state)

    def restore(self, state: Mapping[str, Any]) -> None:
        self._state = _Sums(**state)


def _derivative(choi: Array, change: Array, copies: int) -> Array:
    """Of J^⊗copies, along `change`."""
    terms = [[choi] * use + [change] + [choi] * (copies - use - 1) for use in range(copies)]
    total: Array = np.sum([reduce(np.kron, term) for term in terms], axis=0)
    return total
