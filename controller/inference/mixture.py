"""A cloud of points described by Gaussians, one for each of its cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import kernel, reordering_kernel
from metroloop.controller.inference.cells import find_cells

#: No direction of a cell is narrower than this share of its width along the axes, squared.
_FLATTEST = 1e-10
#: In nats. A cell this far below the best adds as good as nothing.
_NEGLIGIBLE = 30.0
#: Points that are weighed together: with a row for each cell, they stay in the processor's cache.
_BLOCK = 128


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


@reordering_kernel
def _weigh(
    points: Array, means: Array, inverses: Array, heights: Array, luck: Array, out: Array
) -> None:
    """For (size, count) points, fill in the log density of the best cell, the sum of all cells'
    densities over that, and the cell that `luck` draws. The loops run along blocks of points."""
    cells, size = means.shape
    work = np.empty((cells + 1, _BLOCK))
    for start in range(0, len(luck), _BLOCK):
        block = slice(start, start + _BLOCK)
        tops, totals, drawn, lots = out[0, block], out[1, block], out[2, block], luck[block]
        count, whitened = len(tops), work[cells]
        for j in range(count):
            tops[j], totals[j], drawn[j] = -np.inf, 0.0, 0.0
        for c in range(cells):
            logs = work[c]
            for j in range(count):
                logs[j] = heights[c]
            for a in range(size):
                for j in range(count):
                    whitened[j] = 0.0
                for b in range(size):
                    values, factor, mean = points[b, block], inverses[c, a, b], means[c, b]
                    for j in range(count):
                        whitened[j] += factor * (values[j] - mean)
                for j in range(count):
                    logs[j] -= whitened[j] * whitened[j] / 2
            for j in range(count):
                tops[j] = logs[j] if logs[j] > tops[j] else tops[j]
        for c in range(cells):
            logs = work[c]
            for j in range(count):
                # exp by its series and six squarings, to 1e-8 of the best cell's density.
                x = logs[j] - tops[j]
                x = (x if x > -_NEGLIGIBLE else -_NEGLIGIBLE) / 64
                x = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
                for _ in range(6):
                    x *= x
                totals[j] += x
                logs[j] = totals[j]
        for c in range(cells - 1):
            upto = work[c]
            for j in range(count):
                drawn[j] += 1.0 if upto[j] <= lots[j] * totals[j] else 0.0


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
        tops, totals, drawn = out = np.empty((3, len(points)))
        _weigh(np.ascontiguousarray(points.T), self.means, *self._inverses, luck, out)
        return tops + np.log(totals), drawn.astype(np.int64)

    def step(self, points: Array, cells: Array, kept: Array, rng: np.random.Generator) -> Array:
        """A move that leaves each point's own Gaussian as it is, keeping a share of its offset."""
        noise = np.sqrt(1 - kept**2)[:, None] * rng.standard_normal(points.shape)
        return shaken(points, cells, self.means, 1 - kept, self.roots, noise)
