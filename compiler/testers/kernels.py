"""Compiled L-BFGS ascent of a round's gain over a chain of isometries.

A point `x` holds the isometries one after another, flat. Row s of `shapes` is (start, rows,
columns, memory) of isometry s, whose columns are ordered output ⊗ memory. With that order the
tester's amplitudes are a plain product of reshaped matrices. The first `frozen` do not move.
"""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import helper, kernel

_HISTORY = 16


class Landscape(NamedTuple):
    """The gain as a function of the moments μ[i, a] = Tr(T_i operator_a).

    `operators` is (dim, count · dim), side by side. Outcome i earns the largest z·H z with
    H[a, b] = μ[i, layout[a, b]] (zero where that is -1), over unit z if `curved` and over
    z_0 = 1 if not. If `payoffs` has rows, it earns payoffs[i]·μ[i] instead. If `confusion` has
    rows, entry [j, i] is the probability that outcome i is recorded as j.
    """

    operators: Array
    layout: Array
    curved: bool
    payoffs: Array
    confusion: Array


class History(NamedTuple):
    """A ring of the last steps and changes of slope. Passing it on lets a climb continue."""

    steps: Array
    changes: Array
    products: Array
    stored: Array


def new_history(size: int) -> History:
    rings = np.empty((2, _HISTORY, size), dtype=complex)
    return History(rings[0], rings[1], np.empty(_HISTORY), np.zeros(1, dtype=np.int64))


@helper
def _top_eigenvector(h: Array, vectors: Array, z: Array) -> None:
    """Jacobi rotations, which unlike LAPACK keep the digits of very small components."""
    n = len(h)
    negligible = 0.0
    for a in range(n):
        for b in range(n):
            vectors[a, b] = 1.0 if a == b else 0.0
        negligible = max(negligible, 1e-9 * abs(h[0, a]))
    for _ in range(12):
        done = True
        for p in range(n):
            for q in range(p + 1, n):
                if abs(h[p, q]) <= negligible:
                    continue
                done = False
                half = (h[q, q] - h[p, p]) / 2
                t = h[p, q] / (half + np.copysign(np.sqrt(half**2 + h[p, q] ** 2) + 1e-300, half))
                t = min(1.0, max(-1.0, t))
                c = 1 / np.sqrt(1 + t * t)
                s = t * c
                for r in range(n):
                    h[r, p], h[r, q] = c * h[r, p] - s * h[r, q], s * h[r, p] + c * h[r, q]
                    u, v = vectors[r, p], vectors[r, q]
                    vectors[r, p], vectors[r, q] = c * u - s * v, s * u + c * v
                for r in range(n):
                    h[p, r], h[q, r] = c * h[p, r] - s * h[q, r], s * h[p, r] + c * h[q, r]
                h[p, q] = h[q, p] = 0.0
        if done:
            break
    top = 0
    for a in range(n):
        if h[a, a] > h[top, top]:
            top = a
    for a in range(n):
        z[a] = vectors[a, top]


@kernel
def best_response(moments: Array, index: Array, curved: bool) -> tuple[Array, Array]:
    """Each outcome's best estimate z, and the payoffs g with gain = Σ g·μ."""
    n = len(index)
    estimates, payoffs = np.zeros((len(moments), n)), np.zeros(moments.shape)
    h, vectors = np.empty((n, n)), np.empty((n, n))
    for i in range(len(moments)):
        z = estimates[i]
        for a in range(n):
            for b in range(n):
                h[a, b] = moments[i, index[a, b]] if index[a, b] >= 0 else 0.0
        if curved:
            _top_eigenvector(h, vectors, z)
        else:
            z[0] = 1.0
            for a in range(1, n):
                z[a] = -h[0, a] / h[a, a] if h[a, a] < 0 else 0.0
        for a in range(n):
            for b in range(n):
                if index[a, b] >= 0:
                    payoffs[i, index[a, b]] += z[a] * z[b]
    return estimates, payoffs


@helper
def _adjoint(matrix: Array) -> Array:
    result = np.empty((matrix.shape[1], matrix.shape[0]), np.complex128)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j].conjugate()
    return result


@helper
def _block(x: Array, shape: Array, columns: int) -> Array:
    size = shape[1] * shape[2]
    return x[shape[0] : shape[0] + size].reshape((size // columns, columns))


@helper
def _dot(a: Array, b: Array) -> float:
    """Re a†b, in four sums that the processor can work on at once."""
    w = x = y = z = 0.0
    for i in range(0, len(a) - 1, 2):
        w, x = w + a[i].real * b[i].real, x + a[i].imag * b[i].imag
        y, z = y + a[i + 1].real * b[i + 1].real, z + a[i + 1].imag * b[i + 1].imag
    if len(a) % 2:
        w, x = w + a[-1].real * b[-1].real, x + a[-1].imag * b[-1].imag
    return (w + x) + (y + z)


@helper
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += complex(factor * source[i].real, factor * source[i].imag)


@kernel
def retract(x: Array, shapes: Array, frozen: int) -> None:
    """Orthonormalise the columns of each isometry in place, by Gram-Schmidt."""
    for s in range(frozen, len(shapes)):
        block = _block(x, shapes[s], shapes[s, 2])
        columns = _adjoint(block)
        for j in range(len(columns)):
            column = columns[j]
            for k in range(j):
                earlier, overlap = columns[k], 0j
                for r in range(len(column)):
                    overlap += earlier[r].conjugate() * column[r]
                for r in range(len(column)):
                    column[r] -= overlap * earlier[r]
            scale = 1 / np.sqrt(_dot(column, column))
            for r in range(len(column)):
                column[r] *= scale
                block[r, j] = column[r].conjugate()


@helper
def _project(x: Array, shapes: Array, frozen: int, vector: Array) -> None:
    """Remove from `vector` the part that would break V†V = 1."""
    for s in range(frozen, len(shapes)):
        block, part = _block(x, shapes[s], shapes[s, 2]), _block(vector, shapes[s], shapes[s, 2])
        overlap = _adjoint(block) @ part
        _add(overlap.ravel(), 1.0, _adjoint(overlap).ravel())
        _add(part.ravel(), -0.5, (block @ overlap).ravel())


@helper
def _mixed(confusion: Array, values: Array, backward: np.bool_) -> Array:
    mixed = np.zeros(values.shape)
    for j in range(len(values)):
        for i in range(len(values)):
            share = confusion[i, j] if backward else confusion[j, i]
            for a in range(values.shape[1]):
                mixed[j, a] += share * values[i, a]
    return mixed


@helper
def _gain_and_pull(amplitudes: Array, landscape: Landscape) -> tuple[float, Array]:
    """The gain and its gradient in the amplitudes; the estimates drop out, being optimal."""
    rows, dim = amplitudes.shape
    count = landscape.operators.shape[1] // dim
    images = (amplitudes @ landscape.operators).reshape((rows, count, dim))
    moments = np.empty((rows, count))
    for i in range(rows):
        for a in range(count):
            moments[i, a] = _dot(images[i, a], amplitudes[i])
    if len(landscape.confusion):
        moments = _mixed(landscape.confusion, moments, np.bool_(0))
    payoffs = landscape.payoffs
    if not len(payoffs):
        payoffs = best_response(moments, landscape.layout, landscape.curved)[1]
    gain = 0.0
    for i in range(rows):
        for a in range(count):
            gain += payoffs[i, a] * moments[i, a]
    if len(landscape.confusion):
        payoffs = _mixed(landscape.confusion, payoffs, np.bool_(1))
    pull = np.zeros((rows, dim), np.complex128)
    for i in range(rows):
        for a in range(count):
            _add(pull[i], 2 * payoffs[i, a], images[i, a])
    return gain, pull


@helper
def _evaluate(x: Array, shapes: Array, frozen: int, landscape: Landscape) -> tuple[float, Array]:
    """The gain at `x` and its gradient along the isometries."""
    flows = [_block(x, shapes[0], shapes[0, 2])]
    for s in range(1, len(shapes)):
        memory = shapes[s, 3]
        flows.append(_block(x, shapes[s], memory) @ flows[-1].reshape((memory, -1)))
    gain, pull = _gain_and_pull(flows[-1].reshape((shapes[-1, 1], -1)), landscape)
    slope = np.zeros(len(x), np.complex128)
    for s in range(len(shapes) - 1, 0, -1):
        memory = shapes[s, 3]
        pull = pull.reshape(flows[s].shape)
        part = pull @ _adjoint(flows[s - 1].reshape((memory, -1)))
        _add(_block(slope, shapes[s], memory).ravel(), 1.0, part.ravel())
        pull = _adjoint(_block(x, shapes[s], memory)) @ pull
    if not frozen:
        _add(slope[: pull.size], 1.0, pull.ravel())
    _project(x, shapes, frozen, slope)
    return gain, slope


@helper
def _precondition(vector: Array, shapes: Array, factor: float) -> None:
    """Each of an isometry's columns carries only its share of the tester, so it curves less."""
    for s in range(len(shapes)):
        for i in range(shapes[s, 0], shapes[s, 0] + shapes[s, 1] * shapes[s, 2]):
            vector[i] *= factor * shapes[s, 2]


@helper
def _direction(slope: Array, shapes: Array, history: History) -> Array:
    """The L-BFGS two-loop recursion."""
    steps, changes, products, stored = (
        history.steps,
        history.changes,
        history.products,
        history.stored[0],
    )
    direction, factors = slope.copy(), np.empty(_HISTORY)
    oldest, newest = max(0, stored - _HISTORY), (stored - 1) % _HISTORY
    for n in range(stored - 1, oldest - 1, -1):
        k = n % _HISTORY
        factors[k] = _dot(steps[k], direction) / products[k]
        _add(direction, -factors[k], changes[k])
    reference = changes[newest] if stored else slope
    stretched = reference.copy()
    _precondition(stretched, shapes, 1.0)
    curvature = _dot(reference, stretched)
    _precondition(
        direction, shapes, products[newest] / curvature if stored else 0.1 / curvature**0.5
    )
    for n in range(oldest, stored):
        k = n % _HISTORY
        _add(direction, factors[k] - _dot(changes[k], direction) / products[k], steps[k])
    return direction


@kernel
def ascend(
    x: Array,
    shapes: Array,
    frozen: int,
    landscape: Landscape,
    history: History,
    iterations: int,
    tolerance: float,
    target: float,
    floor: float,
) -> tuple[Array, float, bool, float]:
    """Climb from `x`, and return the point, its gain, whether the climb has ended, and x's gain.

    It ends at `target`, or when three steps together add less than tolerance · gain + floor.
    """
    recent, stored = np.full(3, -np.inf), history.stored
    trial, direction, slope = x, x, x
    gain, first, promise, length, taken = -np.inf, 0.0, 0.0, 1.0, 0
    while True:
        new_gain, new_slope = _evaluate(trial, shapes, frozen, landscape)
        if new_gain > gain + 1e-4 * length * promise:
            if not taken:
                first = new_gain
            else:
                k = stored[0] % _HISTORY
                step, change = trial.copy(), slope.copy()
                _add(step, -1.0, x)
                _add(change, -1.0, new_slope)
                product = _dot(step, change)
                if product > 0:
                    for i in range(len(x)):
                        history.steps[k, i], history.changes[k, i] = step[i], change[i]
                    history.products[k] = product
                    stored[0] += 1
            x, gain, slope = trial, new_gain, new_slope
            stalled = gain - recent[taken % 3] <= tolerance * abs(gain) + floor
            ended = gain >= target or stalled or not _dot(slope, slope) > 1e-200
            if ended or taken == iterations:
                return x, gain, ended, first
            recent[taken % 3] = gain
            taken += 1
            length = 0.0
        elif length > 1e-6:
            length /= 4
        elif stored[0]:
            stored[0], length = 0, 0.0
        else:
            return x, gain, True, first
        if length == 0:
            direction = _direction(slope, shapes, history)
            _project(x, shapes, frozen, direction)
            promise = abs(_dot(direction, slope))
            length = min(1.0, 2 * np.sqrt(shapes[-1, 2] / _dot(direction, direction)))
        trial = x.copy()
        _add(trial, length, direction)
        retract(trial, shapes, frozen)
