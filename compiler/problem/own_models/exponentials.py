"""exp(Σ_m s_m G_m) at many points, for fixed generators G_m and strengths s_m that vary.

The generators are transfer matrices. Whatever the strengths, the exponential lies in the algebra
that sums and products of the generators span, so a basis of that algebra is enough for an
expansion. Two qubits have 241 terms in general, but 13 under Z and ZZ, and 20 if they decay too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem import transfer
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.own_models import kernels
from metroloop.compiler.problem.spaces import fill_turns

#: Generators have entries of order 1, so anything below this is a rounding error.
_ZERO = 1e-9
#: A rate or structure constant within `_ROUNDING` of a number with `_DECIMALS` decimals is taken to
#: be that number.
_DECIMALS = 3
_ROUNDING = 1e-12
#: An algebra pays if its product takes at most this share of a matrix product's multiplications.
_MOST_WORK = 0.5
#: One with more than this share of a matrix's entries as its dimension is not worth analysing.
_MOST_TERMS = 0.55

#: Takes (generators, points) strengths to the channel at each point.
Exponential = Callable[[Array], Expansion]


def exponential_of(generators: Array) -> Exponential:
    """The fastest method that (count, d², d²) generators allow."""
    with one_thread():
        special = _Modes.of(generators) or _Algebra.of(generators)
    return special or partial(transfer.exponential, generators=generators)


def _clean(values: Array) -> Array:
    """Snap values to nearby round numbers, since the error of a rate would grow with the time."""
    rounded = np.round(values, _DECIMALS)
    return np.where(np.abs(values - rounded) < _ROUNDING, rounded, values)


@dataclass(frozen=True, eq=False)
class _Modes:
    """Generators with common eigenvectors: exp = Σ_k exp(Σ_m s_m λ_km) P_k, with projectors P_k.

    `decays` (modes, generators) holds Re λ. The last modes each stand for a conjugate pair, whose
    Im λ is in `turns`. The basis has the other modes, and then the pairs' cosines and sines.
    """

    decays: Array
    turns: Array
    basis: Array

    @classmethod
    def of(cls, generators: Array) -> "_Modes | None":
        # With these weights, two modes have the same eigenvalue only if they do for each generator.
        mixed = np.tensordot(np.exp(np.cos(1 + np.arange(len(generators)))), generators, 1)
        if (projectors := _eigenprojectors(mixed)) is None:
            return None
        ranks = np.einsum("kaa->k", projectors).real
        rates = np.einsum("mab,kba->km", generators, projectors) / ranks[:, None]
        if np.abs(np.tensordot(rates.T, projectors, 1) - generators).max() > _ZERO:
            return None
        frequencies = np.einsum("ab,kba->k", mixed, projectors).imag
        is_steady, is_turning = np.abs(frequencies) <= _ZERO, frequencies > _ZERO
        pairs = 2 * projectors[is_turning]
        terms = np.concatenate([projectors[is_steady].real, pairs.real, -pairs.imag])
        decays = np.concatenate([rates[is_steady], rates[is_turning]]).real
        return cls(_clean(decays), _clean(rates[is_turning].imag), transfer.as_chois(_clean(terms)))

    def __call__(self, strengths: Array) -> Expansion:
        terms = np.empty((len(self.basis), strengths.shape[1]))
        steady = len(self.decays) - len(self.turns)
        modes = len(self.decays)
        terms[:steady] = 1
        fill_turns(self.turns @ strengths, terms[steady:modes], terms[modes:])
        if self.decays.any():
            kept = np.exp(self.decays @ strengths)
            terms[:modes] *= kept
            terms[modes:] *= kept[steady:]
        return Expansion(terms, self.basis)


def _eigenprojectors(matrix: Array) -> Array | None:
    """The projector for each distinct eigenvalue; None if the matrix cannot be diagonalised."""
    values = np.linalg.eigvals(matrix)
    is_repeat = np.tril(np.abs(values[:, None] - values) < _ZERO, -1).any(axis=1)
    spaces = []
    for value in values[~is_repeat]:
        _, sizes, axes = np.linalg.svd(matrix - value * np.eye(len(matrix)))
        spaces.append(axes[sizes < _ZERO].conj())
    vectors = np.concatenate(spaces)
    if len(vectors) != len(matrix) or np.linalg.svd(vectors, compute_uv=False)[-1] < _ZERO**0.5:
        return None
    duals = np.split(np.linalg.inv(vectors.T), np.cumsum([len(space) for space in spaces])[:-1])
    return np.array([space.T @ dual for space, dual in zip(spaces, duals, strict=True)])


@dataclass(frozen=True, eq=False)
class _Algebra:
    """Scaling and squaring on the coordinates of a basis B of the algebra.

    For each row (c, a, b) of `triples`, B_a B_b holds that row's factor times B_c. `coordinates`
    (terms, generators) are those of the generators, and `one` those of the identity.
    """

    triples: Array
    factors: Array
    coordinates: Array
    one: Array
    norms: Array
    basis: Array

    @classmethod
    def of(cls, generators: Array) -> "_Algebra | None":
        side = generators.shape[1]
        span = _closure(generators)
        if len(span) > _MOST_TERMS * side**2:
            return None
        flat, pivots = _echelon(span)
        matrices = flat.reshape(-1, side, side)
        rows, columns = np.divmod(pivots, side)
        products = matrices[:, rows].swapaxes(0, 1) @ matrices[:, :, columns].transpose(2, 1, 0)
        triples = np.argwhere(np.abs(products) > _ZERO)
        if len(triples) > _MOST_WORK * side**3:
            return None
        return cls(
            triples=np.ascontiguousarray(triples),
            factors=_clean(products[tuple(triples.T)]),
            coordinates=_clean(generators[:, rows, columns].T),
            one=1.0 * (rows == columns),
            norms=np.abs(generators).sum(axis=2).max(axis=1),
            basis=transfer.as_chois(matrices),
        )

    def __call__(self, strengths: Array) -> Expansion:
        terms = self.coordinates @ strengths
        norms = self.norms @ np.abs(strengths)
        work = np.zeros((3, len(terms), kernels.BLOCK))
        kernels.exponentiate(terms, norms, self.one, self.triples, self.factors, work)
        return Expansion(terms, self.basis)


def _closure(generators: Array) -> Array:
    """Orthonormal flat matrices that span the identity and all products of the generators."""
    side = generators.shape[1]
    span: Array = np.eye(side).reshape(1, -1) / side**0.5
    fresh = span
    while len(fresh) and len(span) <= _MOST_TERMS * side**2:
        products = (generators[:, None] @ fresh.reshape(-1, side, side)).reshape(-1, side**2)
        _, sizes, axes = np.linalg.svd(products - products @ span.T @ span, full_matrices=False)
        fresh = axes[sizes > _ZERO]
        span = np.concatenate([span, fresh])
    return span


def _echelon(span: Array) -> tuple[Array, Array]:
    """Rows of the same span, and for each a place where it is 1 and the others are 0.

    Such rows keep to the blocks of the generators, so most of their products vanish.
    """
    rows = span.copy()
    pivots = []
    for row in rows:
        pivots.append(np.abs(row).argmax())
        unit = row / row[pivots[-1]]
        rows -= np.outer(rows[:, pivots[-1]], unit)
        row[:] = unit
    return _clean(rows), np.array(pivots)
