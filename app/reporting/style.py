"""The look that all figures share. Colours are Okabe and Ito's, and never the only cue."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from metroloop.controller.problem import Problem

BLUE, ORANGE, GREEN, VERMILION, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#555555",
)
#: The colour and the marker of each of a few curves.
SERIES = ((BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PURPLE, "d"), (GREY, "v"))
#: A logarithmic axis of fewer rounds than this has hardly a tick.
_FEW_ROUNDS = 10
_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9}
STRATEGY_STYLES: dict[str, dict[str, Any]] = {
    "fixed": {"color": GREY, "marker": "x", "linestyle": ":"},
    "greedy": {"color": GREEN, "marker": "o", "linestyle": "-"},
    "parallel": {"color": BLUE, "marker": "s", "linestyle": "--"},
    "sequential": {"color": ORANGE, "marker": "^", "linestyle": "-."},
    "general": {"color": PURPLE, "marker": "d", "linestyle": "-"},
}


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.4, **grid: Any
) -> tuple[Figure, list[Any]]:
    """A figure that pyplot does not know of, and its axes in reading order."""
    figure = Figure(figsize=(7.2 if columns == 1 else 10, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharex=rows > 1, **grid).ravel())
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
    if problem.channel.unit not in ("Hz", "s"):
        return 1.0, "time"
    size, unit = prefixed(min(longest, 1.0), "s")
    return size, f"time ({unit})"


def prefixed(largest: float, unit: str) -> tuple[float, str]:
    """The size and the name of a unit that suits values up to this one."""
    if unit not in ("Hz", "s"):
        return 1.0, unit
    prefix = next((prefix for prefix, size in _PREFIXES.items() if largest >= size), "n")
    return _PREFIXES[prefix], prefix + unit


def label(name: str, unit: str = "") -> str:
    """An axis label in which a user's text is not read as mathematics."""
    return (f"{name} ({unit})" if unit else name).replace("$", r"\$")
