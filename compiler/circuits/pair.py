"""The control loop's usual circuits, straight to their gates: a qubit alone, or with an ancilla.

They have the same gates as from `synthesis`, several times faster. Special cases, in which
a gate would vanish, are left to that module.
"""

import cmath
import math

import numpy as np
from qiskit.synthesis import TwoQubitWeylDecomposition

from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.comb import Comb

_CX = Gate("cx", (0, 1))
_SLOT = Gate(SENSE, (0,))
#: An angle below this, in radians, makes a comb a special case.
_GENERIC = 1e-10
#: The diagonal of i ZZ, as a column.
_ROW_PHASES = np.array([[1j], [-1j], [-1j], [1j]])


def _rephased(first: Array, last: Array) -> tuple[Array, float, float, float]:
    """Bring a comb on a probe and one ancilla into a standard form.

    `first` is its state, (4, 1), and `last` its measurement, (4, 4). The state becomes cos α |00> +
    sin α |11> followed by u(θ, φ, 0) on the probe, and the measurement absorbs the unitary that
    remains on the ancilla. Its rows also get the phases that save a CX. Returns that measurement,
    α, θ and φ.
    """
    a, b, c, d = first[:, 0].tolist()
    coherence = b * a.conjugate() + d * c.conjugate()
    theta = math.atan2(2 * abs(coherence), abs(a) ** 2 + abs(c) ** 2 - abs(b) ** 2 - abs(d) ** 2)
    phi = cmath.phase(coherence)
    cosine = math.cos(theta / 2)
    sine = math.sin(theta / 2)
    turn = cmath.rect(1.0, -phi)
    # The memory states that go with the probe's two Schmidt vectors.
    top, bottom = cosine * a + sine * turn * b, cosine * c + sine * turn * d
    weight = math.sqrt(abs(top) ** 2 + abs(bottom) ** 2)
    top, bottom = top / weight, bottom / weight
    minor = top * (cosine * turn * d - sine * c) - bottom * (cosine * turn * b - sine * a)
    phase = cmath.rect(1.0, cmath.phase(minor))
    left, right = -phase * bottom.conjugate(), phase * top.conjugate()
    u = [
        [w * top + y * bottom, x * top + z * bottom, w * left + y * right, x * left + z * right]
        for w, x, y, z in last.tolist()
    ]
    # The diagonal of U YY Uᵀ YY is (outer, -middle, -middle, outer).
    unitary = np.array(u, dtype=complex)
    outer, middle = (
        p[0] * q[3] + p[3] * q[0] - p[1] * q[2] - p[2] * q[1] for p, q in (u[::3], u[1:3])
    )
    root = cmath.sqrt(np.linalg.det(unitary))
    saving = -math.atan2(((outer - middle) / root).imag, ((outer + middle) / root).real) / 2
    unitary *= np.exp(saving * _ROW_PHASES)
    return unitary, math.atan2(abs(minor), weight), theta, phi


def _u(qubit: int, a: complex, b: complex, c: complex, d: complex) -> Gate:
    """The `u` gate of [[a, b], [c, d]]. Unlike `native.turn`, it needs no array."""
    return Gate("u", (qubit,), euler_angles(a, b, c, d))


def compile_pair(comb: Comb) -> Circuit | None:
    """The circuit of one use of a qubit, with at most one ancilla. None for any other comb."""
    slots = comb.slots
    first = comb.isometries[0]
    last = comb.isometries[-1]
    shape = slots.copies, slots.input_dim, slots.output_dim, len(first), len(last)
    if shape == (1, 2, 2, 2, 2):
        a, b = first[:, 0].tolist()
        turns = _u(0, a, -b.conjugate(), b, a.conjugate()), _u(0, *last.ravel().tolist())
        is_generic = min(turn.params[0] for turn in turns) > _GENERIC
        return Circuit((turns[0], _SLOT, turns[1]), (0,)) if is_generic else None
    if shape != (1, 2, 2, 4, 4):
        return None
    unitary, alpha, theta, phi = _rephased(first, last)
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
