"""What a belief predicts for an experiment, and how another channel or θ would move that."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.problem.spaces import Space
from metroloop.compiler.storable import storable
from metroloop.controller.inference.check import kernels
from metroloop.controller.inference.predictors.base import Predictor

#: This many points are enough to find the slope of a prediction.
_FEW = 256
_ONE_WEIGHT = np.ones(1)


@storable
@dataclass(frozen=True, eq=False)
class Forecast:
    """`table` has the (outcomes, points) chances at points with these `weights`.

    The slopes are (outcomes, directions): along each of the predictor's `departures`, and along
    each parameter, whose `covariance` is the belief's. If the belief may be wider than θ's true
    scatter, `if_steadier` is the change of the chances if θ were right at its centre.
    """

    table: Array
    weights: Array
    channel_slopes: Array
    theta_slopes: Array
    covariance: Array
    if_steadier: Array | None = None

    @classmethod
    def of(cls, belief: Belief, predictor: Predictor, *, may_be_steadier: bool = False) -> Self:
        table = predictor.table(belief)
        picks, shares = evenly_picked(belief.weights, _FEW)
        space = belief.model.space
        theta = belief.theta.take(picks, axis=0)
        # In flat space any centre will do, since the regression centres the offsets in place.
        offsets = space.offsets(theta, theta[0] if type(space) is Space else belief.centre)
        size = theta.shape[1]
        theta_slopes = np.empty((len(table), size))
        covariances = np.empty((2, size, size))  # The second is the kernel's working space.
        kernels.regress(theta_slopes, covariances, offsets, shares, table, picks)
        if_steadier = None
        if may_be_steadier:
            if_steadier = _if_steadier(table[:, picks], shares, offsets, covariances[0])
        channel_slopes = predictor.departures(belief)
        return cls(table, belief.weights, channel_slopes, theta_slopes, covariances[0], if_steadier)

    def averaged(self) -> Self:
        """The forecast with one point that has the mean chances. That is enough for a single shot,
        whose outcome depends on nothing else."""
        return replace(self, table=self.chances[:, None], weights=_ONE_WEIGHT)

    @cached_property
    def chances(self) -> Array:
        mean: Array = self.table.dot(self.weights)
        return mean

    @property
    def spread(self) -> Array:
        """The covariance of the chances over the points."""
        offsets = self.table - self.chances[:, None]
        spread: Array = (offsets * self.weights) @ offsets.T
        return spread

    @property
    def narrowing(self) -> float:
        """The share of θ's variance that one shot removes, summed over the parameters."""
        slopes = self.theta_slopes
        return float(np.vdot(slopes.dot(self.covariance), slopes / self.chances[:, None]))


def _if_steadier(table: Array, shares: Array, offsets: Array, covariance: Array) -> Array:
    """−Cov(p, z²) / 2, with z the distance from the centre in standard deviations.

    For a Gaussian belief and chances p of second order in θ, that is p(centre) less the mean of p.
    """
    whitened = offsets / (np.sqrt(np.diag(covariance)) + 1e-150)
    correlation = (whitened.T * shares) @ whitened
    squares = np.einsum("ja,ab,jb->j", whitened, np.linalg.pinv(correlation), whitened)
    change: Array = table @ (shares * (shares @ squares - squares)) / 2
    return change
