"""Figures of one run."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from metroloop.compiler.conventions import Array
from metroloop.compiler.quantities import prefixed
from metroloop.controller.inference.bench.knowledge import STATISTICAL
from metroloop.controller.inference.check.model_check import ALARM
from metroloop.controller.record.stored_run import Record
from metroloop.controller.rounds.result import RunResult
from metroloop.controller.studies.rehearsal import ideal_curve
from metroloop.reporting.data_figures import data_figures
from metroloop.reporting.history import RunHistory
from metroloop.reporting.resource_figures import resource_figures
from metroloop.reporting.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    ending,
    has_few,
    label,
    new_figure,
    round_axis,
)
from metroloop.reporting.tracking_figures import tracking_figures

#: The posterior is drawn for at most this many parameters, which fit side by side.
_MOST_PANELS = 4
#: A histogram leaves out this share of the posterior at each end, so that strays do not squeeze it.
_TAIL = 5e-4
#: A posterior that is narrower than this share of its values cannot be cut into bins of floats.
_RESOLVED = 1e-13
#: The axis of errors ends this factor below the least claim, since a true error may be near zero.
_BELOW = 300
#: In inches: the room for one bar, and for a panel's axis.
_BAR = 0.24
_AXIS = 0.7


def run_figures(history: RunHistory) -> dict[str, Figure]:
    figures = tracking_figures(history) | data_figures(history)
    if history.records:
        figures |= {"estimate": _estimate(history), "error": _error(history)}
        figures |= resource_figures(history)
    if history.records and len(history.run.result.error_budget) > 1:
        figures["error_budget"] = _budget(history.run.result)
    figures["posterior"] = _posterior(history)
    if history.records:
        figures["model_check"] = _model_check(history)
    if history.decision_ms:
        figures["latency"] = _latency(history)
    return figures


def _estimate(history: RunHistory) -> Figure:
    records = history.records
    size = len(history.run.result.estimate)
    figure, axes = new_figure(size, height=1.4 + 1.5 * size)
    raw = np.array([record.estimate for record in records])
    estimates = history.near_estimate(raw)
    reach = np.array([_reach(record) for record in records])
    truths = [record.truth for record in records if record.truth]
    for n, panel in enumerate(axes):
        ends = estimates[:, n] + reach[:, 0, n], estimates[:, n] + reach[:, 1, n]
        scale = history.scale(n, ends)
        band = scale(ends)
        interval = {"color": BLUE, "alpha": 0.2, "label": "95% interval"}
        if has_few(history.rounds):
            panel.vlines(history.rounds, *band, lw=10, **interval)
            panel.plot(history.rounds, scale(estimates[:, n]), "o", color=BLUE, label="estimate")
        else:
            panel.fill_between(history.rounds, *band, lw=0, **interval)
            panel.plot(history.rounds, scale(estimates[:, n]), color=BLUE, label="estimate")
        if len(truths) == len(records):
            truth = history.near_estimate(np.array(truths))[:, n]
            line = "x--" if has_few(history.rounds) else "--"
            panel.plot(history.rounds, scale(truth), line, color=VERMILION, label="truth")
        panel.set_ylabel(label(scale.name, scale.unit))
    round_axis(axes[-1], history.rounds)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _reach(record: Record) -> Array:
    """How far the region extends below and above the estimate: (2, parameters)."""
    region = record.region
    assert region is not None
    reach: Array = np.array([region.low, region.high]) - record.estimate
    return reach


def _error(history: RunHistory) -> Figure:
    problem = history.run.problem
    result = history.run.result
    has_loss = history.has_loss
    figure, (panel,) = new_figure()
    # Rounds that the lab chose have no counterpart on an ideal device.
    rounds = 0 if history.quick or history.recorded or problem.run.drift_time else result.rounds
    point = history.point(result.truth or result.estimate)
    ideal = history.loss(ideal_curve(problem, point, rounds))
    steps = np.arange(1, len(ideal) + 1)
    if len(ideal):
        line = "x--" if has_few(history.rounds) else "--"
        panel.plot(steps, ideal, line, color=GREEN, label="ideal device (simulated)")
    if has_loss and 0 < len(ideal) < result.rounds and not problem.has_choice:
        ends = np.array([len(ideal), result.rounds])
        panel.plot(
            ends, ideal[-1] * ends[0] / ends, ":", color=GREEN, label="continued as 1 / round"
        )
    claimed, true = history.claimed, history.true
    panel.plot(history.rounds, claimed, **ending(BLUE), label="this run, claimed")
    if np.isfinite(true).any():
        panel.plot(history.rounds, true, ".", ms=3, color=VERMILION, label="this run, true")
    panel.set_ylabel(history.loss_name)
    round_axis(panel, history.rounds)
    if has_loss and claimed.min() > 0:
        panel.set_yscale("log")
        panel.set_ylim(bottom=max(panel.get_ylim()[0], ideal.min(initial=claimed.min()) / _BELOW))
    panel.legend()
    return figure


def _budget(result: RunResult) -> Figure:
    """A panel for each parameter, with the total on top and the imperfections by size."""
    count = len(result.parameters)
    height = count * (_AXIS + _BAR * (1 + len(result.error_budget)))
    figure, axes = new_figure(count, height=height, sharex=False)
    for place, (name, panel) in enumerate(zip(result.parameters, axes, strict=True)):
        parts = {key: own[place] for key, own in result.error_budget.items()}
        keys = sorted(parts, key=lambda key: (key != STATISTICAL, -parts[key]))
        total = result.uncertainty[place]
        size, unit = prefixed(total, result._units.get(name, ""))
        lengths = np.array([total, *(parts[key] for key in keys)]) / size
        colours = [GREY, BLUE, *[ORANGE] * (len(keys) - 1)]
        bars = panel.barh(["total", *keys], lengths, color=colours)
        digits = 2 - int(np.floor(np.log10(lengths[0] or 1.0)))
        panel.bar_label(bars, fmt=f"%.{max(digits, 0)}f", padding=3)
        panel.invert_yaxis()
        panel.margins(x=0.1)
        panel.grid(axis="y", visible=False)
        panel.set_xlabel(label(f"standard uncertainty of {name}", unit))
    return figure


def _posterior(history: RunHistory) -> Figure:
    run = history.run
    truth = history.run.result.truth
    points = history.near_estimate(run.points)
    columns = min(_MOST_PANELS, run.points.shape[1])
    figure, axes = new_figure(columns=columns, height=2.8)
    for n, panel in enumerate(axes):
        ends = np.quantile(
            points[:, n], [_TAIL, 1 - _TAIL], weights=run.weights, method="inverted_cdf"
        )
        has_width = np.ptp(ends) > _RESOLVED * np.abs(ends).max()
        scale = history.scale(n, ends if has_width else ends[0])
        low, high = scale(ends)
        span = (low, high) if has_width else (low - 1, high + 1)
        values = scale(points[:, n])
        panel.hist(values, bins=40, range=span, weights=run.weights, color=BLUE, alpha=0.75)
        if truth:
            mark = history.near_estimate(np.array([truth]))[0, n]
            panel.axvline(scale(mark), ls="--", color=VERMILION, label="truth")
        panel.set_xlabel(label(scale.name, scale.unit))
        panel.locator_params(axis="x", nbins=5)
    axes[0].set_ylabel("posterior probability per bin")
    if truth:
        axes[0].legend()
    return figure


def _model_check(history: RunHistory) -> Figure:
    figure, (panel,) = new_figure(height=2.6)
    panel.plot(history.rounds, [r.misfit for r in history.records], **ending(BLUE), label="so far")
    panel.axhline(np.log10(ALARM), ls="--", color=VERMILION, label="warning level")
    panel.set_ylabel("log₁₀ odds against the model")
    panel.set_ylim(bottom=min(panel.get_ylim()[0], 0))
    round_axis(panel, history.rounds)
    panel.legend()
    return figure


def _latency(history: RunHistory) -> Figure:
    figure, (panel,) = new_figure(height=2.6)
    times = np.array(history.decision_ms)
    panel.hist(
        times, np.geomspace(times.min() * 0.9, times.max() * 1.1, 50), color=BLUE, alpha=0.75
    )
    panel.axvline(np.median(times), ls="--", color=GREY, label="median")
    panel.set(xlabel="time from a result to the next job (ms)", ylabel="rounds", xscale="log")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter("")
    panel.legend()
    return figure
