"""A quick estimate of what each of many settings could tell, before any tester is solved for.

The probe is taken to be maximally entangled with an ancilla. Then the most that one shot can tell
of a feature f is Tr(B X), with B the mean of f ρ and ρX + Xρ = 2B (Personick, 1971). Many shots are
judged by the best estimate that is linear in the mean of X.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import MSE, Lift, pair_index
from metroloop.compiler.problem.expansion import coordinates
from metroloop.compiler.problem.kernels import evenly_picked
from metroloop.compiler.problem.spaces import pair_products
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
        vectors = np.concatenate([np.ones((1, len(self.picks))), self.features])
        lift = Lift(pair_products(vectors), len(vectors), False, 1.0, lambda z: (z[1:] / z[0]).T)
        return self.belief.scored_by(lift)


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


def _slots(
    question: Question, offers: list[Offer], apparatus: Apparatus
) -> Iterator[tuple[Array, Array]]:
    """The offers' (choices, terms, points) coefficients with their basis, in as few groups as
    the device's noise allows. Single uses come first among the offers."""
    (source, picks, *_), dim = question, apparatus.slots.input_dim
    times = [apparatus.times[offer.time] for offer in offers if offer.repeats[-1] == 1]
    if times:
        once = source.at_times(picks, times)
        terms = once.coefficients.reshape(len(once.basis), len(times), -1).swapaxes(0, 1)
        if apparatus.has_slot_noise:
            for row, time in zip(terms, times, strict=True):
                yield row[None], apparatus.after_slot(once.basis, time)
        else:
            yield terms, once.basis
    for index, repeats, control in offers[len(times) :]:
        time = apparatus.times[index]
        once, between = source.expansion(time).select(picks), apparatus.between(control, time)
        terms = in_a_row(once, between, np.array(repeats))
        yield terms, apparatus.after_slot(choi_basis(dim), time)


def screened(
    question: Question, offers: list[Offer], apparatus: Apparatus, shots: int
) -> tuple[Array, Array]:
    """The share of the features' variance that one shot and `shots` remove, for every choice."""
    (_, picks, weights, features), dim = question, apparatus.slots.input_dim
    weighted = np.empty((1 + len(features), len(picks)))
    kernels.fill_weighted(weighted, features, weights)
    weighted /= dim
    side, groups = dim * apparatus.slots.output_dim, [*_slots(question, offers, apparatus)]
    moments = [(weighted @ terms.swapaxes(1, 2), basis) for terms, basis in groups]
    states = np.concatenate(
        [m.reshape(-1, len(basis)).dot(basis.reshape(len(basis), -1)) for m, basis in moments]
    ).reshape(-1, len(weighted), side, side)
    (chances, axes), gains = _spectra(states), np.empty((len(states), len(features)))
    kernels.solve_personick(states, chances, axes, _RAREST, gains)
    single = apparatus.contrast**2 * gains.sum(axis=1)
    if shots == 1:
        return single, single
    observables = axes[:, None] @ states[:, 1:] @ dagger(axes[:, None])
    spread, start = gains.copy(), 0
    for terms, basis in groups:
        rows = slice(start, start := start + len(terms))
        forms = coordinates(observables[rows].reshape(-1, side, side), basis, 1) / dim
        values = forms.reshape(len(terms), len(features), -1) @ terms
        spread[rows] = np.minimum(values**2 @ weights, gains[rows])
    noise = (gains / apparatus.contrast**2 - spread) / shots
    return single, np.sum(gains * (gains / (spread + noise + 1e-300)), axis=1)
