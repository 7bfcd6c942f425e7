"""The look that all figures share. Colours are Okabe and Ito's, and never the only cue."""

from typing import Any

from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, VERMILION, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#555555",
)
STRATEGY_STYLES: dict[str, dict[str, Any]] = {
    "fixed": {"color": GREY, "marker": "x", "linestyle": ":"},
    "greedy": {"color": GREEN, "marker": "o", "linestyle": "-"},
    "parallel": {"color": BLUE, "marker": "s", "linestyle": "--"},
    "sequential": {"color": ORANGE, "marker": "^", "linestyle": "-."},
    "general": {"color": PURPLE, "marker": "d", "linestyle": "-"},
}


def new_figure(rows: int = 1, columns: int = 1, *, height: float = 3.4) -> tuple[Figure, list[Any]]:
    """A figure that pyplot does not know of, and its axes in reading order."""
    figure = Figure(figsize=(7.2 if columns == 1 else 10, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharex=rows > 1).ravel())
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(name: str, unit: str = "") -> str:
    """An axis label in which a user's text is not read as mathematics."""
    return (f"{name} ({unit})" if unit else name).replace("$", r"\$")
