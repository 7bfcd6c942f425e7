"""A run's readings beside the posterior that has seen them all.

The model check weighs only the faults that it knows, and each reading only against the earlier
ones. So it can pass a cure that leaves a whole line unexplained, and it takes for a drift whatever
the later experiments see differently. Nor can it see what was never measured. These
tests in hindsight can.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.check.forecast import Forecast
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.rounds.lessons import Lesson

#: The p-value below which readings are not explained. A right cure is refused this seldom.
_UNEXPLAINED = 1e-3
#: The p-value below which a change in time is real. It only confirms an alarm, so it can be mild.
_CHANGED = 0.05
#: θ(t) is expanded in so many cosines: a slide, a swing out and back, and a rough step.
_COSINES = 3
#: The prior width of a fixed change of the model, in chances. One much wider takes up a slide too,
#: since the measurements follow it: see "θ slides" in benchmarks/cures.py.
_FIXED_CHANGE = 0.1
#: The same for a fixed offset of θ, in error bars: wide enough to count as free.
_FIXED_OFFSET = 1e3
#: With no knob turned, a fixed change leaves one experiment's readings alike. If most still scatter
#: by so many times the variance of shot noise, θ has wandered over whole fringes.
_WANDERING = 4.0
#: Over so many neighbouring values of the knobs, a fault's effect is taken to be linear.
_NEIGHBOURS = 6
#: A line is ruled out if it would have raised χ² by more than chance does at `_UNEXPLAINED`. The
#: range counts as searched if no more than this share of it is left.
_UNSEARCHED = 0.05
#: That line is taken to have this share of the stated height, since the stated one is in doubt.
_HIDDEN_HEIGHT = 0.5
#: Points enough for a prediction and its slope.
_POINTS = 400


def explains(posterior: Posterior, rows: Sequence[Observation]) -> bool:
    """Whether shot noise can account for the largest residual, and for all of them together."""
    by_kind = defaultdict(list)
    for row in rows:
        by_kind[type(row.readout)].append(row)
    if not by_kind:
        return True
    squares = np.concatenate(
        [
            Residuals.under(posterior, own).deviations ** 2 * [row.weight for row in own]
            for own in by_kind.values()
        ]
    )
    of_largest = len(squares) * special.chdtrc(1, squares.max())
    # Among few shots, a deviation is near 1 whatever came, so only the largest tells anything.
    of_all = special.chdtrc(len(squares), squares.sum())
    return bool(min(of_largest, of_all) > _UNEXPLAINED)


def could_hide_a_line(posterior: Posterior, rows: Sequence[Observation]) -> bool:
    """Whether a search over a frequency has left room for another line.

    A search stops looking elsewhere once it has a line, which is right only if there is just one.
    """
    belief = posterior.oriented.belief.sampled(_POINTS)
    model = belief.model
    if "frequency" not in model.knobs.keyed():
        return False
    points = np.tile(belief.points[belief.weights.argmax()], (_POINTS, 1))
    anywhere = model.prior.draw(_POINTS, np.random.default_rng(0))
    points[:, : anywhere.shape[1]] = anywhere
    elsewhere = Belief(model, points, np.empty(0))
    chi_squared = np.zeros(_POINTS)
    for row in map(posterior.calibrated, rows):
        fitted = row.predictor.chances(belief) @ belief.weights
        excited = np.maximum(fitted[0] - row.predictor.chances(elsewhere)[0], 0)
        _, noise = row.readout.residual(row.predictor.blank_chances)
        chi_squared += row.weight * (_HIDDEN_HEIGHT * excited) ** 2 / noise[0, 0]
    return bool(np.mean(special.chdtrc(1, chi_squared) > _UNEXPLAINED) > _UNSEARCHED)


class _WhitenedReading(NamedTuple):
    """A reading's (outcomes,) `residual`, and its (outcomes, directions) slopes along each `fixed`
    change and each `moving` one, all over its noise. A fixed change has a prior width of 1."""

    residual: Array
    fixed: Array
    moving: Array


def _linearised(belief: Belief, row: Observation, knobs: Array, cosines: Array) -> _WhitenedReading:
    forecast = Forecast.of(belief, row.predictor)
    residual, noise = row.readout.residual(forecast.chances)
    whiten = np.linalg.inv(np.linalg.cholesky(noise / row.weight))
    along_theta = whiten @ forecast.theta_slopes * np.sqrt(np.diag(forecast.covariance))
    offsets = _FIXED_OFFSET * np.kron(np.r_[1, knobs], along_theta)
    fixed = np.hstack([_FIXED_CHANGE * whiten @ forecast.channel_slopes, offsets])
    return _WhitenedReading(whiten @ residual, fixed, np.kron(cosines, along_theta))


def _knobs_of(rows: Sequence[Observation]) -> Array:
    """(rows, knobs), each knob with a mean of 0 and a spread of 1. Constant ones are left out."""
    values = [dict(row.setting.knobs.others) for row in rows]
    names = sorted({name for each in values for name in each})
    table = np.array([[each.get(name, 0.0) for name in names] for each in values])
    table = table[:, np.any(table != table[0], axis=0)]
    scaled: Array = (table - table.mean(axis=0)) / table.std(axis=0)
    return scaled


def _alike(rows: Sequence[Observation]) -> Iterator[list[int]]:
    """The places of rows that share their wait and repeats, and are neighbours in any knobs."""
    groups = defaultdict(list)
    for place, row in enumerate(rows):
        groups[row.setting.time, row.setting.repeats].append(place)
    for group in groups.values():
        knobs = sorted({rows[place].setting.knobs.others for place in group})
        for start in range(0, len(knobs), _NEIGHBOURS):
            near = set(knobs[start : start + _NEIGHBOURS])
            yield [place for place in group if rows[place].setting.knobs.others in near]


def shows_drift(posterior: Posterior, lessons: Sequence[Lesson]) -> bool:
    """Whether like experiments disagree about θ at different times.

    Each group of like experiments may have any fixed fault of its own, and an offset of θ that is
    linear in the knobs. What that leaves of their residuals is put to a score test for
    θ(t) = Σ_k a_k cos(k π t), with t from 0 to 1 over the run.
    """
    own = [lesson for lesson in lessons if lesson.is_own and lesson.observations]
    times = []
    rows = []
    for number, lesson in enumerate(own):
        plain = [row for row in map(posterior.calibrated, lesson.observations) if row.weight]
        times += [(number + 0.5) / len(own)] * len(plain)
        rows += plain
    if len(own) < 2 or not rows:
        return False
    belief = posterior.oriented.belief.sampled(_POINTS)
    cosines = np.cos(np.pi * np.outer(times, np.arange(1, min(_COSINES + 1, len(own)))))
    left: list[Array] = []
    for places in _alike(rows):
        knobs = _knobs_of([rows[place] for place in places])
        pairs = zip(places, knobs, strict=True)
        left += _beyond_fixed_faults(
            [_linearised(belief, rows[n], k, cosines[n]) for n, k in pairs]
        )
    # The chances of a reading's outcomes add up to 1, which takes one degree of freedom.
    scatters = [each[:, 0] @ each[:, 0] / special.chdtri(len(each) - 1, 0.5) for each in left]
    if np.median(scatters) > _WANDERING and not _knobs_of(rows).size:
        return True
    scores = np.array([each[:, 0] @ each[:, 1:] for each in left])
    score = scores.sum(axis=0)
    # The score's covariance is that of shot noise, or what the readings show if that is more.
    covariances = sum(each[:, 1:].T @ each[:, 1:] for each in left), scores.T @ scores
    gain = min(score @ np.linalg.pinv(covariance) @ score for covariance in covariances)
    return bool(special.chdtrc(len(score), gain) < _CHANGED)


def _beyond_fixed_faults(group: Sequence[_WhitenedReading]) -> list[Array]:
    """Each reading's residual and moving slopes, as (outcomes, 1 + directions), less what the fixed
    changes can take up of them."""
    fixed = np.vstack([each.fixed for each in group])
    columns = np.vstack([np.column_stack([each.residual, each.moving]) for each in group])
    directions, sizes, _ = np.linalg.svd(fixed, full_matrices=False)
    taken = 1 - 1 / np.sqrt(1 + sizes**2)
    left = columns - (directions * taken) @ (directions.T @ columns)
    return np.split(left, np.cumsum([len(each.residual) for each in group[:-1]], dtype=int))
