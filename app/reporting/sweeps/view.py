"""What a plot of a sweep shows, however it is drawn."""

from typing import NamedTuple

from metroloop.compiler.conventions import Array

#: Residuals within this many standard deviations are shaded as usual.
USUAL_RESIDUAL = 2


class Readings(NamedTuple):
    """Measured values against `x`, with their errors, and their residuals in units of those."""

    x: Array
    seen: Array
    errors: Array
    residuals: Array


class Curve(NamedTuple):
    """Readings that share a sequence, and the `model`'s x and y for them.

    The model is a smooth curve, or else it `has_marks` at the readings, which may be joined.
    """

    name: str
    readings: Readings
    model: tuple[Array, Array]
    has_marks: bool
    is_joined: bool


class SweepView(NamedTuple):
    series: list[Curve]
    left_out: Readings
    x_label: str
    y_label: str
    is_logarithmic: bool
