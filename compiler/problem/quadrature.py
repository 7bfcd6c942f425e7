"""A rule that integrates a problem's score over its prior, refined until it stops changing."""

from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array, choi_from_kraus
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.problem.model import Model

_TOLERANCE = 1e-10
_MAX_NODES = 120_000
_MAX_GRID_PARAMETERS = 5


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The nodes, and how much test integrals changed at the last refinement."""

    belief: Belief
    error: float

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.error < 1e-7:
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
            for count in (8192, 16384)
        )
        return Quadrature(fine, _difference(coarse, fine, uses))
    # A user's cost may have a kink, which only many nodes resolve, and is slow to evaluate.
    smooth = isinstance(model.cost, FormCost)
    order = {1: 48 if smooth else 480, 2: 12 if smooth else 24, 3: 8}.get(size, 4)
    belief = Belief(model, *model.prior.quadrature(order))
    while True:
        order += order // 2 if size > 1 else order
        finer = Belief(model, *model.prior.quadrature(order))
        error = _difference(belief, finer, uses)
        if error < (_TOLERANCE if smooth else 1e-7):
            return Quadrature(belief, error)
        belief = finer
        if len(belief.points) * max(2, 1.5**size) > (
            most if smooth else min(most, _MAX_NODES / 10)
        ):
            return Quadrature(belief, error)


def _difference(coarse: Belief, fine: Belief, uses: int) -> float:
    estimates = fine.thinned(3).theta
    a, b = (_test_integrals(belief, estimates, uses) for belief in (coarse, fine))
    return float(np.max(np.abs(a - b) / np.maximum(np.abs(b).max(axis=0), 1e-300)))


def _test_integrals(belief: Belief, estimates: Array, uses: int) -> Array:
    """The means of p(θ)^uses c(θ, θ̂) for some random outcome probabilities p."""
    model, rng = belief.model, np.random.default_rng(0)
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
