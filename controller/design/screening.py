"""A quick estimate of what each of many settings could tell, before any tester is solved for.

The probe is taken to be maximally entangled with an ancilla. Then the most that one shot can tell
of a feature f is Tr(B X), with B the mean of f ρ and ρX + Xρ = 2B (Personick, 1971). Many shots are
judged by the best estimate that is linear in the mean of X.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.problem.belief import Belief, evenly_picked
from metroloop.compiler.problem.costs import MSE, pair_index
from metroloop.compiler.problem.expansion import coordinates
from metroloop.compiler.problem.transfer import choi_basis, in_a_row
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.menu import Offer

#: Points that stand for a belief, and for each side of a choice between fringes.
_POINTS, _SIDE_POINTS = 256, 48
#: A point is far if its loss is this many times the mean loss of those that are not.
_FAR = 16.0
#: Added to the chance of each outcome, so that a sample's noise in rare ones earns nothing.
_RAREST = 1e-7


class Question(NamedTuple):
    """A few points, with the (count, points) features that are to be estimated."""

    belief: Belief
    features: Array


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
        self._mixing = rest @ np.tensordot(first, pairs, 1)
        losses = np.maximum(np.tensordot(rest.T @ rest, pairs, 2) @ self._products, 0)
        self._unit = max(float(belief.weights @ losses), 1e-300)
        self._losses = losses / self._unit
        self._costs, core = belief.weights * self._losses, 1.0
        for _ in range(3):
            self._is_far = self._losses > _FAR * core
            #: The share of the expected cost that comes from far points.
            self.far = float(self._costs @ self._is_far)
            core = 1 - self.far

    def of_theta(self) -> Question:
        """Points are picked by their cost as well as their weight, so that the tails are seen."""
        picks, shares = evenly_picked(self._belief.weights + self._costs, _POINTS)
        weights = shares / (1 + self._losses[picks])
        features = self._mixing @ self._products[:, picks] / np.sqrt(self._unit)
        return Question(self._belief.part(picks, weights / weights.sum()), features)

    def near_or_far(self) -> Question:
        """Whether the truth is near the estimate, or at the far points that cost the most."""
        near, near_shares = evenly_picked(self._belief.weights * ~self._is_far, _SIDE_POINTS)
        far, far_shares = evenly_picked(self._costs * self._is_far, _SIDE_POINTS)
        part = self._belief.part(np.r_[near, far], np.r_[near_shares, far_shares] / 2)
        sides = np.repeat([-1.0, 1.0], [len(near), len(far)])
        return Question(part.scored_by(MSE().lift(sides[:, None], part.weights)), sides[None])


def screened(
    question: Question, offers: list[Offer], apparatus: Apparatus, shots: int
) -> tuple[Array, Array]:
    """The share of the features' variance that one shot and `shots` remove, for every choice."""
    belief, dim = question.belief, apparatus.slots.input_dim
    features = question.features - (question.features @ belief.weights)[:, None]
    features /= np.sqrt(np.sum(features**2 @ belief.weights)) + 1e-100
    weighted = (np.vstack([np.ones(len(belief.weights)), features]) * belief.weights).T.copy()
    groups, moments = [], []
    for offer in offers:
        time = apparatus.times[offer.time]
        once = belief.expansion(time)
        terms, basis = once.coefficients[None], once.basis
        if offer.repeats[-1] > 1:
            terms = in_a_row(once, apparatus.between(offer.control, time), offer.repeats)
            basis = choi_basis(dim)
        basis = apparatus.after_slot(basis, time) / dim
        groups.append((terms, basis))
        moments.append((terms @ weighted).swapaxes(1, 2) @ basis.reshape(len(basis), -1))
    states = np.concatenate(moments).reshape(-1, 1 + len(features), *basis.shape[1:])
    chances, axes = np.linalg.eigh(states[:, :1])
    slopes = dagger(axes) @ states[:, 1:] @ axes
    observables = (
        2 * slopes / (np.abs(chances[..., None]) + np.abs(chances[..., None, :]) + _RAREST)
    )
    gains = np.einsum("sfab,sfab->sf", observables, slopes.conj()).real + 1e-300
    single = apparatus.contrast**2 * gains.sum(axis=1)
    if shots == 1:
        return single, single
    observables, spreads, start = axes @ observables @ dagger(axes), [], 0
    for terms, basis in groups:
        own = observables[start : start + len(terms)].reshape(-1, *basis.shape[1:])
        values = coordinates(own, basis, 1).reshape(len(terms), len(features), -1) @ terms
        spreads.append(values**2 @ belief.weights)
        start += len(terms)
    spread = np.minimum(np.concatenate(spreads), gains)
    noise = (gains / apparatus.contrast**2 - spread) / shots
    return single, np.sum(gains * (gains / (spread + noise + 1e-300)), axis=1)
