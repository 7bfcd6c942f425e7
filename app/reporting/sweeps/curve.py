"""A model's curve on a fine grid, from as few evaluations as its shape allows."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from metroloop.compiler.conventions import Array

#: A spline is first tried through every so many points of the grid,
_STRIDES = (40, 10)
#: and is checked this share of the way between them. Halfway, a fringe could hide.
_CHECKED = 0.38
#: It stands for the curve if it is never further from it than this probability: under a pixel.
_TOLERANCE = 0.003


def sampled_curve(chance: Callable[[float], float], grid: Array, measured: Array) -> Array:
    """The `chance` at each value of the `grid`. A narrow line is sought where it was `measured`."""

    @cache
    def at(place: int) -> float:
        return chance(float(grid[place]))

    places = np.arange(len(grid))
    nearest = np.unique(np.searchsorted(grid, measured).clip(max=places[-1])).tolist()
    for stride in _STRIDES:
        knots = [*range(0, len(grid) - 1, stride), len(grid) - 1]
        curve: Array = CubicSpline(knots, [*map(at, knots)])(places)
        checks = [*range(round(_CHECKED * stride), len(grid), stride), *nearest]
        if all(abs(curve[place] - at(place)) < _TOLERANCE for place in checks):
            return curve
    return np.array([*map(at, places.tolist())])
