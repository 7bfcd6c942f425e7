"""A search of the knobs' whole space for the points at which some condition holds."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.knobs.axis import Axis

#: For each name, its value at each of some points.
Points = dict[str, Array]
#: A space with no more points than this is searched whole.
_ALL_UP_TO = 2**17
#: The points of each stage of the search in a larger one.
_DRAWS = 4096
#: If none of them will do, each of so many further stages steps away from the nearest misses.
_STAGES = 12
_NEAREST_MISSES = 64
#: A drawn value is at each end of its axis with this chance, since a rule may leave only a corner.
_AT_AN_END = 0.1
#: No step is finer than this share of an axis.
_FINEST_STEP = 1e-8


def points_without(excess: Callable[[Points], Array], axes: Mapping[str, Axis]) -> Points:
    """Points of the axes' product at which the `excess` is 0. There are none if none was found."""
    if math.prod(axis.count for axis in axes.values()) <= _ALL_UP_TO:
        grids = np.meshgrid(*(axis.values() for axis in axes.values()), indexing="ij")
        points = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
        return picked(points, excess(points) == 0)
    rng = np.random.default_rng(0)
    points = {name: _drawn(axis, rng) for name, axis in axes.items()}
    for _ in range(_STAGES):
        if not (misses := excess(points)).all():
            break
        nearest = picked(points, np.resize(np.argsort(misses)[:_NEAREST_MISSES], _DRAWS))
        points = {name: _stepped(axis, nearest[name], rng) for name, axis in axes.items()}
    return picked(points, excess(points) == 0)


def picked(points: Points, rows: Array) -> Points:
    return {name: values[rows] for name, values in points.items()}


def _drawn(axis: Axis, rng: np.random.Generator) -> Array:
    """Evenly, and on a positive axis half of them in even ratios."""
    shares = np.clip(rng.random(_DRAWS) * (1 + 2 * _AT_AN_END) - _AT_AN_END, 0, 1)
    if axis.low <= 0:
        return axis.at(shares)
    in_ratios = axis.nearest(axis.low * (axis.high / axis.low) ** shares)
    return np.where(rng.random(_DRAWS) < 0.5, axis.at(shares), in_ratios)


def _stepped(axis: Axis, values: Array, rng: np.random.Generator) -> Array:
    steps = _FINEST_STEP ** rng.random(_DRAWS) * rng.choice([-1, 0, 1], _DRAWS)
    return axis.at(axis.fraction_of(values) + steps)
