"""A quick estimate of what each of many settings could tell, before any tester is solved for.

The probe is taken to be maximally entangled with an ancilla. Then the most that one shot can tell
of a feature f is Tr(B X), with B the mean of f ρ and ρX + Xρ = 2B (Personick, 1971). Many shots are
judged by the best estimate that is linear in the mean of X.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import MSE, pair_index
from metroloop.compiler.problem.expansion import coordinates
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.problem.transfer import choi_basis, in_a_row
from metroloop.controller.design import kernels
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.menu import Offer

#: Points that stand for each side of a choice between fringes.
_SIDE_POINTS = 48
#: A point is far if its loss is this many times the mean loss of those that are not.
_FAR = 16.0
#: Added to the chance of each outcome, so that a sample's noise in rare ones earns nothing.
_RAREST = 1e-7
#: For states larger than a qubit's with its ancilla, LAPACK is the quicker.
_SMALL_SIDE = 4


class Question(NamedTuple):
    """A few of a belief's points with new weights, and the (count, points) features to estimate."""

    source: Belief
    picks: Array
    weights: Array
    features: Array

    @property
    def belief(self) -> Belief:
        return self.source.part(self.picks, self.weights)

    @property
    def scored(self) -> Belief:
        """The belief, with the features in the place of θ."""
        return self.belief.scored_by(MSE().lift(self.features.T, self.weights))


@cache
def _pairs(size: int) -> Array:
    """One-hot: [a, b] is the row of a lift's products that holds v_a v_b."""
    pairs: Array = np.eye(size * (size + 1) // 2)[pair_index(size)]
    return pairs


class Errors:
    """What each point of a belief would cost, as a share of the mean, if it were the truth."""

    def __init__(self, belief: Belief) -> None:
        self._belief = belief
        if (frame := belief.frame) is None:
            offsets = belief.model.space.offsets(belief.theta, belief.centre)
            offsets = offsets / (np.sqrt(belief.weights @ offsets**2) + 1e-100)
            frame = belief.scored_by(MSE().lift(offsets, belief.weights)).frame
            assert frame is not None
        pairs, first, rest = _pairs(frame.lift.size), frame.forward[0], frame.forward[1:]
        self._products = frame.lift.products
        self._mixing = rest.dot(first.dot(pairs))
        form = rest.T.dot(rest).ravel().dot(pairs.reshape(-1, len(self._products)))
        self._losses = form.dot(self._products)
        #: `far` is the share of the expected cost that comes from far points.
        self._unit, self._limit, self.far = kernels.split_costs(self._losses, belief.weights, _FAR)

    def of_theta(self, count: int) -> Question:
        """Points are picked by their cost as well as their weight, so that the tails are seen."""
        boosts = 1 + self._losses
        picks, shares = evenly_picked(self._belief.weights * boosts, count)
        weights = shares / boosts.take(picks)
        features = (self._mixing / self._unit**0.5).dot(self._products.take(picks, axis=1))
        return Question(self._belief, picks, weights / weights.sum(), features)

    def near_or_far(self) -> Question:
        """Whether the truth is near the estimate, or at the far points that cost the most."""
        weights = self._belief.weights
        beyond = weights * (self._losses > self._limit)
        near, near_shares = evenly_picked(weights - beyond, _SIDE_POINTS)
        far, far_shares = evenly_picked(beyond * self._losses, _SIDE_POINTS)
        sides = np.ones((1, len(near) + len(far)))
        sides[0, : len(near)] = -1
        shares = np.concatenate([near_shares, far_shares]) / 2
        return Question(self._belief, np.concatenate([near, far]), shares, sides)


def _spectra(states: Array) -> tuple[Array, Array]:
    count, _, side, _ = states.shape
    if side > _SMALL_SIDE:
        return np.linalg.eigh(states[:, 0])
    chances, axes = np.empty((count, side)), np.empty((count, side, side), complex)
    kernels.diagonalise(states, chances, axes)
    return chances, axes


def screened(
    question: Question, offers: list[Offer], apparatus: Apparatus, shots: int
) -> tuple[Array, Array]:
    """The share of the features' variance that one shot and `shots` remove, for every choice."""
    (source, picks, weights, features), dim = question, apparatus.slots.input_dim
    weighted = np.empty((1 + len(features), len(picks)))
    kernels.fill_weighted(weighted, features, weights)
    side, count = dim * apparatus.slots.output_dim, sum(len(offer.repeats) for offer in offers)
    states, groups, start = np.zeros((count, len(weighted), side, side), complex), [], 0
    for index, repeats, control in offers:
        time, rows = apparatus.times[index], slice(start, start := start + len(repeats))
        once = source.expansion(time)
        terms, places, basis = once.coefficients[None], picks, once.basis
        if repeats[-1] > 1:
            terms = in_a_row(
                once.select(picks), apparatus.between(control, time), np.array(repeats)
            )
            places, basis = np.arange(len(picks)), choi_basis(dim)
        basis = np.ascontiguousarray(apparatus.after_slot(basis, time))
        kernels.add_states(states[rows], np.ascontiguousarray(terms), places, weighted, basis)
        groups.append((rows, terms, places, basis))
    states /= dim
    (chances, axes), gains = _spectra(states), np.empty((count, len(features)))
    kernels.solve_personick(states, chances, axes, _RAREST, gains)
    single = apparatus.contrast**2 * gains.sum(axis=1)
    if shots == 1:
        return single, single
    observables, spread = axes[:, None] @ states[:, 1:] @ dagger(axes[:, None]), gains.copy()
    for rows, terms, places, basis in groups:
        forms = coordinates(observables[rows].reshape(-1, side, side), basis, 1) / dim
        values = forms.reshape(len(terms), len(features), -1) @ terms.take(places, axis=2)
        spread[rows] = np.minimum(values**2 @ weights, gains[rows])
    noise = (gains / apparatus.contrast**2 - spread) / shots
    return single, np.sum(gains * (gains / (spread + noise + 1e-300)), axis=1)
