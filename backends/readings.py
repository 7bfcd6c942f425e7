"""What a device hands back: bits in their usual forms, and readings that are not bits."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError

#: Above this a float no longer holds every whole number.
_EXACT = 2**53
_PREFIXED = re.compile(r"0[xX][0-9a-fA-F]{1,64}|0[bB][01]{1,256}")
_INTEGERS = (int, np.integer)
_FLOATS = (float, np.floating)
_BOOLEANS = (bool, np.bool_)


@dataclass(frozen=True, eq=False)
class Soft:
    """(shots, bits, 2): the likelihood of each reading given 0 and given 1, up to a factor."""

    likelihoods: Array


@dataclass(frozen=True)
class Photons:
    """The count summed over all shots of a one-qubit job."""

    total: int


#: A job's result once it is checked. Counts are by outcome number.
Reading: TypeAlias = dict[int, int] | Soft | Photons


def shots_of(reading: Reading, asked: int) -> int:
    """How many of the `asked` shots the reading holds."""
    if isinstance(reading, Photons):
        return asked
    return len(reading.likelihoods) if isinstance(reading, Soft) else sum(reading.values())


def to_data(reading: Reading) -> dict[str, Any]:
    """The reading's keys in a `result` message, in the types of JSON."""
    if isinstance(reading, Photons):
        return {"photons": reading.total}
    if isinstance(reading, Soft):
        return {"soft": reading.likelihoods.tolist()}
    return {"counts": {hex(outcome): count for outcome, count in reading.items()}}


def from_data(data: Mapping[str, Any]) -> Reading:
    """The inverse of `to_data`. `Job.read` checks the reading against its job."""
    try:
        if "photons" in data:
            return Photons(data["photons"])
        if "soft" in data:
            return Soft(np.array(data["soft"], float))
        return {int(outcome, 0): count for outcome, count in data["counts"].items()}
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"not a valid reading: {error!r:.200}") from None


def whole(value: object) -> int | None:
    """The whole number, 0 or more, that an integer or a float holds; else None."""
    if isinstance(value, _INTEGERS) and not isinstance(value, bool):
        return int(value) if value >= 0 else None
    if isinstance(value, _FLOATS) and 0 <= float(value) <= _EXACT and value == int(value):
        return int(value)
    return None


def tally(outcomes: Any, bits: int) -> Mapping[Any, Any]:
    """Counts by outcome, with the outcomes still as the device wrote them."""
    if isinstance(outcomes, Mapping):
        return outcomes
    if isinstance(outcomes, Soft | Photons):
        raise InputError(f"expected bits, got {type(outcomes).__name__}")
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


def could_be_probabilities(counts: Mapping[Any, Any]) -> bool:
    return all(isinstance(count, _FLOATS) for count in counts.values() if count)


def checked_soft(soft: Soft, shots: int, bits: int) -> Reading:
    """With a copy of the array, since an adapter may fill its buffer again."""
    try:
        given = np.asarray(soft.likelihoods)
    except ValueError:
        raise InputError("soft readings must be one array, of shape (shots, bits, 2)") from None
    if given.dtype.kind not in "biuf":
        raise InputError("soft readings must be real numbers: likelihoods given 0 and given 1")
    if given.shape[:1] == (0,):
        return {}
    if given.shape[1:] != (bits, 2) or len(given) > shots:
        raise InputError(
            f"soft readings must have the shape (at most {shots} shots, {bits} bits, 2), "
            f"got {given.shape}"
        )
    likelihoods = given.astype(float)
    if not (np.isfinite(likelihoods).all() and likelihoods.min() >= 0):
        raise InputError("soft readings must be finite and not negative: likelihoods, not logs")
    if len(impossible := np.argwhere(~likelihoods.any(axis=2))):
        shot, bit = impossible[0]
        raise InputError(f"the soft reading of shot {shot}, bit {bit} is 0 given 0 and given 1")
    return Soft(likelihoods)


def checked_photons(photons: Photons, bits: int) -> Photons:
    if bits != 1:
        raise InputError(f"summed photons need a job that reads one qubit, and this reads {bits}")
    total = whole(photons.total)
    if total is None or total > _EXACT:
        raise InputError(f"photons must be a whole number, 0 or more, got {photons.total!r:.40}")
    return Photons(total)
