"""Simulating a chain of transfer matrices on many states at once, and differentiating it.

States are (4^qubits, columns). Step s applies `matrices[s]`, flat and of side `sides[s]`, to the
highest digits, once `moves[s]` has brought its qubits there. A negative side is a use of the
channel, whose matrix in `maps` differs from column to column. The last move restores the order.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import inner, kernel


@inner
def _use(out: Array, maps: Array, state: Array, side: int, transposed: bool) -> None:
    rest, columns = len(state) // side, state.shape[1]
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
    columns = state.shape[1]
    for i in range(len(move)):
        target, source = (move[i], i) if inverse else (i, move[i])
        for c in range(columns):
            out[target, c] = state[source, c]


@kernel
def forward(
    state: Array, sides: Array, moves: Array, matrices: Array, maps: Array, tape: Array
) -> None:
    """In place. The input of each step is kept on the `tape`, if that is long enough."""
    for s in range(len(sides)):
        side, held = sides[s], tape[s % len(tape)]
        _move(held, state, moves[s], False)
        if side < 0:
            _use(state, maps, held, -side, False)
        else:
            matrix = matrices[s][: side * side].reshape((side, side))
            np.dot(matrix, held.reshape((side, -1)), state.reshape((side, -1)))
    held = state.copy()
    _move(state, held, moves[len(sides)], False)


@kernel
def backward(
    effect: Array,
    sides: Array,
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
        if side < 0:
            _use(held, maps, effect, -side, True)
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
def _turning(slope: Array, q: Array, pull: Array, rotation: Array) -> None:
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

    A step with a negative start has none. Writes these matrices to `out`. With `back`, `out` holds
    the gradients in them instead: those in `bare` replace them, and the one in x is returned.
    """
    slope, turns, pulls = np.zeros(len(x)), np.zeros((2, 4, 4)), np.zeros((2, 4, 4))
    local, spare = np.empty(256), np.empty(256)
    for s in range(len(sides)):
        side, start = sides[s], starts[s]
        if side < 0 or start < 0:
            continue
        size, high = side * side, side // 4
        turns[1, 0, 0] = 1.0
        for n in range(1 + (high > 1)):
            _rotation(turns[n], x[start + 4 * n :])
        for i in range(side):
            for j in range(side):
                local[i * side + j] = turns[1, i >> 2, j >> 2] * turns[0, i & 3, j & 3]
        both = local[:size].reshape((side, side))
        matrix, given = bare[s][:size].reshape((side, side)), out[s][:size].reshape((side, side))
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
        for n in range(1 + (high > 1)):
            _turning(slope[start + 4 * n :], x[start + 4 * n :], pulls[n], turns[n])
        np.dot(given, both.T, pull)
        for n in range(size):
            out[s, n] = spare[n]
    return slope
