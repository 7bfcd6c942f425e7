"""What a belief predicts for an experiment, and how a change of the channel would move that."""

from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.problem.spaces import Space
from metroloop.controller.inference import kernels
from metroloop.controller.inference.observation import Observation, table_of, traces

#: Points enough for the slope of a prediction.
_FEW = 256
_ONE = np.ones(1)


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
        table, weights = table_of(belief, tester, setting), belief.weights
        picks, shares = evenly_picked(weights, _FEW)
        space, theta = belief.model.space, belief.theta.take(picks, axis=0)
        # In flat space any centre will do.
        offsets = space.offsets(theta, theta[0] if type(space) is Space else belief.centre)
        size = theta.shape[1]
        theta_slopes, spreads = np.empty((len(table), size)), np.empty((2, size, size))
        kernels.regress(theta_slopes, spreads, offsets, shares, table, picks)
        changes = hermitian_basis(slots.input_dim * slots.output_dim)
        if slots.copies > 1:
            mean = belief.mean_choi(setting, 1)
            changes = np.array([_derivative(mean, change, slots.copies) for change in changes])
        if observation.shots == 1:
            table, weights = table.dot(weights)[:, None], _ONE
        return cls(table, weights, traces(tester, changes), theta_slopes, spreads[0])

    @property
    def chances(self) -> Array:
        mean: Array = self.table.dot(self.weights)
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
        return float(np.vdot(slopes.dot(self.covariance), slopes / self.chances[:, None]))


def _derivative(choi: Array, change: Array, copies: int) -> Array:
    """Of J^⊗copies, along `change`."""
    terms = [[choi] * use + [change] + [choi] * (copies - use - 1) for use in range(copies)]
    total: Array = np.sum([reduce(np.kron, term) for term in terms], axis=0)
    return total
