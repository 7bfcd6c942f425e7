"""A rule that integrates a problem's score over its prior, refined until it stops changing."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from metroloop.compiler.conventions import Array, choi_from_kraus
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.parameters import Role

#: A rule is refined until its test integrals change by less than this share.
_TOLERANCE = 1e-10
#: A rule that is less accurate than this is warned of. With a user's cost or with nuisances, it is
#: also the goal.
_LOOSE_TOLERANCE = 1e-7
#: Refinement stops before a rule has more nodes than this.
_MAX_NODES = 120_000
#: The same for a user's cost, which is slow to evaluate.
_MAX_NODES_OF_USER_COST = _MAX_NODES // 10
#: A protocol is scored only once, so its rules may have this many times the nodes of a search's.
_SCORING_FACTOR = 9
#: With more parameters than this a product rule is too large, and quasi-random points are used.
_MAX_GRID_PARAMETERS = 5
#: The first order along a nuisance, or along each of many parameters.
_LOWEST_ORDER = 4
#: The quasi-random points that check the rule, and those that make it.
_QUASI_RANDOM_COUNTS = 8192, 16384
#: Those on which a protocol is scored, in turn.
_UNSEEN_COUNTS = 2**16, 2**18, 2**20
#: The random effects from which the test integrands are made.
_EFFECTS = 3
#: A probability that changes by less than this is not stretched to a full fringe, since its
#: rounding errors would then pass the tolerance.
_FAINT = 1e-3

#: Functions whose integrals compare two rules: (functions, the nodes of both).
_Integrands = Callable[[Belief, Belief], Array]


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The nodes, and how much test integrals changed at the last refinement.

    `orders` has the order of each independent part of the prior. It is None for quasi-random nodes.
    """

    belief: Belief
    error: float
    orders: tuple[int, ...] | None
    _unseen: list[Belief] = field(default_factory=list, repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.error < _LOOSE_TOLERANCE:
            return ()
        return (
            f"the integral over the prior is good to only about {self.error:.0e} (relative) on "
            f"{len(self.belief.points)} nodes; the scores refer to those nodes",
        )

    def unseen(self) -> Iterator[Belief]:
        """Ever finer rules on other nodes. There are none if the prior is these very points."""
        yield from self._unseen
        while (rule := self._finer(len(self._unseen))) is not None:
            self._unseen.append(rule)
            yield rule

    def _finer(self, step: int) -> Belief | None:
        model = self.belief.model
        if self.orders is None:
            return _scrambled(model, step)
        orders = self.orders
        for _ in range(step + 1):
            orders = refined(model, orders, range(len(orders)))
        size = _size(model, orders)
        if size == len(self.belief.points):
            return None
        if size > _SCORING_FACTOR * _room(model, _MAX_NODES):
            return None if step else _scrambled(model, len(_UNSEEN_COUNTS) - 1)
        return product_rule(model, orders)


def integrate_prior(model: Model, uses: int, *, most: int = _MAX_NODES) -> Quadrature:
    """Nodes on which the likelihood of `uses` separate uses, times the cost, integrates well."""
    # The test integrands do not see what a detector or a drift does to a likelihood.
    is_hidden = any(each.role in (Role.DETECTOR, Role.MOTION) for each in model.parameters.declared)
    integrands = partial(_powers, uses=uses)
    return _quasi_random(model, integrands) if is_hidden else _best_rule(model, integrands, most)


def integrate_round(model: Model, copies: int) -> Quadrature:
    """Nodes that resolve every fringe which one round of entangled or chained uses can show."""
    return _best_rule(model, partial(_fringes, copies=copies), _MAX_NODES)


def first_orders(model: Model) -> tuple[int, ...]:
    """The coarsest rule. A user's cost may have a kink, which only many nodes resolve."""
    first, *others = model.parameters.parts
    smooth = isinstance(model.cost, FormCost)
    orders = {1: 48 if smooth else 480, 2: 12 if smooth else 24, 3: 8}
    return orders.get(first.prior.size, _LOWEST_ORDER), *[_LOWEST_ORDER] * len(others)


def _best_rule(model: Model, integrands: _Integrands, most: int) -> Quadrature:
    orders = first_orders(model)
    room = _room(model, most)
    if model.joint.size > _MAX_GRID_PARAMETERS or (len(orders) > 1 and _size(model, orders) > room):
        return _quasi_random(model, integrands)
    found = _converged(model, integrands, orders, room)
    if len(orders) == 1 or found.error < _LOOSE_TOLERANCE:
        return found
    return min(found, _quasi_random(model, integrands), key=lambda rule: rule.error)


def _room(model: Model, most: int) -> int:
    """The most nodes of a rule."""
    return most if isinstance(model.cost, FormCost) else min(most, _MAX_NODES_OF_USER_COST)


def _converged(
    model: Model, integrands: _Integrands, orders: tuple[int, ...], room: int
) -> Quadrature:
    """Refine each part of the prior for as long as that changes the test integrals."""
    is_plain = isinstance(model.cost, FormCost) and len(orders) == 1
    tolerance = _TOLERANCE if is_plain else _LOOSE_TOLERANCE
    belief = product_rule(model, orders)
    while True:
        finer = [product_rule(model, refined(model, orders, [n])) for n in range(len(orders))]
        errors = [_difference(belief, rule, integrands) for rule in finer]
        rough = [n for n, error in enumerate(errors) if error >= tolerance]
        raised = refined(model, orders, rough)
        if not rough or (len(rough) > 1 and _size(model, raised) > room):
            return Quadrature(belief, max(errors), orders, finer if len(finer) == 1 else [])
        orders = raised
        belief = finer[rough[0]] if len(rough) == 1 else product_rule(model, orders)
        if _size(model, refined(model, orders, rough)) > room:
            return Quadrature(belief, max(errors), orders)


def refined(model: Model, orders: tuple[int, ...], which: Sequence[int]) -> tuple[int, ...]:
    """The orders, with the next one for these parts."""
    is_line = model.joint.size == 1
    return tuple(
        order + (order if is_line else order // 2) if number in which else order
        for number, order in enumerate(orders)
    )


def _size(model: Model, orders: tuple[int, ...]) -> int:
    parts = zip(model.parameters.parts, orders, strict=True)
    return math.prod(len(part.prior.quadrature(order)[1]) for part, order in parts)


def product_rule(model: Model, orders: tuple[int, ...]) -> Belief:
    """Every combination of the nodes of the prior's independent parts."""
    points = np.zeros((1, model.joint.size))
    weights = np.ones(1)
    for (prior, columns), order in zip(model.parameters.parts, orders, strict=True):
        nodes, shares = prior.quadrature(order)
        points = np.repeat(points, len(shares), axis=0)
        points[:, columns] = np.tile(nodes, (len(weights), 1))
        weights = np.outer(weights, shares).ravel()
    return Belief(model, points, weights)


def _quasi_random(model: Model, integrands: _Integrands) -> Quadrature:
    coarse, fine = (
        Belief(model, *model.joint.particles(count, np.random.default_rng(0)))
        for count in _QUASI_RANDOM_COUNTS
    )
    return Quadrature(fine, _difference(coarse, fine, integrands), None)


def _scrambled(model: Model, step: int) -> Belief | None:
    """Sobol's points. None if there are no more, or if the prior has only points of its own."""
    from scipy.stats import qmc

    rng = np.random.default_rng(1 + step)
    few, more = (len(model.joint.particles(count, rng)[1]) for count in (1, 2))
    if step >= len(_UNSEEN_COUNTS) or few == more:
        return None
    count = _UNSEEN_COUNTS[step]
    points = model.joint.transform(qmc.Sobol(model.joint.size, rng=rng).random(count))
    return Belief(model, points, np.full(count, 1 / count))


def _difference(coarse: Belief, fine: Belief, integrands: _Integrands) -> float:
    """The largest difference between two rules' means of integrand × cost, beside the mean cost."""
    cost = fine.model.cost
    estimates = fine.thinned(3).theta if isinstance(cost, FormCost) else ()
    theta = np.vstack([coarse.theta, fine.theta])
    ones = np.ones(len(theta))
    costs = np.array([ones, *(cost.value(theta, estimate) for estimate in estimates)])
    signed = np.concatenate([-coarse.weights, fine.weights])
    changes = np.vstack([ones, integrands(coarse, fine)]) @ (costs * signed).T
    return float(np.max(np.abs(changes) / np.maximum(costs @ signed.clip(0), 1e-300)))


def _chances(coarse: Belief, fine: Belief, time: float | None) -> Array:
    """The probabilities of some random outcomes of one use: (outcomes, the nodes of both)."""
    input_dim, output_dim = fine.model.dimensions
    rng = np.random.default_rng(0)
    effects = choi_from_kraus(rng.normal(size=(_EFFECTS, 1, output_dim, input_dim, 2)) @ [1, 1j])
    effects /= np.einsum("iaa->i", effects).real[:, None, None]
    return np.hstack([rule.expansion(time).probabilities(effects, 1) for rule in (coarse, fine)])


def _powers(coarse: Belief, fine: Belief, uses: int) -> Array:
    return np.vstack([_chances(coarse, fine, time) ** uses for time in fine.model.channel.times])


def _fringes(coarse: Belief, fine: Belief, copies: int) -> Array:
    """Chebyshev polynomials of one use's probabilities, stretched to fill [-1, 1].

    A round's probabilities are polynomials of degree `copies` in the channel, and of all those
    these swing fastest: for a phase they are cos(copies θ). A plain power would hide that harmonic
    under a factor of 2^-copies. If the channel changes by only δ over the prior, no fringe turns
    by more than about copies × δ, and a lower degree stands for it.
    """
    rows = []
    for time in fine.model.channel.times:
        degree = min(copies, 1 + math.ceil(copies * fine.expansion(time).diameter))
        chances = _chances(coarse, fine, time)
        low = chances.min(axis=1, keepdims=True)
        high = chances.max(axis=1, keepdims=True)
        stretched = (2 * chances - low - high) / np.maximum(high - low, _FAINT)
        angles = np.arccos(stretched.clip(-1, 1))
        rows += [np.cos(degree * angles), np.cos((degree - 1) * angles)]
    return np.vstack(rows)
