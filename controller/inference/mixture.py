"""A cloud of points described by Gaussians, one for each of its cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import kernel
from metroloop.controller.inference.cells import find_cells

#: No direction of a cell is narrower than this share of its width along the axes, squared.
_FLATTEST = 1e-10
#: In nats. A cell this far below the best adds nothing.
_NEGLIGIBLE = 20.0


def roots(covariances: Array, floor: float = 0.0) -> Array:
    """R with R Rᵀ = C, through the correlations so that the parameters' units do not matter."""
    scales = np.sqrt(np.einsum("caa->ca", covariances))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh(covariances / scales / scales.swapaxes(1, 2))
    found: Array = scales * vectors * np.sqrt(np.maximum(values, floor))[:, None]
    return found


@kernel
def shaken(
    parents: Array, cell: Array, means: Array, pulls: Array, roots: Array, noise: Array
) -> Array:
    """Each parent pulled towards its cell's mean, plus noise shaped by the cell's root."""
    points: Array = np.empty(parents.shape)
    for j in range(len(points)):
        c = cell[j]
        for a in range(points.shape[1]):
            points[j, a] = parents[j, a] + pulls[j] * (means[c, a] - parents[j, a])
            for b in range(points.shape[1]):
                points[j, a] += roots[c, a, b] * noise[j, b]
    return points


@kernel
def _weigh(
    points: Array, means: Array, inverses: Array, heights: Array, luck: Array
) -> tuple[Array, Array]:
    (count, size), cells = points.shape, len(means)
    density, drawn, logs = np.empty(count), np.zeros(count, np.int64), np.empty(cells)
    centres, maps = means.T.copy(), inverses.transpose(1, 2, 0).copy()
    whitened = np.empty(cells)
    for j in range(count):
        for c in range(cells):
            logs[c] = heights[c]
        for a in range(size):
            for c in range(cells):
                whitened[c] = 0.0
            for b in range(size):
                for c in range(cells):
                    whitened[c] += maps[a, b, c] * (points[j, b] - centres[b, c])
            for c in range(cells):
                logs[c] -= whitened[c] * whitened[c] / 2
        top, total = -np.inf, 0.0
        for c in range(cells):
            top = max(top, logs[c])
        for c in range(cells):
            if logs[c] > top - _NEGLIGIBLE:
                total += np.exp(logs[c] - top)
            logs[c] = total
        for c in range(cells - 1):
            drawn[j] += logs[c] <= luck[j] * total
        density[j] = top + np.log(total)
    return density, drawn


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

    def weigh(self, points: Array, luck: Array | None = None) -> tuple[Array, Array]:
        """The log density at each point, and a cell drawn by its share with uniform `luck`."""
        luck = np.zeros(len(points)) if luck is None else luck
        return _weigh(np.ascontiguousarray(points), self.means, *self._inverses, luck)

    def step(self, points: Array, cells: Array, kept: Array, rng: np.random.Generator) -> Array:
        """A move that leaves each point's own Gaussian as it is, keeping a share of its offset."""
        noise = np.sqrt(1 - kept**2)[:, None] * rng.standard_normal(points.shape)
        return shaken(points, cells, self.means, 1 - kept, self.roots, noise)
