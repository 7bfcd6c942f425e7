"""A θ that was followed: against the clock, and its Allan deviation."""

import numpy as np
from matplotlib.figure import Figure

from metroloop.compiler.conventions import Array
from metroloop.reporting.history import History
from metroloop.reporting.style import BLUE, GREEN, GREY, ORANGE, VERMILION, label, new_figure
from metroloop.reporting.wording import parameter_unit

#: The band's half width in error bars: 95% of a Gaussian.
_BAND = 1.96
#: A round whose error bar is more than this many times the usual one was still searching.
_SEARCHING = 5.0
#: Averaging times reach up to this share of the run, and there are about so many.
_LONGEST_SHARE, _AVERAGING_TIMES = 0.25, 16
_FEWEST_ROUNDS = 8
_CLOCK_UNITS = (("h", 3600.0), ("min", 60.0), ("s", 1.0))


def tracking_figures(history: History) -> dict[str, Figure]:
    if len(history.trace) < 2:
        return {}
    figures = {"tracking": _against_the_clock(history)}
    if _is_locked(history).sum() >= _FEWEST_ROUNDS:
        figures["allan"] = _allan(history)
    return figures


def allan_deviation(values: Array, span: int) -> float:
    """The overlapping one, of evenly spaced values that are averaged so many at a time."""
    sums = np.r_[0, np.cumsum(values - values.mean())]
    differences = (sums[2 * span :] - 2 * sums[span:-span] + sums[: -2 * span]) / span
    return float(np.sqrt(np.mean(differences**2) / 2))


def _clock(history: History) -> tuple[Array, str]:
    """Each round's time since the first, with its unit; or its number, if no time passed."""
    times = np.array(
        [r.duration if r.measured_at is None else r.measured_at for r in history.trace]
    )
    times = np.maximum.accumulate(times) - times[0]
    if not times[-1]:
        return np.array([record.job.round for record in history.trace], dtype=float), "rounds"
    name, size = next((u for u in _CLOCK_UNITS if times[-1] >= 2 * u[1]), _CLOCK_UNITS[-1])
    return times / size, name


def _is_locked(history: History) -> Array:
    errors = np.array([record.uncertainty for record in history.trace])
    is_locked: Array = np.all(errors <= _SEARCHING * np.median(errors, axis=0), axis=1)
    return is_locked


def _against_the_clock(history: History) -> Figure:
    trace, result, (times, unit) = history.trace, history.run.result, _clock(history)
    estimates = history.near_estimate(np.array([record.estimate for record in trace]))
    errors, is_locked = np.array([record.uncertainty for record in trace]), _is_locked(history)
    shifts = np.array([record.job.knobs.get("shift", np.nan) for record in trace])
    rounds = [record.job.round for record in trace]
    figure, axes = new_figure(len(result.parameters), height=1.6 + 2.2 * len(result.parameters))
    for n, panel in enumerate(axes):
        low, high = (estimates[:, n] + side * _BAND * errors[:, n] for side in (-1, 1))
        panel.fill_between(times, low, high, color=BLUE, alpha=0.25, lw=0, label="95% band")
        panel.plot(times, estimates[:, n], color=BLUE, lw=1.2, label="estimate")
        if all(record.truth for record in trace):
            truths = history.near_estimate(np.array([record.truth for record in trace]))
            panel.plot(times, truths[:, n], "--", color=VERMILION, lw=1, label="truth")
        if n == 0 and np.isfinite(shifts).any():
            panel.step(times, -shifts, where="post", color=ORANGE, lw=0.7, label="correction")
        for number, jump in enumerate(result.jumps):
            at = np.interp(jump["round"], rounds, times)
            panel.axvline(at, ls=":", color=GREY, label=None if number else "jump")
        # A search spans the whole prior, which would flatten all the rest.
        least, most = low[is_locked].min(), high[is_locked].max()
        panel.set_ylim(least - (most - least) / 10, most + (most - least) / 10)
        panel.set_ylabel(history.axis_label(n))
    axes[-1].set_xlabel("round" if unit == "rounds" else f"time since the first round ({unit})")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def _allan(history: History) -> Figure:
    """Of the first parameter, from the rounds that were locked, put on an even grid of times."""
    (times, unit), is_locked = _clock(history), _is_locked(history)
    estimates = history.near_estimate(np.array([record.estimate for record in history.trace]))
    times, values = times[is_locked], estimates[is_locked, 0]
    grid, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    even = np.interp(grid, times, values)
    longest = max(1, _LONGEST_SHARE * len(even))
    spans = np.unique(np.geomspace(1, longest, _AVERAGING_TIMES).astype(int))
    figure, (panel,) = new_figure()
    deviations = [allan_deviation(even, span) for span in spans.tolist()]
    panel.loglog(spans * step, deviations, "o-", color=BLUE, label="of the estimate")
    error = np.median([record.uncertainty[0] for record in history.trace])
    panel.axhline(error, ls="--", color=GREEN, label="the usual error bar")
    in_units = parameter_unit(history.run.problem.to_tables())
    panel.set(xlabel=f"averaging time ({unit})", ylabel=label("Allan deviation", in_units))
    panel.legend()
    return figure
