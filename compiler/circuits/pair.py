"""The control loop's usual circuits, straight to their gates: a qubit alone, or with an ancilla.

They have the same gates as from `synthesis`, several times faster. All special cases are declined.
"""

import cmath
import math

import numpy as np
from qiskit.synthesis import TwoQubitWeylDecomposition

from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import inner, kernel
from metroloop.compiler.testers.comb import Comb

_CX, _SLOT = Gate("cx", (0, 1)), Gate(SENSE, (0,))
_GENERIC = 1e-10


@inner
def _determinant(u: Array) -> complex:
    """By Laplace's expansion in pairs of rows, which compiles far faster than a call to LAPACK."""
    total = 0j
    for a in range(1, 4):
        b, c = a % 3 + 1, (a + 1) % 3 + 1
        for top in range(0, 4, 2):
            low = 2 - top
            first = u[top, 0] * u[top + 1, a] - u[top, a] * u[top + 1, 0]
            total += first * (u[low, b] * u[low + 1, c] - u[low, c] * u[low + 1, b])
    return total


@kernel
def rephased(first: Array, last: Array) -> tuple[Array, float, float, float]:
    """The measurement once the state is u(θ, φ, 0) on the probe after cos α |00> + sin α |11>.

    Returns it with the row phases that save a CX, then α, θ and φ.
    """
    a, b, c, d = first[0, 0], first[1, 0], first[2, 0], first[3, 0]
    coherence = b * a.conjugate() + d * c.conjugate()
    theta = math.atan2(2 * abs(coherence), abs(a) ** 2 + abs(c) ** 2 - abs(b) ** 2 - abs(d) ** 2)
    phi = cmath.phase(coherence)
    cosine, sine, turn = math.cos(theta / 2), math.sin(theta / 2), cmath.rect(1.0, -phi)
    # The memory states that go with the probe's two Schmidt vectors.
    top, bottom = cosine * a + sine * turn * b, cosine * c + sine * turn * d
    weight = math.sqrt(abs(top) ** 2 + abs(bottom) ** 2)
    top, bottom = top / weight, bottom / weight
    minor = top * (cosine * turn * d - sine * c) - bottom * (cosine * turn * b - sine * a)
    phase = cmath.rect(1.0, cmath.phase(minor))
    unitary = np.empty((4, 4), np.complex128)
    for r in range(4):
        for o in range(2):
            unitary[r, o] = last[r, o] * top + last[r, 2 + o] * bottom
            other = last[r, 2 + o] * top.conjugate() - last[r, o] * bottom.conjugate()
            unitary[r, 2 + o] = phase * other
    # The diagonal of U YY Uᵀ YY / √det U is (outer, middle, middle, outer).
    u, root = unitary, cmath.sqrt(_determinant(unitary))
    outer = (u[0, 0] * u[3, 3] + u[0, 3] * u[3, 0] - u[0, 1] * u[3, 2] - u[0, 2] * u[3, 1]) / root
    middle = (u[1, 1] * u[2, 2] + u[1, 2] * u[2, 1] - u[1, 0] * u[2, 3] - u[1, 3] * u[2, 0]) / root
    saving = -math.atan2((outer + middle).imag, (outer - middle).real) / 2
    for r in range(4):
        for s in range(4):
            unitary[r, s] *= cmath.rect(1.0, saving if r % 3 == 0 else -saving)
    return unitary, math.atan2(abs(minor), weight), theta, phi


def _u(qubit: int, a: complex, b: complex, c: complex, d: complex) -> Gate:
    return Gate("u", (qubit,), euler_angles(a, b, c, d))


def compile_pair(comb: Comb) -> Circuit | None:
    slots, first, last = comb.slots, comb.isometries[0], comb.isometries[-1]
    shape = slots.copies, slots.input_dim, slots.output_dim, len(first), len(last)
    if shape == (1, 2, 2, 2, 2):
        a, b = first[:, 0].tolist()
        turns = _u(0, a, -b.conjugate(), b, a.conjugate()), _u(0, *last.ravel().tolist())
        is_generic = min(turn.params[0] for turn in turns) > _GENERIC
        return Circuit((turns[0], _SLOT, turns[1]), (0,)) if is_generic else None
    if shape != (1, 2, 2, 4, 4):
        return None
    unitary, alpha, theta, phi = rephased(first.astype(complex), last.astype(complex, order="C"))
    weyl = TwoQubitWeylDecomposition(unitary, fidelity=None)
    if alpha < _GENERIC or abs(weyl.c) > _GENERIC or weyl.a < _GENERIC:
        return None
    gates = [Gate("u", (0,), (2 * alpha, 0.0, 0.0)), _CX, Gate("u", (0,), (theta, phi, 0.0)), _SLOT]
    for qubit, local in enumerate((weyl.K2r, weyl.K2l)):
        (a, b), (c, d) = local.tolist()  # Then a quarter turn about x.
        gates.append(_u(qubit, a - 1j * c, b - 1j * d, c - 1j * a, d - 1j * b))
    about_x = Gate("u", (0,), (-2 * weyl.a, -math.pi / 2, math.pi / 2))
    gates += [_CX, about_x, Gate("u", (1,), (0.0, 0.0, -2 * weyl.b)), _CX]
    for qubit, local in enumerate((weyl.K1r, weyl.K1l)):
        (a, b), (c, d) = local.tolist()  # After the quarter turn back.
        gates.append(_u(qubit, a + 1j * b, b + 1j * a, c + 1j * d, d + 1j * c))
    return Circuit(tuple(gates), (0, 1))
