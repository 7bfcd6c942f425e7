"""Figures of an ensemble: its scores against the atoms and the twists, and its state."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles.spin import binomial
from metroloop.controller.studies.comparison import Comparison, Row
from metroloop.controller.studies.ensemble_comparison import ATOMS, COHERENT, GHZ, OPTIMUM
from metroloop.reporting.style import BLUE, GREY, ORANGE, VERMILION, label, new_figure
from metroloop.reporting.wording import score_name

_LIMITS: dict[str, dict[str, Any]] = {
    COHERENT: {"color": GREY, "linestyle": "--", "label": "standard quantum limit"},
    GHZ: {"color": ORANGE, "linestyle": ":", "label": "GHZ state"},
    OPTIMUM: {"color": VERMILION, "linestyle": "-", "label": "optimum"},
}
_MARKERS = "osd^v<>p"
#: The cells along a meridian of the sphere: enough for a coherent state of 2000 atoms.
_LATITUDES = 360


def _losses(comparison: Comparison, rows: list[Row]) -> Array:
    scores = np.array([row.score for row in rows], dtype=float)
    return 1 - scores if comparison.maximize else scores


def ensemble_figure(comparison: Comparison) -> Figure:
    figure, (swept, by_twists) = new_figure(columns=2, height=4.4)
    name = ("1 − " if comparison.maximize else "") + score_name(comparison.problem)
    names = dict.fromkeys(row.strategy for row in comparison.rows)
    twisted = [each for each in names if each not in _LIMITS]
    styles = _LIMITS | {
        each: {
            "color": colormaps["Blues"](0.4 + 0.6 * (number + 1) / len(twisted)),
            "marker": _MARKERS[number % len(_MARKERS)],
            "ms": 4,
            "lw": 1,
            "label": each,
        }
        for number, each in enumerate(twisted)
    }
    for each, style in styles.items():
        rows = [row for row in comparison.rows if row.strategy == each]
        values = [row.value for row in rows]
        swept.plot(values, _losses(comparison, rows), **{"marker": "."} | style)
    axis = "atoms" if comparison.key == ATOMS else label(comparison.key or "")
    swept.set(xlabel=axis, ylabel=f"{name}\n(lower is better)", yscale="log")
    if comparison.key == ATOMS:
        swept.set_xscale("log")
    _against_twists(by_twists, comparison, axis)
    figure.legend(*swept.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def _against_twists(panel: Any, comparison: Comparison, axis: str) -> None:
    """At the last value of the sweep that has the most circuits."""
    values = [row.value for row in comparison.rows]
    value = max(reversed(values), key=values.count)
    rows = [row for row in comparison.rows if row.value == value]
    circuits = [row for row in rows if row.strategy not in (GHZ, OPTIMUM)]
    panel.plot(_losses(comparison, circuits), "o-", color=BLUE)
    for row, loss in zip(rows, _losses(comparison, rows), strict=True):
        if row.strategy in (COHERENT, OPTIMUM):
            panel.axhline(loss, **_LIMITS[row.strategy])
    ticks = ["[0, 0]", *(row.strategy.partition(" ")[2] for row in circuits[1:])]
    panel.set_xticks(range(len(ticks)), ticks)
    panel.set(xlabel="twists [before, after] the slot", yscale="log", title=f"{axis} = {value:g}")


def sphere_figure(state: Array) -> Figure:
    """Husimi's function |⟨coherent state|state⟩|² on the whole sphere, in an equal-area map."""
    atoms = len(state) - 1
    polar = (np.arange(_LATITUDES) + 0.5) * np.pi / _LATITUDES
    azimuth = np.linspace(-np.pi, np.pi, 2 * _LATITUDES)
    # The map is centred on the mean spin, so that its seam cuts no state in two.
    middle = np.angle(np.vdot(state[:-1], state[1:]))
    sizes = np.sqrt(binomial(atoms, np.sin(polar / 2) ** 2))
    overlaps = (sizes.T * state) @ np.exp(-1j * np.outer(np.arange(atoms + 1), azimuth + middle))
    figure = Figure(figsize=(7.2, 3.6), layout="constrained")
    panel = figure.add_subplot(projection="hammer")
    mesh = panel.pcolormesh(
        azimuth, np.pi / 2 - polar, np.abs(overlaps) ** 2, cmap="Blues", vmin=0, rasterized=True
    )
    panel.grid(alpha=0.25)
    panel.set(xticklabels=[], yticklabels=[])
    panel.set_title(f"{atoms} atoms; all in |0⟩ at the top, all in |1⟩ at the bottom")
    figure.colorbar(mesh, label="overlap with the coherent state", shrink=0.7)
    return figure
