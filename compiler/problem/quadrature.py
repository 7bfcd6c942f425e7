"""A rule that integrates a problem's score over its prior, refined until it stops changing."""

from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array, choi_from_kraus
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.problem.model import Model

#: A rule is refined until its test integrals change by less than this share.
_TOLERANCE = 1e-10
#: A rule that is less accurate than this is warned of. For a user's cost it is also the goal.
_LOOSE_TOLERANCE = 1e-7
#: Refinement stops before a rule has more nodes than this.
_MAX_NODES = 120_000
#: The same for a user's cost, which is slow to evaluate.
_MAX_NODES_OF_USER_COST = _MAX_NODES // 10
#: With more parameters than this a product rule is too large, and quasi-random points are used.
_MAX_GRID_PARAMETERS = 5
#: The quasi-random points that check the rule, and those that make it.
_QUASI_RANDOM_COUNTS = 8192, 16384


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The nodes, and how much test integrals changed at the last refinement."""

    belief: Belief
    error: float

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.error < _LOOSE_TOLERANCE:
            return ()
        return (
            f"the integral over the prior is good to only about {self.error:.0e} (relative) on "
            f"{len(self.belief.points)} nodes; score and bound refer to those nodes",
        )


def integrate_prior(model: Model, uses: int, *, most: int = _MAX_NODES) -> Quadrature:
    """Nodes on which the probabilities of `uses` channel uses, times the cost, integrate well."""
    size = model.prior.size
    if size > _MAX_GRID_PARAMETERS or model.columns:
        coarse, fine = (
            Belief(model, *model.joint.particles(count, np.random.default_rng(0)))
            for count in _QUASI_RANDOM_COUNTS
        )
        return Quadrature(fine, _difference(coarse, fine, uses))
    # A user's cost may have a kink, which only many nodes resolve, and is slow to evaluate.
    smooth = isinstance(model.cost, FormCost)
    order = {1: 48 if smooth else 480, 2: 12 if smooth else 24, 3: 8}.get(size, 4)
    tolerance = _TOLERANCE if smooth else _LOOSE_TOLERANCE
    most = most if smooth else min(most, _MAX_NODES_OF_USER_COST)
    growth = max(2, 1.5**size)  # The factor by which a refinement multiplies the nodes.
    belief = Belief(model, *model.joint.quadrature(order))
    while True:
        order += order // 2 if size > 1 else order
        finer = Belief(model, *model.joint.quadrature(order))
        error = _difference(belief, finer, uses)
        if error < tolerance:
            return Quadrature(belief, error)
        belief = finer
        if len(belief.points) * growth > most:
            return Quadrature(belief, error)


def _difference(coarse: Belief, fine: Belief, uses: int) -> float:
    """The largest relative difference between the test integrals of two rules."""
    estimates = fine.thinned(3).theta
    a, b = (_test_integrals(belief, estimates, uses) for belief in (coarse, fine))
    return float(np.max(np.abs(a - b) / np.maximum(np.abs(b).max(axis=0), 1e-300)))


def _test_integrals(belief: Belief, estimates: Array, uses: int) -> Array:
    """The means of p(θ)^uses c(θ, θ̂) for some random outcome probabilities p."""
    model = belief.model
    rng = np.random.default_rng(0)
    input_dim, output_dim = model.dimensions
    effects = choi_from_kraus(rng.normal(size=(3, 1, output_dim, input_dim, 2)) @ [1, 1j])
    powers = [np.ones((1, len(belief.points)))]
    for time in model.channel.times:
        values = belief.expansion(time).probabilities(effects, 1)
        powers.append((values / np.einsum("iaa->i", effects).real[:, None]) ** uses)
    costs = [np.ones(len(belief.points))]
    if isinstance(model.cost, FormCost):
        costs += [model.cost.value(belief.theta, estimate) for estimate in estimates]
    integrals: Array = (np.vstack(powers) * belief.weights) @ np.array(costs).T
    return integrals
