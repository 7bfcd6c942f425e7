"""The look that all figures share. Colours are Okabe and Ito's, and never the only cue."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from metroloop.compiler.quantities import prefixed
from metroloop.controller.problem import Problem

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
GREY = "#555555"
#: The colour and the marker of each of a few curves.
SERIES = ((BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PURPLE, "d"), (GREY, "v"))
#: A logarithmic axis of fewer rounds than this has hardly a tick.
_FEW_ROUNDS = 10
STRATEGY_STYLES: dict[str, dict[str, Any]] = {
    "fixed": {"color": GREY, "marker": "x", "linestyle": ":"},
    "greedy": {"color": GREEN, "marker": "o", "linestyle": "-"},
    "parallel": {"color": BLUE, "marker": "s", "linestyle": "--"},
    "sequential": {"color": ORANGE, "marker": "^", "linestyle": "-."},
    "general": {"color": PURPLE, "marker": "d", "linestyle": "-"},
}


class _Figure(Figure):
    """Has minor ticks only at 2 and 5 times a power of ten on a logarithmic x axis, since
    Matplotlib's labels at 2, 3, 4 and 6 collide."""

    def draw(self, renderer: Any) -> None:
        for axis in (panel.xaxis for panel in self.axes if panel.get_xscale() == "log"):
            axis.set_minor_locator(LogLocator(subs=(2, 5)))
        super().draw(renderer)


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.4, **grid: Any
) -> tuple[Figure, list[Any]]:
    """A figure that pyplot does not know of, and its axes in reading order."""
    figure = _Figure(figsize=(7.2 if columns == 1 else 10, height), layout="constrained")
    grid = {"sharex": rows > 1} | grid
    axes = list(figure.subplots(rows, columns, squeeze=False, **grid).ravel())
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def ending(colour: str) -> dict[str, Any]:
    """A line that ends in a dot, so that a single round shows too."""
    return {"color": colour, "marker": "o", "ms": 4, "markevery": [-1]}


def has_few(rounds: Sequence[int]) -> bool:
    """Whether each of these rounds is drawn as a point of its own, on a linear axis."""
    return rounds[-1] - rounds[0] < _FEW_ROUNDS


def round_axis(panel: Any, rounds: Sequence[int]) -> None:
    if has_few(rounds):
        panel.set(xlim=(rounds[0] - 0.5, rounds[-1] + 0.5), xticks=sorted(set(rounds)))
    else:
        panel.set_xscale("log")
    panel.set_xlabel("round")


def time_axis(problem: Problem, longest: float) -> tuple[float, str]:
    """A unit that suits these times, and the axis label. Not every channel's time is seconds."""
    size, unit = prefixed(longest, problem.channel.unit_of("time"))
    return size, label("time", unit)


def label(name: str, unit: str = "") -> str:
    """An axis label in which a user's text is not read as mathematics."""
    return (f"{name} ({unit})" if unit else name).replace("$", r"\$")
