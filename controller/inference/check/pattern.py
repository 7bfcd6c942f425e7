"""Tests of a whole sweep: for a pattern in its residuals, and for readings that never change."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import groupby

import numpy as np
from scipy import special

from metroloop.compiler.conventions import Array
from metroloop.controller.inference.observation import Observation

#: With fewer settings than this, no pattern can be told from chance.
_FEWEST = 8


def place_in_sweep(observation: Observation) -> tuple[float, ...]:
    setting = observation.setting
    return setting.exposure, *(value for _, value in setting.knobs.others)


def _curve(observation: Observation) -> Hashable:
    """Observations that differ only in their setting lie on one curve."""
    return observation.predictor.sequence


def along_curves(observations: Sequence[Observation], scores: Array) -> Array:
    """One score for each setting, curve after curve, and each curve in the order of its sweep."""
    curves: dict[Hashable, dict[tuple[float, ...], list[float]]] = defaultdict(dict)
    for observation, score in zip(observations, scores.tolist(), strict=True):
        curves[_curve(observation)].setdefault(place_in_sweep(observation), []).append(score)
    pools = [curve[place] for curve in curves.values() for place in sorted(curve)]
    return np.array([sum(pool) / math.sqrt(len(pool)) for pool in pools])


def runs_along_curves(observations: Sequence[Observation], sides: Array) -> list[list[int]]:
    """The rows of each run of neighbouring settings that lie on one side: +1 or -1, and 0 for
    neither. A setting does if most of its rows do."""
    curves: dict[Hashable, dict[tuple[float, ...], list[int]]] = defaultdict(dict)
    for row, observation in enumerate(observations):
        curves[_curve(observation)].setdefault(place_in_sweep(observation), []).append(row)
    runs = []
    for curve in curves.values():
        settings = [curve[place] for place in sorted(curve)]
        for side, grouped in groupby(settings, lambda rows: round(float(sides[rows].mean()))):
            if side and len(run := [*grouped]) > 1:
                runs.append([row for rows in run for row in rows])
    return runs


def is_one_curve(observations: Sequence[Observation]) -> bool:
    return len({*map(_curve, observations)}) == 1


def chance_of_pattern(scores: Array) -> float:
    """The p-value of white noise against a slow wander, by the correlation of neighbours, and
    against a fringe, by Fisher's test of the periodogram's highest peak."""
    count = len(scores)
    total = float(scores @ scores)
    if count < _FEWEST or not total:
        return 1.0
    of_wander = special.ndtr(-(scores[1:] @ scores[:-1]) / total * math.sqrt(count))
    powers = np.abs(np.fft.rfft(scores)[1 : (count + 1) // 2]) ** 2
    of_fringe = len(powers) * (1 - powers.max() / (powers.sum() or math.inf)) ** (len(powers) - 1)
    return float(min(1, 2 * of_wander, 2 * of_fringe))


def scores_about_constant(observations: Sequence[Observation]) -> Array | None:
    """Each reading's distance from the mean of all, in units of shot noise. None unless all the
    readings are counts of bits or photons."""
    readouts = [observation.readout for observation in observations]
    rates = [readout.rate for readout in readouts]
    if None in rates:
        return None
    mean = float(np.average(np.array(rates), weights=[readout.shots for readout in readouts]))
    errors = np.sqrt([readout.rate_variance(mean) for readout in readouts])
    scores: Array = (np.array(rates) - mean) / np.where(errors > 0, errors, 1)
    return scores
