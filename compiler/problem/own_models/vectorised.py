"""Calling a user's function once for many points, if it then gives what it gives for each alone."""

import warnings
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.own_models.lockstep import Lockstep

#: A function is first tried on this many points at once. They are few, in case it makes a matrix of
#: their number squared, and 7 is no dimension of qubits or qutrits. A set of no more points than
#: this is always called one by one.
TRIAL_POINTS = 7
#: Entries that differ by more than this were not computed alike. It allows for the rounding of a
#: phase of a million radians.
_AGREEMENT = 1e-9


class Style(Enum):
    """How θ is passed: as a (parameters, points) array, or as (parameters,) `Lockstep` numbers."""

    ARRAYS = 1
    LOCKSTEP = 2


class Calls(NamedTuple):
    """`function(θ, *arguments, **keywords)` at (count, parameters) points.

    An argument that is an array has a value for each point.
    """

    function: Callable[..., Any]
    points: Array
    arguments: tuple[Any, ...]
    keywords: Mapping[str, Any]

    @property
    def varying(self) -> frozenset[int | str]:
        """The arguments that are arrays."""
        named: list[tuple[int | str, Any]] = [*enumerate(self.arguments), *self.keywords.items()]
        return frozenset(name for name, value in named if isinstance(value, np.ndarray))

    def _call(self, theta: Array, convert: Callable[[Array], Any]) -> Any:
        def given(value: Any) -> Any:
            return convert(value) if isinstance(value, np.ndarray) else float(value)

        keywords = {name: given(value) for name, value in self.keywords.items()}
        return self.function(theta, *map(given, self.arguments), **keywords)

    def part(self, places: slice) -> "Calls":
        def cut(value: Any) -> Any:
            return value[places] if isinstance(value, np.ndarray) else value

        keywords = {name: cut(value) for name, value in self.keywords.items()}
        return Calls(self.function, self.points[places], tuple(map(cut, self.arguments)), keywords)

    def one(self, place: int) -> Any:
        """The function's value at one of the points."""
        return self._call(self.points[place].copy(), lambda values: float(values[place]))

    def together(self, style: Style, places: Array | slice) -> Array:
        """The values at these places in one call, with the points as the last axis."""
        theta = np.array(self.points[places].T, order="C")
        if style is Style.ARRAYS:
            value = self._call(theta, lambda values: values[places].copy())
        else:
            numbers = np.array([Lockstep(row) for row in theta])
            value = self._call(numbers, lambda values: Lockstep(values[places]))
        return _stacked(value, theta.shape[1], style)


def _stacked(value: Any, count: int, style: Style) -> Array:
    """A function's value for `count` points as one array, with the points as the last axis.

    The value may be nested lists and arrays, in which some parts are the same at every point.
    """
    leaves: list[tuple[tuple[int, ...], Any]] = []

    def shape_of(part: Any, place: tuple[int, ...]) -> tuple[int, ...]:
        if isinstance(part, np.ndarray) and part.dtype == object:
            part = part.tolist()
        if isinstance(part, list | tuple):
            (shape,) = {shape_of(entry, (*place, n)) for n, entry in enumerate(part)}
            return len(part), *shape
        if isinstance(part, Lockstep):
            leaves.append((place, part.values))
            return ()
        part = np.asarray(part)
        if style is Style.LOCKSTEP or part.shape[-1:] != (count,):
            part = part[..., None]
        leaves.append((place, part))
        return tuple(part.shape[:-1])

    stacked = np.empty((*shape_of(value, ()), count), dtype=complex)
    for place, leaf in leaves:
        stacked[place] = leaf
    return stacked


def is_plain(value: object) -> bool:
    """Whether it is made of numbers, arrays and lists alone."""
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    return isinstance(value, np.ndarray | np.number | int | float | complex)


def _agrees(together: Array, alone: Any) -> bool:
    alone = np.asarray(alone, dtype=complex)
    return alone.shape == together.shape and bool(np.abs(together - alone).max() <= _AGREEMENT)


class Vectoriser:
    """Remembers the style that suits one function, for each set of arguments that vary."""

    def __init__(self) -> None:
        self._styles: dict[frozenset[int | str], Style | None] = {}

    def style(self, calls: Calls) -> Style | None:
        """None if the points have to be taken one by one."""
        if len(calls.points) <= TRIAL_POINTS:
            return None
        if (varying := calls.varying) not in self._styles:
            self._styles[varying] = next((each for each in Style if _passes(calls, each)), None)
        return self._styles[varying]

    def matrices(self, calls: Calls) -> Array | None:
        """The values with the points as their last axis, or None as for `style`.

        One point is checked every time: the trial's may have been too alike to show that the
        function mixes them, as a sum or a maximum over θ does.
        """
        if (style := self.style(calls)) is None:
            return None
        place = len(calls.points) // 3
        try:
            alone = calls.one(place)
            matrices = calls.together(style, _unambiguous(len(calls.points), np.shape(alone)))
        except MemoryError:
            raise
        except Exception:  # Called one by one, it will say at which point it fails.
            return None
        if _agrees(matrices[..., place], alone):
            return matrices[..., : len(calls.points)]
        self._styles[calls.varying] = None
        return None


def _unambiguous(count: int, shape: tuple[int, ...]) -> Array | slice:
    """All the places, with some again if their number could be taken for a side of the value."""
    if count not in shape:
        return slice(None)
    return np.arange(max(shape) + 1) % count


def _passes(calls: Calls, style: Style) -> bool:
    """Whether one call in this style gives what single calls give, at a few points."""
    places = np.linspace(0, len(calls.points) - 1, TRIAL_POINTS).astype(int)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first = calls.one(0)
            if not is_plain(first):
                return False  # An object of Qiskit or QuTiP is for one point.
            places = places[_unambiguous(len(places), np.shape(first))]
            matrices = calls.together(style, places)
            return all(_agrees(matrices[..., n], calls.one(p)) for n, p in enumerate(places))
    except Exception:
        return False
