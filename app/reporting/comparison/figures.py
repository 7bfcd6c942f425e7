"""Figures of a comparison of strategies."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from metroloop.compiler.conventions import Array
from metroloop.compiler.quantities import PREFIXED_UNITS
from metroloop.controller.studies.comparison import STRATEGIES, Comparison, Row
from metroloop.reporting.comparison.ensemble import ensemble_figure, sphere_figure
from metroloop.reporting.style import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    STRATEGY_STYLES,
    VERMILION,
    label,
    new_figure,
)
from metroloop.reporting.units import Scale, parameter_unit
from metroloop.reporting.wording import score_name

_KEY_UNITS = {"channel.time": "the channel's unit of time", "strategy.copies": "channel uses"}
#: The axis of gates is linear up to here, and then logarithmic.
_LINEAR_GATES = 10
_GATE_TICKS = (0, 1, 2, 4, 6, 10, 30, 100, 300, 1000, 3000, 10_000)
#: The strategies that are classes of testers, each of which contains the one before it.
_CLASSES = ("parallel", "sequential", "general")
_PROBABILITIES = ("damping", "dephasing", "depolarizing", "two_qubit_error")


def _column(rows: list[Row], name: str) -> Array:
    return np.array([getattr(row, name) for row in rows], dtype=float)


def comparison_figures(comparison: Comparison) -> dict[str, Figure]:
    figures = {"comparison": comparison_figure(comparison)}
    if comparison.state:
        figures["sphere"] = sphere_figure(np.array(comparison.state) @ [1, 1j])
    return figures


def comparison_figure(comparison: Comparison) -> Figure:
    if comparison.state:
        return ensemble_figure(comparison)
    better = "higher" if comparison.maximize else "lower"
    name = f"{score_name(comparison.problem)}\n({better} is better)"
    return _sweep(comparison, name) if comparison.key else _single(comparison, name)


def _single(comparison: Comparison, name: str) -> Figure:
    figure, (panel, *others) = new_figure(columns=2 if any(comparison.fronts) else 1, height=4)
    rows = comparison.rows
    places = np.arange(len(comparison.rows))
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
    if others:
        series["tuned_score"] = {"marker": "*", "ms": 9, "color": PURPLE, "label": "tuned"}
    for column, style in series.items():
        panel.plot(places, _column(rows, column), linestyle="none", mew=1.6, **style)
    mark = "\n(best untuned)" if others else "\n(best on the device)"
    panel.set_xticks(places, [row.strategy + (mark if row.best else "") for row in rows])
    panel.set(
        xlabel=f"strategy, {rows[0].uses} channel uses", ylabel=name, xlim=(-0.5, len(rows) - 0.5)
    )
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    if others:
        _by_gates(others[0], comparison, None, name)
    return figure


def _by_gates(panel: Any, comparison: Comparison, value: float | None, name: str) -> None:
    """At one value of the sweep: the best circuit found for each number of two-qubit gates."""
    most = 1
    for row, front in zip(comparison.rows, comparison.fronts, strict=True):
        if row.value != value:
            continue
        style = STRATEGY_STYLES[row.strategy]
        if row.strategy == "greedy" and row.noisy_score is not None:
            panel.axhline(row.noisy_score, color=style["color"], label="greedy")
        if not front:
            continue
        gates, scores = np.array(front).T
        tuned = style | {"linestyle": "-", "drawstyle": "steps-post", "ms": 4}
        panel.plot(gates, scores, label=f"{row.strategy}, tuned", **tuned)
        most = max(most, gates[-1], row.two_qubit_gates or 0)
        if row.noisy_score is not None:
            exact = style | {"linestyle": "none", "mfc": "none", "ms": 9}
            panel.plot(row.two_qubit_gates, row.noisy_score, label="exact", **exact)
        if row.bound is not None:
            line = {"color": style["color"], "linestyle": style["linestyle"], "lw": 1}
            panel.axhline(row.bound, label="bound", **line)
    panel.set_xscale("symlog", linthresh=_LINEAR_GATES, linscale=1.5)
    ticks = [tick for tick in _GATE_TICKS if tick <= 1.3 * most]
    panel.set_xticks(ticks, map(str, ticks))
    where = f", {comparison.key} = {value:.4g}" if comparison.key else ""
    panel.set(xlabel="two-qubit gates", ylabel=name, xlim=(-0.4, 1.3 * most))
    panel.set_title(label(f"on {comparison.device}{where}"))
    panel.legend(fontsize="small")


def _value_of_most_gain(comparison: Comparison) -> float | None:
    """The value of the sweep at which tuning gains most over the exact circuit."""
    pairs = zip(comparison.rows, comparison.fronts, strict=True)
    tuned = [row for row, front in pairs if front]
    gains = np.abs(_column(tuned, "tuned_score") - _column(tuned, "noisy_score"))
    return tuned[int(np.nan_to_num(gains).argmax())].value


def _two_by_two() -> tuple[Figure, list[Any]]:
    """Four panels that share no axis."""
    return new_figure(2, 2, height=7.5, sharex=False)


def _sweep_scale(comparison: Comparison, key: str) -> Scale:
    """The scale of the axis along which `key` is swept."""
    if key == "channel.time" and parameter_unit(comparison.problem) in PREFIXED_UNITS:
        return Scale.of(key, "s", _column(comparison.rows, "value"))
    unit = "probability" if key.endswith(_PROBABILITIES) else _KEY_UNITS.get(key, "")
    return Scale(key, unit, size=1.0)


def _sweep(comparison: Comparison, name: str) -> Figure:
    """The ideal scores, their small differences, and the scores on a device that has noise."""
    assert comparison.key is not None
    scale = _sweep_scale(comparison, comparison.key)
    groups = {
        s: rows for s in STRATEGIES if (rows := [r for r in comparison.rows if r.strategy == s])
    }
    noisy, compiled = (_column(comparison.rows, c) for c in ("noisy_score", "compiled_score"))
    has_noise = not np.allclose(noisy, compiled, rtol=1e-5, atol=0, equal_nan=True)
    classes = [strategy for strategy in _CLASSES if strategy in groups]
    has_differences = len(classes) > 1
    has_tuned = has_noise and any(comparison.fronts)
    panels = sum([True, has_differences, has_noise, has_tuned])
    figure, axes = _two_by_two() if panels == 4 else new_figure(columns=panels, height=4)
    gates_panel = axes.pop() if has_tuned else None
    for strategy, rows in groups.items():
        style = STRATEGY_STYLES[strategy] | {"mfc": "none"}
        values = scale(_column(rows, "value"))
        axes[0].plot(values, _column(rows, "score"), label=strategy, **style)
        if strategy in classes and has_differences:
            base = _column(groups[classes[0]], "score")
            axes[1].plot(values, _column(rows, "score") - base, **style)
            shown = "proven bound" if strategy == classes[-1] else None
            axes[1].plot(
                values, _column(rows, "bound") - base, "_", ms=12, color="black", label=shown
            )
        if has_noise:
            axes[-1].plot(values, _column(rows, "noisy_score"), **style)
        if has_tuned and strategy in ("parallel", "sequential"):
            filled = STRATEGY_STYLES[strategy] | {"linestyle": "-", "ms": 4}
            axes[-1].plot(
                values, _column(rows, "tuned_score"), label=f"{strategy}, tuned", **filled
            )
    axes[0].set(title="ideal", ylabel=name)
    if has_differences:
        axes[1].set(title="between the classes", ylabel=f"score minus the {classes[0]} score")
        axes[1].ticklabel_format(axis="y", scilimits=(-3, 4))
    if has_noise:
        axes[-1].set(title=label(f"on {comparison.device}"), ylabel=name)
    for panel in axes:
        panel.set_xlabel(label(scale.name, scale.unit))
    figure.legend(loc="outside upper center", ncols=4 if has_tuned else 6)
    if has_tuned:
        _by_gates(gates_panel, comparison, _value_of_most_gain(comparison), name)
    return figure
