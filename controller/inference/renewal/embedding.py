"""Continuous coordinates for points of which some entries can take only a few values.

Particles move by small steps, which a discrete unknown cannot take. So while they move, its n-th
value is stood in for by a number drawn evenly from n to n + 1, and a step may lead to another.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.parameters import Joint, Part
from metroloop.compiler.problem.priors import Prior


class _Numbered(Prior):
    """The stand-in for a discrete prior. Its first coordinate numbers the values in rising order;
    any others, which only keep the shape of a point, are uniform from 0 to 1."""

    def __init__(self, discrete: Prior) -> None:
        vars(self)["_discrete"] = discrete

    @cached_property
    def _values_and_weights(self) -> tuple[Array, Array]:
        points, weights = vars(self)["_discrete"].quadrature(0)
        values, numbers = np.unique(points, axis=0, return_inverse=True)
        return values, np.bincount(numbers.ravel(), weights)

    def _numbers(self, coordinates: Array) -> Array:
        last = len(self._values_and_weights[0]) - 1
        return np.clip(coordinates[:, 0].astype(np.int64), 0, last)

    def values_at(self, coordinates: Array) -> Array:
        values: Array = self._values_and_weights[0][self._numbers(coordinates)]
        return values

    def coordinates_of(self, values: Array, rng: np.random.Generator) -> Array:
        coordinates = rng.random(values.shape)
        coordinates[:, 0] += KDTree(self._values_and_weights[0]).query(values)[1]
        return coordinates

    def bounds(self) -> tuple[Array, Array]:
        count, size = self._values_and_weights[0].shape
        return np.zeros(size), np.r_[count, np.ones(size - 1)]

    def log_density(self, points: Array) -> Array:
        logs: Array = np.log(self._values_and_weights[1])[self._numbers(points)]
        return logs

    def transform(self, uniform: Array) -> Array:
        edges = np.r_[0, np.cumsum(self._values_and_weights[1])]
        first = np.interp(uniform[:, 0], edges, np.arange(len(edges)))
        return np.column_stack([first, uniform[:, 1:]])

    def quadrature(self, order: int) -> tuple[Array, Array]:
        return self.particles(order, np.random.default_rng(0))


class Embedding:
    """`prior` is that of the coordinates. With nothing discrete, they are the points themselves."""

    def __init__(self, model: Model) -> None:
        parts = list(model.parameters.parts)
        self._stand_ins: list[tuple[_Numbered, list[int]]] = []
        for place, (prior, columns) in enumerate(parts):
            if prior.is_discrete:
                numbered = _Numbered(prior)
                parts[place] = Part(numbered, columns)
                self._stand_ins.append((numbered, columns))
        self.prior = Joint(parts) if self._stand_ins else model.joint

    def coordinates_of(self, points: Array, rng: np.random.Generator) -> Array:
        coordinates = points.copy() if self._stand_ins else points
        for numbered, columns in self._stand_ins:
            coordinates[:, columns] = numbered.coordinates_of(points[:, columns], rng)
        return coordinates

    def points_at(self, coordinates: Array) -> Array:
        points = coordinates.copy() if self._stand_ins else coordinates
        for numbered, columns in self._stand_ins:
            points[:, columns] = numbered.values_at(coordinates[:, columns])
        return points
