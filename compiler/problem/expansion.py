"""Choi matrices of many parameter values at once, and sums over their tensor powers."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array, dagger, hermitian_basis
from metroloop.compiler.errors import InputError

#: Tensor powers are formed for a few points at a time, in arrays of about this many numbers.
_CHUNK_ENTRIES = 2**21
#: A full basis of Choi matrices has side⁴ entries. Beyond this side, that of six levels, a basis
#: spans only the matrices at hand.
FULL_BASIS_SIDE = 36
#: Such a basis leaves out what is smaller than this in the Frobenius norm, which is rounding.
_ROUNDING = 1e-11
#: It may have this many entries, which take 512 MiB.
_MOST_BASIS_ENTRIES = 2**25


@dataclass(frozen=True, eq=False)
class Expansion:
    """J(θ_j) = Σ_m coefficients[m, j] basis[m], with real coefficients and a Hermitian basis.

    `coefficients` is (terms, points) and `basis` is (terms, d, d) with d = d_in d_out.
    """

    coefficients: Array
    basis: Array

    @classmethod
    def of(cls, chois: Array) -> Self:
        """Expand (points, d, d) Choi matrices: in the full Hermitian basis, if they are small."""
        if chois.shape[-1] > FULL_BASIS_SIDE:
            return cls.spanning(chois[few] for few in chunks(len(chois), chois.shape[-1]))
        basis = hermitian_basis(chois.shape[-1])
        flat = basis.reshape(len(basis), -1).conj() @ chois.reshape(len(chois), -1).T
        return cls(np.ascontiguousarray(flat.real), basis)

    @classmethod
    def spanning(cls, pieces: Iterable[Array]) -> Self:
        """Expand (points, d, d) Choi matrices, piece by piece, in a basis of their own span."""
        basis = None
        coefficients = []
        for chois in pieces:
            flat = _real(chois)
            basis = _extended(flat[:0] if basis is None else basis, flat)
            if basis.size > 2 * _MOST_BASIS_ENTRIES:
                raise InputError(
                    f"channel: over this prior, its Choi matrix changes in {len(basis)} or more "
                    "ways, too many to hold at its size; narrow the prior, or model fewer levels"
                )
            coefficients.append(basis @ flat.T)
        assert basis is not None
        padded = [np.pad(each, ((0, len(basis) - len(each)), (0, 0))) for each in coefficients]
        side = math.isqrt(basis.shape[1] // 2)
        return cls(np.hstack(padded), basis.view(complex).reshape(-1, side, side))

    @classmethod
    def joined(cls, parts: Sequence["Expansion"]) -> Self:
        """The points of all the parts, one after another."""
        basis = parts[0].basis
        if all(part.basis is basis or np.array_equal(part.basis, basis) for part in parts):
            return cls(np.hstack([part.coefficients for part in parts]), basis)
        if basis.shape[1] <= FULL_BASIS_SIDE:
            return cls.of(np.concatenate([part.chois() for part in parts]))
        shared = cls.of(np.concatenate([part.basis for part in parts]))
        ends = np.cumsum([len(part.basis) for part in parts])
        changes = zip(np.split(shared.coefficients, ends[:-1], axis=1), parts, strict=True)
        return cls(
            np.hstack([change @ part.coefficients for change, part in changes]), shared.basis
        )

    @property
    def diameter(self) -> float:
        """At least the largest Frobenius distance between two of the Choi matrices."""
        flat = _real(self.basis)
        offsets = self.coefficients - self.coefficients[:, :1]
        return 2 * math.sqrt(abs(np.einsum("mj,mj->j", offsets, flat @ flat.T @ offsets)).max())

    def chois(self) -> Array:
        """The Choi matrices themselves: (points, d, d)."""
        return np.tensordot(self.coefficients.T, self.basis, 1)

    def select(self, points: Array) -> "Expansion":
        return Expansion(self.coefficients.take(points, axis=1), self.basis)

    def moments(self, weights: Array, copies: int) -> Array:
        """Σ_j weights[a, j] J_j^⊗copies for each row a, in the product basis: (rows, terms^k)."""
        if copies == 1:
            first: Array = weights @ self.coefficients.T
            return first
        total = np.zeros((len(weights), len(self.basis) ** copies))
        for points, left, right in self._halves(copies):
            for row, weight in zip(total, weights[:, points], strict=True):
                row += ((right * weight) @ left.T).ravel()
        return total

    def operators(self, moments: Array, copies: int) -> Array:
        """Rows of `moments` as matrices on all uses: (rows, d^k, d^k)."""
        terms, dim, _ = self.basis.shape
        if copies == 1:
            single: Array = moments.dot(self.basis.reshape(terms, -1))
            return single.reshape(-1, dim, dim)
        result = moments
        for _ in range(copies):
            result = result.reshape(len(moments), terms, -1).swapaxes(1, 2)
            result = result @ self.basis.reshape(terms, -1)
        axes = [0, *range(1, 2 * copies, 2), *range(2, 2 * copies + 1, 2)]
        result = result.reshape(-1, *[dim] * 2 * copies).transpose(axes)
        return np.ascontiguousarray(result).reshape(-1, dim**copies, dim**copies)

    def probabilities(self, elements: Array, copies: int) -> Array:
        """Tr(T_i J_j^⊗copies) for (outcomes, d^k, d^k) elements: (outcomes, points)."""
        forms = coordinates(elements, self.basis, copies)
        if copies == 1:
            single: Array = forms @ self.coefficients
            return single
        result = np.empty((len(forms), self.coefficients.shape[1]))
        for points, left, right in self._halves(copies):
            for row, form in zip(result, forms, strict=True):
                row[points] = np.einsum("mj,mj->j", form.reshape(len(right), -1) @ left, right)
        return result

    def _halves(self, copies: int) -> Iterator[tuple[slice, Array, Array]]:
        """Chunks of points, with the coefficients of J^⊗k split in two tensor factors."""
        terms, count = self.coefficients.shape
        step = max(1, _CHUNK_ENTRIES // terms ** (copies - copies // 2))
        for start in range(0, count, step):
            points = slice(start, start + step)
            powers = [self.coefficients[:, points]]
            while len(powers) < copies - copies // 2:
                powers.append((powers[-1][:, None] * powers[0]).reshape(-1, powers[0].shape[1]))
            yield points, powers[-1], powers[copies // 2 - 1]


def chunks(count: int, side: int) -> list[slice]:
    """Divides `count` points into parts whose Choi matrices can be held at once."""
    step = max(1, _CHUNK_ENTRIES // side**2)
    return [slice(start, start + step) for start in range(0, count, step)]


def _extended(basis: Array, rows: Array) -> Array:
    """Orthonormal rows that start with `basis`, and span these `rows` too."""
    rest = rows - (rows @ basis.T) @ basis
    if np.linalg.norm(rest, axis=1).max() <= _ROUNDING:
        return basis
    used = np.flatnonzero(np.abs(rest).max(axis=0))  # Most entries are often zero throughout.
    _, sizes, axes = np.linalg.svd(rest[:, used], full_matrices=False)
    new = np.zeros((np.count_nonzero(sizes > _ROUNDING), rows.shape[1]))
    new[:, used] = axes[: len(new)]
    # A faint direction has magnified the rounding errors along the old ones, and off Hermitian.
    side = math.isqrt(rows.shape[1] // 2)
    matrices = new.view(complex).reshape(-1, side, side)
    new = _real(matrices + dagger(matrices)) / 2
    new -= (new @ basis.T) @ basis
    return np.vstack([basis, np.linalg.solve(np.linalg.cholesky(new @ new.T), new)])


def _real(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices, dtype=complex).view(float).reshape(len(matrices), -1)


def coordinates(elements: Array, basis: Array, copies: int) -> Array:
    """Tr(T_i B_m1 ⊗ ... ⊗ B_mk) for each element: (outcomes, terms^k), real."""
    terms, dim, _ = basis.shape
    if copies == 1:  # Both are Hermitian, so the trace is the dot product of their real views.
        single: Array = _real(elements).dot(_real(basis).T)
        return single
    axes = [0] + [axis for use in range(copies) for axis in (1 + copies + use, 1 + use)]
    result = elements.reshape(-1, *[dim] * 2 * copies).transpose(axes)
    for _ in range(copies):
        result = result.reshape(len(elements), dim * dim, -1).swapaxes(1, 2)
        result = result @ basis.reshape(terms, -1).T
    return np.ascontiguousarray(result.real).reshape(len(elements), -1)
