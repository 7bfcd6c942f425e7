"""What a belief predicts for an experiment, and how a change of the channel would move that."""

from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.problem.belief import Belief, evenly_picked
from metroloop.controller.inference.observation import Observation, likelihoods

#: Points enough for the slope of a prediction.
_FEW = 256


class Forecast(NamedTuple):
    """`table` has the (outcomes, points) chances; for a single shot only their mean matters.

    The slopes of the chances are along each Hermitian direction of one use's Choi matrix, and along
    each parameter, whose `covariance` is the belief's.
    """

    table: Array
    weights: Array
    choi_slopes: Array
    theta_slopes: Array
    covariance: Array

    @classmethod
    def of(cls, belief: Belief, observation: Observation) -> Self:
        tester, setting, slots = observation.tester, observation.setting, observation.tester.slots
        table, weights = likelihoods(belief, tester, setting), belief.weights
        picks, shares = evenly_picked(weights, _FEW)
        offsets = belief.model.space.offsets(belief.theta[picks], belief.centre)
        offsets = offsets - shares @ offsets
        weighted = offsets.T * shares
        covariance = weighted @ offsets
        ridge = np.diag(1e-9 * covariance.diagonal() + 1e-200)
        theta_slopes = np.linalg.solve(covariance + ridge, weighted @ table[:, picks].T).T
        changes = hermitian_basis(slots.input_dim * slots.output_dim)
        if slots.copies > 1:
            mean = belief.mean_choi(setting, 1)
            changes = np.array([_derivative(mean, change, slots.copies) for change in changes])
        if observation.shots == 1:
            table, weights = (table @ weights)[:, None], np.ones(1)
        return cls(table, weights, tester.traces(changes), theta_slopes, covariance)

    @property
    def chances(self) -> Array:
        mean: Array = self.table @ self.weights
        return mean

    @property
    def spread(self) -> Array:
        """The covariance of the chances."""
        offsets = self.table - self.chances[:, None]
        spread: Array = (offsets * self.weights) @ offsets.T
        return spread

    @property
    def narrowing(self) -> float:
        """The share of θ's variance that one shot removes, summed over the parameters."""
        slopes = self.theta_slopes
        return float(np.vdot(slopes @ self.covariance, slopes / self.chances[:, None]))


def _derivative(choi: Array, change: Array, copies: int) -> Array:
    """Of J^⊗copies, along `change`."""
    terms = [[choi] * use + [change] + [choi] * (copies - use - 1) for use in range(copies)]
    total: Array = np.sum([reduce(np.kron, term) for term in terms], axis=0)
    return total
