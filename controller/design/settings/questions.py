"""What a round may be asked to find out: θ itself, or whether the truth is on a far fringe."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief, Frame
from metroloop.compiler.problem.costs import MSE, Lift, pair_index
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.problem.spaces import pair_products
from metroloop.controller.design.settings import kernels

#: Points that stand for each side of a choice between fringes.
_SIDE_POINTS = 48
#: A point is far if its loss is this many times the mean loss of those that are not: beyond 4σ.
_FAR = 16.0


@dataclass(frozen=True, eq=False)
class Question:
    """A few of a belief's points with new weights, and the (count, points) features to estimate."""

    source: Belief
    picks: Array
    weights: Array
    features: Array

    @cached_property
    def belief(self) -> Belief:
        return self.source.part(self.picks, self.weights)

    @property
    def scored(self) -> Belief:
        """The belief, with the squared error of the features in the place of the cost."""
        vectors = np.concatenate([np.ones((1, len(self.picks))), self.features])
        lift = Lift(
            pair_products(vectors),
            size=len(vectors),
            curved=False,
            unit=1.0,
            decode=lambda estimates: (estimates[1:] / estimates[0]).T,
        )
        return self.belief.scored_by(lift)


@cache
def _pairs(size: int) -> Array:
    """One-hot: [a, b] is the row of a lift's products that holds v_a v_b."""
    pairs: Array = np.eye(size * (size + 1) // 2)[pair_index(size)]
    return pairs


def quadratic_frame(belief: Belief) -> Frame:
    """The cost's own; for a user's cost, that of the squared error in units of the widths."""
    if belief.frame is not None:
        return belief.frame
    offsets = belief.model.space.offsets(belief.theta, belief.centre)
    offsets = offsets / (np.sqrt(belief.weights @ offsets**2) + 1e-100)
    frame = belief.scored_by(MSE().lift(offsets, belief.weights)).frame
    assert frame is not None
    return frame


class Losses:
    """What each point of a belief would cost, as a share of the mean, if it were the truth.

    In the frame of the present estimate a point is a vector (v_0, v_1, ...), and its loss is the
    sum of v_a² over a ≥ 1. To first order, a new estimate gains through the features v_0 v_a.
    `far_share` is the share of the expected cost that comes from far points.
    """

    def __init__(self, belief: Belief) -> None:
        self._belief = belief
        frame = quadratic_frame(belief)
        self._products = frame.lift.products
        pairs = _pairs(frame.lift.size)
        along_estimate = frame.forward[0]
        across = frame.forward[1:]
        self._to_features = across.dot(along_estimate.dot(pairs))
        to_loss = across.T.dot(across).ravel().dot(pairs.reshape(-1, len(self._products)))
        self._losses = to_loss.dot(self._products)
        split = kernels.split_costs(self._losses, belief.weights, _FAR)
        self._mean_loss, self._far_beyond, self.far_share = split

    def of_theta(self, count: int) -> Question:
        """Points are picked by their cost as well as their weight, so that the tails are seen."""
        boosts = 1 + self._losses
        picks, shares = evenly_picked(self._belief.weights * boosts, count)
        weights = shares / boosts.take(picks)
        products = self._products.take(picks, axis=1)
        features = (self._to_features / self._mean_loss**0.5).dot(products)
        return Question(self._belief, picks, weights / weights.sum(), features)

    def near_or_far(self) -> Question:
        """Whether the truth is near the estimate, or at the far points that cost the most."""
        far_weights = self._belief.weights * (self._losses > self._far_beyond)
        near, near_shares = evenly_picked(self._belief.weights - far_weights, _SIDE_POINTS)
        far, far_shares = evenly_picked(far_weights * self._losses, _SIDE_POINTS)
        return _two_sides(self._belief, np.concatenate([near, far]), near_shares, far_shares)


def either_or(first: Belief, second: Belief) -> Question:
    """Which of two beliefs the truth is drawn from."""
    first = first.sampled(_SIDE_POINTS)
    second = second.sampled(2 * _SIDE_POINTS)
    points = np.vstack([first.points, second.points])
    both = Belief(first.model, points, np.r_[first.weights, second.weights] / 2)
    return _two_sides(both, np.arange(len(points)), first.weights, second.weights)


def _two_sides(source: Belief, picks: Array, first_shares: Array, second_shares: Array) -> Question:
    """The question of which side the truth is on. The sides are equally likely, and the feature is
    −1 on the first and +1 on the second."""
    sides = np.ones((1, len(picks)))
    sides[0, : len(first_shares)] = -1
    return Question(source, picks, np.concatenate([first_shares, second_shares]) / 2, sides)
