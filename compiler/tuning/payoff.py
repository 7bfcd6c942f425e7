"""What the outcomes' probabilities at the nodes are worth, with the best estimate for each."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import ZERO_PROBABILITY, Array
from metroloop.compiler.problem.belief import Belief, Frame
from metroloop.compiler.problem.costs import pair_index
from metroloop.compiler.problem.kernels import recombine
from metroloop.compiler.testers.kernels import best_response
from metroloop.compiler.testers.objective import (
    ROUNDING_OF_GAIN,
    ROUNDING_OF_USER_GAIN,
    form_layout,
    numerical_rank,
)

#: The table of a user's cost starts with estimates on the ways from the belief's estimate to so
#: many of its points.
_DIRECTIONS = 96
#: They lie at these shares of each way.
_SHARES = (1.0, 0.75, 0.5, 0.3, 0.15, 0.05)


class Earnings(NamedTuple):
    """The gain, and the estimates that earn it: (outcomes, parameters)."""

    gain: float
    estimates: Array


class Payoff(ABC):
    """A gain is a function of the moments: probabilities times `features`, (nodes, count)."""

    features: Array
    #: Gains smaller than this are rounding errors.
    floor: float
    is_table = False

    @abstractmethod
    def best(self, moments: Array) -> tuple[float, Array]:
        """The gain and its gradient."""

    @abstractmethod
    def answer(self, belief: Belief, joint: Array) -> Earnings:
        """The best estimates for (outcomes, points) joint probabilities, on any belief of the
        model.
        """

    def learn(self, estimates: Array) -> None:  # noqa: B027  (only a table has use for them)
        """Take note of good estimates."""


class FormPayoff(Payoff):
    """The payoff of a built-in cost.

    `error` is added to each outcome's probability, so that errors of that size earn nothing.
    """

    def __init__(self, frame: Frame, spread: Array, error: float) -> None:
        lift = frame.lift
        self._index = form_layout(lift.size, lift.curved)[0]
        self._curved = lift.curved
        self._margin = 0.0 if lift.curved else lift.unit * max(error, ZERO_PROBABILITY / 10)
        self.features = np.ascontiguousarray(centred(frame, lift.products @ spread.T).T)
        self.floor = ROUNDING_OF_GAIN * frame.loss + 1e-300

    def _respond(self, moments: Array) -> tuple[float, Array, Array]:
        moments[:, -1] -= self._margin
        vectors, payoffs = best_response(moments, self._index, self._curved)
        return float(np.vdot(payoffs, moments)), payoffs, vectors

    def best(self, moments: Array) -> tuple[float, Array]:
        return self._respond(moments)[:2]

    def answer(self, belief: Belief, joint: Array) -> Earnings:
        frame = belief.frame
        assert frame is not None
        gain, _, vectors = self._respond(centred(frame, frame.lift.products @ joint.T).T.copy())
        vectors[joint.sum(axis=1) < ZERO_PROBABILITY] = np.eye(1, frame.lift.size)
        return Earnings(gain, belief.model.space.canonical(frame.decode(vectors)))


def centred(frame: Frame, moments: Array) -> Array:
    """Moments of the lift's products, (pairs, count), as those of `form_layout` in the frame."""
    lift = frame.lift
    recipe = form_layout(lift.size, lift.curved)[1]
    return recombine(recipe, frame.forward, pair_index(lift.size), lift.unit, moments)


class TablePayoff(Payoff):
    """For a user's cost, which is slow to call: each outcome takes the best estimate of a table."""

    is_table = True

    def __init__(self, belief: Belief, spread: Array) -> None:
        self._belief = belief
        self._spread = spread
        self._baseline = belief.search.reward(belief.estimate)
        self.floor = ROUNDING_OF_USER_GAIN * float(belief.weights @ np.abs(self._baseline)) + 1e-300
        self._table = np.zeros((len(spread), 1))
        ways = belief.thinned(_DIRECTIONS).theta - belief.estimate
        self.learn(belief.estimate + np.vstack([share * ways for share in _SHARES]))

    def learn(self, estimates: Array) -> None:
        search = self._belief.search
        rows = [self._spread @ (search.reward(e) - self._baseline) for e in estimates]
        self._table = np.column_stack([self._table, *rows])
        # Most costs have a low rank, which keeps the features few.
        left, sizes, right = np.linalg.svd(self._table, full_matrices=False)
        rank = numerical_rank(sizes)
        self.features = np.ascontiguousarray(left[:, :rank])
        self._payoffs = np.ascontiguousarray(right[:rank].T * sizes[:rank])

    def best(self, moments: Array) -> tuple[float, Array]:
        payoffs = self._payoffs[np.argmax(moments @ self._payoffs.T, axis=1)]
        return float(np.vdot(payoffs, moments)), payoffs

    def answer(self, belief: Belief, joint: Array) -> Earnings:
        search = belief.search
        unmeasured = belief.estimate
        estimates = np.array(
            [search.best(row) if row.sum() > ZERO_PROBABILITY else unmeasured for row in joint]
        )
        rewards = np.array([search.reward(e) for e in estimates]) - search.reward(unmeasured)
        return Earnings(float(np.vdot(joint, rewards)), estimates)


def payoff_for(belief: Belief, spread: Array, error: float) -> Payoff:
    if belief.frame is None:
        return TablePayoff(belief, spread)
    return FormPayoff(belief.frame, spread, error)
