"""Which unknown stands where in a point, what it means, and whether the cost rates it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.problem.nuisance import DRIFT, PHOTONS, READOUT, T2, Nuisance
from metroloop.compiler.problem.parameters.joint import Joint, Part
from metroloop.compiler.problem.priors import Prior
from metroloop.compiler.quantities import with_error
from metroloop.compiler.schema.text import normal_name


class Role(Enum):
    """What an unknown acts on."""

    #: The channel encodes it. These are the parameters that [prior] describes, and that may drift.
    ENCODED = auto()
    #: It is the value of one of the channel's keys.
    KEY = auto()
    #: It is the step of the encoded parameters' random walk.
    MOTION = auto()
    #: It turns outcomes into readings.
    DETECTOR = auto()


#: Any other key of [nuisance] is one of the channel's.
_ROLES = {DRIFT: Role.MOTION, READOUT: Role.DETECTOR, PHOTONS: Role.DETECTOR}


class Parameter(NamedTuple):
    """One unknown. It has one column, or several, as the two errors of a readout do.

    The `unit` is empty where none is known.
    """

    name: str
    unit: str
    role: Role
    columns: slice

    @property
    def places(self) -> list[int]:
        return list(range(self.columns.start, self.columns.stop))

    @property
    def labels(self) -> list[str]:
        """A name for each column."""
        count = len(self.places)
        return [self.name] if count == 1 else [f"{self.name}_{n}" for n in range(count)]


class _Declared(NamedTuple):
    """An unknown that has no place yet."""

    name: str
    unit: str
    role: Role
    size: int


@dataclass(frozen=True, eq=False)
class Parameters:
    """The unknowns of a problem. A *point* has a value for each: those of θ, then the nuisances.

    θ is what the cost rates. That is the parameters which the channel encodes, unless `cost.of`
    names others. `declared` has all the unknowns in the order of the problem file, and `parts` the
    independent factors of their prior.
    """

    theta: tuple[Parameter, ...]
    nuisances: tuple[Parameter, ...]
    declared: tuple[Parameter, ...]
    parts: tuple[Part, ...]

    @classmethod
    def of(
        cls, channel: Channel, prior: Prior, nuisance: Nuisance, rated: Sequence[str] | None
    ) -> Self:
        unplaced = [*_declared(channel, prior, nuisance)]
        first = _rated(unplaced, rated) if rated else list(range(prior.size))
        order = first + [number for number in range(len(unplaced)) if number not in first]
        placed = {}
        start = 0
        for number in order:
            name, unit, role, size = unplaced[number]
            placed[number] = Parameter(name, unit, role, slice(start, start + size))
            start += size
        declared = tuple(placed[number] for number in range(len(unplaced)))
        parts = [Part(prior, [each.columns.start for each in declared[: prior.size]])]
        for own, each in zip(nuisance.keyed().values(), declared[prior.size :], strict=True):
            _add(parts, Part(own, each.places))
        in_point = tuple(placed.values())
        return cls(in_point[: len(first)], in_point[len(first) :], declared, tuple(parts))

    @cached_property
    def prior(self) -> Prior:
        """The joint prior of a whole point."""
        return Joint.of(self.parts)

    @cached_property
    def size(self) -> int:
        """The number of columns of θ."""
        return len(self.names)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of each column of θ."""
        return tuple(label for each in self.theta for label in each.labels)

    @cached_property
    def units(self) -> dict[str, str]:
        """By the name of an unknown, or of one of its columns."""
        everything = (*self.nuisances, *self.theta)
        return {name: each.unit for each in everything for name in (each.name, *each.labels)}

    @cached_property
    def theta_units(self) -> tuple[str, ...]:
        """Of each column of θ."""
        return tuple(self.units[name] for name in self.names)

    def with_role(self, role: Role) -> list[Parameter]:
        return [each for each in self.declared if each.role is role]

    @cached_property
    def encoded(self) -> slice | list[int]:
        """The columns of the parameters that the channel encodes, in the channel's order."""
        places = [each.columns.start for each in self.with_role(Role.ENCODED)]
        return slice(0, len(places)) if places == list(range(len(places))) else places

    @cached_property
    def theta_is_encoded(self) -> bool:
        """Whether θ is just what the channel encodes, as it is without `cost.of`."""
        return self.encoded == slice(0, self.size)

    @cached_property
    def keys(self) -> dict[str, int]:
        """The column of each key of the channel that is unknown."""
        return {each.name: each.columns.start for each in self.with_role(Role.KEY)}

    def in_words(self, estimate: Sequence[float], errors: Sequence[float]) -> str:
        """A value of θ with its error bars, each parameter in its own unit."""
        return ", ".join(map(with_error, estimate, errors, self.theta_units))

    def theta_bounds(self) -> tuple[Array, Array]:
        low, high = self.prior.bounds()
        return low[: self.size], high[: self.size]

    def with_encoded(self, points: Array, values: ArrayLike) -> Array:
        """A copy of the points, in which the encoded parameters have these values."""
        changed = np.array(points, dtype=float)
        changed[..., self.encoded] = values
        return changed


def _declared(channel: Channel, prior: Prior, nuisance: Nuisance) -> Iterator[_Declared]:
    for name in channel.names or (f"theta_{n}" for n in range(prior.size)):
        yield _Declared(name, channel.unit, Role.ENCODED, 1)
    # `t2` may be assumed for a channel that has no such key.
    units = {DRIFT: channel.unit, T2: "s"}
    for key, own in nuisance.keyed().items():
        unit = units.get(key) or channel.unit_of(key)
        yield _Declared(key, unit, _ROLES.get(key, Role.KEY), own.size)


def _rated(unknowns: list[_Declared], names: Sequence[str]) -> list[int]:
    """The number of the unknown that has each of the names in `cost.of`."""
    known = [normal_name(each.name) for each in unknowns]
    numbers = []
    for name in map(normal_name, names):
        if name not in known:
            raise InputError(
                f"cost.of: {name} is neither a parameter of the channel nor under [nuisance]; "
                + expected_names(name, [each.name for each in unknowns])
            )
        if known.index(name) in numbers:
            raise InputError(f"cost.of: {name} is listed twice")
        numbers.append(known.index(name))
    return numbers


def _add(parts: list[Part], new: Part) -> None:
    """Append a part, or merge it with an earlier one that it is correlated with."""
    for number, part in enumerate(parts):
        if (both := part.prior.joined(new.prior)) is not None:
            parts[number] = Part(both, part.columns + new.columns)
            return
    parts.append(new)
