"""What was measured, beside what the fitted model predicts, with the residuals below."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from metroloop.compiler.circuits.circuit import SENSE, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.quantities import prefixed
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.record.stored_run import Record
from metroloop.reporting.history import RunHistory
from metroloop.reporting.style import BLUE, GREY, SERIES, VERMILION, label, new_figure, time_axis
from metroloop.reporting.sweeps.curve import sampled_curve
from metroloop.reporting.sweeps.view import USUAL_RESIDUAL, Curve, Readings, SweepView

#: A scan's readings are pooled down to this many points, which can still be told apart.
_POINTS = 300
#: Adaptive rounds are pooled into about this many points at most,
_POOLS = 60
#: and into fewer if a point's error, as a probability, would otherwise be above this.
_POOLED_ERROR = 0.13
#: The model's curve has this many steps, enough for the fringes of any scan that can be read.
_STEPS = 800
#: At each step it is the mean over this many points of the posterior.
_PARTICLES = 100
#: Values that span more than this factor in steps that grow get a logarithmic axis.
_WIDE = 30


class _Points(NamedTuple):
    """Measured and predicted values against `x`. `sizes` are the weights for pooling: each point's
    precision 1 / error², but no more than its shots would give at a probability of 1/2."""

    x: Array
    seen: Array
    predicted: Array
    errors: Array
    sizes: Array

    def picked(self, places: Any) -> "_Points":
        return _Points(*(column[places] for column in self))

    def pooled(self, pools: Array) -> "_Points":
        """The mean of each pool."""
        pools = np.unique(pools, return_inverse=True)[1]
        weights = self.sizes
        total = np.bincount(pools, weights)
        x, seen, predicted = (np.bincount(pools, weights * column) / total for column in self[:3])
        errors = np.sqrt(np.bincount(pools, (weights * self.errors) ** 2)) / total
        return _Points(x, seen, predicted, errors, total)

    @property
    def residuals(self) -> Array:
        """In standard deviations."""
        residuals: Array = (self.seen - self.predicted) / self.errors
        return residuals

    @property
    def readings(self) -> Readings:
        return Readings(self.x, self.seen, self.errors, self.residuals)


class _Abscissa(NamedTuple):
    """What a sweep is plotted against. `vary` gives a setting another value of it, if it can."""

    label: str
    unit: float
    values: Array
    vary: Callable[[Knobs, float], Knobs] | None


def data_figures(history: RunHistory) -> dict[str, Figure]:
    """A sweep has a curve. Any other rounds are set against their own predictions."""
    every = [*history.recorded, *history.chosen]
    if knobs := _swept_knobs(every):
        names = ["data", *(f"data_against_{name}" for name in knobs[1:])]
        axes = [_knob_axis(history, every, name) for name in knobs]
        return {name: _scan(history, every, axis) for name, axis in zip(names, axes, strict=True)}
    swept = history.recorded if _is_scan(history.recorded) else []
    others = history.chosen if swept else every
    figures = [_scan(history, swept, _exposure_axis(history, swept))] if swept else []
    figures += [_against_prediction(history, others)] if others else []
    return dict(zip(("data", "later_data"), figures, strict=False))


def whole_sweep(history: RunHistory) -> SweepView | None:
    """All of a target's jobs against their setting, if that shows anything."""
    every = [*history.recorded, *history.chosen]
    if knobs := _swept_knobs(every):
        return _view(history, every, _knob_axis(history, every, knobs[0]))
    return _view(history, every, _exposure_axis(history, every)) if _is_scan(every) else None


def _observation(record: Record) -> Observation:
    assert record._observation is not None
    return record._observation


def _is_scan(records: Sequence[Record]) -> bool:
    settings = {(r.job.time, _observation(r).setting.repeats) for r in records}
    return len(settings) > 1 and all(record.job.outcomes == 2 for record in records)


def _swept_knobs(records: Sequence[Record]) -> list[str]:
    """The knobs that every job sets, and not all to one value. A drive's `shift` is left out,
    since it is a correction and no sweep."""
    names = [name for name in (records[0].job.knobs if records else ()) if name != "shift"]
    values = {name: {record.job.knobs.get(name) for record in records} for name in names}
    return [name for name, own in values.items() if len(own) > 1 and None not in own]


def _knob_axis(history: RunHistory, records: Sequence[Record], name: str) -> _Abscissa:
    def vary(knobs: Knobs, value: float) -> Knobs:
        return knobs._replace(others=tuple((dict(knobs.others) | {name: value}).items()))

    values = np.array([record.job.knobs[name] for record in records])
    size, unit = prefixed(float(np.abs(values).max()), history.run.problem.channel.unit_of(name))
    return _Abscissa(label(name, unit), size, values, vary)


def _exposure_axis(history: RunHistory, records: Sequence[Record]) -> _Abscissa:
    times = np.array([record.job.time or 0.0 for record in records])
    repeats = np.array([_observation(record).setting.repeats for record in records])
    if len(np.unique(times)) < len(np.unique(repeats)):
        return _Abscissa("repeats", 1.0, repeats, None)
    unit, name = _time_axis(history, times)
    return _Abscissa(name, unit, times, lambda knobs, time: knobs._replace(time=time))


def _compared(history: RunHistory, records: Sequence[Record]) -> _Points:
    """Each record's reading beside its prediction, with the exposure as `x`. They are in photons a
    shot if all the readings are, and otherwise probabilities."""
    observations = [*map(_observation, records)]
    belief = history.run._belief
    if history.run.problem.drifts:  # The last posterior does not describe earlier rounds.
        parts = [Residuals.of(r._before or belief, [_observation(r)]) for r in records]
        found = Residuals(*np.hstack([astuple(part) for part in parts]))
        found = replace(found, errors=found.errors * np.sqrt(1 + found.leverages))
    else:
        found = Residuals.of(belief, observations)
    zero, one = _levels(records)
    seen, predicted = (zero + (one - zero) * chance for chance in (found.seen, found.predicted))
    exposures = np.array([observation.setting.exposure for observation in observations])
    sizes = np.minimum(found.errors**-2.0, [4 * observation.shots for observation in observations])
    return _Points(exposures, seen, predicted, abs(one - zero) * found.errors, sizes)


def _levels(records: Sequence[Record]) -> tuple[float, float]:
    """What a shot reads given 0 and given 1, if all records agree on that; else probabilities."""
    levels = {_observation(record).readout.levels for record in records}
    return levels.pop() if len(levels) == 1 else (0.0, 1.0)


def _quantity(records: Sequence[Record]) -> str:
    if own := getattr(_observation(records[0]).readout, "quantity", ""):
        return str(own)
    if _levels(records) != (0, 1):
        return "photons a shot"
    is_bit = all(record.job.outcomes == 2 for record in records)
    return "probability of 1" if is_bit else "probability of an outcome"


def _panels() -> tuple[Figure, Any, Any]:
    figure, (top, bottom) = new_figure(2, height=4.8, height_ratios=(5, 2))
    bottom.axhspan(-USUAL_RESIDUAL, USUAL_RESIDUAL, color=GREY, alpha=0.12, lw=0)
    bottom.axhline(0, color=GREY, lw=0.8)
    bottom.set_ylabel("residual (σ)")
    return figure, top, bottom


def _sequence(record: Record) -> tuple[Gate, ...]:
    """The circuit without its uses, which is what the rows of one curve share."""
    if record.job.circuit is None:
        return (Gate("tester", (record.job.id,)),)
    stretches = record.job.circuit.stretches
    return tuple(gate for block, _ in stretches for gate in block if gate.name != SENSE)


def _name(record: Record) -> str:
    """What a legend calls a record. A row of a scan has its line of the file as its note."""
    return record.note or f"round {record.job.round}"


def _view(history: RunHistory, records: list[Record], axis: _Abscissa) -> SweepView:
    curves: dict[Any, list[int]] = defaultdict(list)
    for n, record in enumerate(records):
        knobs = _observation(record).setting.knobs
        repeats = _observation(record).setting.repeats
        the_rest = (axis.vary(knobs, 0.0), repeats) if axis.vary else knobs
        curves[_sequence(record), the_rest].append(n)
    points = _compared(history, records)._replace(x=axis.values / axis.unit)
    used = np.array([record.weight > 0 for record in records])
    # With a phase that advances from row to row, every row has a sequence of its own.
    is_bit = all(record.job.outcomes == 2 for record in records)
    are_few = len(curves) <= len(SERIES)
    groups = sorted(curves.values(), key=len, reverse=True) if are_few else [[*range(len(used))]]

    few = history.run._belief.sampled(_PARTICLES)

    def series(rows: list[int]) -> Curve:
        part = points.picked([n for n in rows if used[n]])
        places = np.unique(part.x, return_inverse=True)[1]
        if are_few or len(places) > _POINTS:
            part = part.pooled(places * _POINTS // max(_POINTS, places.max(initial=0) + 1))
        name = "measured" if len(groups) == 1 else f"like {_name(records[rows[0]])}"
        if axis.vary and are_few and is_bit and not history.run.problem.drifts:
            grid = _grid(axis.values[rows])
            first = _observation(records[rows[0]])
            zero, one = _levels(records)
            chance = partial(_chance, few, first, axis.vary)
            curve = sampled_curve(chance, grid, axis.values[rows])
            model = grid / axis.unit, zero + (one - zero) * curve
            return Curve(name, part.readings, model, has_marks=False, is_joined=True)
        order = np.argsort(part.x)
        # Rows of one setting with other gates lie on no one curve.
        is_joined = len(np.unique(part.x)) == len(part.x)
        model = part.x[order], part.predicted[order]
        return Curve(name, part.readings, model, has_marks=True, is_joined=is_joined)

    left_out = points.picked(~used).readings
    quantity = _quantity(records)
    return SweepView(
        [*map(series, groups)], left_out, axis.label, quantity, _is_geometric(points.x)
    )


def _scan(history: RunHistory, records: list[Record], axis: _Abscissa) -> Figure:
    view = _view(history, records, axis)
    figure, top, bottom = _panels()
    for series, (colour, marker) in zip(view.series, SERIES, strict=False):
        x, seen, errors, residuals = series.readings
        style = {"color": colour, "marker": marker, "ms": 3.5, "ls": ""}
        top.errorbar(x, seen, errors, elinewidth=0.8, label=series.name, **style)
        bottom.plot(x, residuals, **style)
        line = ("_" if series.has_marks else "") + ("-" if series.is_joined else "")
        name = "model" if series is view.series[0] else None
        top.plot(*series.model, line, ms=10, color=colour, lw=1, alpha=0.7, label=name)
    if len((out := view.left_out).x):
        top.plot(out.x, out.seen, "x", color=VERMILION, ms=8, label="left out")
        bottom.set_ylim(ends := bottom.get_ylim())
        bottom.plot(out.x, out.residuals.clip(*ends), "x", color=VERMILION, ms=8, clip_on=False)
    top.set_ylabel(view.y_label)
    bottom.set(xlabel=view.x_label, xscale="log" if view.is_logarithmic else "linear")
    figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _time_axis(history: RunHistory, times: Array) -> tuple[float, str]:
    return time_axis(history.run.problem, float(times.max()))


def _is_geometric(values: Array) -> bool:
    values = np.unique(values)
    is_wide = values[0] > 0 and values[-1] > _WIDE * values[0]
    return bool(is_wide and np.median(values) < values[-1] / 5)


def _grid(times: Array) -> Array:
    spaced = np.geomspace if _is_geometric(times) else np.linspace
    grid: Array = spaced(times.min(), times.max(), _STEPS)
    return grid


def _chance(
    belief: Belief, seen: Observation, vary: Callable[[Knobs, float], Knobs], value: float
) -> float:
    """The prediction for this row's circuit at another value of what was swept."""
    predictor = seen.predictor.with_knobs(vary(seen.setting.knobs, value))
    return float(predictor.chances(belief, [1])[0] @ belief.weights)


def _pools(points: _Points, bands: Array) -> Array:
    """Rounds of like exposure and like prediction go together, until their error is small."""
    information = points.sizes
    pools = np.zeros(len(bands), dtype=int)
    needed = max(_POOLED_ERROR**-2, information.sum() / _POOLS)
    for band in np.unique(bands):
        rows = np.flatnonzero(bands == band)
        rows = rows[np.argsort(points.predicted[rows])]
        upto = np.cumsum(information[rows])
        count = max(1, upto[-1] // needed)
        pools[rows] = pools.max() + 1 + (upto - information[rows] / 2) / upto[-1] * count
    return pools


def _against_prediction(history: RunHistory, records: Sequence[Record]) -> Figure:
    points = _compared(history, records)
    zero, one = _levels(records)
    points = points.picked([record.weight > 0 for record in records])
    shortest = points.x[points.x > 0].min(initial=points.x.max() or 1.0)
    points = points._replace(x=np.maximum(points.x, shortest))
    # Each band of exposures must have data enough for a few points.
    bands = np.clip(points.sizes.sum() * _POOLED_ERROR**2 // 2, 1, len(SERIES))
    span = np.log(points.x / shortest)
    points = points.pooled(_pools(points, span / (span.max() + 1e-9) * bands // 1))
    figure, top, bottom = _panels()
    colours: dict[str, Any] = {"color": BLUE}
    if is_coloured := points.x.max() > 1.01 * points.x.min():
        times = {record.job.time for record in records}
        unit, name = _time_axis(history, points.x)
        unit, name = (unit, f"total {name}") if len(times) > 1 else (times.pop() or 1.0, "repeats")
        colours = {"c": points.x / unit, "norm": LogNorm(), "cmap": "viridis"}
    top.errorbar(points.predicted, points.seen, points.errors, ls="", color=GREY, elinewidth=0.8)
    dots = top.scatter(points.predicted, points.seen, 22, zorder=3, label="measured", **colours)
    bottom.scatter(points.predicted, points.residuals, 22, zorder=3, **colours)
    if is_coloured:
        figure.colorbar(dots, ax=[top, bottom], label=name, aspect=35)
    top.axline((zero, zero), (one, one), color=VERMILION, lw=1, label="model")
    top.set_ylabel(f"measured {_quantity(records)}")
    bottom.set_xlabel(f"predicted {_quantity(records)}")
    top.legend(loc="upper left")
    return figure
