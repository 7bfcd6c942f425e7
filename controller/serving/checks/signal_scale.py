"""For a device's check: the offset, scale and noise of averaged signals, which nobody declares."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from metroloop.backends.playing import Played
from metroloop.backends.readings import Signal
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import MetroloopError
from metroloop.controller.design.experiment import Experiment

#: Each mark is played in this many jobs, whose scatter shows the noise.
_JOBS = 8
#: The marks are measured to this share of the gap between them, a tenth of a check's slack.
_PRECISION = 0.012
#: Marks that are this many standard errors apart are not the same.
_APART = 5
#: The variance of one shot's population where it is largest, with no noise in the readout.
_PROJECTION_NOISE = 0.25
#: While the marks look the same, the shots grow by this factor.
_GROWTH = 10


class ScaleMark(NamedTuple):
    """An experiment whose population is known."""

    experiment: Experiment
    population: float


class SignalScale(NamedTuple):
    """A signal is `zero` + `span` × the population. One shot's population has this `variance`."""

    zero: complex
    span: complex
    variance: float

    @classmethod
    def measured(
        cls,
        marks: Sequence[ScaleMark],
        take: Callable[[Experiment, int], list[Played]],
        shots: int,
        most_shots: int,
    ) -> Self:
        """From two marks, each with at least `shots` shots, and more as its noise demands."""
        low, high = marks
        size = max(shots // _JOBS, 1)
        while True:
            played = [[p for _ in range(_JOBS) for p in take(m.experiment, size)] for m in marks]
            (start, start_noise), (end, end_noise) = map(_mean_and_noise, played)
            # The scatter of complex values holds both quadratures, so this errs on the safe side.
            noise = (start_noise + end_noise) / 2
            error = np.sqrt(2 * noise / (_JOBS * size))
            gap = abs(end - start)
            is_apart = gap > _APART * error
            if is_apart and (error <= _PRECISION * gap or _JOBS * size >= most_shots):
                span = (end - start) / (high.population - low.population)
                variance = _PROJECTION_NOISE + noise / abs(span) ** 2
                return cls(start - span * low.population, span, variance)
            if _JOBS * size >= most_shots:
                raise MetroloopError(
                    f"the signal is the same in |0> and in |1>, after {_JOBS * size} shots of each"
                )
            growth = 2 * (error / (_PRECISION * gap)) ** 2 if is_apart else _GROWTH
            size = min(int(size * growth), -(-most_shots // _JOBS))

    def population(self, played: Sequence[Played]) -> Array:
        """Of all these jobs of one circuit: (1,)."""
        mean, _ = _mean_and_noise(played)
        return np.array([((mean - self.zero) / self.span).real])


def _mean_and_noise(played: Sequence[Played]) -> tuple[complex, float]:
    """The mean signal, and the variance of one shot's if there are several jobs."""
    values = np.array([p.reading.value for p in played if isinstance(p.reading, Signal)])
    shots = np.array([each.job.shots for each in played])
    mean = np.average(values, weights=shots)
    return complex(mean), float(shots @ np.abs(values - mean) ** 2 / max(len(played) - 1, 1))
