"""A least-squares fit of as many Lorentzians as a spectrum calls for, on a straight background."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from metroloop.compiler.conventions import Array
from metroloop.controller.rounds.cures.sweep import CHANCE_GAIN, NOISE_GAIN

#: No more lines are sought than this, nor more than one for so many points.
_MOST = 12
_POINTS_EACH = 8
#: A new line is first looked for at so many widths.
_WIDTHS = 8
#: A line is no wider than this share of the sweep, or it would be background.
_WIDEST = 0.5
_STEPS = 60
#: Two lines are resolved if the fit falls by this share of the lower one between them.
_VALLEY = 0.03
#: A line is a side lobe of another if it has less than this share of its height,
_LOBE_HEIGHT = 0.25
#: and is within so many of its widths.
_LOBE_REACH = 4.0
#: Below this share of the tallest, a line cannot be told from that one's far side lobes.
_FAINTEST = 0.03
#: Data with no noise are taken to have this share of their range as noise.
_LEAST_NOISE = 1e-3


class Spectrum(NamedTuple):
    """Values at ascending frequencies, with their errors up to a factor."""

    frequencies: Array
    values: Array
    errors: Array

    def regressed(self, shape: Array) -> tuple[float, float]:
        """The sum of squares that a multiple of this shape and a constant leave, and its height."""
        basis = np.column_stack([np.ones_like(shape), shape]) / self.errors[:, None]
        terms = np.linalg.lstsq(basis, self.values / self.errors)[0]
        squares = np.sum((self.values / self.errors - basis @ terms) ** 2)
        return float(squares), float(abs(terms[1]) * np.ptp(shape))


def _lorentzians(at: Array, centres: Array, widths: Array) -> Array:
    """(lines, points), of height 1. The widths are full ones at half that."""
    shapes: Array = 1 / (1 + (2 * (at - centres[:, None]) / widths[:, None]) ** 2)
    return shapes


@dataclass(frozen=True, eq=False)
class Lorentzians:
    """Lines at these `centres` and of these `widths`, with the best heights and background."""

    spectrum: Spectrum
    centres: Array
    widths: Array

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Lorentzians":
        """Lines are added while each lowers χ² by more than one that noise could make."""
        found = cls(spectrum, np.empty(0), np.empty(0))
        for _ in range(min(_MOST, len(spectrum.values) // _POINTS_EACH)):
            trials = [start._refined() for start in (found._with_another(), *found._with_a_split())]
            trials = [trial for trial in trials if abs(np.sign(trial.heights).mean()) == 1]
            best = min(trials, key=lambda trial: trial.squares, default=found)
            if (found.squares - best.squares) / best._robust_noise < NOISE_GAIN:
                break
            found = best
        return found

    @cached_property
    def _span(self) -> float:
        return float(np.ptp(self.spectrum.frequencies))

    @cached_property
    def _step(self) -> float:
        return float(np.median(np.diff(self.spectrum.frequencies)))

    @cached_property
    def _basis(self) -> Array:
        """(points, 2 + lines), in units of the errors."""
        at = self.spectrum.frequencies
        background = [np.ones_like(at), (at - at.mean()) / self._span]
        basis = np.vstack([*background, _lorentzians(at, self.centres, self.widths)])
        weighted: Array = (basis / self.spectrum.errors).T
        return weighted

    @cached_property
    def _terms(self) -> Array:
        return np.linalg.lstsq(self._basis, self.spectrum.values / self.spectrum.errors)[0]

    @property
    def heights(self) -> Array:
        return self._terms[2:]

    @cached_property
    def _residuals(self) -> Array:
        residuals: Array = self.spectrum.values / self.spectrum.errors - self._basis @ self._terms
        return residuals

    @property
    def squares(self) -> float:
        return float(self._residuals @ self._residuals)

    @property
    def _least_noise(self) -> float:
        return float(_LEAST_NOISE * np.ptp(self.spectrum.values) / self.spectrum.errors.mean()) ** 2

    @property
    def noise(self) -> float:
        """The factor by which the squared errors fall short."""
        freedom = len(self._residuals) - 2 - 3 * len(self.centres)
        return max(self.squares / freedom, self._least_noise)

    @property
    def _robust_noise(self) -> float:
        """The same from the steps between neighbours, which lines not yet found hardly change."""
        return max(float(np.mean(np.diff(self._residuals) ** 2)) / 2, self._least_noise)

    def shapes(self, at: Array) -> Array:
        """(lines, points): what each line adds at these frequencies."""
        shapes: Array = self.heights[:, None] * _lorentzians(at, self.centres, self.widths)
        return shapes

    def _with_another(self) -> "Lorentzians":
        """With the line that best matches the residuals, and points the way that the others do."""
        at, _, errors = self.spectrum
        widths = np.geomspace(self._step, _WIDEST * self._span, _WIDTHS)
        known = np.linalg.qr(self._basis)[0]
        matches = []
        for width in widths:
            shapes = _lorentzians(at, at, np.full(len(at), width)) / errors
            sizes = np.linalg.norm(shapes - shapes @ known @ known.T, axis=1)
            matches.append(shapes @ self._residuals / np.maximum(sizes, np.finfo(float).tiny))
        scores = (
            np.sign(self.heights[0]) * np.array(matches) if len(self.centres) else np.abs(matches)
        )
        row, column = np.unravel_index(scores.argmax(), scores.shape)
        centres, widths = np.append(self.centres, at[column]), np.append(self.widths, widths[row])
        return Lorentzians(self.spectrum, centres, widths)

    def _with_a_split(self) -> "list[Lorentzians]":
        """With the widest line as two, since a doublet first passes for one."""
        if not len(self.centres):
            return []
        widest = self.widths.argmax()
        centre, width = self.centres[widest], self.widths[widest]
        centres = np.append(
            np.delete(self.centres, widest), [centre - width / 4, centre + width / 4]
        )
        widths = np.append(np.delete(self.widths, widest), [width / 2, width / 2])
        return [Lorentzians(self.spectrum, centres, widths)]

    def _refined(self) -> "Lorentzians":
        """The search moves centres and widths in units of the sweep's span."""
        start = self.spectrum.frequencies[0]
        count = len(self.centres)

        def at(unknowns: Array) -> Lorentzians:
            centres, widths = np.split(unknowns * self._span, 2)
            return Lorentzians(self.spectrum, start + centres, widths)

        low = np.repeat([0, self._step / self._span / 2], count)
        high = np.repeat([1, _WIDEST], count)
        first = np.clip(np.append(self.centres - start, self.widths) / self._span, low, high)
        size = self.noise**0.5
        found = least_squares(
            lambda x: at(x)._residuals / size,
            first,
            bounds=(low, high),
            diff_step=1e-6,
            max_nfev=_STEPS,
        )
        return at(found.x)

    @property
    def centre_errors(self) -> Array:
        at, _, errors = self.spectrum
        offsets = 2 * (at - self.centres[:, None]) / self.widths[:, None]
        # The slopes along each centre and each width, in units of that width.
        along_centres = 4 * offsets * self.shapes(at) / (1 + offsets**2) / errors
        slopes = np.vstack([along_centres, along_centres * offsets / 2, self._basis.T]).T
        sizes = np.maximum(np.linalg.norm(slopes, axis=0), np.finfo(float).tiny)
        variances = np.sum(np.linalg.pinv(slopes / sizes) ** 2, axis=1) / sizes**2
        found: Array = np.sqrt(self.noise * variances[: len(self.centres)]) * self.widths
        return found

    def resolved(self) -> list[int]:
        """The lines that stand by themselves, from the lowest frequency up. The others only shape
        a taller one, or rest on one faulty point."""
        at, _, errors = self.spectrum
        heights = np.abs(self.heights)
        evidence = (self.shapes(at) / errors) ** 2 / self.noise
        is_supported = evidence.sum(axis=1) - evidence.max(axis=1) > CHANCE_GAIN
        is_supported &= heights > _FAINTEST * heights.max(initial=0)
        # One that is pressed against an end of the sweep is a curved background.
        is_supported &= (at[1] < self.centres) & (self.centres < at[-2])

        def is_part_of(line: int, taller: int) -> bool:
            ends = self.centres[[line, taller]]
            between = np.abs(self.shapes(np.linspace(ends[0], ends[1], _STEPS)).sum(axis=0))
            has_valley = between.min() < (1 - _VALLEY) * min(between[0], between[-1])
            is_near = np.ptp(ends) < _LOBE_REACH * self.widths[taller]
            return not has_valley or bool(
                is_near and heights[line] < _LOBE_HEIGHT * heights[taller]
            )

        kept: list[int] = []
        for line in np.argsort(-heights).tolist():
            if is_supported[line] and not any(is_part_of(line, taller) for taller in kept):
                kept.append(line)
        # Lines that overlap so that none has a place of its own are one line of another shape.
        is_placed = self.centre_errors < self.widths
        kept = kept[:1] + [line for line in kept[1:] if is_placed[line]]
        return sorted(kept, key=self.centres.__getitem__)
