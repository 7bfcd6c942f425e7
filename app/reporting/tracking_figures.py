"""A θ that was followed: against the clock, and its Allan deviation."""

import numpy as np
from matplotlib.figure import Figure

from metroloop.compiler.conventions import Array
from metroloop.compiler.quantities import prefixed
from metroloop.reporting.history import RunHistory
from metroloop.reporting.style import BLUE, GREEN, GREY, ORANGE, VERMILION, label, new_figure

#: The band's half width in error bars: 95% of a Gaussian.
_BAND = 1.96
#: A round whose error bar is more than this many times the usual one was still searching.
_SEARCHING = 5.0
#: Averaging times reach up to this share of the run, and there are about so many.
_LONGEST_SHARE = 0.25
_AVERAGING_TIMES = 16
#: With fewer locked rounds than this, an Allan deviation would have a single averaging time.
_FEWEST_ROUNDS = 8
#: Long runs are timed in these units, each with its seconds, once they last two of them.
_CLOCK_UNITS = {"h": 3600.0, "min": 60.0}


def tracking_figures(history: RunHistory) -> dict[str, Figure]:
    if len(history.trace) < 2:
        return {}
    figures = {"tracking": _against_the_clock(history)}
    if _is_locked(history).sum() >= _FEWEST_ROUNDS:
        figures["allan"] = _allan(history)
    return figures


def allan_deviation(values: Array, span: int) -> float:
    """The overlapping Allan deviation of evenly spaced values, averaged `span` at a time."""
    sums = np.r_[0, np.cumsum(values - values.mean())]
    differences = (sums[2 * span :] - 2 * sums[span:-span] + sums[: -2 * span]) / span
    return float(np.sqrt(np.mean(differences**2) / 2))


def _clock(history: RunHistory) -> tuple[Array, str]:
    """Each round's time since the first, with its unit; or its number, if no time passed."""
    times = np.array(
        [r.duration if r.measured_at is None else r.measured_at for r in history.trace]
    )
    times = np.maximum.accumulate(times) - times[0]
    if not times[-1]:
        return np.array([record.job.round for record in history.trace], dtype=float), "rounds"
    for name, size in _CLOCK_UNITS.items():
        if times[-1] >= 2 * size:
            return times / size, name
    size, name = prefixed(times[-1], "s")
    return times / size, name


def _is_locked(history: RunHistory) -> Array:
    errors = np.array([record.uncertainty for record in history.trace])
    is_locked: Array = np.all(errors <= _SEARCHING * np.median(errors, axis=0), axis=1)
    return is_locked


def _against_the_clock(history: RunHistory) -> Figure:
    trace = history.trace
    result = history.run.result
    times, unit = _clock(history)
    estimates = history.near_estimate(np.array([record.estimate for record in trace]))
    errors = np.array([record.uncertainty for record in trace])
    is_locked = _is_locked(history)
    shifts = np.array([record.job.knobs.get("shift", np.nan) for record in trace])
    rounds = [record.job.round for record in trace]
    figure, axes = new_figure(len(result.parameters), height=1.6 + 2.2 * len(result.parameters))
    for n, panel in enumerate(axes):
        low, high = (estimates[:, n] + side * _BAND * errors[:, n] for side in (-1, 1))
        # A search spans the whole prior, which would flatten all the rest.
        locked_range = low[is_locked].min(), high[is_locked].max()
        scale = history.scale(n, locked_range)
        band = scale(low), scale(high)
        panel.fill_between(times, *band, color=BLUE, alpha=0.25, lw=0, label="95% band")
        panel.plot(times, scale(estimates[:, n]), color=BLUE, lw=1.2, label="estimate")
        if all(record.truth for record in trace):
            truths = history.near_estimate(np.array([record.truth for record in trace]))
            panel.plot(times, scale(truths[:, n]), "--", color=VERMILION, lw=1, label="truth")
        if n == 0 and np.isfinite(shifts).any():
            # A shift cancels the estimate, so it is drawn with the opposite sign.
            panel.step(
                times, scale(-shifts), where="post", color=ORANGE, lw=0.7, label="correction"
            )
        for number, jump in enumerate(result.jumps):
            at = np.interp(jump["round"], rounds, times)
            panel.axvline(at, ls=":", color=GREY, label=None if number else "jump")
        least, most = scale(locked_range)
        panel.set_ylim(least - (most - least) / 10, most + (most - least) / 10)
        panel.set_ylabel(label(scale.name, scale.unit))
    axes[-1].set_xlabel("round" if unit == "rounds" else f"time since the first round ({unit})")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def _allan(history: RunHistory) -> Figure:
    """The Allan deviation of the first parameter. It comes from the rounds that were locked, which
    are first interpolated onto an even grid of times."""
    times, unit = _clock(history)
    is_locked = _is_locked(history)
    estimates = history.near_estimate(np.array([record.estimate for record in history.trace]))
    times = times[is_locked]
    values = estimates[is_locked, 0]
    grid, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    even = np.interp(grid, times, values)
    longest = max(1, _LONGEST_SHARE * len(even))
    spans = np.unique(np.geomspace(1, longest, _AVERAGING_TIMES).astype(int))
    figure, (panel,) = new_figure()
    deviations = np.array([allan_deviation(even, span) for span in spans.tolist()])
    error = np.median([record.uncertainty[0] for record in history.trace])
    size, own_unit = prefixed(max(deviations.max(), error), history.units[0])
    panel.loglog(spans * step, deviations / size, "o-", color=BLUE, label="of the estimate")
    panel.axhline(error / size, ls="--", color=GREEN, label="the usual error bar")
    panel.set(xlabel=f"averaging time ({unit})", ylabel=label("Allan deviation", own_unit))
    panel.legend()
    return figure
