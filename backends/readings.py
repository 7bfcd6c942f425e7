"""What a device may hand back besides bits."""

from dataclasses import dataclass
from typing import TypeAlias

from metroloop.compiler.conventions import Array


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
