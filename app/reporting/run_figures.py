"""Figures of one run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.costs import FormCost
from metroloop.controller.inference.model_check import ALARM
from metroloop.controller.record.stored_run import Record, StoredRun
from metroloop.controller.studies.rehearsal import ideal_curve
from metroloop.reporting.style import BLUE, GREEN, GREY, VERMILION, label, new_figure
from metroloop.reporting.wording import parameter_unit, score_name


@dataclass(frozen=True, eq=False)
class History:
    """The rounds of a run that have a region, and every round's decision time."""

    run: StoredRun
    records: list[Record]
    decision_ms: Array
    #: For a page that is soon drawn again: no runs are simulated as a yardstick.
    quick: bool = False

    @classmethod
    def of(cls, run: StoredRun) -> "History":
        records, times = [], []
        for record in run.records():
            times += [record.decision_ms] if record.decision_ms else []
            records += [record] if record.region and record.job.round and record.counts else []
        return cls(run, records, np.array(times))

    @property
    def rounds(self) -> list[int]:
        return [record.job.round for record in self.records]

    @property
    def point(self) -> Array:
        """The truth, or else the estimate, followed by the nuisances' estimates."""
        result = self.run.result
        others = [value for found in result.nuisance.values() for value in found["estimate"]]
        return np.array([*(result.truth or result.estimate), *others])

    def axis_label(self, parameter: int) -> str:
        unit = parameter_unit(self.run.problem.to_tables())
        return label(self.run.result.parameters[parameter], unit)

    def near_estimate(self, points: Array) -> Array:
        """Coordinates that do not jump at a seam next to the final estimate."""
        space = type(self.run.problem.model.space)(np.array(self.run.result.estimate))
        return space.canonical(points)


def run_figures(history: History) -> dict[str, Figure]:
    figures = {}
    if history.records:
        figures = {"estimate": _estimate(history), "error": _error(history)}
    figures["posterior"] = _posterior(history)
    if history.records:
        figures["model_check"] = _model_check(history)
    if len(history.decision_ms):
        figures["latency"] = _latency(history)
    return figures


def _estimate(history: History) -> Figure:
    records, size = history.records, len(history.run.result.estimate)
    figure, axes = new_figure(size, height=1.4 + 1.5 * size)
    raw = np.array([record.estimate for record in records])
    estimates = history.near_estimate(raw)
    reach = np.array([_reach(record) for record in records])
    truths = [record.truth for record in records if record.truth]
    for n, panel in enumerate(axes):
        band = estimates[:, n] + reach[:, 0, n], estimates[:, n] + reach[:, 1, n]
        panel.fill_between(history.rounds, *band, color=BLUE, alpha=0.2, lw=0, label="95% interval")
        panel.plot(history.rounds, estimates[:, n], color=BLUE, label="estimate")
        if len(truths) == len(records):
            truth = history.near_estimate(np.array(truths))[:, n]
            panel.plot(history.rounds, truth, "--", color=VERMILION, label="truth")
        panel.set(ylabel=history.axis_label(n), xscale="log")
    axes[-1].set_xlabel("round")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _reach(record: Record) -> Array:
    """How far the region extends below and above the estimate: (2, parameters)."""
    region = record.region
    assert region is not None
    reach: Array = np.array([region.low, region.high]) - record.estimate
    return reach


def _error(history: History) -> Figure:
    problem, result, records = history.run.problem, history.run.result, history.records
    figure, (panel,) = new_figure()
    known, name = isinstance(problem.cost, FormCost), score_name(problem.to_tables())
    flip = known and problem.cost.maximize

    def loss(scores: Any) -> Array:
        return 1 - np.asarray(scores) if flip else np.asarray(scores)

    ideal = loss([] if history.quick else ideal_curve(problem, history.point, result.rounds))
    steps = np.arange(1, len(ideal) + 1)
    if len(ideal):
        panel.plot(steps, ideal, "--", color=GREEN, label="ideal device (simulated)")
    if known and 0 < len(ideal) < result.rounds:
        ends = np.array([len(ideal), result.rounds])
        panel.plot(
            ends, ideal[-1] * ends[0] / ends, ":", color=GREEN, label="continued as 1 / round"
        )
    claimed = loss([record.expected_score for record in records])
    panel.plot(history.rounds, claimed, color=BLUE, label="this run, claimed")
    if all(record.truth for record in records):
        true = [problem.cost.value(np.array([r.truth]), np.array(r.estimate))[0] for r in records]
        panel.plot(history.rounds, loss(true), ".", ms=3, color=VERMILION, label="this run, true")
    panel.set(xlabel="round", ylabel=f"1 - {name}" if flip else name, xscale="log")
    if known and claimed.min() > 0:
        panel.set_yscale("log")
        panel.set_ylim(bottom=max(panel.get_ylim()[0], ideal.min(initial=claimed.min()) / 300))
    panel.legend()
    return figure


def _posterior(history: History) -> Figure:
    run, truth = history.run, history.run.result.truth
    points, columns = history.near_estimate(run.points), min(4, run.points.shape[1])
    figure, axes = new_figure(columns=columns, height=2.8)
    for n, panel in enumerate(axes):
        ends = np.quantile(
            points[:, n], [5e-4, 1 - 5e-4], weights=run.weights, method="inverted_cdf"
        )
        span = (
            tuple(ends) if np.ptp(ends) > 1e-13 * np.abs(ends).max() else (ends[0] - 1, ends[1] + 1)
        )
        panel.hist(points[:, n], bins=40, range=span, weights=run.weights, color=BLUE, alpha=0.75)
        if truth:
            mark = history.near_estimate(np.array([truth]))[0, n]
            panel.axvline(mark, ls="--", color=VERMILION, label="truth")
        panel.set_xlabel(history.axis_label(n))
        panel.locator_params(axis="x", nbins=5)
    axes[0].set_ylabel("posterior probability per bin")
    if truth:
        axes[0].legend()
    return figure


def _model_check(history: History) -> Figure:
    figure, (panel,) = new_figure(height=2.6)
    panel.plot(history.rounds, [r.misfit for r in history.records], color=BLUE, label="so far")
    panel.axhline(np.log10(ALARM), ls="--", color=VERMILION, label="warning level")
    panel.set(xlabel="round", ylabel="log₁₀ odds against the model", xscale="log")
    panel.legend()
    return figure


def _latency(history: History) -> Figure:
    figure, (panel,) = new_figure(height=2.6)
    times = history.decision_ms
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
