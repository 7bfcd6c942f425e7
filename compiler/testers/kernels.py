"""Compiled L-BFGS ascent of a round's gain over a chain of isometries.

A point `x` holds the isometries one after another, flat. Row s of `shapes` is (start, rows,
columns, memory) of isometry s, whose columns are ordered output ⊗ memory. With that order the
tester's amplitudes are a plain product of reshaped matrices. The first `frozen` do not move.

The overhead of SciPy's L-BFGS alone is nearly six times a whole short climb here.
"""

import threading
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import helper, in_place_kernel, inner, kernel, pasted

#: In a `Landscape`'s layout, this marks an entry of H that is zero instead of naming an operator.
ZERO_ENTRY = -1
#: The steps whose curvature L-BFGS remembers.
_HISTORY = 16
#: The products AB, A†B and AB†. As NumPy integers they do not compile a function once each.
_PLAIN, _LEFT, _RIGHT = cast(list[int], list(np.arange(3)))
#: Up to this many multiplications, a loop is quicker than a call to BLAS.
_SMALL = 256
#: Jacobi's method converges quadratically, so on these small matrices so many sweeps are ample.
_JACOBI_SWEEPS = 12
#: Only the first row is rotated if h[0, 0] leads the other discs by this many of their radii.
_DISC_MARGIN = 30
#: Armijo's condition: a step is accepted if it gains this share of what its slope predicts.
_ARMIJO = 1e-4
#: The line search gives up below this share of the full step.
_SHORTEST_STEP = 1e-6
#: The length of a first step, for which no curvature is known yet.
_FIRST_STEP = 0.1


class Landscape(NamedTuple):
    """The gain as a function of the moments μ[i, a] = Tr(T_i operator_a).

    `operators` is (count, dim, dim). Outcome i earns the largest z·H z with
    H[a, b] = μ[i, layout[a, b]] (zero at a `ZERO_ENTRY`), over unit z if `curved` and over
    z_0 = 1 if not. If `payoffs` has rows, it earns payoffs[i]·μ[i] instead. If `confusion` has
    rows, entry [j, i] is the probability that outcome i is recorded as j.
    """

    operators: Array
    layout: Array
    curved: bool
    payoffs: Array
    confusion: Array


class History(NamedTuple):
    """A ring of the last steps and changes of slope. Passing it on lets a climb continue.

    The first row of `scalars` holds their dot products, and the second is working space.
    """

    steps: Array
    changes: Array
    scalars: Array
    stored: Array


def new_history(size: int) -> History:
    rings = np.empty((2, _HISTORY, size), dtype=complex)
    return History(rings[0], rings[1], np.empty((2, _HISTORY)), np.zeros(1, dtype=np.int64))


class _Workspace(NamedTuple):
    """Working arrays, which carry nothing from one climb to the next.

    Row s of `flows` starts with the product of the isometries up to s, of `sizes[s]` entries.
    `operators` are the landscape's, side by side and with their factors in the amplitudes' order.
    """

    operators: Array
    sizes: Array
    flows: Array
    spare: Array
    images: Array
    tables: Array
    estimates: Array
    squares: Array


@lru_cache(maxsize=8)
def _workspace(shapes: bytes, count: int, dim: int, n: int, thread: int) -> _Workspace:
    """For `count` operators of side `dim` and a layout of side `n`. Threads must not share one."""
    sizes = []
    size = 1
    most = 0
    for _, rows, columns, memory in np.frombuffer(shapes, np.int64).reshape(-1, 4).tolist():
        sizes.append(size := rows * columns * size // memory**2)
        most = max(most, size, rows * columns)
    return _Workspace(
        np.empty(dim * count * dim, np.complex128),
        np.array(sizes),
        np.empty((len(sizes), most), np.complex128),
        np.empty((2, most), np.complex128),
        np.empty(rows * count * dim, np.complex128),
        np.empty((3, rows, count)),
        np.empty((rows, n)),
        np.empty((2, n, n)),
    )


@inner
def _first_leads(h: Array) -> bool:
    """Whether Gershgorin's discs put every other eigenvalue well below h[0, 0]."""
    for a in range(1, len(h)):
        radius = 0.0
        for b in range(1, len(h)):
            radius += 0.0 if a == b else abs(h[a, b])
        if not h[a, a] + _DISC_MARGIN * radius < h[0, 0]:
            return False
    return True


@inner
def _top_eigenvector(h: Array, vectors: Array, z: Array) -> None:
    """Write into `z` the eigenvector of the largest eigenvalue of `h`, which is overwritten.

    It uses Jacobi rotations, which unlike LAPACK keep the digits of very small components.
    """
    n = len(h)
    negligible = 0.0
    for a in range(n):
        for b in range(n):
            vectors[a, b] = 1.0 if a == b else 0.0
        negligible = max(negligible, 1e-9 * abs(h[0, a]))
    for _ in range(_JACOBI_SWEEPS):
        done = True
        for p in range(1 if _first_leads(h) else n):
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


@inner
def _respond(
    moments: Array, index: Array, curved: bool, squares: Array, estimates: Array, payoffs: Array
) -> None:
    """Fill in what `best_response` returns. `squares` is (2, n, n) working space."""
    n = len(index)
    h = squares[0]
    for i in range(len(moments)):
        z = estimates[i]
        for a in range(n):
            for b in range(n):
                h[a, b] = moments[i, index[a, b]] if index[a, b] != ZERO_ENTRY else 0.0
        if curved:
            _top_eigenvector(h, squares[1], z)
        else:
            z[0] = 1.0
            for a in range(1, n):
                z[a] = -h[0, a] / h[a, a] if h[a, a] < 0 else 0.0
        for a in range(payoffs.shape[1]):
            payoffs[i, a] = 0.0
        for a in range(n):
            for b in range(n):
                if index[a, b] != ZERO_ENTRY:
                    payoffs[i, index[a, b]] += z[a] * z[b]


@kernel
def best_response(moments: Array, index: Array, curved: bool) -> tuple[Array, Array]:
    """Each outcome's best estimate z, and the payoffs g with gain = Σ g·μ."""
    n = len(index)
    estimates = np.empty((len(moments), n))
    payoffs = np.empty(moments.shape)
    _respond(moments, index, curved, np.empty((2, n, n)), estimates, payoffs)
    return estimates, payoffs


@inner
def _dot(a: Array, b: Array) -> float:
    """Re a†b over the length of `a`, in four sums that the processor can work on at once."""
    w = x = y = z = 0.0
    for i in range(0, len(a) - 1, 2):
        w, x = w + a[i].real * b[i].real, x + a[i].imag * b[i].imag
        y, z = y + a[i + 1].real * b[i + 1].real, z + a[i + 1].imag * b[i + 1].imag
    if len(a) % 2:
        last = len(a) - 1
        w, x = w + a[last].real * b[last].real, x + a[last].imag * b[last].imag
    return (w + x) + (y + z)


@inner
def _add(target: Array, base: Array, factor: float, source: Array) -> None:
    """target = base + factor · source, over the length of `target`."""
    for i in range(len(target)):
        target[i] = base[i] + complex(factor * source[i].real, factor * source[i].imag)


@inner
def _adjoint(out: Array, matrix: Array, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[j * rows + i] = matrix[i * columns + j].conjugate()


@helper
def _multiply_large(out: Array, a: Array, b: Array, form: int, r: int, m: int, c: int) -> None:
    if form == _LEFT:
        given = a
        a = np.empty(r * m, np.complex128)
        _adjoint(a, given, m, r)
    elif form == _RIGHT:
        given = b
        b = np.empty(m * c, np.complex128)
        _adjoint(b, given, c, m)
    np.dot(a[: r * m].reshape((r, m)), b[: m * c].reshape((m, c)), out[: r * c].reshape((r, c)))


@inner
def _multiply(out: Array, a: Array, b: Array, form: int, r: int, m: int, c: int) -> None:
    """The r × c product over m terms, of the matrices with which these flat arrays start."""
    if r * m * c > _SMALL:
        _multiply_large(out, a, b, form, r, m, c)
        return
    for i in range(r):
        for j in range(c):
            total = 0j
            for k in range(m):
                left = a[k * r + i].conjugate() if form == _LEFT else a[i * m + k]
                total += left * (b[j * m + k].conjugate() if form == _RIGHT else b[k * c + j])
            out[i * c + j] = total


@inner
def _orthonormalise(x: Array, shapes: Array, frozen: int, spare: Array) -> None:
    for s in range(frozen, len(shapes)):
        start, rows, columns = shapes[s, 0], shapes[s, 1], shapes[s, 2]
        _adjoint(spare, x[start:], rows, columns)
        for j in range(columns):
            column = spare[j * rows : (j + 1) * rows]
            for k in range(j):
                earlier = spare[k * rows :]
                overlap = 0j
                for r in range(rows):
                    overlap += earlier[r].conjugate() * column[r]
                for r in range(rows):
                    column[r] -= overlap * earlier[r]
            scale = 1 / np.sqrt(_dot(column, column))
            for r in range(rows):
                column[r] *= scale
        _adjoint(x[start:], spare, columns, rows)


@kernel
def retract(x: Array, shapes: Array, frozen: int) -> None:
    """Orthonormalise the columns of each isometry in place, by Gram-Schmidt."""
    _orthonormalise(x, shapes, frozen, np.empty(len(x), np.complex128))


@inner
def _project(x: Array, shapes: Array, frozen: int, vector: Array, spare: Array) -> None:
    """Remove from `vector` the part that would break V†V = 1."""
    for s in range(frozen, len(shapes)):
        start, rows, columns = shapes[s, 0], shapes[s, 1], shapes[s, 2]
        part = vector[start : start + rows * columns]
        overlap = spare[0][: columns * columns]
        _multiply(overlap, x[start:], part, _LEFT, columns, rows, columns)
        _adjoint(spare[1], overlap, columns, columns)
        _add(overlap, overlap, 1.0, spare[1])
        _multiply(spare[1], x[start:], overlap, _PLAIN, rows, columns, columns)
        _add(part, part, -0.5, spare[1])


@inner
def _mix(out: Array, confusion: Array, form: int, values: Array) -> None:
    """Write confusion · values into `out`, with the confusion transposed if `form` is `_LEFT`."""
    for j in range(len(values)):
        for a in range(values.shape[1]):
            total = 0.0
            for i in range(len(values)):
                total += (confusion[i, j] if form == _LEFT else confusion[j, i]) * values[i, a]
            out[j, a] = total


@pasted
def _gain_and_gradient(
    amplitudes: Array, landscape: Landscape, workspace: _Workspace, pull: Array
) -> float:
    """Return the gain, and write its gradient in the amplitudes into `pull`.

    The estimates are optimal, so their own change adds nothing to the gradient.
    """
    moments = workspace.tables[0]
    mixed = workspace.tables[1]
    payoffs = workspace.tables[2]
    rows, count = moments.shape
    dim = landscape.operators.shape[1]
    images = workspace.images
    _multiply(images, amplitudes, workspace.operators, _PLAIN, rows, dim, count * dim)
    for i in range(rows):
        for a in range(count):
            moments[i, a] = _dot(
                amplitudes[i * dim : (i + 1) * dim], images[(i * count + a) * dim :]
            )
    if len(landscape.confusion):
        _mix(mixed, landscape.confusion, _PLAIN, moments)
        moments = mixed
    if len(landscape.payoffs):
        payoffs = landscape.payoffs
    else:
        _respond(
            moments,
            landscape.layout,
            landscape.curved,
            workspace.squares,
            workspace.estimates,
            payoffs,
        )
    gain = 0.0
    for i in range(rows):
        for a in range(count):
            gain += payoffs[i, a] * moments[i, a]
    if len(landscape.confusion):
        _mix(mixed, landscape.confusion, _LEFT, payoffs)
        payoffs = mixed
    for i in range(rows):
        row = pull[i * dim : (i + 1) * dim]
        for n in range(dim):
            row[n] = 0
        for a in range(count):
            _add(row, row, 2 * payoffs[i, a], images[(i * count + a) * dim :])
    return gain


@pasted
def _evaluate(
    x: Array, shapes: Array, frozen: int, landscape: Landscape, workspace: _Workspace, slope: Array
) -> float:
    """The gain at `x`, with its gradient along the isometries in `slope`."""
    flows = workspace.flows
    sizes = workspace.sizes
    pull = workspace.spare[0]
    earlier = workspace.spare[1]
    for n in range(sizes[0]):
        flows[0, n] = x[n]
    for s in range(1, len(shapes)):
        memory = shapes[s, 3]
        width = sizes[s - 1] // shapes[s, 3]
        _multiply(
            flows[s], x[shapes[s, 0] :], flows[s - 1], _PLAIN, sizes[s] // width, memory, width
        )
    gain = _gain_and_gradient(flows[-1], landscape, workspace, pull)
    for s in range(len(shapes) - 1, 0, -1):
        start = shapes[s, 0]
        memory = shapes[s, 3]
        width = sizes[s - 1] // shapes[s, 3]
        _multiply(slope[start:], pull, flows[s - 1], _RIGHT, sizes[s] // width, width, memory)
        _multiply(earlier, x[start:], pull, _LEFT, memory, sizes[s] // width, width)
        pull, earlier = earlier, pull
    for n in range(sizes[0]):
        slope[n] = 0 if frozen else pull[n]
    _project(x, shapes, frozen, slope, workspace.spare)
    return gain


@inner
def _find_direction(direction: Array, slope: Array, shapes: Array, history: History) -> None:
    """The L-BFGS two-loop recursion.

    Each of an isometry's columns carries only its share of the tester, so it curves less: the
    first guess of the inverse curvature is proportional to the number of columns.
    """
    steps = history.steps
    changes = history.changes
    stored = history.stored[0]
    products = history.scalars[0]
    factors = history.scalars[1]
    oldest, newest = max(0, stored - _HISTORY), (stored - 1) % _HISTORY
    _add(direction, slope, 0.0, slope)
    for n in range(stored - 1, oldest - 1, -1):
        k = n % _HISTORY
        factors[k] = _dot(steps[k], direction) / products[k]
        _add(direction, direction, -factors[k], changes[k])
    reference = changes[newest] if stored else slope
    curvature = 0.0
    for s in range(len(shapes)):
        part = reference[shapes[s, 0] : shapes[s, 0] + shapes[s, 1] * shapes[s, 2]]
        curvature += shapes[s, 2] * _dot(part, part)
    scale = products[newest] / curvature if stored else _FIRST_STEP / np.sqrt(curvature)
    for s in range(len(shapes)):
        for i in range(shapes[s, 0], shapes[s, 0] + shapes[s, 1] * shapes[s, 2]):
            direction[i] *= scale * shapes[s, 2]
    for n in range(oldest, stored):
        k = n % _HISTORY
        _add(direction, direction, factors[k] - _dot(changes[k], direction) / products[k], steps[k])


@inner
def _remember(history: History, step: Array, change: Array) -> None:
    product = _dot(step, change)
    if product > 0:
        k = history.stored[0] % _HISTORY
        for i in range(len(step)):
            history.steps[k, i], history.changes[k, i] = step[i], change[i]
        history.scalars[0, k] = product
        history.stored[0] += 1


def ascend(
    start: Array,
    shapes: Array,
    frozen: int,
    order: Array,
    landscape: Landscape,
    history: History,
    iterations: int,
    tolerance: float,
    target: float,
    floor: float,
) -> tuple[Array, float, bool, float]:
    """Climb, and return the point, its gain, whether the climb has ended, and the start's gain.

    It ends at `target`, or when three steps together add less than tolerance · gain + floor.
    """
    sides = len(landscape.operators), len(order), len(landscape.layout)
    workspace = _workspace(shapes.tobytes(), *sides, threading.get_ident())
    points = np.empty((5, len(start)), complex)
    points[:] = start
    stop = iterations, tolerance, target, floor
    place, gain, ended, first = _climb(
        points, shapes, frozen, order, landscape, workspace, history, *stop
    )
    return points[place], gain, ended, first


@in_place_kernel
def _climb(
    points: Array,
    shapes: Array,
    frozen: int,
    order: Array,
    landscape: Landscape,
    workspace: _Workspace,
    history: History,
    iterations: int,
    tolerance: float,
    target: float,
    floor: float,
) -> tuple[int, float, bool, float]:
    """The first two rows of `points` take turns as the best point, whose `place` is returned."""
    count = len(landscape.operators)
    dim = len(order)
    for i in range(dim):
        for a in range(count):
            for j in range(dim):
                entry = landscape.operators[a, order[i], order[j]]
                workspace.operators[(i * count + a) * dim + j] = entry
    x = points[0]
    trial = points[1]
    direction = points[2]
    slope = points[3]
    new_slope = points[4]
    place = 0
    gain = -np.inf
    first = 0.0  # The gain at the start.
    recent = (-np.inf, -np.inf, -np.inf)  # The gains before the last three steps.
    predicted = 0.0  # What a full step along the direction would gain, to first order.
    length = 1.0
    taken = 0
    while True:
        needs_direction = False
        new_gain = _evaluate(trial, shapes, frozen, landscape, workspace, new_slope)
        if new_gain > gain + _ARMIJO * length * predicted:
            if taken:
                _add(x, trial, -1.0, x)
                _add(slope, slope, -1.0, new_slope)
                _remember(history, x, slope)
            else:
                first = new_gain
            x, trial = trial, x
            slope, new_slope = new_slope, slope
            gain = new_gain
            place = 1 - place
            stalled = gain - recent[0] <= tolerance * abs(gain) + floor
            ended = gain >= target or stalled or not _dot(slope, slope) > 1e-200
            if ended or taken == iterations:
                return place, gain, ended, first
            recent = recent[1], recent[2], gain
            taken += 1
            needs_direction = True
        elif length > _SHORTEST_STEP:
            length /= 4
        elif history.stored[0]:
            # The remembered curvature misleads, so start again from the gradient.
            history.stored[0] = 0
            needs_direction = True
        else:
            return place, gain, True, first
        if needs_direction:
            _find_direction(direction, slope, shapes, history)
            _project(x, shapes, frozen, direction, workspace.spare)
            predicted = abs(_dot(direction, slope))
            length = min(1.0, 2 * np.sqrt(shapes[-1, 2] / _dot(direction, direction)))
        _add(trial, x, length, direction)
        _orthonormalise(trial, shapes, frozen, workspace.spare[0])


def compile_ascent() -> None:
    """Climb the smallest landscape, so that the kernels are compiled."""
    point = np.ones(1, complex)
    shapes = np.array([[0, 1, 1, 1]])
    none = np.empty((0, 0))
    landscape = Landscape(point.reshape(1, 1, 1), np.zeros((1, 1), np.int64), False, none, none)
    retract(point, shapes, 0)
    ascend(point, shapes, 0, np.arange(1), landscape, new_history(1), 0, 0.0, 0.0, 0.0)
