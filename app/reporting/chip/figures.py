"""Figures of a whole chip."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from metroloop.compiler.conventions import Array
from metroloop.controller.record.stored_run import StoredRun
from metroloop.controller.rounds.result import TargetResult
from metroloop.reporting.chip.wording import has_a_value
from metroloop.reporting.history import RunHistory
from metroloop.reporting.style import BLUE, GREY, VERMILION, label, new_figure

#: More names than this do not fit along an axis.
_NAMED_TICKS = 50


def _numbers(names: list[str]) -> Array | None:
    try:
        numbers = np.array(names, dtype=float)
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _axis(panel: Any, targets: list[TargetResult]) -> Array:
    """Labels the axis of the targets, and returns their places along it."""
    names = [target.name for target in targets]
    column = targets[0]._column
    panel.set_xlabel(label(column or ("pair" if targets[0].target[1:] else "qubit")))
    if (numbers := _numbers(names)) is not None:
        panel.locator_params(axis="x", integer=not column)
        return numbers
    places = np.arange(len(targets))
    stride = 1 + (len(targets) - 1) // _NAMED_TICKS
    ticks = [label(f"{name:.24}") for name in names[::stride]]
    panel.set_xticks(places[::stride], ticks, rotation=90 if sum(map(len, ticks)) > 50 else 0)
    return places


def targets_figure(run: StoredRun) -> Figure:
    """Against the qubit, or the column that the rows of a scan were grouped by."""
    targets = run.result.targets
    size = len(run.result.parameters)
    is_doubtful = np.array([target.doubtful for target in targets])
    estimates, errors = np.array([(t.estimate, t.uncertainty) for t in targets]).swapaxes(0, 1)
    figure, axes = new_figure(size, height=1.4 + 1.8 * size)
    places = _axis(axes[-1], targets)
    is_alive = np.array([*map(has_a_value, targets)])
    shown = is_alive if is_alive.any() else ~is_alive
    kinds = (
        (shown & ~is_doubtful, "o", BLUE, "sound"),
        (shown & is_doubtful, "x", VERMILION, "doubtful"),
    )
    for n, panel in enumerate(axes):
        scale = RunHistory(run).scale(
            n, [estimates[shown, n] + side * errors[shown, n] for side in (-1, 1)]
        )
        for rows, marker, colour, words in kinds:
            if rows.any():
                values = places[rows], scale(estimates[rows, n]), errors[rows, n] / scale.size
                panel.errorbar(*values, fmt=marker, ms=4, color=colour, elinewidth=0.8, label=words)
        if not shown.all():
            foot = {"transform": panel.get_xaxis_transform(), "clip_on": False}
            panel.plot(
                places[~shown], 0 * places[~shown], "v", color=GREY, label="no value", **foot
            )
        panel.set_ylabel(label(scale.name, scale.unit))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
