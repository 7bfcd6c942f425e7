"""What a run chose round by round, and what its error cost."""

from collections import Counter

import numpy as np
from matplotlib.figure import Figure

from metroloop.backends.adapter import Job
from metroloop.compiler.conventions import Array
from metroloop.compiler.quantities import prefixed
from metroloop.controller.studies.rehearsal import shots_to_match
from metroloop.reporting.history import RunHistory
from metroloop.reporting.style import (
    BLUE,
    GREY,
    SERIES,
    VERMILION,
    ending,
    label,
    new_figure,
    time_axis,
)
from metroloop.reporting.tables import repeats_of
from metroloop.reporting.wording import counts_seconds

#: The axis of errors reaches this factor below the last claim, for the true errors.
_BELOW = 100


def resource_figures(history: RunHistory) -> dict[str, Figure]:
    figures = {"spent": _spent(history), "settings": _settings(history)}
    return {name: figure for name, figure in figures.items() if figure}


def _spent(history: RunHistory) -> Figure | None:
    problem = history.run.problem
    claimed = history.claimed
    run = problem.run
    in_time = bool(run.duration) or (counts_seconds(problem) and not run.uses)
    spent = np.array([r.duration if in_time else r.uses for r in history.records], dtype=float)
    if not (shown := spent > 0).any():
        return None
    size, unit = prefixed(spent.max(), problem.channel.unit_of("time")) if in_time else (1.0, "")
    spent = spent[shown] / size
    claimed = claimed[shown]
    true = history.true[shown]
    figure, (panel,) = new_figure()
    panel.plot(spent, claimed, **ending(BLUE), label="claimed")
    if np.isfinite(true).any():
        panel.plot(spent, true, ".", ms=3, color=VERMILION, label="true")
    if history.has_loss and claimed.min() > 0:
        panel.set_yscale("log")
        low, high = panel.get_ylim()
        panel.set_ylim(max(low, claimed.min() / _BELOW), high)
        for power, line, name in (1, "--", "1 / N"), (2, ":", "1 / N²"):
            law = claimed[-1] * (spent[-1] / spent) ** power
            panel.plot(spent, law, line, color=GREY, label=name)
    name = "N: duration so far" if in_time else "N: uses so far"
    panel.set(xlabel=label(name, unit), ylabel=history.loss_name, xscale="log")
    panel.legend()
    return figure


def _settings(history: RunHistory) -> Figure | None:
    problem = history.run.problem
    jobs = [record.job for record in history.chosen]
    if not jobs:
        return None
    times = np.array([job.time or 0.0 for job in jobs])
    repeats = np.array([repeats_of(job, problem.slots.copies) for job in jobs])
    columns = {}
    if len(problem.channel.times) > 1 or np.ptp(times):
        unit, name = time_axis(problem, times.max())
        columns[name] = times / unit
    if problem.strategy.allowed_repeats[-1] > 1 or np.ptp(repeats):
        columns["repeats"] = repeats
    if not columns:
        return None
    if problem.run.designs_batches and len({job.round for job in jobs}) <= len(SERIES):
        return _shots_by_setting(jobs, columns)
    figure, axes = new_figure(len(columns), height=1 + 1.7 * len(columns))
    for panel, (name, values) in zip(axes, columns.items(), strict=True):
        panel.plot([job.round for job in jobs], values, ".", ms=4, color=BLUE)
        panel.set(ylabel=name, yscale=_scale(values))
    axes[-1].set_xlabel("round")
    axes[-1].locator_params(axis="x", integer=True)
    return figure


def _scale(values: Array) -> str:
    return "log" if values.max() > 10 * values.min() > 0 else "linear"


def _shots_by_setting(jobs: list[Job], columns: dict[str, Array]) -> Figure:
    """For a few batches: where each spent its shots. Jobs that differ only in gates are summed."""
    figure, axes = new_figure(columns=len(columns))
    rounds = sorted({job.round for job in jobs})
    for panel, (name, values) in zip(axes, columns.items(), strict=True):
        shots = {number: Counter[float]() for number in rounds}
        for job, value in zip(jobs, values.tolist(), strict=True):
            shots[job.round][value] += job.shots
        for (number, own), (colour, marker) in zip(shots.items(), SERIES, strict=False):
            panel.plot([*own], [*own.values()], marker, color=colour, label=f"round {number}")
        panel.set(xlabel=name, ylabel="shots", xscale=_scale(values), yscale="log")
    axes[0].legend()
    return figure


def adaptive_shots(history: RunHistory) -> list[tuple[str, str]]:
    """For a run that is all recorded data: a line on what an adaptive one would have needed."""
    run = history.run
    rows = [record for record in history.recorded if record.weight]
    if history.chosen or history.quick or not rows or run.capabilities is None:
        return []
    if rows[0].signal is not None:  # A voltage does not say how many shots it is worth.
        return []
    score = run.result.expected_score
    weight = rows[0].weight
    if history.has_loss:
        # Scatter beyond shot noise is not simulated, so the loss is scaled to what it would be
        # without. Applied to a loss, `RunHistory.loss` gives the score back.
        score = float(history.loss(weight * history.loss(score)))
    point = history.point(run.result.estimate)
    jobs = [record.job for record in rows]
    shots = shots_to_match(run.problem, run.capabilities, point, score, jobs)
    if shots is None:
        return []
    rounded = f"{float(f'{shots:.2g}'):.0f}"
    words = (
        f"would need about {rounded} shots for the same error, where this scan took "
        f"{run.result.shots} (simulated at the fitted values, from the same prior, choosing among "
        "the scan's own settings)"
    )
    return [("An adaptive run", words)]
