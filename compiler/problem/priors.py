"""The named priors: how to integrate over each, draw from it, and stay inside it."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import reduce
from typing import ClassVar

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.spaces import squared_lengths
from metroloop.compiler.schema.keys import Number, Numbers, Positives
from metroloop.compiler.schema.section import Section

#: A Gaussian has no mass that a double can hold beyond this many standard deviations.
_REACH = 8.5
#: Keeps the logarithm of a vanishing density finite.
_TINY = 1e-300
#: The most nodes in one panel of a Gauss-Legendre rule. Longer rules are slow to compute.
_PANEL_NODES = 48
#: A node of a product rule with less than this share of the largest weight is dropped.
_NEGLIGIBLE_WEIGHT = 1e-20
#: A Gaussian cut off beyond this many standard deviations has a density that nearly underflows.
_FURTHEST_CUT = 35
#: Beyond this order, a Gauss-Hermite rule puts ever more of its nodes outside `_REACH`.
_MOST_HERMITE_NODES = 40
#: A Gaussian that reaches this many standard deviations each way counts as vanishing at its ends.
_UNCUT = 6
#: Where a `Sin2` density is this many e-folds below its peak, it has no mass that counts.
_SIN2_LOG_RANGE = 40
#: Stands in for α = 0, at which the formula of a `Sin2` density vanishes everywhere.
_TINY_ALPHA = 1e-100


class Prior(Section):
    """What is known of θ beforehand. Points are always (count, parameters)."""

    section = "prior"

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The corners of a finite box that holds all the mass."""

    @abstractmethod
    def quadrature(self, order: int) -> tuple[Array, Array]:
        """Nodes and weights that sum to 1, with about `order` nodes along each axis."""

    @abstractmethod
    def transform(self, uniform: Array) -> Array:
        """Map points uniform in the unit cube to points drawn from the prior."""

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.bounds()[0])

    @property
    def is_discrete(self) -> bool:
        """Whether θ can only be one of the prior's own points."""
        return False

    def arranged(self, names: tuple[str, ...] | None, unit: str = "") -> "Prior":
        """The prior over the parameters of these names, in their order and in this unit."""
        return self

    def as_nuisance(self, key: str) -> "Prior":
        """The prior as that of this key of [nuisance]."""
        return self

    def for_target(self, qubits: tuple[int, ...]) -> "Prior":
        """The prior of one target of a chip, or with no qubits that of a run by itself."""
        return self

    def renumbered(self, names: Mapping[int, str]) -> "Prior":
        """The prior for a table whose targets have these names, by their numbers."""
        return self

    def joined(self, other: "Prior") -> "Prior | None":
        """The prior of these values followed by the other's, or None if the two are independent."""
        return None

    def nuisances(self) -> "dict[str, Prior]":
        """The priors of the further unknowns that this one brings along, by key."""
        return {}

    def middle(self) -> Array:
        low, high = self.bounds()
        middle: Array = (low + high) / 2
        return middle

    def example(self) -> Array:
        """A point of the support that is unlikely to be a special one."""
        low, high = self.bounds()
        point: Array = low + 0.4567 * (high - low)
        return point

    def contains(self, points: Array) -> Array:
        low, high = self.bounds()
        inside: Array = np.all((points >= low) & (points <= high), axis=1)
        return inside

    def draw(self, count: int, rng: "np.random.Generator") -> Array:
        """Independent draws."""
        return self.transform(rng.random((count, self.size)))

    def particles(self, count: int, rng: "np.random.Generator") -> tuple[Array, Array]:
        """Points and weights that cover the prior more evenly than independent draws."""
        from scipy.stats import qmc

        return self.transform(qmc.Halton(self.size, rng=rng).random(count)), np.ones(count) / count

    def grid(self, count: int) -> tuple[Array, Array] | None:
        """For one parameter, the rising (cells, 1) middles of about `count` cells, and their
        weights. None for a prior that is only a sample."""
        points = self.transform((np.arange(count)[:, None] + 0.5) / count)
        return points, np.full(count, 1 / count)

    def log_density(self, points: Array) -> Array | None:
        """The log density up to a constant, (count,), at points that the prior contains.

        None for a prior that has no density.
        """
        return None

    def information(self) -> float | None:
        """The prior's Fisher information ∫ p'²/p, where p is its density.

        None unless there is one parameter, and the density vanishes at its ends.
        """
        return None


def _legendre(order: int, low: float, high: float) -> tuple[Array, Array]:
    """A Gauss-Legendre rule, split into panels once it is long."""
    panels = -(-order // _PANEL_NODES)
    nodes, weights = np.polynomial.legendre.leggauss(-(-order // panels))
    unit = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    return low + (high - low) * unit, np.tile(weights, panels)


def _product(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The product of one (nodes, weights) rule for each axis: (count, axes) nodes and weights."""
    grids = np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij")
    weights = reduce(np.multiply.outer, (weights for _, weights in rules)).ravel()
    keep = weights > _NEGLIGIBLE_WEIGHT * weights.max()
    return np.stack([grid.ravel()[keep] for grid in grids], axis=1), weights[keep] / weights.sum()


def _columns(**keys: tuple[float, ...]) -> list[Array]:
    """The keys as arrays of one length; a scalar stands for every parameter."""
    size = max(map(len, keys.values()))
    if any(len(values) not in (1, size) for values in keys.values()):
        lengths = ", ".join(f"{key} has {len(values)}" for key, values in keys.items())
        raise InputError(f"expected lists of one length, but {lengths}")
    return [np.full(size, values) for values in keys.values()]


def _check_order(low: Array, high: Array) -> None:
    with np.errstate(over="ignore"):
        if not np.all((low < high) & np.isfinite(np.square(high - low))):
            raise InputError(
                f"expected low < high, a finite width apart; got {low.tolist()} and {high.tolist()}"
            )


class Haar(Prior):
    """Uniform over SU(2): the density sin²|θ| / (2π²|θ|²) on the ball |θ| < π."""

    kind: ClassVar[str] = "haar"

    def bounds(self) -> tuple[Array, Array]:
        return np.full(3, -np.pi), np.full(3, np.pi)

    def contains(self, points: Array) -> Array:
        inside: Array = squared_lengths(points) <= np.pi**2
        return inside

    def log_density(self, points: Array) -> Array:
        return np.log(np.sinc(np.sqrt(squared_lengths(points)) / np.pi) ** 2 + _TINY)

    def quadrature(self, order: int) -> tuple[Array, Array]:
        radius, weights = _legendre(order, 0, np.pi)
        turns = 2 * np.pi * (np.arange(order) + 0.5) / order
        rules = [(radius, weights * np.sin(radius) ** 2), _legendre(order // 2, -1, 1)]
        nodes, weights = _product([*rules, (turns, np.ones(order))])
        return _spherical(*nodes.T), weights

    def transform(self, uniform: Array) -> Array:
        grid = np.linspace(0, np.pi, 8193)
        radius = np.interp(uniform[:, 0], (grid - np.sin(2 * grid) / 2) / np.pi, grid)
        return _spherical(radius, 2 * uniform[:, 1] - 1, 2 * np.pi * uniform[:, 2])


def _spherical(radius: Array, cosine: Array, azimuth: Array) -> Array:
    sine = np.sqrt(1 - cosine**2)
    points: Array = radius * np.array([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine])
    return np.ascontiguousarray(points.T)


class Uniform(Prior):
    """Uniform between `low` and `high`."""

    kind: ClassVar[str] = "uniform"

    low: Numbers
    high: Numbers

    def _check(self) -> None:
        _check_order(*self.bounds())

    def bounds(self) -> tuple[Array, Array]:
        low, high = _columns(low=self.low, high=self.high)
        return low, high

    def log_density(self, points: Array) -> Array:
        return np.zeros(len(points))

    def quadrature(self, order: int) -> tuple[Array, Array]:
        nodes, weights = _product([_legendre(order, 0, 1)] * self.size)
        return self.transform(nodes), weights

    def transform(self, uniform: Array) -> Array:
        low, high = self.bounds()
        points: Array = low + (high - low) * uniform
        return points


class LogUniform(Uniform):
    """Uniform in ln θ between `low` and `high`."""

    kind: ClassVar[str] = "log_uniform"

    low: Positives
    high: Positives

    def log_density(self, points: Array) -> Array:
        logs: Array = -np.log(points).sum(axis=1)
        return logs

    def transform(self, uniform: Array) -> Array:
        low, high = self.bounds()
        points: Array = low * (high / low) ** uniform
        return points


class Gaussian(Prior):
    """Independent Gaussians, cut off at `low` and `high` if those are given."""

    kind: ClassVar[str] = "gaussian"

    mean: Numbers
    std: Positives
    low: Numbers | None = None
    high: Numbers | None = None

    def _check(self) -> None:
        _, _, low, high = self._arrays()
        if self.low and self.high:
            _check_order(low, high)
        if np.any(np.abs(self._standard_bounds()) > _FURTHEST_CUT):
            raise InputError("low and high leave no mass: they are too far from the mean")
        _check_order(*self.bounds())

    def _arrays(self) -> list[Array]:
        low, high = self.low or (-np.inf,), self.high or (np.inf,)
        return _columns(mean=self.mean, std=self.std, low=low, high=high)

    def _standard_bounds(self) -> tuple[Array, Array]:
        """The ends of the range that holds the mass, in standard deviations from the mean."""
        mean, std, low, high = self._arrays()
        low, high = (low - mean) / std, (high - mean) / std
        reach = np.hypot(np.clip(0, low, high), _REACH)
        return np.maximum(low, -reach), np.minimum(high, reach)

    def bounds(self) -> tuple[Array, Array]:
        mean, std, low, high = self._arrays()
        below, above = self._standard_bounds()
        return np.maximum(low, mean + std * below), np.minimum(high, mean + std * above)

    def log_density(self, points: Array) -> Array:
        mean, std, _, _ = self._arrays()
        return -squared_lengths((points - mean) / std) / 2

    def quadrature(self, order: int) -> tuple[Array, Array]:
        rules = []
        for low, high in zip(*self._standard_bounds(), strict=True):
            if order <= _MOST_HERMITE_NODES and low == -high == -_REACH:
                nodes, weights = np.polynomial.hermite_e.hermegauss(order)
                rules.append((nodes[abs(nodes) < _REACH], weights[abs(nodes) < _REACH]))
            else:
                nodes, weights = _legendre(order, low, high)
                rules.append((nodes, weights * np.exp((min(nodes**2) - nodes**2) / 2)))
        nodes, weights = _product(rules)
        mean, std, _, _ = self._arrays()
        return mean + std * nodes, weights

    def transform(self, uniform: Array) -> Array:
        from scipy.stats import truncnorm

        mean, std, _, _ = self._arrays()
        points: Array = mean + std * truncnorm.ppf(uniform, *self._standard_bounds())
        return points

    def information(self) -> float | None:
        low, high = self._standard_bounds()
        return self.std[0] ** -2 if self.size == 1 and min(-low[0], high[0]) >= _UNCUT else None


class Sin2(Prior):
    """The density ∝ exp(α sin²(π x)) - 1, with x going from 0 at `low` to 1 at `high`.

    It is flat for α ≪ 0 and a peak in the middle for α ≫ 0.
    """

    kind: ClassVar[str] = "sin2"

    alpha: Number
    low: Number = 0.0
    high: Number = 2 * np.pi

    def _check(self) -> None:
        _check_order(*self.bounds())

    def bounds(self) -> tuple[Array, Array]:
        return np.array([self.low]), np.array([self.high])

    def _span(self) -> tuple[float, float]:
        """The range of x that has mass."""
        half = np.arcsin(np.sqrt(_SIN2_LOG_RANGE / max(self.alpha, _SIN2_LOG_RANGE))) / np.pi
        return 0.5 - half, 0.5 + half

    def _density(self, x: Array) -> Array:
        """The density at x up to a factor, in a form that is positive and finite for every α."""
        square = np.sin(np.pi * x) ** 2
        alpha = self.alpha or _TINY_ALPHA
        density: Array = -np.expm1(-abs(alpha) * square)
        return density * np.exp(-alpha * np.cos(np.pi * x) ** 2) if alpha > 0 else density

    def log_density(self, points: Array) -> Array:
        return np.log(self._density((points[:, 0] - self.low) / (self.high - self.low)) + _TINY)

    def quadrature(self, order: int) -> tuple[Array, Array]:
        x, weights = _legendre(order, *self._span())
        return _product([(self.low + (self.high - self.low) * x, weights * self._density(x))])

    def transform(self, uniform: Array) -> Array:
        edges = np.linspace(*self._span(), 16385)
        mass = np.concatenate([[0], np.cumsum(self._density((edges[1:] + edges[:-1]) / 2))])
        return self.low + (self.high - self.low) * np.interp(uniform, mass / mass[-1], edges)

    def information(self) -> float:
        x, weights = _legendre(4800, *self._span())
        alpha = self.alpha or _TINY_ALPHA
        square = np.sin(np.pi * x) ** 2
        with np.errstate(over="ignore"):
            slope = np.pi * np.sin(2 * np.pi * x) * alpha / -np.expm1(-alpha * square)
        mean_square = np.average(slope**2, weights=weights * self._density(x))
        return float(mean_square / (self.high - self.low) ** 2)
