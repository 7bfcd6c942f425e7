"""Telling a few channels apart. Each distinct point of a discrete prior is a hypothesis."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.costs import MSE, FormCost, Lift
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.problem.spaces import pair_products

#: Values that differ by less than this share are one hypothesis, written in two ways.
_SAME = 1e-12


def hypotheses_of(points: Array) -> tuple[Array, Array]:
    """The distinct points, and the number of the one that each point is."""
    distinct, numbers = np.unique(points, axis=0, return_inverse=True)
    return distinct, numbers.ravel()


class Discrimination(FormCost):
    """1 if the estimate is θ, and otherwise 0, so that the score is the chance to be right.

    Maximised. With a unit vector e_θ for each hypothesis, it is the quadratic form (e_θ · e_θ̂)².
    """

    kind: ClassVar[str] = "discrimination"

    @property
    def maximize(self) -> bool:
        return True

    def check_prior(self, prior: Prior) -> None:
        if self.of:
            raise InputError("cost.of: discrimination tells apart the points of [prior]; remove it")
        if not prior.is_discrete:
            raise InputError(
                'cost.kind: discrimination needs a discrete prior: prior.kind = "samples" with a '
                "row for each hypothesis, and prior.discrete = true"
            )
        if (count := len(hypotheses_of(prior.quadrature(1)[0])[0])) > limits.HYPOTHESES:
            raise InputError(
                f"cost.kind: discrimination takes at most {limits.HYPOTHESES} hypotheses, but the "
                f"prior has {count}"
            )

    def value(self, points: Array, estimate: Array) -> Array:
        return np.where(np.isclose(points, estimate, rtol=_SAME, atol=0).all(axis=1), 1.0, 0.0)

    def lift(self, points: Array, weights: Array) -> Lift:
        distinct, numbers = hypotheses_of(points)
        size = max(len(distinct), 2)

        def decode(vectors: Array) -> Array:
            likeliest: Array = distinct[np.abs(vectors[: len(distinct)]).argmax(axis=0)]
            return likeliest

        products = pair_products(np.ascontiguousarray(np.eye(size)[:, numbers]))
        return Lift(products, size, curved=True, unit=1.0, decode=decode)


def lift_of_odds(points: Array) -> Lift:
    """Brier's score: the squared error of the weights that are stated for the hypotheses.

    Every informative outcome improves it. The chance to be right improves only by an outcome that
    changes the likeliest hypothesis, and once one is far ahead, no single outcome does.
    """
    distinct, numbers = hypotheses_of(points)
    size = max(len(distinct), 2)
    # The corners of a regular simplex, in one dimension fewer than there are.
    corners = np.linalg.qr(np.ones((size, 1)), mode="complete")[0][:, 1:]
    lift = MSE().lift(corners[numbers], np.full(len(points), 1 / len(points)))

    def decode(vectors: Array) -> Array:
        nearness = lift.decode(vectors) @ corners[: len(distinct)].T
        likeliest: Array = distinct[nearness.argmax(axis=1)]
        return likeliest

    return replace(lift, decode=decode)
