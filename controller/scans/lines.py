"""Every line in a sweep of a frequency, by a fit of Lorentzians on a sloping background."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metroloop.backends.readings.signal import Uncalibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.quantities import with_error
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.cures.caveat import Caveat, doubt, remark
from metroloop.controller.rounds.cures.sweep import NOISE_GAIN, SweepFit
from metroloop.controller.scans.lorentzians import Lorentzians, Spectrum

#: With fewer frequencies than this, only the model can say what the sweep holds.
_FEWEST = 20
#: A longer sweep is pooled down to this many points.
_POINTS = 1000
#: A mere slope explains a sweep as well as the model if its χ² is higher by less than this.
_AS_WELL = 4.0
#: A row belongs to other lines if they add more to it than its noise does, and more than this share
#: of what the chosen line adds.
_FOREIGN = 0.25
#: The estimate is that of the chosen line if it is within so many error bars of it.
_AGREED = 2.0
#: A transmon's two-photon line lies this far below its 0-1 line, in Hz: half its anharmonicity.
_TWO_PHOTON = (50e6, 200e6)


class SeenLine(NamedTuple):
    """In Hz. The `height` of a peak, or the depth of a dip, is in the unit of the readings."""

    frequency: float
    uncertainty: float
    height: float

    def __str__(self) -> str:
        return with_error(self.frequency, self.uncertainty, "Hz")


class LineSearch(NamedTuple):
    """The `lines` from the lowest up. If there are several and the prior holds only one, that one
    is `chosen`, and the rows of the others are `foreign` to it."""

    lines: list[SeenLine]
    chosen: SeenLine | None = None
    foreign: Sequence[int] = ()
    has_only_a_slope: bool = False
    #: Whether there is one line, and the model's fit lies elsewhere.
    is_missed: bool = False

    def caveats(self, fit: SweepFit) -> list[Caveat]:
        """`fit` is to the rows that are not foreign."""
        if self.has_only_a_slope:
            return [doubt("no line is seen: a sloping background explains the readings as well")]
        if self.is_missed:
            words = f"the estimate misses the line, which a free fit puts at {self.lines[0]}"
            return [doubt(words)]
        if len(self.lines) < 2:
            return []
        *lower, highest = self.lines
        seen = f"{len(self.lines)} lines are seen, at {', '.join(map(str, lower))} and {highest}"
        if self.chosen is None:
            words = (
                f"{seen}, and the model has one. Read them from `lines`, or choose one with a "
                "prior that holds no other"
            )
            low, high = _TWO_PHOTON
            if any(low < highest.frequency - line.frequency < high for line in lower):
                words += (
                    ". On a transmon the lower may be the two-photon line, even if it is taller"
                )
            return [doubt(words)]
        words = f"{seen}. The prior holds only {self.chosen}"
        words += f", so {len(self.foreign)} rows of the others are left out" if self.foreign else ""
        error = np.hypot(uncertainty(fit.belief)[0], self.chosen.uncertainty)
        if abs(fit.belief.estimate[0] - self.chosen.frequency) < _AGREED * error:
            return [remark(words)]
        return [doubt(f"{words}. They still pull the estimate, so read it from `lines`")]


def seeks_a_line(problem: Problem) -> bool:
    return problem.model.parameters.names == ("line",) and "frequency" in problem.channel.settable()


def _readings(rows: Sequence[Observation]) -> tuple[Array, Array]:
    """Each row's reading as one real number, and its precision up to a factor."""
    signals = [row.readout for row in rows if isinstance(row.readout, Uncalibrated)]
    if signals:
        points = np.array([signal.quadratures for signal in signals])
        along = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]
        return points @ along, np.array([signal.precision for signal in signals])
    rates = np.array([row.readout.rate for row in rows], dtype=float)
    return rates, np.array([row.shots for row in rows], dtype=float)


def _spectrum(frequencies: Array, values: Array, weights: Array) -> Spectrum:
    pools = np.unique(frequencies, return_inverse=True)[1]
    pools = pools * _POINTS // max(_POINTS, pools.max() + 1)
    totals = np.bincount(pools, weights)
    at, means = (np.bincount(pools, weights * each) / totals for each in (frequencies, values))
    return Spectrum(at, means, totals**-0.5)


def lines_in(fit: SweepFit, rows: Sequence[Observation]) -> LineSearch:
    """`fit` is that of the problem's own model, which has one line."""
    if not seeks_a_line(fit.problem):
        return LineSearch([])
    stated = fit.problem.channel.value_of("frequency")
    frequencies = np.array(
        [dict(row.setting.knobs.others).get("frequency", stated) for row in rows]
    )
    values, weights = _readings(rows)
    predicted = fit.residuals_of(rows).predicted
    spectrum = _spectrum(frequencies, values, weights)
    of_model, height = spectrum.regressed(_spectrum(frequencies, predicted, weights).values)
    own = [SeenLine(float(fit.belief.estimate[0]), float(uncertainty(fit.belief)[0]), height)]
    if len(spectrum.values) < _FEWEST or not np.ptp(values):
        return LineSearch([] if fit.has_no_signal else own)
    found = Lorentzians.of(spectrum)
    peaks = found.resolved()
    gain = (of_model - found.squares) / found.noise
    if fit.has_no_signal and not peaks:
        return LineSearch([])
    if not len(found.heights) and gain > -_AS_WELL:
        return LineSearch([], has_only_a_slope=True)
    # The side lobes of a pulse are no lines, and the model explains them.
    if not peaks or gain < NOISE_GAIN:
        return LineSearch(own)
    centres, errors, heights = found.centres, found.centre_errors, np.abs(found.heights)
    lines = [SeenLine(float(centres[n]), float(errors[n]), float(heights[n])) for n in peaks]
    if len(lines) == 1:
        error = np.hypot(lines[0].uncertainty, own[0].uncertainty)
        is_missed = abs(lines[0].frequency - own[0].frequency) > _AGREED * error
        return LineSearch(lines, is_missed=True) if is_missed else LineSearch(own)
    joint = fit.problem.model.joint
    low, high = (end[0] for end in joint.bounds())
    inside = [place for place, line in enumerate(lines) if low <= line.frequency <= high]
    if len(inside) != 1:
        return LineSearch(lines)
    shapes = np.abs(found.shapes(frequencies))[peaks]
    chosen = shapes[inside[0]]
    noise = np.sqrt(found.noise / weights)
    is_foreign = shapes.sum(axis=0) - chosen > np.maximum(noise, _FOREIGN * chosen)
    foreign = [] if is_foreign.all() else np.flatnonzero(is_foreign).tolist()
    return LineSearch(lines, lines[inside[0]], foreign)
