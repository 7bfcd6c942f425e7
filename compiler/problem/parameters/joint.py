"""The prior of a whole point, from the priors of its parts."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.priors import Prior


class Part(NamedTuple):
    """A prior, and the column of a point in which each of its values stands."""

    prior: Prior
    columns: list[int]


class Joint(Prior):
    """Parts that are independent of each other, and together fill every column once."""

    def __init__(self, parts: Iterable[Part]) -> None:
        vars(self)["_parts"] = tuple(parts)

    @classmethod
    def of(cls, parts: Iterable[Part]) -> Prior:
        """The plainest prior with these parts."""
        first, *others = parts
        if not others and first.columns == sorted(first.columns):
            return first.prior
        return cls([first, *others])

    @property
    def parts(self) -> tuple[Part, ...]:
        parts: tuple[Part, ...] = vars(self)["_parts"]
        return parts

    def _gathered(self, pieces: list[Array]) -> Array:
        """One (..., columns) array from each part's own."""
        size = sum(len(part.columns) for part in self.parts)
        whole = np.empty((*pieces[0].shape[:-1], size))
        for part, piece in zip(self.parts, pieces, strict=True):
            whole[..., part.columns] = piece
        return whole

    @property
    def is_discrete(self) -> bool:
        return all(part.prior.is_discrete for part in self.parts)

    def bounds(self) -> tuple[Array, Array]:
        low, high = self._gathered([np.array(part.prior.bounds()) for part in self.parts])
        return low, high

    def middle(self) -> Array:
        return self._gathered([part.prior.middle() for part in self.parts])

    def example(self) -> Array:
        return self._gathered([part.prior.example() for part in self.parts])

    def contains(self, points: Array) -> Array:
        each = [prior.contains(points[:, columns]) for prior, columns in self.parts]
        inside: Array = np.all(each, axis=0)
        return inside

    def quadrature(self, order: int) -> tuple[Array, Array]:
        """A product of several rules would be too large, so then these are `order` evenly spread
        points."""
        if len(self.parts) > 1:
            return self.particles(order, np.random.default_rng(0))
        nodes, weights = self.parts[0].prior.quadrature(order)
        return self._gathered([nodes]), weights

    def particles(self, count: int, rng: "np.random.Generator") -> tuple[Array, Array]:
        if len(self.parts) > 1:
            return super().particles(count, rng)
        points, weights = self.parts[0].prior.particles(count, rng)
        return self._gathered([points]), weights

    def transform(self, uniform: Array) -> Array:
        return self._gathered([prior.transform(uniform[:, own]) for prior, own in self.parts])

    def log_density(self, points: Array) -> Array | None:
        total = np.zeros(len(points))
        for prior, columns in self.parts:
            if (logs := prior.log_density(points[:, columns])) is None:
                return None
            total += logs
        return total
