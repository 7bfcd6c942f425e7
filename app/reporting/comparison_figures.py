"""Figures of a comparison of strategies."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from metroloop.compiler.conventions import Array
from metroloop.controller.studies.comparison import STRATEGIES, Comparison, Row
from metroloop.reporting.style import (
    BLUE,
    GREY,
    ORANGE,
    STRATEGY_STYLES,
    VERMILION,
    label,
    new_figure,
)
from metroloop.reporting.wording import score_name

_KEY_UNITS = {"channel.time": "the channel's unit of time", "strategy.copies": "channel uses"}
_PROBABILITIES = ("damping", "dephasing", "depolarizing", "two_qubit_error")


def _column(rows: list[Row], name: str) -> Array:
    return np.array([getattr(row, name) for row in rows], dtype=float)


def comparison_figure(comparison: Comparison) -> Figure:
    better = "higher" if comparison.maximize else "lower"
    name = f"{score_name(comparison.problem)}\n({better} is better)"
    return _sweep(comparison, name) if comparison.key else _single(comparison, name)


def _single(comparison: Comparison, name: str) -> Figure:
    figure, (panel,) = new_figure(height=4)
    rows, places = comparison.rows, np.arange(len(comparison.rows))
    series: dict[str, dict[str, Any]] = {
        "bound": {"marker": "_", "ms": 30, "color": GREY, "label": "proven bound"},
        "score": {"marker": "o", "ms": 11, "mfc": "none", "color": BLUE, "label": "ideal"},
        "compiled_score": {"marker": "+", "ms": 8, "color": ORANGE, "label": "compiled"},
        "noisy_score": {
            "marker": "v",
            "color": VERMILION,
            "label": label(f"on {comparison.device}"),
        },
    }
    for column, style in series.items():
        panel.plot(places, _column(rows, column), linestyle="none", mew=1.6, **style)
    panel.set_xticks(places, [row.strategy + "\n(best on the device)" * row.best for row in rows])
    panel.set(
        xlabel=f"strategy, {rows[0].uses} channel uses", ylabel=name, xlim=(-0.5, len(rows) - 0.5)
    )
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _sweep(comparison: Comparison, name: str) -> Figure:
    """The ideal scores, their small differences, and the scores on a device that has noise."""
    assert comparison.key is not None
    groups = {
        s: rows for s in STRATEGIES if (rows := [r for r in comparison.rows if r.strategy == s])
    }
    noisy, compiled = (_column(comparison.rows, c) for c in ("noisy_score", "compiled_score"))
    has_noise = not np.allclose(noisy, compiled, rtol=1e-5, atol=0, equal_nan=True)
    classes = [s for s in STRATEGIES[2:] if s in groups]
    figure, axes = new_figure(columns=1 + (len(classes) > 1) + has_noise, height=4)
    for strategy, rows in groups.items():
        style, values = STRATEGY_STYLES[strategy] | {"mfc": "none"}, _column(rows, "value")
        axes[0].plot(values, _column(rows, "score"), label=strategy, **style)
        if strategy in classes and len(classes) > 1:
            base = _column(groups[classes[0]], "score")
            axes[1].plot(values, _column(rows, "score") - base, **style)
            shown = "proven bound" if strategy == classes[-1] else None
            axes[1].plot(
                values, _column(rows, "bound") - base, "_", ms=12, color="black", label=shown
            )
        if has_noise:
            axes[-1].plot(values, _column(rows, "noisy_score"), **style)
    axes[0].set(title="ideal", ylabel=name)
    if len(classes) > 1:
        axes[1].set(title="between the classes", ylabel=f"score minus the {classes[0]} score")
        axes[1].ticklabel_format(axis="y", scilimits=(-3, 4))
    if has_noise:
        axes[-1].set(title=label(f"on {comparison.device}"), ylabel=name)
    unit = (
        "probability"
        if comparison.key.endswith(_PROBABILITIES)
        else _KEY_UNITS.get(comparison.key, "")
    )
    for panel in axes:
        panel.set_xlabel(label(comparison.key, unit))
    figure.legend(loc="outside upper center", ncols=6)
    return figure
