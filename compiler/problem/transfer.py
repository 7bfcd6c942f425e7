"""Channels as real transfer matrices, in which applying one after another is a product.

With G the Hermitian basis of d levels, T[a, b] = Tr(G_a Λ(G_b)). Its first row is always
(1, 0, ...), so an expansion holds a constant term and the other rows.
"""

import math
from functools import cache, lru_cache, reduce

import numpy as np

from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.jit import inner, kernel
from metroloop.compiler.problem.expansion import Expansion, coordinates
from metroloop.compiler.problem.setting import Link, Setting, Tooth

#: Points that are worked on together, few enough to stay in the processor's cache.
_BLOCK = 32
#: Entries of a basis below this are rounding errors, and skipping them saves most of the work.
_ROUNDING = 1e-15
#: With `_TERMS` Taylor terms, a generator of at most `_NORM` is exponentiated to rounding.
_TERMS = 10
_NORM = 0.12
#: The rows of the working array in `_powers` that hold T, B and the first of the repeated squares
#: of B T. Rows 0 and 1 take turns holding the running product.
_ONCE, _BETWEEN, _SQUARES = range(2, 5)


@cache
def _units(dim: int) -> Array:
    """The Choi matrix of each entry of a transfer matrix: (d⁴, d², d²)."""
    basis = hermitian_basis(dim)
    return np.array([np.kron(b.T, a) for a in basis for b in basis])


@cache
def choi_basis(dim: int) -> Array:
    """The Choi matrices of the constant term and of each entry below the first row.

    Their shape is (1 + (d² - 1) d², d², d²).
    """
    return np.concatenate([_units(dim)[:1], _units(dim)[dim * dim :]])


def as_chois(transfers: Array) -> Array:
    """(count, d², d²) transfer matrices as Choi matrices."""
    units = _units(round(transfers.shape[1] ** 0.5))
    return np.tensordot(transfers.reshape(len(transfers), -1), units, 1)


def of_superoperator(matrix: Array) -> Array:
    """The transfer matrix of a superoperator, which acts on a density matrix flattened by rows."""
    basis = hermitian_basis(round(len(matrix) ** 0.5)).reshape(len(matrix), -1)
    return np.ascontiguousarray((basis.conj() @ matrix @ basis.T).real)


@inner
def _is_zero(entry: Array) -> bool:
    count = 0
    for p in range(_BLOCK):
        count += entry[p] != 0
    return count == 0


@inner
def _multiply(out: Array, a: Array, b: Array, n: int) -> None:
    """Write all rows but the first of a·b into `out`, for the n × n matrices of a block of points.

    Entry e of point p's flat matrix is at e · _BLOCK + p.
    """
    if n == 4:  # Only with fixed offsets does a qubit's product become vector instructions.
        for i in range(1, 4):
            target = out[4 * i * _BLOCK :]
            row = a[4 * i * _BLOCK :]
            s = _BLOCK
            for p in range(s):
                x, y, z = row[s + p], row[2 * s + p], row[3 * s + p]
                target[p] = x * b[4 * s + p] + y * b[8 * s + p] + z * b[12 * s + p] + row[p]
                target[s + p] = x * b[5 * s + p] + y * b[9 * s + p] + z * b[13 * s + p]
                target[2 * s + p] = x * b[6 * s + p] + y * b[10 * s + p] + z * b[14 * s + p]
                target[3 * s + p] = x * b[7 * s + p] + y * b[11 * s + p] + z * b[15 * s + p]
        return
    for place in range(n * _BLOCK, n * n * _BLOCK):
        out[np.uint64(place)] = 0.0
    # Most entries of a pair's matrices are zero at every point, and are passed over.
    for e in range(n, n * n):
        left = a[e * _BLOCK :]
        row_start = e - e % n
        k = e % n
        if _is_zero(left):
            continue
        for j in range(n):
            target, right = out[(row_start + j) * _BLOCK :], b[(k * n + j) * _BLOCK :]
            if not _is_zero(right):
                for p in range(_BLOCK):
                    target[p] += left[p] * right[p]


@inner
def _combine(out: Array, terms: Array, coefficients: Array, start: int, n: int) -> None:
    """Write Σ_m coefficients[m] terms[m] into `out`, for the block of points from `start` on."""
    for place in range(n * _BLOCK, n * n * _BLOCK):
        out[np.uint64(place)] = 0.0
    for m in range(len(terms)):
        source = coefficients[m, start : start + _BLOCK]
        for e in range(n, n * n):
            if terms[m, e] != 0:
                target = out[e * _BLOCK :]
                factor = terms[m, e]
                for p in range(len(source)):
                    target[p] += factor * source[p]


@inner
def _store(out: Array, matrices: Array, start: int, n: int) -> None:
    """Copy a block's matrices into the (terms, points) coefficients `out`, from `start` on."""
    for row in range(len(out)):
        target = out[row, start : start + _BLOCK]
        source = matrices[(n - 1 + row if row else 0) * _BLOCK :]
        for p in range(len(target)):
            target[p] = source[p]


@kernel
def _powers(coefficients: Array, terms: Array, between: Array, counts: Array, out: Array) -> None:
    """Write T (B T)^count into `out` for each count, where T is one use and B is `between`."""
    n = len(between)
    levels = 1
    for count in counts:
        while count >> levels:
            levels += 1
    work = np.zeros((_SQUARES + levels, n * n * _BLOCK))
    for p in range(_BLOCK):
        for slot in range(len(work)):
            work[slot, p] = 1.0
        for e in range(n, n * n):
            work[_BETWEEN, e * _BLOCK + p] = between[e // n, e % n]
    for start in range(0, coefficients.shape[1], _BLOCK):
        _combine(work[_ONCE], terms, coefficients, start, n)
        _multiply(work[_SQUARES], work[_BETWEEN], work[_ONCE], n)
        for level in range(1, levels):
            root = work[_SQUARES + level - 1]
            _multiply(work[_SQUARES + level], root, root, n)
        for s in range(len(counts)):
            held = _ONCE
            for level in range(levels):
                if counts[s] >> level & 1:
                    spare = 1 if held == 0 else 0
                    _multiply(work[spare], work[held], work[_SQUARES + level], n)
                    held = spare
            _store(out[s], work[held], start, n)


@kernel
def _exponentials(coefficients: Array, terms: Array, n: int, squarings: int, out: Array) -> None:
    """exp(2^squarings Σ_m coefficients[m] terms[m]), by Horner's rule and squaring."""
    work = np.zeros((3, n * n * _BLOCK))
    for p in range(_BLOCK):
        work[0, p] = work[1, p] = 1.0
    for start in range(0, coefficients.shape[1], _BLOCK):
        _combine(work[2], terms, coefficients, start, n)
        for step in range(_TERMS + 1 + squarings):
            held, fresh = work[step % 2], work[1 - step % 2]
            _multiply(fresh, held if step > _TERMS else work[2], held, n)
            for e in range(n, n * n if step <= _TERMS else n):
                factor = 1 / (_TERMS + 1 - step) if step else 0.0
                one = 1.0 * (e // n == e % n)
                entries = fresh[e * _BLOCK :]
                for p in range(_BLOCK):
                    entries[p] = one + factor * entries[p]
        _store(out, work[(_TERMS + 1 + squarings) % 2], start, n)


def exponential(coefficients: Array, generators: Array) -> Expansion:
    """exp(Σ_m coefficients[m] generators[m]) at each point, for (terms, d², d²) generators.

    For a qubit, SciPy's `expm` takes 84 times as long.
    """
    n = generators.shape[1]
    norm = np.abs(coefficients).max(axis=1) @ np.abs(generators).sum(axis=2).max(axis=1)
    squarings = int(np.ceil(np.log2(max(norm / _NORM, 1))))
    out = np.empty((1 + (n - 1) * n, coefficients.shape[1]))
    terms = generators.reshape(len(generators), -1) / 2.0**squarings
    _exponentials(np.ascontiguousarray(coefficients), terms, n, squarings, out)
    return Expansion(out, choi_basis(round(n**0.5)))


@lru_cache(maxsize=64)
def _transfers(chois: bytes, n: int) -> Array:
    """The flat transfer matrix of each n × n Choi matrix in these bytes: (terms, n²)."""
    terms = coordinates(np.frombuffer(chois, complex).reshape(-1, n, n), _units(round(n**0.5)), 1)
    return np.where(np.abs(terms) < _ROUNDING, 0, terms)


def in_a_row(once: Expansion, between: bytes, repeats: Array) -> Array:
    """The channel of each number of uses in `repeats`, with the transfer matrix `between` them.

    Returns coefficients in `choi_basis`: (len(repeats), terms, points).
    """
    n = once.basis.shape[1]
    terms = _transfers(np.ascontiguousarray(once.basis, dtype=complex).tobytes(), n)
    out = np.empty((len(repeats), 1 + (n - 1) * n, once.coefficients.shape[1]))
    matrix = np.frombuffer(between).reshape(n, n).copy()
    counts = repeats.astype(np.int64) - 1
    _powers(np.ascontiguousarray(once.coefficients), terms, matrix, counts, out)
    return out


def repeated(once: Expansion, setting: Setting) -> Expansion:
    """The whole slot as one channel."""
    n = once.basis.shape[1]
    count = once.coefficients.shape[1]
    dim = round(n**0.5)
    if setting.empty:
        identity = np.r_[1, np.eye(n)[1:].ravel()]
        return Expansion(np.outer(identity, np.ones(count)), choi_basis(dim))
    if not setting.teeth:
        return Expansion(_linked(once, setting.links), choi_basis(dim))
    stages = [
        _logical_powers(tooth, _linked(once, tooth.links), np.array([tooth.times]))[0]
        for tooth in setting.teeth
    ]
    total = reduce(lambda earlier, later: _product(later, earlier), stages)
    return Expansion(_embedding(dim) @ total, choi_basis(dim))


def in_teeth(once: Expansion, tooth: Tooth, repeats: Array) -> Array:
    """As `in_a_row`, but with the uses in teeth.

    They fill as many whole teeth as they can, and the rest go into a shorter first tooth. That one
    is taken to have the same coupling, though its memory waits less.
    """
    wholes, rests = np.divmod(repeats, tooth.uses)
    between = tooth.links[0].between if tooth.links else _identity(once.basis.shape[1])
    whole, *short = in_a_row(once, between, np.r_[tooth.uses, rests.clip(1)])
    totals = _logical_powers(tooth, whole, wholes.clip(1))
    for row in np.flatnonzero(rests):
        first = _coupling(tooth) @ short[row]
        totals[row] = _product(totals[row], first) if wholes[row] else first
    embedded: Array = _embedding(round(once.basis.shape[1] ** 0.5)) @ totals
    return embedded


def _identity(n: int) -> bytes:
    return np.eye(n).tobytes()


def _linked(once: Expansion, links: tuple[Link, ...]) -> Array:
    """The coefficients of a first use and those of the links: (terms, points)."""
    n = once.basis.shape[1]
    (between, times), *later = links or (Link(_identity(n), 0),)
    total: Array = in_a_row(once, between, np.array([1 + times]))[0]
    for between, times in later:
        control = np.r_[1, np.frombuffer(between)[n:]][:, None]
        total = _product(in_a_row(once, between, np.array([times]))[0], _product(control, total))
    return total


def _product(later: Array, earlier: Array) -> Array:
    """One channel after another, all as (terms, points) coefficients in `choi_basis`."""
    n = math.isqrt(len(earlier)) + 1
    matrices = np.vstack([np.eye(n, 1) * earlier[0], earlier[1:]]).reshape(n, n, -1)
    rows = np.einsum("abp,bcp->acp", later[1:].reshape(n - 1, n, -1), matrices)
    return np.vstack([earlier[:1], rows.reshape(len(earlier) - 1, -1)])


def _coupling(tooth: Tooth) -> Array:
    return np.frombuffer(tooth.coupling).reshape(len(choi_basis(2)), -1)


def _logical_powers(tooth: Tooth, probe: Array, times: Array) -> Array:
    """So many teeth in a row, in each of which the probe's channel has these coefficients."""
    return in_a_row(Expansion(_coupling(tooth) @ probe, choi_basis(2)), _identity(4), times)


def coupling_of(forms: Array) -> bytes:
    """A `Tooth`'s coupling, where forms[a, b, x, y] is ∂T_logical[a, b] / ∂T_probe[x, y]."""
    n = forms.shape[-1]
    rows = forms[1:].reshape(-1, n * n)
    matrix = np.column_stack([rows[:, 0], rows[:, n:]])
    return np.vstack([np.eye(1, matrix.shape[1]), matrix]).tobytes()


@cache
def _embedding(dim: int) -> Array:
    """Takes a logical qubit's coefficients to those of a slot with `dim` levels.

    The logical qubit is the lowest bit of the slot's input, and the other bits come out as 0.
    """
    basis = hermitian_basis(dim)
    qubit = hermitian_basis(2)
    read = np.array([np.kron(np.eye(dim), each)[:dim, :dim] for each in qubit])
    taken = coordinates(read, basis, 1)
    put = coordinates(basis, np.pad(qubit, ((0, 0), (0, dim - 2), (0, dim - 2))), 1)
    whole = np.kron(put, taken.T)
    embedding: Array = whole[np.ix_(np.r_[0, dim**2 : dim**4], np.r_[0, 4:16])]
    return embedding
