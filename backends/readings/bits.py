"""Bits in the forms in which devices, Qiskit and NumPy hand them over."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError

#: Above this a float no longer holds every whole number.
EXACT = 2**53
_PREFIXED = re.compile(r"0[xX][0-9a-fA-F]{1,64}|0[bB][01]{1,256}")
_DECIMAL = re.compile(r"0|[1-9][0-9]*")
_INTEGERS = (int, np.integer)
_FLOATS = (float, np.floating)
_BOOLEANS = (bool, np.bool_)


def whole(value: object) -> int | None:
    """The whole number, 0 or more, that an integer or a float holds; else None."""
    if isinstance(value, _INTEGERS) and not isinstance(value, bool):
        return int(value) if value >= 0 else None
    if isinstance(value, _FLOATS) and 0 <= float(value) <= EXACT and value == int(value):
        return int(value)
    return None


def tally(outcomes: Any, bits: int) -> Mapping[Any, Any]:
    """Counts by outcome, with the outcomes still as the device wrote them."""
    if isinstance(outcomes, Mapping):
        return outcomes
    if hasattr(outcomes, "get_int_counts"):  # Qiskit's BitArray, without importing Qiskit
        if outcomes.num_bits != bits or outcomes.size != 1:
            raise InputError(f"expected a BitArray of one circuit with {bits} bits, got {outcomes}")
        return dict(outcomes.get_int_counts())
    if hasattr(outcomes, "__array__"):
        outcomes = np.asarray(outcomes).tolist()
    single = isinstance(outcomes, str) or not isinstance(outcomes, Iterable)
    shots = [outcomes] if single else list(outcomes)
    try:
        if shots and isinstance(shots[0], list | tuple | np.ndarray):
            return Counter(map(tuple, shots))
        return Counter(shots)
    except TypeError:
        raise InputError("each outcome must be a bit string, a number or a row of bits") from None


def number_of(outcome: object, bits: int) -> int | None:
    """The number of one shot's outcome, or None if it is no outcome of `bits` bits."""
    if isinstance(outcome, str):
        digits = outcome.replace(" ", "")
        if len(digits) == bits and not digits.strip("01"):
            return int(digits, 2)
        return int(outcome, 0) if _PREFIXED.fullmatch(outcome) else None
    if isinstance(outcome, tuple):
        row = [None if isinstance(bit, tuple) else number_of(bit, 1) for bit in outcome]
        if len(row) != bits or not {0, 1}.issuperset(row):
            return None
        return sum(1 << place for place, bit in enumerate(row) if bit)
    if isinstance(outcome, _BOOLEANS):
        # With more bits, a list of booleans could be the shots or the bits of one shot.
        return int(outcome) if bits == 1 else None
    return whole(outcome)


def with_decimals(counts: Mapping[Any, Any], bits: int) -> dict[Any, Any]:
    """The counts, with decimal text as numbers. None that fits in `bits` bits is that long."""
    return {
        int(key) if isinstance(key, str) and len(key) < bits and _DECIMAL.fullmatch(key) else key: n
        for key, n in counts.items()
    }


def could_be_probabilities(counts: Mapping[Any, Any]) -> bool:
    return all(isinstance(count, _FLOATS) for count in counts.values() if count)


def marginals(chances: Array, bits: int) -> Array:
    """(outcomes, ...) -> (bits, ...): the chance that each bit is 1."""
    return np.tensordot(np.arange(len(chances)) >> np.arange(bits)[:, None] & 1, chances, 1)
