"""Compiled steps of simulating a circuit on many states at once, held as columns.

`places` lists the index offset of each value that a gate's bits can hold.
"""

import cmath

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, inner, kernel

#: The kinds of row in a table for `run_gates`. The first two take their matrix from their angles.
U_GATE, RZ_GATE, CX_GATE = range(3)
#: This kind and the following ones stand for the rows of `fixed`, in order.
FIRST_FIXED = CX_GATE + 1


@kernel
def apply(states: Array, matrix: Array, places: Array) -> None:
    """Multiply (2^qubits, columns) states in place by a `matrix` on the bits of `places`."""
    size = len(places)
    batch = states.shape[1]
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
    """Apply [[a, b], [c, d]] to the bit with the mask `bit`, where the mask `control` is set."""
    for base in range(len(states)):
        if base & (control | bit) == control:
            upper, lower = states[base], states[base + bit]
            for n in range(len(upper)):
                upper[n], lower[n] = a * upper[n] + b * lower[n], c * upper[n] + d * lower[n]


@kernel
def run_gates(states: Array, table: Array, fixed: Array) -> None:
    """Apply gates in place to (2^qubits, columns) states.

    Each row of `table` is (kind, first qubit, last qubit, three angles). Each row of `fixed` starts
    with the flat matrix of a gate that has no angles.
    """
    matrix = np.empty((4, 4), np.complex128)
    places = np.empty(4, np.int64)
    places[0] = 0
    for row in table:
        kind = int(row[0])
        size = 2 if row[1] == row[2] else 4
        places[1], places[2] = 1 << int(row[1]), 1 << int(row[2])
        places[3] = places[1] | places[2]
        if kind == CX_GATE:
            _rotate(states, 0j, 1 + 0j, 1 + 0j, 0j, places[1], places[2])
            continue
        if kind >= FIRST_FIXED:
            for n in range(size * size):
                matrix[n // size, n % size] = fixed[kind - FIRST_FIXED, n]
        else:
            # rz(λ) is u(0, 0, λ) up to a phase.
            theta, phi, lam = (row[3], row[4], row[5]) if kind == U_GATE else (0.0, 0.0, row[3])
            after, before = cmath.rect(1.0, phi), cmath.rect(1.0, lam)
            cosine, sine = np.cos(theta / 2), np.sin(theta / 2)
            matrix[0, 0], matrix[0, 1] = cosine, -before * sine
            matrix[1, 0], matrix[1, 1] = after * sine, after * before * cosine
        if size == 2:
            _rotate(
                states, matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1], places[0], places[1]
            )
        else:
            apply(states, matrix, places)


def open_slot(states: Array, places: Array, input_dim: int, output_dim: int) -> Array:
    """Move the probe's level into a new input index, and put a new output index in its place."""
    opened = np.zeros((len(states), states.shape[1] * input_dim * output_dim), np.complex128)
    fill_slot(opened, states, places, input_dim, output_dim)
    return opened


@in_place_kernel
def fill_slot(opened: Array, states: Array, places: Array, input_dim: int, output_dim: int) -> None:
    """The loop of `open_slot`, which writes into the zeros of `opened`."""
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
    """The loop of `mismatch`. `rows` is working space of zeros, with the shape of `made`."""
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
