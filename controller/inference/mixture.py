"""A cloud of points described by Gaussians, one for each of its cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.inference.cells import find_cells

#: No direction of a cell is narrower than this share of its width along the axes, squared.
_FLATTEST = 1e-10
#: In nats. A cell this far below the best adds nothing, and its exponential would be slow.
_NEGLIGIBLE = 50.0


def roots(covariances: Array, floor: float = 0.0) -> Array:
    """R with R Rᵀ = C, through the correlations so that the parameters' units do not matter."""
    scales = np.sqrt(np.einsum("caa->ca", covariances))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh(covariances / scales / scales.swapaxes(1, 2))
    found: Array = scales * vectors * np.sqrt(np.maximum(values, floor))[:, None]
    return found


@dataclass(frozen=True, eq=False)
class Mixture:
    """(cells,) weights, (cells, size) means and (cells, size, size) roots of the covariances."""

    weights: Array
    means: Array
    roots: Array

    @classmethod
    def of(cls, points: Array, copies: Array, *, widen: float = 1.0) -> Self:
        """For `copies` of each of (count, size) points."""
        order, cell, means, covariances = find_cells(points.T.copy(), copies.copy())
        weights = np.bincount(cell, copies[order]) / copies.sum()
        # A cell whose points agree in some coordinate still needs a density there.
        least = np.spacing(np.abs(points).max(axis=0) + 1e-30) ** 2
        return cls(weights, means, widen * roots(covariances + np.diag(least), _FLATTEST))

    @cached_property
    def _inverses(self) -> tuple[Array, Array]:
        return np.linalg.inv(self.roots), np.log(self.weights) - np.linalg.slogdet(self.roots)[1]

    def weigh(self, points: Array) -> tuple[Array, Array]:
        """The log density at each point, and each cell's share of it: (cells, points)."""
        logs, columns = np.empty((len(self.weights), len(points))), points.T.copy()
        for row, mean, inverse, height in zip(logs, self.means, *self._inverses, strict=True):
            whitened = inverse @ (columns - mean[:, None])
            row[:] = height - np.einsum("aj,aj->j", whitened, whitened) / 2
        top = logs.max(axis=0)
        shares = np.exp(np.maximum(logs - top, -_NEGLIGIBLE))
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total

    def step(self, points: Array, cells: Array, kept: Array, rng: np.random.Generator) -> Array:
        """A move that leaves each point's own Gaussian as it is, keeping a share of its offset."""
        noise = np.einsum("jab,jb->ja", self.roots[cells], rng.standard_normal(points.shape))
        means, kept = self.means[cells], kept[:, None]
        moved: Array = means + kept * (points - means) + np.sqrt(1 - kept**2) * noise
        return moved
