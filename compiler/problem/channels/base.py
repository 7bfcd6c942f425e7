"""Channels with unknown parameters: what all of them share."""

import copy
from abc import abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler.conventions import Array, kraus_from_choi
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.problem.channels.times import axis_of, few_of
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.knobs import Axis
from metroloop.compiler.schema.keys import Probability, each, read_text
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import normal_name, parse_number

#: A key's value, or one for each point.
Value = Array | float
#: Seconds; None for a channel that has no time.
Time = Value | None
Names = Annotated[tuple[str, ...], each(read_text)]
Relaxation = Literal["t1", "t2"] | None
_KEY_UNITS = {
    "Hz": ("frequency", "rabi", "width", "detuning", "splitting", "shift", "line"),
    "s": ("t2",),
    "rad": ("phase", "angle", "azimuth", "tilt", "phase_0", "phase_1"),
}


class Channel(Section):
    """An encoding θ -> Λ_θ, followed on a qubit by damping, dephasing and depolarizing.

    `damping` is the probability that |1> decays, `dephasing` that of a Z flip, and
    `depolarizing` that of the state being replaced by the maximally mixed one.
    """

    section = "channel"
    #: The unit of the parameters, for summaries and axes. Empty if it is the user's own.
    unit: ClassVar[str] = ""
    #: Whether `_encode` is a short formula, so that many times and knobs are best taken at once.
    broadcasts_time: ClassVar[bool] = False
    #: Whether the device plays half the wait, X, half the wait, X.
    is_refocused: ClassVar[bool] = False
    #: Whether a job is the slot alone, with no gate around it and no repeat.
    is_bare: ClassVar[bool] = False
    #: Keys with no default, which may be left out only if they are a knob or a nuisance.
    needed: ClassVar[tuple[str, ...]] = ()
    #: Keys that have no effect until another has a value, with that other.
    acts_through: ClassVar[Mapping[str, str]] = {}

    damping: Probability = 0.0
    dephasing: Probability = 0.0
    depolarizing: Probability = 0.0

    def _check(self) -> None:
        names = self.names or ()
        if len({name.strip().lower() for name in names}) < len(names):
            raise InputError(f"parameters must be distinct names, got {list(names)}")

    @property
    def names(self) -> tuple[str, ...] | None:
        """The parameters' names, or None if the prior decides how many there are."""
        return None

    @cached_property
    def time_axis(self) -> Axis | None:
        """All the interrogation times that a job may have; None if the channel has none."""
        time = getattr(self, "time", None)
        return None if time is None else axis_of(time)

    @cached_property
    def times(self) -> tuple[float | None, ...]:
        """The listed times, or a few that stand for a long range; (None,) if there are none."""
        if isinstance(time := getattr(self, "time", None), tuple):
            return time
        return (None,) if self.time_axis is None else few_of(self.time_axis)

    def settable(self) -> list[str]:
        """The names that a knob, a nuisance or a job as it was run may set."""
        return self.numeric_keys()

    def missing(self) -> list[str]:
        """The settable names that need a value and have none."""
        return [name for name in self.needed if getattr(self, name) is None]

    def states(self, name: str) -> bool:
        """Whether the user gave this settable name a value."""
        return name in self.numeric_keys() and self.is_stated(name)

    def value_of(self, name: str) -> float | None:
        """A settable name's value, stated or by default; None if it has none."""
        value: float | None = getattr(self, name)
        return value

    def unit_of(self, key: str) -> str:
        """The unit of the time or of a settable name. Empty if it has none, or the user's own."""
        if key == "time":
            return "s" if self.unit in ("Hz", "s") else ""
        units = [unit for unit, keys in _KEY_UNITS.items() if key in keys and key in self._keys]
        return units[0] if units else ""

    def checked(self, values: Mapping[str, float]) -> dict[str, float]:
        """The values by their normal names. An InputError names the one that cannot be set so."""
        settable = self.settable()
        numeric = self.numeric_keys()
        found = {}
        for key, value in values.items():
            if (name := normal_name(str(key))) not in settable:
                raise InputError(f"channel.{key}: unknown key; {expected_names(name, settable)}")
            try:
                number = parse_number(value)
                found[name] = self._keys[name].read(number) if name in numeric else number
            except InputError as error:
                raise InputError(f"channel.{name}: {error}") from None
        return found

    def with_values(self, values: Mapping[str, float]) -> Self:
        """A validated copy in which these settable names have these values."""
        return self.replace(**self._as_keys(self.checked(values))) if values else self

    def check_at(self, point: Array, values: Mapping[str, float]) -> None:
        """Raise an InputError if values that are each valid plainly make no channel at this θ."""

    def _as_keys(self, values: Mapping[str, Value]) -> dict[str, Any]:
        """The keys of the section that hold these values."""
        return dict(values)

    def require_values(self, given: Collection[str]) -> None:
        """Raise an InputError if a name is missing and not among those `given` elsewhere."""
        if absent := [name for name in self._missing if name not in given]:
            raise InputError("\n".join(self._without_value(name, given) for name in absent))

    @cached_property
    def _missing(self) -> list[str]:
        return self.missing()

    def _without_value(self, name: str, given: Collection[str]) -> str:
        return f"channel.{name}: this key is required, unless it is under [knobs] or [nuisance]"

    def _at(self, values: Mapping[str, Value]) -> Self:
        """A copy to evaluate, with no checks of the values, which may be arrays."""
        if self._missing:
            self.require_values(values)
        if not values:
            return self
        channel = copy.copy(self)
        vars(channel).update(self._as_keys(values))
        return channel

    def broadcasts(self, points: Array, time: Time, /, **keys: Value) -> bool:
        """Whether an `expand` like this one costs far less than one for each of its points."""
        return self.broadcasts_time

    def dimensions(self, point: Array) -> tuple[int, int]:
        """(d_in, d_out). `point` is a parameter value at which the channel is defined."""
        return 2, 2

    @abstractmethod
    def _encode(self, points: Array, time: Time) -> Expansion:
        """The encoding without the noise, at (count, parameters) points.

        The expansion's basis must not depend on the values of the keys.
        """

    def pivot(self, knob: str, points: Array) -> Array | None:
        """The knob's value, at each point, by whose effect θ is defined if the response to the knob
        bends. None if that is its effect at the smallest values."""
        return None

    def relaxation(self, unknown: Collection[str]) -> Relaxation:
        """Which of a qubit's lifetimes is being measured, if these keys are unknown too."""
        return "t2" if "t2" in unknown else None

    def expand(self, points: Array, time: Time, /, **keys: Value) -> Expansion:
        """The Choi matrices of the whole channel at (count, parameters) points.

        `time`, and the settable names in `keys`, have one value or one for each point.
        """
        channel = self._at(keys)
        encoding = channel._encode(points, time)
        noise = channel.damping, channel.dephasing, channel.depolarizing
        varies = any(isinstance(strength, np.ndarray) for strength in noise)
        if not (varies or any(noise)):
            return encoding
        if (output_dim := channel.dimensions(points[0])[1]) != 2:
            raise InputError(
                "channel: damping, dephasing and depolarizing need a qubit output, "
                f"but this channel's has dimension {output_dim}"
            )
        if varies:
            return Expansion.of(_with_noise(encoding.chois(), *noise))
        return Expansion(encoding.coefficients, _with_noise(encoding.basis, *noise))

    def choi(
        self, theta: ArrayLike, time: float | None = None, knobs: Mapping[str, float] | None = None
    ) -> Array:
        """The Choi matrix (input ⊗ output) at one θ, with a job's `time` and `knobs`.

        `time` defaults to the first listed.
        """
        points = np.asarray(theta, dtype=float).reshape(1, -1)
        if self.names and points.size != len(self.names):
            raise InputError(f"θ: expected a value for each of {self.names}, got {points.size}")
        keys = self.checked(knobs) if knobs else {}
        time = self.times[0] if time is None else time
        choi: Array = self.expand(points, time, **keys).chois()[0]
        return choi

    def kraus(
        self, theta: ArrayLike, time: float | None = None, knobs: Mapping[str, float] | None = None
    ) -> Array:
        """Kraus operators at one θ: (rank, d_out, d_in)."""
        point = np.asarray(theta, dtype=float).ravel()
        choi = self.choi(point, time, knobs)
        channel = self._at(self.checked(knobs)) if knobs else self
        return kraus_from_choi(choi, channel.dimensions(point)[0])


def _with_noise(chois: Array, *strengths: ArrayLike) -> Array:
    """Each of (count, d, d) Choi matrices after damping, dephasing and depolarizing of a qubit."""
    damping, dephasing, depolarizing = (np.reshape(s, (-1, 1, 1)) for s in strengths)
    coherence = np.sqrt(1 - damping) * (1 - 2 * dephasing) * (1 - depolarizing)
    noisy = chois * coherence
    total = chois[:, ::2, ::2] + chois[:, 1::2, 1::2]
    excited = (1 - damping) * (1 - depolarizing) * chois[:, 1::2, 1::2] + depolarizing / 2 * total
    noisy[:, ::2, ::2], noisy[:, 1::2, 1::2] = total - excited, excited
    return np.ascontiguousarray(noisy)


def entry(row: int, column: int, value: complex = 1, size: int = 4) -> Array:
    """A Hermitian matrix with one entry and its mirror image."""
    matrix = np.zeros((size, size), dtype=complex)
    matrix[row, column], matrix[column, row] = value, np.conj(value)
    return matrix
