"""Signals that are the phase of a readout, and wrap round at the ends of its range."""

import math
from collections.abc import Sequence

import numpy as np

from metroloop.compiler.conventions import Array

#: A whole turn in each unit that a phase may have.
TURNS = {"rad": 2 * math.pi, "deg": 360.0, "degrees": 360.0, "°": 360.0}
#: A phase may pass the end of its range by this share of a turn, through rounding.
_ROUNDING = 1e-3
#: A qubit moves its reading along a line, whose phase spans half a turn at most. Noise narrows the
#: arc that is left empty, down to this share of a turn.
_EMPTY = 0.2
#: That arc is this many times as wide as the gap across the end of the range.
_WIDER = 2.0
#: Unwrapping leaves at most this share of the squared steps between neighbouring rows.
_SMOOTHER = 0.5
#: With fewer rows than this, values at both ends of a range may be a coincidence.
_FEWEST = 8


def unwrapped(values: Array, turns: Sequence[float]) -> Array | None:
    """The values, which are in the order of their sweep, with the seam moved to where none lies.

    None unless they look like a phase that wraps, with one of these as a whole turn.
    """
    if len(values) < _FEWEST:
        return None
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    for turn in turns:
        low, high = ordered[[0, -1]] / turn
        is_inside = any(end - _ROUNDING <= low and high <= end + 1 + _ROUNDING for end in (-0.5, 0))
        seam = 1 - (high - low)
        if is_inside and gaps.max() / turn > max(_EMPTY, _WIDER * seam):
            moved: Array = np.where(values <= ordered[gaps.argmax()], values + turn, values)
            if np.sum(np.diff(moved) ** 2) < _SMOOTHER * np.sum(np.diff(values) ** 2):
                return moved
    return None
