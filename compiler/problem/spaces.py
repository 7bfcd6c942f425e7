"""The spaces that parameters live in: flat, the circle, and the rotations SU(2)/±1."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from metroloop.compiler.conventions import Array


def squared_lengths(points: Array) -> Array:
    """|θ|² for each of (count, parameters) points."""
    squares: Array = np.square(points) @ np.ones(points.shape[1])
    return squares


def pair_products(vectors: Array) -> Array:
    """v_a v_b for a ≤ b, in the order of `np.triu_indices`. (n, count) -> (n(n+1)/2, count)."""
    size = len(vectors)
    products = np.empty((size * (size + 1) // 2, vectors.shape[1]))
    start = 0
    for a in range(size):
        np.multiply(vectors[a], vectors[a:], out=products[start : start + size - a])
        start += size - a
    return products


def fill_turns(angle: Array, cosine: Array, sine: Array) -> None:
    """Write the cosine and the sine of each angle into the two other arrays.

    Both come from t = tan(angle / 2), which NumPy works out seven times as fast as a sine and a
    cosine: cos = 2 / (1 + t²) - 1 and sin = 2 t / (1 + t²).
    """
    np.tan(np.multiply(angle, 0.5, out=sine), out=sine)
    np.multiply(sine, sine, out=cosine)
    cosine += 1
    np.divide(2, cosine, out=cosine)
    sine *= cosine
    cosine -= 1


def quaternions(points: Array) -> Array:
    """q with exp(-i θ·σ) = q_0 - i q·σ. (points, 3) -> (4, points)."""
    angle = np.sqrt(squared_lengths(points))
    result = np.empty((4, len(points)))
    sine = np.empty(len(points))
    fill_turns(angle, result[0], sine)
    np.multiply(points.T, sine / np.maximum(angle, 1e-300), out=result[1:])
    return result


def angles(quaternion: Array) -> Array:
    """The θ with |θ| ≤ π/2 of each ±q, which need not be normalised. (4, points) -> (points, 3)."""
    sine = np.sqrt(np.einsum("aj,aj->j", quaternion[1:], quaternion[1:]))
    angle = np.copysign(np.arctan(sine / np.maximum(np.abs(quaternion[0]), 1e-200)), quaternion[0])
    return np.ascontiguousarray((quaternion[1:] * (angle / np.maximum(sine, 1e-300))).T)


def _left_products(points: Array) -> Array:
    """The orthogonal matrices of multiplication by each point's quaternion: (4, 4, points)."""
    a, b, c, d = quaternions(points)
    return np.array([[a, -b, -c, -d], [b, a, -d, c], [c, d, a, -b], [d, -c, b, a]])


@dataclass(frozen=True, eq=False)
class Space:
    """Flat space. Points are (count, parameters); `anchor` is the middle of the prior."""

    anchor: Array
    #: The number of parameters, if that is fixed.
    size: ClassVar[int | None] = None

    def offsets(self, points: Array, centre: Array) -> Array:
        """Coordinates around `centre` in which length is the distance from it."""
        offsets: Array = points - centre
        return offsets

    def displaced(self, centre: Array, offsets: Array) -> Array:
        """The inverse of `offsets`."""
        return self.canonical(centre + offsets)

    def step(self, points: Array, offsets: Array) -> Array:
        """Each point moved by its own offset."""
        return self.canonical(points + offsets)

    def canonical(self, points: Array) -> Array:
        """Of the coordinates that name each point, the ones nearest to the anchor."""
        return points

    def aliases(self, points: Array) -> Array:
        """Other coordinates of the same points."""
        return points


class Circle(Space):
    """One angle, modulo 2π."""

    size = 1

    def offsets(self, points: Array, centre: Array) -> Array:
        offsets: Array = points - centre
        wrapped: Array = offsets - 2 * np.pi * np.floor(offsets / (2 * np.pi) + 0.5)
        return wrapped

    def canonical(self, points: Array) -> Array:
        nearest: Array = self.anchor + self.offsets(points, self.anchor)
        return nearest

    def aliases(self, points: Array) -> Array:
        return points + 2 * np.pi


class Rotations(Space):
    """The gates exp(-i θ·σ) up to sign. Distance is arccos |q·q'|, half the rotation angle."""

    size = 3

    def offsets(self, points: Array, centre: Array) -> Array:
        return angles(_left_products(centre[None])[..., 0].T @ quaternions(points))

    def displaced(self, centre: Array, offsets: Array) -> Array:
        return self.canonical(angles(_left_products(centre[None])[..., 0] @ quaternions(offsets)))

    def step(self, points: Array, offsets: Array) -> Array:
        product = np.einsum("abj,bj->aj", _left_products(points), quaternions(offsets))
        return self.canonical(angles(product))

    def canonical(self, points: Array) -> Array:
        squares = squared_lengths(points)[:, None]
        if not self.anchor.any() and squares.max() <= (np.pi / 2) ** 2:
            return points
        axes = points / np.maximum(np.sqrt(squares), 1e-300)
        turns = np.round(np.sum((self.anchor - points) * axes, axis=1, keepdims=True) / np.pi)
        nearest: Array = points + np.pi * turns * axes
        return nearest

    def aliases(self, points: Array) -> Array:
        others: Array = points * (1 + np.pi / np.linalg.norm(points, axis=1, keepdims=True))
        return others


class Beside(Space):
    """Another space in the first coordinates, and flat space in the rest."""

    def __init__(self, first: Space) -> None:
        super().__init__(first.anchor)
        self._first = first
        self._cut = len(first.anchor)

    def offsets(self, points: Array, centre: Array) -> Array:
        offsets: Array = points - centre
        offsets[:, : self._cut] = self._first.offsets(points[:, : self._cut], centre[: self._cut])
        return offsets

    def displaced(self, centre: Array, offsets: Array) -> Array:
        points: Array = centre + offsets
        points[:, : self._cut] = self._first.displaced(centre[: self._cut], offsets[:, : self._cut])
        return points
