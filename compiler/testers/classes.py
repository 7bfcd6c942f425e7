"""The linear constraints that define each class of testers.

W = Σ_i T_i is expanded in products of the identity and traceless operators on each input and
output. Its identity part is 1 / d_in^k, and the class decides which other products may appear.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester, nearest_isometry, square_root


class _Factor(Enum):
    """What a family of products has on one input or output."""

    IDENTITY = auto()
    TRACELESS = auto()
    ANYTHING = auto()


def _fixed_families(slots: Slots) -> Iterator[Sequence[_Factor]]:
    """The products on I1 O1 ... Ik Ok that W may not vary, in families. The identity is first."""
    untouched = _Factor.IDENTITY, _Factor.IDENTITY
    signalling = _Factor.ANYTHING, _Factor.TRACELESS
    if slots.kind == "general":
        for uses in itertools.product([untouched, signalling], repeat=slots.copies):
            yield [factor for use in uses for factor in use]
        return
    yield untouched * slots.copies
    later = untouched if slots.kind == "sequential" else (_Factor.ANYTHING, _Factor.IDENTITY)
    for last in range(slots.copies):  # The last use whose output is traceless.
        yield (_Factor.ANYTHING,) * 2 * last + signalling + later * (slots.copies - 1 - last)


@cache
def entry_basis(dim: int) -> scipy.sparse.csr_array:
    """An orthonormal Hermitian basis with at most two entries each, flat, as sparse rows."""
    row, column = np.divmod(np.arange(dim * dim), dim)
    entry = np.where(row < column, 1, np.where(row > column, 1j, 0.5**0.5)) / np.sqrt(2)
    own = scipy.sparse.diags_array(entry)
    mirror = scipy.sparse.csr_array((entry.conj(), (row * dim + column, column * dim + row)))
    return scipy.sparse.csr_array(own + mirror)


def _gell_mann(dim: int) -> scipy.sparse.csr_array:
    """The sparse rows of a basis that has the identity first, and then traceless matrices."""
    diagonals = np.zeros((dim, dim * dim), dtype=complex)
    diagonals[:, :: dim + 1] = scipy.linalg.helmert(dim, full=True)
    others = entry_basis(dim)[np.flatnonzero(np.arange(dim * dim) % (dim + 1))]
    return scipy.sparse.vstack([scipy.sparse.csr_array(diagonals), others], format="csr")


def _products(dims: list[int], family: Sequence[_Factor]) -> scipy.sparse.csr_array:
    """An orthonormal basis of one family. The factors that may be anything share one sparse basis,
    since products of their own bases would have 2^factors entries each."""
    free = [place for place, factor in enumerate(family) if factor is _Factor.ANYTHING]
    products = entry_basis(math.prod(dims[place] for place in free))
    # The axes of a flat product: place stands for a factor's row, and len(dims) + place its column.
    axes = [*free, *(len(dims) + place for place in free)]
    for place, factor in enumerate(family):
        if factor is not _Factor.ANYTHING:
            basis = _gell_mann(dims[place])
            part = basis[:1] if factor is _Factor.IDENTITY else basis[1:]
            products = scipy.sparse.kron(products, part, format="csr")
            axes += [place, len(dims) + place]
    order = np.arange(products.shape[1]).reshape(np.take(dims * 2, axes))
    return products[:, order.transpose(np.argsort(axes)).ravel()]


@cache
def constraints(slots: Slots) -> tuple[scipy.sparse.csr_array, Array]:
    """(P, b): the class is Tr(P_n W) = b_n. Row n of P is an orthonormal Hermitian matrix, flat."""
    dims = [slots.input_dim, slots.output_dim] * slots.copies
    families = [_products(dims, family) for family in _fixed_families(slots)]
    rows = scipy.sparse.vstack(families, format="csr")
    values = np.zeros(rows.shape[0])
    values[0] = np.sqrt(slots.dim) / slots.input_dim**slots.copies
    return rows, values


def centre(slots: Slots) -> Array:
    """The multiple of the identity that is in every class."""
    return np.eye(slots.dim) / float(slots.input_dim**slots.copies)


def excess(slots: Slots, total: Array) -> Array:
    """The part of W that the class does not allow."""
    rows, _ = constraints(slots)
    fixed: Array = (rows.T @ (rows @ total.ravel().conj()).conj()).reshape(total.shape)
    return fixed - centre(slots)


def repair(slots: Slots, total: Array) -> Array:
    """A W of the class near an approximate one: project, then mix in the identity until W ⪰ 0."""
    hermitian = (total + total.conj().T) / 2
    projected = hermitian - excess(slots, hermitian)
    level = 1 / slots.input_dim**slots.copies
    lack = max(0.0, -float(np.linalg.eigvalsh(projected)[0]))
    mixed: Array = (level * projected + lack * centre(slots)) / (level + lack)
    return mixed


def repaired(tester: Tester) -> Tester:
    """The nearby tester that meets its class's constraints to rounding error."""
    root = square_root(repair(tester.slots, tester.total))
    missing = max(0, len(root) - len(tester.amplitudes))
    amplitudes = np.pad(tester.amplitudes, ((0, missing), (0, 0)))
    measurement = nearest_isometry(amplitudes @ dagger(root))
    return Tester(tester.slots, measurement @ root, np.pad(tester.labels, (0, missing)))
