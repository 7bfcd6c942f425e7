"""Compiled passes over the points of a user's own model. The points are each array's last axis."""

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import in_place_kernel, inner

#: Points that are worked on together, few enough to stay in the processor's cache.
BLOCK = 128
#: With `_TERMS` Taylor terms, a generator of at most `_NORM` is exponentiated to rounding.
_TERMS = 10
_NORM = 0.12
#: Enough to bring any finite norm below that.
_MOST_SQUARINGS = 1030


@inner
def _add_product(
    out: Array, left: Array, right: Array, scale: float, triples: Array, factors: Array
) -> None:
    """Add scale · left · right to `out`, all as (terms, BLOCK) coordinates in the algebra."""
    for t in range(len(triples)):
        target, a, b = out[triples[t, 0]], left[triples[t, 1]], right[triples[t, 2]]
        factor = scale * factors[t]
        for p in range(len(target)):
            target[p] += factor * a[p] * b[p]


@inner
def _fill(out: Array, one: Array, scale: float) -> None:
    """Set each point of `out` to `scale` times the identity, whose coordinates are `one`."""
    for term in range(len(out)):
        target = out[term]
        value = scale * one[term]
        for p in range(len(target)):
            target[p] = value


@in_place_kernel
def exponentiate(
    terms: Array, norms: Array, one: Array, triples: Array, factors: Array, work: Array
) -> None:
    """Replace the coordinates of each point's generator by those of its exponential.

    By Horner's rule and squaring. `work` is (3, terms, BLOCK).
    """
    generator = work[2]
    for start in range(0, len(norms), BLOCK):
        count = min(BLOCK, len(norms) - start)
        scale = 1.0
        squarings = 0
        for p in range(count):
            while norms[start + p] * scale > _NORM and squarings < _MOST_SQUARINGS:
                scale /= 2
                squarings += 1
        for term in range(len(terms)):
            source, target = terms[term, start:], generator[term]
            for p in range(BLOCK):
                target[p] = source[p] * scale if p < count else 0.0
        _fill(work[0], one, 1.0)
        for step in range(_TERMS + squarings):
            held, fresh = work[step % 2], work[1 - step % 2]
            if step < _TERMS:
                _fill(fresh, one, 1.0)
                _add_product(fresh, generator, held, 1 / (_TERMS - step), triples, factors)
            else:
                _fill(fresh, one, 0.0)
                _add_product(fresh, held, held, 1.0, triples, factors)
        for term in range(len(terms)):
            source, target = work[(_TERMS + squarings) % 2, term], terms[term, start:]
            for p in range(count):
                target[p] = source[p]


@in_place_kernel
def add_kraus(entries: Array, kraus: Array) -> None:
    """Add the Choi matrices of (rank, d_out, d_in, points) operators to packed `entries`."""
    rank, outputs, _, _ = kraus.shape
    for k in range(rank):
        for row in range(len(entries)):
            for column in range(row, len(entries)):
                a = kraus[k, row % outputs, row // outputs]
                b = kraus[k, column % outputs, column // outputs]
                real, imaginary = entries[row, column], entries[column, row]
                for p in range(len(real)):
                    real[p] += a[p].real * b[p].real + a[p].imag * b[p].imag
                for p in range(len(real) if row < column else 0):
                    imaginary[p] += a[p].imag * b[p].real - a[p].real * b[p].imag


@in_place_kernel
def count_faults(chois: Array, tolerance: float, work: Array) -> int:
    """Entries that are not Hermitian, and pivots of J + tolerance that are not positive.

    `chois` is (d, d, points), and `work` (d, d, BLOCK).
    """
    side = len(chois)
    faults = 0
    for start in range(0, chois.shape[2], BLOCK):
        count = min(BLOCK, chois.shape[2] - start)
        for row in range(side):
            for column in range(row, side):
                upper, lower = chois[row, column, start:], chois[column, row, start:]
                target = work[row, column]
                for p in range(count):
                    skew = abs(upper[p].real - lower[p].real) + abs(upper[p].imag + lower[p].imag)
                    faults += 0 if skew <= tolerance else 1
                    target[p] = upper[p]
        for step in range(side):
            pivots = work[step, step]
            for p in range(count):
                faults += 0 if pivots[p].real + tolerance > 0 else 1
                pivots[p] = 1 / (pivots[p].real + tolerance)
            for row in range(step + 1, side):
                for column in range(row, side):
                    target, a, b = work[row, column], work[step, row], work[step, column]
                    for p in range(count):
                        target[p] -= a[p].conjugate() * b[p] * pivots[p].real
    return faults
