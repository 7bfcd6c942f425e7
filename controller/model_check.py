"""A running test of outcomes against what the posterior predicted before it saw them.

Residuals are summed along the directions in which the channel could differ from the model. If the
model is right the sums are martingales, and a Gaussian mixture over the size of the difference
turns each into a Bayes factor. One that ever passes K does so by chance about once in K runs.
"""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.problem.model import Belief
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.posterior import likelihoods

#: The Bayes factor at which the model is said not to fit.
ALARM = 15.0
#: The test for any misfit has many ways to be lucky, so its Bayes factor is discounted.
_ANY_ODDS = 1 / 8
#: The size of difference that each test is tuned to: any change of the Choi matrix; depolarizing.
_ANY_SCALE, _NOISE_SCALE = 0.1, 0.1
#: Added to each probability in the weights, which keeps one rare outcome from raising the alarm.
_CUSHION = 0.015
_IMPOSSIBLE = 1e-9


class ModelCheck:
    def __init__(self, slots: Slots) -> None:
        self._slots = slots
        self._basis = hermitian_basis(slots.input_dim * slots.output_dim)
        directions = len(self._basis) + 1
        self._sums, self._information = np.zeros(directions), np.zeros((directions, directions))
        #: The largest log Bayes factors so far: for any misfit, and for extra noise.
        self._peaks = [0.0, 0.0]
        self._impossible = self._rounds = 0

    def observe(
        self, belief: Belief, tester: Tester, time: float | None, counts: Mapping[int, int]
    ) -> None:
        """Take in one round, with the belief from before it."""
        copies, shots, expansion = self._slots.copies, sum(counts.values()), belief.expansion(time)
        mean = expansion.operators(expansion.moments(belief.weights[None], 1), 1)[0]
        power = mean
        if copies > 1:
            power = expansion.operators(expansion.moments(belief.weights[None], copies), copies)[0]
        depolarized = np.eye(len(mean)) / self._slots.output_dim
        changes = np.concatenate([self._basis, [depolarized - mean]])
        if copies > 1:
            changes = np.array([_derivative(mean, change, copies) for change in changes])
        traces = tester.traces(np.concatenate([changes, [power]]))
        slopes, predicted = traces[:, :-1], np.maximum(traces[:, -1], 0)
        residual = -predicted
        residual[list(counts)] += np.array(list(counts.values())) / shots
        self._impossible += int(predicted[list(counts)].min() < _IMPOSSIBLE)
        cushion = _CUSHION * min(1, 4 / len(predicted)) / math.sqrt(shots)
        covariance = (np.diag(predicted + cushion) - predicted[:, None] * predicted) / shots
        if shots > 1:
            few = belief.thinned(1000)
            spread = likelihoods(few, tester, time, range(tester.outcomes)) - predicted[:, None]
            covariance += (1 - 1 / shots) * (spread * few.weights) @ spread.T
        weighted = np.linalg.solve(covariance, slopes)
        self._sums += residual @ weighted
        self._information += slopes.T @ weighted
        self._rounds += 1
        if shots > 1 or self._rounds % 10 == 0:
            self._peaks = self._log_factors()

    def _log_factors(self) -> list[float]:
        sums, information = self._sums, self._information
        spread = np.eye(len(sums) - 1) + _ANY_SCALE**2 * information[:-1, :-1]
        fit = _ANY_SCALE**2 * sums[:-1] @ np.linalg.solve(spread, sums[:-1])
        anything = (fit - np.linalg.slogdet(spread)[1]) / 2 + math.log(_ANY_ODDS)
        # Only more noise than modelled is looked for, so the mixture is one-sided.
        width = 1 + _NOISE_SCALE**2 * information[-1, -1]
        z = _NOISE_SCALE * sums[-1] / math.sqrt(width)
        noise = (z * z - math.log(width)) / 2 + math.log(math.erfc(-z / 2**0.5)) if z > 0 else 0
        return [max(self._peaks[0], float(anything)), max(self._peaks[1], float(noise))]

    @property
    def evidence(self) -> float:
        """log10 of the largest Bayes factor against the model so far."""
        return max(self._log_factors()) / math.log(10)

    @property
    def warnings(self) -> list[str]:
        anything, noise = self._log_factors()
        found = []
        if max(anything, noise) > math.log(ALARM):
            cause = (
                "the outcomes are noisier than the channel and the calibration allow"
                if noise > anything
                else "there may be unmodelled noise, a drift, or a truth outside the prior"
            )
            found.append(
                f"the model does not fit the outcomes (odds of 10^{self.evidence:.1f} against it): "
                f"{cause}. Do not trust the error bar"
            )
        if self._impossible:
            found.append(
                f"the model does not fit: {self._impossible} round(s) had an outcome that it gives "
                "zero probability"
            )
        return found

    def to_state(self) -> dict[str, Any]:
        arrays = {"sums": self._sums, "information": self._information}
        return arrays | {
            "peaks": self._peaks,
            "impossible": self._impossible,
            "rounds": self._rounds,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._sums, self._information = state["sums"], state["information"]
        self._peaks, self._impossible = list(state["peaks"]), state["impossible"]
        self._rounds = state["rounds"]


def _derivative(choi: Array, change: Array, copies: int) -> Array:
    """Of J^⊗copies, along `change`."""
    terms = [[choi] * use + [change] + [choi] * (copies - use - 1) for use in range(copies)]
    total: Array = np.sum([reduce(np.kron, term) for term in terms], axis=0)
    return total
