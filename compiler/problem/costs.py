"""Cost functions and their closed-form estimators.

Every built-in cost is a quadratic form in a short vector v(θ). The second moments of v therefore
hold all that a distribution over θ says about the best estimate and its score.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, ClassVar

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.problem.spaces import (
    Circle,
    Rotations,
    Space,
    angles,
    pair_products,
    quaternions,
)
from metroloop.compiler.schema.keys import Numbers, each, read_text, within
from metroloop.compiler.schema.section import Section

#: Stands in for the root of a weight of 0: too small to count, but not too small to divide by.
_NO_WEIGHT = 1e-60


def _not_all_zero(weights: tuple[float, ...]) -> tuple[float, ...]:
    if not any(weights):
        raise InputError("at least one weight must be above 0")
    return weights


_Weights = Annotated[Numbers, each(within(0)), _not_all_zero]


class Cost(Section):
    """c(θ, θ̂), whose mean is the score.

    θ is the channel's own parameters, unless `of` names others among them and the nuisances.
    """

    section = "cost"
    _SPACE: ClassVar[type[Space]] = Space

    of: Annotated[tuple[str, ...], each(read_text)] | None = None

    @property
    def geometry(self) -> type[Space]:
        """The space whose distance the cost measures."""
        return self._SPACE

    @property
    def size(self) -> int | None:
        """How many parameters the cost takes, if that is fixed."""
        return self.geometry.size

    @property
    def parameter_weights(self) -> tuple[float, ...] | None:
        return getattr(self, "weights", None)

    @property
    @abstractmethod
    def maximize(self) -> bool:
        """Whether a higher score is better."""

    @abstractmethod
    def value(self, points: Array, estimate: Array) -> Array:
        """c at (count, parameters) points for one (parameters,) estimate: (count,)."""

    def check_prior(self, prior: Prior) -> None:
        """Raise an InputError if the cost has no meaning for a prior of this kind."""

    def check_range(self, low: Array) -> None:
        """Raise an InputError if the cost is undefined on a prior that reaches down to `low`."""


@cache
def pair_index(size: int) -> Array:
    """index[a, b] is the row of `pair_products` that holds v_a v_b."""
    index = np.zeros((size, size), dtype=int)
    index[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


@dataclass(frozen=True, eq=False)
class Lift:
    """The products v_a v_b of a set of points, (pairs, count), and the way back to θ.

    v is centred on the set, which keeps the digits of a sharp distribution. An estimate is a
    vector z of the same length; `decode` maps (size, count) of them to (count, parameters). If
    `curved`, the loss is 1 - (v·z)² on unit vectors; if not, unit · |v_0 z - v|² with z_0 = 1.
    """

    products: Array
    size: int
    curved: bool
    unit: float
    decode: Callable[[Array], Array]


class FormCost(Cost):
    """A cost with a closed-form estimator."""

    @abstractmethod
    def lift(self, points: Array, weights: Array) -> Lift:
        """Prepare the points for any later weights."""


class _Overlap(FormCost):
    """A cost (q·q̂)², where q is a unit vector that stands for θ."""

    @property
    def maximize(self) -> bool:
        return True

    @abstractmethod
    def _vectors(self, points: Array) -> Array: ...

    @abstractmethod
    def _points(self, vectors: Array) -> Array: ...

    def value(self, points: Array, estimate: Array) -> Array:
        overlap: Array = self._vectors(estimate[None])[:, 0] @ self._vectors(points)
        return overlap**2

    def lift(self, points: Array, weights: Array) -> Lift:
        vectors = self._vectors(points)
        axes = np.linalg.eigh((vectors * weights) @ vectors.T)[1][:, ::-1].copy()
        products = pair_products(axes.T @ vectors)
        return Lift(
            products, len(axes), curved=True, unit=1.0, decode=lambda z: self._points(axes @ z)
        )


class Fidelity(_Overlap):
    """(q_θ · q_θ̂)², the fidelity of two SU(2) gates. Maximised."""

    kind: ClassVar[str] = "fidelity"
    _SPACE = Rotations

    def _vectors(self, points: Array) -> Array:
        return quaternions(points)

    def _points(self, vectors: Array) -> Array:
        return angles(vectors)


class Cosine(_Overlap):
    """cos²((θ - θ̂) / 2). Maximised."""

    kind: ClassVar[str] = "cosine"
    _SPACE = Circle

    def _vectors(self, points: Array) -> Array:
        return np.array([np.cos(points[:, 0] / 2), np.sin(points[:, 0] / 2)])

    def _points(self, vectors: Array) -> Array:
        angle: Array = 2 * np.arctan2(vectors[1], vectors[0])
        return angle[:, None]


class _Quadratic(FormCost):
    """A cost u² |x - x̂|², where x is a coordinate of θ and u is a weight that may depend on θ."""

    @property
    def maximize(self) -> bool:
        return False

    def _coordinate(self, points: Array) -> Array:
        return points

    def _points(self, coordinate: Array) -> Array:
        return coordinate

    def _weight(self, points: Array) -> Array:
        return np.ones(len(points))

    def _stretch(self) -> Array:
        """The root of each parameter's weight. A parameter of weight 0 is still estimated."""
        roots: Array = np.sqrt(self.parameter_weights or 1.0)
        stretch: Array = np.maximum(roots, _NO_WEIGHT * roots.max())
        return stretch

    def value(self, points: Array, estimate: Array) -> Array:
        error = (self._coordinate(points) - self._coordinate(estimate)) * self._stretch()
        value: Array = np.sum((error * self._weight(points)[:, None]) ** 2, axis=1)
        return value

    def lift(self, points: Array, weights: Array) -> Lift:
        x = self._coordinate(points) * self._stretch()
        u = self._weight(points)
        norm = float(weights @ u**2)
        tilted = weights * u**2 / norm
        centre = tilted @ x
        scale = float(np.sqrt(np.sum(tilted @ (x - centre) ** 2))) or 1.0
        vectors = np.vstack([np.ones(len(x)), (x - centre).T / scale]) * (u / np.sqrt(norm))

        def decode(z: Array) -> Array:
            return self._points((centre + scale * (z[1:] / z[0]).T) / self._stretch())

        return Lift(
            pair_products(vectors), len(vectors), curved=False, unit=norm * scale**2, decode=decode
        )


class MSE(_Quadratic):
    """Σ w (θ - θ̂)², with a weight w for each parameter. Minimised."""

    kind: ClassVar[str] = "mse"

    weights: _Weights | None = None


class _OfPositives(_Quadratic):
    def check_range(self, low: Array) -> None:
        if low.min() <= 0:
            raise InputError(
                f"cost.kind: {self.to_table()['kind']} needs θ > 0, but the prior reaches "
                f"{low.min():g}; raise {'the low end of its prior' if self.of else 'prior.low'}"
            )


class RelativeMSE(_OfPositives):
    """((θ - θ̂) / θ)². Minimised."""

    kind: ClassVar[str] = "relative_mse"

    @property
    def size(self) -> int:
        return 1

    def _weight(self, points: Array) -> Array:
        return 1 / points[:, 0]


class LogMSE(_OfPositives):
    """Σ w (ln θ - ln θ̂)², with a weight w for each parameter. Minimised."""

    kind: ClassVar[str] = "log_mse"

    weights: _Weights | None = None

    def _coordinate(self, points: Array) -> Array:
        logarithm: Array = np.log(points)
        return logarithm

    def _points(self, coordinate: Array) -> Array:
        points: Array = np.exp(coordinate)
        return points
