"""A channel to first order in θ, and the part of its signal that no noise can imitate.

With Kraus operators K_i, the signal's generator is H = i Σ K_i† dK_i/dθ, and the noise's *span* is
that of the Hermitian parts of all K_i† K_j. The Fisher information of N uses can grow as N² if and
only if H lies outside the span (Zhou, Zhang, Preskill and Jiang, Nat. Commun. 9, 78; for channels,
Zhou and Jiang, PRX Quantum 2, 010343).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array, dagger, hermitian_basis, qubits_for
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.setting import Knobs

#: Eigenvalues of a Choi matrix below this are rounding errors.
_RANK = 1e-12
#: Directions of the span with less weight than this are too. The weakest noise that counts has
#: Kraus operators of size √_RANK, which is far above it.
_SPAN = 1e-8
#: The change of the Choi matrix over a finite difference. The relative error is its square.
_CHANGE = 1e-4
#: The first finite difference and the longest, as shares of the direction that it is taken along.
_FIRST_STEP = 1e-4
_LONGEST_STEP = 0.1
#: A signal below this share of the channel's whole slope is an error of the finite difference.
_NO_SIGNAL = 1e-5
#: Draws from which the width of a prior is taken.
_DRAWS = 64


@dataclass(frozen=True, eq=False)
class Tangent:
    """The Choi matrix of one use, and its derivative along some direction of θ."""

    choi: Array
    slope: Array
    input_dim: int

    @classmethod
    def of(cls, model: Model, knobs: Knobs, point: Array, direction: Array) -> Self:
        """Differentiate one use of the channel at a `point`, which is θ followed by the nuisances.

        The (parameters,) `direction` should be about as long as the prior is wide. The channel is
        never evaluated outside the prior's bounds.
        """
        low, high = model.parameters.theta_bounds()
        step = _FIRST_STEP
        size = model.size
        for _ in range(3):  # Until the step suits the channel's own fringes.
            points = np.tile(point, (3, 1))
            points[1:, :size] += step * np.outer([-1, 1], direction)
            points[1:, :size] = points[1:, :size].clip(low, high)
            choi, below, above = model.expand(points, knobs.time, knobs.others).chois()
            taken = (points[2] - points[1])[:size] @ direction / max(direction @ direction, 1e-300)
            slope = (above - below) / (taken or 1.0)
            suited = min(_CHANGE / max(float(np.linalg.norm(slope)), 1e-300), _LONGEST_STEP)
            if suited / 10 < step < suited * 10:
                break
            step = suited
        return cls(choi, slope, model.dimensions[0])

    @property
    def probe_qubits(self) -> int:
        return qubits_for(max(self.input_dim, len(self.choi) // self.input_dim))

    @cached_property
    def kraus_and_slopes(self) -> tuple[Array, Array]:
        """Kraus operators, largest first, and their derivatives: each (rank, d_out, d_in)."""
        values, vectors = np.linalg.eigh(self.choi)
        kept = np.flatnonzero(values > _RANK)[::-1]
        roots = np.sqrt(values[kept])
        support = vectors[:, kept]
        # With J = W W†, this solves dJ = dW W† + W dW†.
        inside = dagger(support) @ self.slope @ support
        change = support @ (inside * roots / (roots[:, None] ** 2 + roots**2))
        change += (self.slope @ support - support @ inside) / roots
        shape = len(roots), self.input_dim, -1
        kraus, slopes = (w.T.reshape(shape).swapaxes(1, 2) for w in (support * roots, change))
        return kraus, slopes

    @property
    def kraus(self) -> Array:
        return self.kraus_and_slopes[0]

    @cached_property
    def generator(self) -> Array:
        """H. Another choice of Kraus operators would add to it only an element of the span."""
        kraus, slopes = self.kraus_and_slopes
        generator = 1j * np.sum(dagger(kraus) @ slopes, axis=0)
        hermitian: Array = (generator + dagger(generator)) / 2
        return hermitian

    def span(self, errors: int | None = None) -> Array:
        """An orthonormal Hermitian basis of the noise's span: (count, d_in, d_in).

        It holds the identity and the K_i† K_j of the largest `errors` Kraus operators, or of all.
        """
        kraus = self.kraus[:errors]
        basis = hermitian_basis(self.input_dim)
        products = (dagger(kraus)[:, None] @ kraus).reshape(-1, self.input_dim**2)
        parts = products @ basis[1:].reshape(len(basis) - 1, self.input_dim**2).conj().T
        _, weights, axes = np.linalg.svd(np.vstack([parts.real, parts.imag]), full_matrices=False)
        return np.concatenate([basis[:1], np.tensordot(axes[weights > _SPAN], basis[1:], 1)])

    def outside(self, span: Array) -> Array | None:
        """The part of H that is orthogonal to a span, or None if there is none."""
        shares = np.einsum("kab,ba->k", span, self.generator).real
        rest: Array = self.generator - np.tensordot(shares, span, 1)
        return rest if np.linalg.norm(rest) > _NO_SIGNAL * np.linalg.norm(self.slope) else None


def prior_widths(model: Model) -> Array:
    """Roughly the prior's standard deviation in each parameter."""
    prior = model.prior if model.parameters.theta_is_encoded else model.joint
    widths: Array = prior.draw(_DRAWS, np.random.default_rng(0)).std(axis=0)[: model.size]
    return widths
