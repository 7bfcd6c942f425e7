"""A cloud of points described by Gaussians, one for each of its cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import kernel, reordering_kernel
from metroloop.compiler.storable import storable
from metroloop.controller.inference.renewal.cells import find_cells

#: No eigenvalue of a cell's correlation matrix counts as less than this.
_FLATTEST = 1e-10
#: A cell whose log density is this far below the best one's adds as good as nothing.
_NEGLIGIBLE = 30.0
#: Points that are weighed together: with a row for each cell, they stay in the processor's cache.
_BLOCK = 128


def covariance_roots(covariances: Array, floor: float = 0.0) -> Array:
    """R with R Rᵀ = C, through the correlations so that the parameters' units do not matter."""
    scales = np.sqrt(np.einsum("caa->ca", covariances))[:, :, None] + 1e-150
    values, vectors = np.linalg.eigh(covariances / scales / scales.swapaxes(1, 2))
    roots: Array = scales * vectors * np.sqrt(np.maximum(values, floor))[:, None]
    return roots


@kernel
def pulled_and_scattered(
    starts: Array, cells: Array, means: Array, pulls: Array, roots: Array, noise: Array
) -> Array:
    """x + pull (μ − x) + R ε for each point x, with the mean μ and the root R of its cell."""
    ends: Array = np.empty(starts.shape)
    for j in range(len(ends)):
        cell = cells[j]
        for a in range(ends.shape[1]):
            ends[j, a] = starts[j, a] + pulls[j] * (means[cell, a] - starts[j, a])
            for b in range(ends.shape[1]):
                ends[j, a] += roots[cell, a, b] * noise[j, b]
    return ends


@reordering_kernel
def _weigh(
    points: Array, means: Array, inverses: Array, log_heights: Array, uniforms: Array, out: Array
) -> None:
    """For (size, count) points, fill the rows of `out`: the log density of the best cell, the sum
    of all cells' densities over that, and the cell on which each of the `uniforms` falls.

    The innermost loops run along a block of points, so that they become vector instructions.
    NumPy takes seven times as long.
    """
    cells, size = means.shape
    work = np.empty((cells + 1, _BLOCK))
    whitened = work[cells]
    for start in range(0, len(uniforms), _BLOCK):
        block = slice(start, start + _BLOCK)
        tops = out[0, block]
        totals = out[1, block]
        drawn = out[2, block]
        block_uniforms = uniforms[block]
        count = len(tops)
        for j in range(count):
            tops[j] = -np.inf
            totals[j] = 0.0
            drawn[j] = 0.0
        # Each cell's log density, and the largest of them.
        for cell in range(cells):
            logs = work[cell]
            for j in range(count):
                logs[j] = log_heights[cell]
            for a in range(size):
                for j in range(count):
                    whitened[j] = 0.0
                for b in range(size):
                    values = points[b, block]
                    factor = inverses[cell, a, b]
                    mean = means[cell, b]
                    for j in range(count):
                        whitened[j] += factor * (values[j] - mean)
                for j in range(count):
                    logs[j] -= whitened[j] * whitened[j] / 2
            for j in range(count):
                tops[j] = logs[j] if logs[j] > tops[j] else tops[j]
        # The running sum of the densities takes the place of their logarithms.
        for cell in range(cells):
            logs = work[cell]
            for j in range(count):
                # exp(x) = exp(x / 64)^64 by its series, to 1e-8 of the best cell's density.
                x = logs[j] - tops[j]
                x = (x if x > -_NEGLIGIBLE else -_NEGLIGIBLE) / 64
                x = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))))
                for _ in range(6):
                    x *= x
                totals[j] += x
                logs[j] = totals[j]
        for cell in range(cells - 1):
            running_sums = work[cell]
            for j in range(count):
                drawn[j] += 1.0 if running_sums[j] <= block_uniforms[j] * totals[j] else 0.0


@storable
@dataclass(frozen=True, eq=False)
class Mixture:
    """(cells,) weights, (cells, size) means and (cells, size, size) roots of the covariances."""

    weights: Array
    means: Array
    roots: Array

    @classmethod
    def of(cls, points: Array, copies: Array, *, widen: float = 1.0) -> Self:
        """Fit a mixture to so many `copies` of each of the (count, size) points."""
        cells = find_cells(points, copies)
        weights = np.bincount(cells.of_points, copies) / copies.sum()
        # A cell whose points agree in some coordinate still needs a density there.
        least_variances = np.spacing(np.abs(points).max(axis=0) + 1e-30) ** 2
        roots = covariance_roots(cells.covariances + np.diag(least_variances), _FLATTEST)
        return cls(weights, cells.means, widen * roots)

    @cached_property
    def _inverse_roots(self) -> Array:
        return np.linalg.inv(self.roots)

    @cached_property
    def _log_heights(self) -> Array:
        heights: Array = np.log(self.weights) - np.linalg.slogdet(self.roots)[1]
        return heights

    def weigh(self, points: Array, uniforms: Array) -> tuple[Array, Array]:
        """The log density at each point, up to a constant, and a cell drawn by its share of it."""
        out = np.empty((3, len(points)))
        columns = np.ascontiguousarray(points.T)
        _weigh(columns, self.means, self._inverse_roots, self._log_heights, uniforms, out)
        tops, totals, drawn = out
        return tops + np.log(totals), drawn.astype(np.int64)

    def log_density(self, points: Array) -> Array:
        return self.weigh(points, np.zeros(len(points)))[0]

    def draw_cells(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws by the cells' weights."""
        in_order = np.repeat(np.arange(len(self.weights)), rng.multinomial(count, self.weights))
        return rng.permutation(in_order)

    def step(
        self, points: Array, cells: Array, persistences: Array, rng: np.random.Generator
    ) -> Array:
        """A Crank-Nicolson step, μ + ρ (x − μ) + √(1 − ρ²) R ε, with ρ the point's persistence.

        It leaves the Gaussian of the point's cell as it is.
        """
        noise = np.sqrt(1 - persistences**2)[:, None] * rng.standard_normal(points.shape)
        return pulled_and_scattered(points, cells, self.means, 1 - persistences, self.roots, noise)
