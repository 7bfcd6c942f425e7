"""The linear constraints that define each class of testers.

W = Σ_i T_i is expanded in products of the identity and traceless operators on each input and
output. Its identity part is 1 / d_in^k, and the class decides which other products may appear.
"""

import itertools
from functools import cache, reduce

import numpy as np
import scipy.sparse

from metroloop.compiler.conventions import Array, dagger, hermitian_basis
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester, nearest_isometry, square_root


def _is_free(kind: str, traceless: tuple[bool, ...]) -> bool:
    """Whether W may hold a product that is traceless on these factors of I1 O1 ... Ik Ok."""
    if not any(traceless):
        return False
    inputs, outputs = traceless[::2], traceless[1::2]
    if kind == "parallel":
        return not any(outputs)
    if kind == "sequential":
        return max(factor for factor, flag in enumerate(traceless) if flag) % 2 == 0
    return any(i and not o for i, o in zip(inputs, outputs, strict=True))


@cache
def constraints(slots: Slots) -> tuple[scipy.sparse.csr_array, Array]:
    """(P, b): the class is Tr(P_n W) = b_n. Row n of P is an orthonormal Hermitian matrix, flat."""
    dims = [slots.input_dim, slots.output_dim] * slots.copies
    bases = [scipy.sparse.csr_array(hermitian_basis(d).reshape(d * d, -1)) for d in dims]
    products = reduce(lambda a, b: scipy.sparse.kron(a, b, format="csr"), bases)
    patterns = itertools.product(*([False] + [True] * (d * d - 1) for d in dims))
    fixed = np.flatnonzero([not _is_free(slots.kind, pattern) for pattern in patterns])
    # The Kronecker product interleaves the row and column index of each factor.
    axes = [*range(0, 2 * len(dims), 2), *range(1, 2 * len(dims), 2)]
    order = np.arange(slots.dim**2).reshape(np.repeat(dims, 2)).transpose(axes).ravel()
    values = np.zeros(len(fixed))
    values[0] = np.sqrt(slots.dim) / slots.input_dim**slots.copies
    return products[fixed][:, order], values


def centre(slots: Slots) -> Array:
    """The multiple of the identity that is in every class."""
    return np.eye(slots.dim) / float(slots.input_dim**slots.copies)


@cache
def _projector(slots: Slots) -> scipy.sparse.csr_array:
    """Onto the products that the class fixes."""
    rows, _ = constraints(slots)
    return scipy.sparse.csr_array(rows.T @ rows.conj())


def excess(slots: Slots, total: Array) -> Array:
    """The part of W that the class does not allow."""
    fixed: Array = (_projector(slots) @ total.ravel()).reshape(total.shape)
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
