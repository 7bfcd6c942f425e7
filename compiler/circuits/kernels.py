"""Compiled steps of simulating a circuit on many states at once, held as columns.

`places` lists the index offset of each value that a gate's bits can hold.
"""

import cmath

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, inner, kernel

#: The row of `fixed` that must hold the CX.
_CX = 0


@kernel
def apply(states: Array, matrix: Array, places: Array) -> None:
    """Multiply by `matrix` in place."""
    size, batch = len(places), states.shape[1]
    held = np.empty((size, batch), np.complex128)
    for base in range(len(states)):
        if base & places[-1]:
            continue
        for j in range(size):
            row = states[base + places[j]]
            for b in range(batch):
                held[j, b] = row[b]
                row[b] = 0
        for i in range(size):
            row = states[base + places[i]]
            for j in range(size):
                entry = matrix[i, j]
                if entry != 0:
                    for b in range(batch):
                        row[b] += entry * held[j, b]


@inner
def _rotate(
    states: Array, a: complex, b: complex, c: complex, d: complex, control: int, bit: int
) -> None:
    """[[a, b], [c, d]] on one bit, where the `control` bits are set."""
    for base in range(len(states)):
        if base & (control | bit) == control:
            upper, lower = states[base], states[base + bit]
            for n in range(len(upper)):
                upper[n], lower[n] = a * upper[n] + b * lower[n], c * upper[n] + d * lower[n]


@kernel
def run_gates(states: Array, table: Array, fixed: Array) -> None:
    """Apply rows of (code, first qubit, last qubit, three angles) in place.

    The code is -1 for `u`, -2 for `rz`, and else the row of `fixed` that starts with the matrix.
    """
    matrix, places = np.empty((4, 4), np.complex128), np.empty(4, np.int64)
    places[0] = 0
    for row in table:
        code, size = int(row[0]), 2 if row[1] == row[2] else 4
        places[1], places[2] = 1 << int(row[1]), 1 << int(row[2])
        places[3] = places[1] | places[2]
        if code >= 0:
            for n in range(size * size):
                matrix[n // size, n % size] = fixed[code, n]
        else:
            theta = row[3] if code == -1 else 0.0
            after, before = cmath.rect(1.0, row[4]), cmath.rect(1.0, row[5 if code == -1 else 3])
            cosine, sine = np.cos(theta / 2), np.sin(theta / 2)
            matrix[0, 0], matrix[0, 1] = cosine, -before * sine
            matrix[1, 0], matrix[1, 1] = after * sine, after * before * cosine
        if size == 2:
            _rotate(
                states, matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1], places[0], places[1]
            )
        elif code == _CX:
            _rotate(states, 0j, 1 + 0j, 1 + 0j, 0j, places[1], places[2])
        else:
            apply(states, matrix, places)


def open_slot(states: Array, places: Array, input_dim: int, output_dim: int) -> Array:
    """Move the probe's level into a new input index, and put a new output index in its place."""
    opened = np.zeros((len(states), states.shape[1] * input_dim * output_dim), np.complex128)
    fill_slot(opened, states, places, input_dim, output_dim)
    return opened


@in_place_kernel
def fill_slot(opened: Array, states: Array, places: Array, input_dim: int, output_dim: int) -> None:
    for base in range(len(states)):
        if base & places[-1]:
            continue
        for b in range(states.shape[1]):
            for i in range(input_dim):
                for o in range(output_dim):
                    column = (b * input_dim + i) * output_dim + o
                    opened[base + places[o], column] = states[base + places[i], b]


def mismatch(made: Array, readings: Array, wanted: Array) -> float:
    """The largest error in the amplitudes of any reading, whose phase is free.

    Of the basis states that give one reading, only the one with its idle qubits in |0> is reached.
    Readings past the wanted ones must never occur.
    """
    return worst_error(np.zeros(made.shape, np.complex128), made, readings, wanted)


@in_place_kernel
def worst_error(rows: Array, made: Array, readings: Array, wanted: Array) -> float:
    for r in range(len(made)):
        for x in range(made.shape[1]):
            rows[readings[r], x] += made[r, x]
    worst = 0.0 if len(wanted) <= len(made) else np.inf
    for r in range(len(rows)):
        overlap = 0j
        for x in range(made.shape[1] if r < len(wanted) else 0):
            overlap += wanted[r, x].conjugate() * rows[r, x]
        phase = cmath.rect(1.0, cmath.phase(overlap))
        for x in range(made.shape[1]):
            error = abs(rows[r, x] - (phase * wanted[r, x] if r < len(wanted) else 0j))
            worst = np.inf if np.isnan(error) else max(worst, error)
    return worst
