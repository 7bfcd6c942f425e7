"""Simulating a chain of transfer matrices on many states at once, and differentiating it.

States are (4^qubits, columns). Step s applies `matrices[s]`, flat and of side `sides[s]`, to the
highest digits, once `moves[s]` has brought its qubits there. If `is_use[s]`, the step is a use of
the channel instead, whose matrix in `maps` differs from column to column. The last move restores
the order.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import inner, kernel

#: In the `starts` of `dress`, this marks a step with no free rotation before it.
NO_ROTATION = -1
#: The entries of the largest matrix, which is that of two qubits.
MOST_ENTRIES = 256


@inner
def _use(out: Array, maps: Array, state: Array, side: int, transposed: bool) -> None:
    """Apply (side, side, columns) `maps` to the highest digits, each to its own column."""
    rest = len(state) // side
    columns = state.shape[1]
    for i in range(side):
        for r in range(rest):
            row = out[i * rest + r]
            for c in range(columns):
                row[c] = 0.0
            for j in range(side):
                factors, source = maps[j, i] if transposed else maps[i, j], state[j * rest + r]
                for c in range(columns):
                    row[c] += factors[c] * source[c]


@inner
def _move(out: Array, state: Array, move: Array, inverse: bool) -> None:
    """Copy the state's rows into `out` in the order `move`, or in the inverse of that order."""
    columns = state.shape[1]
    for i in range(len(move)):
        target, source = (move[i], i) if inverse else (i, move[i])
        for c in range(columns):
            out[target, c] = state[source, c]


@kernel
def forward(
    state: Array,
    sides: Array,
    is_use: Array,
    moves: Array,
    matrices: Array,
    maps: Array,
    tape: Array,
) -> None:
    """Run the steps on `state` in place.

    The input of each step is kept on the `tape`. A tape of one entry serves as working space.
    """
    for s in range(len(sides)):
        side = sides[s]
        held = tape[s % len(tape)]
        _move(held, state, moves[s], False)
        if is_use[s]:
            _use(state, maps, held, side, False)
        else:
            matrix = matrices[s][: side * side].reshape((side, side))
            np.dot(matrix, held.reshape((side, -1)), state.reshape((side, -1)))
    held = state.copy()
    _move(state, held, moves[len(sides)], False)


@kernel
def backward(
    effect: Array,
    sides: Array,
    is_use: Array,
    moves: Array,
    matrices: Array,
    maps: Array,
    tape: Array,
    slopes: Array,
) -> None:
    """Turn a gradient in the last state into one in the first, and fill in those in `matrices`."""
    held = effect.copy()
    _move(effect, held, moves[len(sides)], True)
    for s in range(len(sides) - 1, -1, -1):
        side = sides[s]
        if is_use[s]:
            _use(held, maps, effect, side, True)
        else:
            wide = effect.reshape((side, -1))
            slope = slopes[s][: side * side].reshape((side, side))
            np.dot(wide, tape[s].reshape((side, -1)).T, slope)
            matrix = matrices[s][: side * side].reshape((side, side))
            np.dot(matrix.T, wide, held.reshape((side, -1)))
        _move(effect, held, moves[s], True)


@inner
def _rotation(out: Array, q: Array) -> None:
    """The transfer matrix of w - i(x X + y Y + z Z), normalised."""
    w, x, y, z = q[0], q[1], q[2], q[3]
    s = 2 / (w * w + x * x + y * y + z * z)
    out[1, 1], out[1, 2], out[1, 3] = (
        1 - s * (y * y + z * z),
        s * (x * y - w * z),
        s * (x * z + w * y),
    )
    out[2, 1], out[2, 2], out[2, 3] = (
        s * (x * y + w * z),
        1 - s * (x * x + z * z),
        s * (y * z - w * x),
    )
    out[3, 1], out[3, 2], out[3, 3] = (
        s * (x * z - w * y),
        s * (y * z + w * x),
        1 - s * (x * x + y * y),
    )
    out[0, 0] = 1.0


@inner
def _quaternion_gradient(slope: Array, q: Array, pull: Array, rotation: Array) -> None:
    """The gradient in q, from the torque that the gradient `pull` in its matrix exerts."""
    a = b = c = 0.0
    for k in range(1, 4):
        a += pull[3, k] * rotation[2, k] - pull[2, k] * rotation[3, k]
        b += pull[1, k] * rotation[3, k] - pull[3, k] * rotation[1, k]
        c += pull[2, k] * rotation[1, k] - pull[1, k] * rotation[2, k]
    w, x, y, z = q[0], q[1], q[2], q[3]
    s = 2 / (w * w + x * x + y * y + z * z)
    slope[0], slope[1] = -s * (a * x + b * y + c * z), s * (a * w + b * z - c * y)
    slope[2], slope[3] = s * (b * w + c * x - a * z), s * (c * w + a * y - b * x)


@kernel
def dress(x: Array, sides: Array, starts: Array, bare: Array, out: Array, back: bool) -> Array:
    """Step s is `bare[s]` after a rotation of each of its qubits, by quaternions x[starts[s]:].

    A step whose start is `NO_ROTATION` is skipped. The matrices are written to `out`. With `back`,
    `out` holds the gradients in those matrices instead. They are replaced by the gradients in
    `bare`, and the gradient in x is returned.
    """
    slope = np.zeros(len(x))
    turns = np.zeros((2, 4, 4))
    pulls = np.zeros((2, 4, 4))
    local = np.empty(MOST_ENTRIES)
    spare = np.empty(MOST_ENTRIES)
    for s in range(len(sides)):
        side = sides[s]
        start = starts[s]
        if start == NO_ROTATION:
            continue
        size = side * side
        qubits = 1 if side == 4 else 2
        turns[1, 0, 0] = 1.0
        for n in range(qubits):
            _rotation(turns[n], x[start + 4 * n :])
        for i in range(side):
            for j in range(side):
                local[i * side + j] = turns[1, i >> 2, j >> 2] * turns[0, i & 3, j & 3]
        both = local[:size].reshape((side, side))
        matrix = bare[s][:size].reshape((side, side))
        given = out[s][:size].reshape((side, side))
        if not back:
            np.dot(matrix, both, given)
            continue
        pull = spare[:size].reshape((side, side))
        np.dot(matrix.T, given, pull)
        pulls.fill(0.0)
        for i in range(side):
            for j in range(side):
                pulls[0, i & 3, j & 3] += pull[i, j] * turns[1, i >> 2, j >> 2]
                pulls[1, i >> 2, j >> 2] += pull[i, j] * turns[0, i & 3, j & 3]
        for n in range(qubits):
            _quaternion_gradient(slope[start + 4 * n :], x[start + 4 * n :], pulls[n], turns[n])
        np.dot(given, both.T, pull)
        for n in range(size):
            out[s, n] = spare[n]
    return slope
