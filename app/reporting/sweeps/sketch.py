"""A target's sweep as a small SVG. Matplotlib would take longer to draw it than the run did."""

from typing import NamedTuple, Self

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from metroloop.compiler.conventions import Array
from metroloop.reporting.style import SERIES
from metroloop.reporting.sweeps.view import USUAL_RESIDUAL, Readings, SweepView

#: In pixels: the ends of the axis of settings, of readings and of residuals.
_ACROSS = (64, 680)
_READINGS = (240, 30)
_RESIDUALS = (330, 255)
#: An axis reaches this share of its range beyond the values, and has at most this many ticks.
_MARGIN = 0.04
_TICKS = 7


class _Ruler(NamedTuple):
    """Maps values, or their logarithms, from `low` to `high` onto the `pixels` at its two ends."""

    low: float
    high: float
    pixels: tuple[int, int]
    is_logarithmic: bool

    @classmethod
    def of(cls, values: list[Array], pixels: tuple[int, int], *, log: bool = False) -> Self:
        shown = np.log10(np.concatenate(values)) if log else np.concatenate(values)
        shown = shown[np.isfinite(shown)]
        margin = _MARGIN * np.ptp(shown) or 1.0
        return cls(shown.min() - margin, shown.max() + margin, pixels, log)

    def __call__(self, values: Array) -> list[float]:
        """A value beyond an end is put at that end."""
        shown = np.log10(values) if self.is_logarithmic else values
        places: list[float] = np.interp(shown, self[:2], self.pixels).round(1).tolist()
        return places

    def ticks(self, most: int = _TICKS) -> list[tuple[float, str]]:
        low, high = 10.0 ** np.array(self[:2]) if self.is_logarithmic else self[:2]
        subs = (1, 2, 5) if self.high - self.low < most / 2 else (1,)
        locator = LogLocator(subs=subs) if self.is_logarithmic else MaxNLocator(most)
        values = np.array([v for v in locator.tick_values(low, high) if low <= v <= high])
        texts = (f"{0.0 if abs(value) < (high - low) * 1e-9 else value:.10g}" for value in values)
        return [*zip(self(values), texts, strict=True)]


def sketch_of(view: SweepView) -> dict[str, object]:
    """What the template `sketch.html` needs."""
    readings = [each.readings for each in view.series]
    every = [*readings, view.left_out]
    across = _Ruler.of([each.x for each in every], _ACROSS, log=view.is_logarithmic)
    ends = [each.seen + side * each.errors for each in every for side in (-1, 1)]
    up = _Ruler.of([*ends, *(each.model[1] for each in view.series)], _READINGS)
    usual = np.array([USUAL_RESIDUAL, -USUAL_RESIDUAL])
    below = _Ruler.of([1.5 * usual, *(each.residuals for each in readings)], _RESIDUALS)

    def points(own: Readings) -> list[tuple[float, ...]]:
        heights = up(own.seen), up(own.seen - own.errors), up(own.seen + own.errors)
        return [*zip(across(own.x), *heights, below(own.residuals), strict=True)]

    series = [
        each._asdict()
        | {
            "colour": colour,
            "points": points(each.readings),
            "model": [*zip(across(each.model[0]), up(each.model[1]), strict=True)],
        }
        for each, (colour, _) in zip(view.series, SERIES, strict=False)
    ]
    return {
        "view": view,
        "series": series,
        "left_out": points(view.left_out),
        "across": across,
        "up": up,
        "below": below,
        "usual": below(usual),
    }
