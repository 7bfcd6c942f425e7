"""The joint likelihood of signals y = offset + scale × p + noise, with p the probability of 1.

Offset and scale enter linearly, so each point of a belief has its own best values, which follow
from a few sums over the rows. With S the weighted sums of products of deviations from the means,

    log L = S_py·S_py / (2 S_pp)            if the errors are known: −χ²/2, up to a constant;
    log L = −(n − k)/2 · log(1 − R²)        if they are not, with R² = S_pyᵀ S_yy⁻¹ S_py / S_pp.

There n counts the rows, and k is 2 for a real signal and 3 for I and Q, whose noise may then be
unequal and correlated.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from metroloop.backends.readings.signal import Uncalibrated
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.inference.observation import Observation

#: Added to the variance of p over the rows, since rounding decides what a smaller one explains.
_FLAT = 1e-11
#: A few rows are fitted exactly at some points, where log(1 − R²) has no bound. So 1 − R² counts as
#: no less than this to the power of n − k.
_LEAST_UNEXPLAINED = 0.3
#: However many rows there are, rounding allows 1 − R² to be no less than this.
_ROUNDING = 1e-10
#: A direction of the IQ plane with a smaller share of the variance holds only rounding errors.
_EMPTY_DIRECTION = 1e-12
#: Powers that add up to less than this have cancelled.
_CANCELLED = 1e-11


@storable
class Form(NamedTuple):
    """Signals of one form share their offset, scale and noise. A scan that states no shots has
    one in each row, which says nothing of its noise beside that of later jobs."""

    quadratures: int
    has_errors: bool
    is_one_shot: bool

    @classmethod
    def of(cls, readout: Uncalibrated) -> Self:
        has_errors = readout.error is not None
        return cls(len(readout.quadratures), has_errors, readout.shots == 1 and not has_errors)


class Regression(NamedTuple):
    """At each point: the mean of p, S_pp, and S_py of shape (quadratures, points)."""

    mean_p: Array
    s_pp: Array
    s_py: Array


@storable
@dataclass(frozen=True, eq=False)
class Settled:
    """The sums of rows that are no longer kept, to first order about the `centre` of a posterior.

    That keeps how the levels depend on θ. `values` and `slopes` are those of Σ w v p, and last of
    √S_pp, which is made to follow S_py so that these rows fit equally well everywhere: what they
    say of θ itself is in the posterior already.
    """

    total_precision: float
    centre: Array
    values: Array
    slopes: Array

    def sums(self, points: Array) -> Array:
        sums: Array = self.values[:, None] + self.slopes @ (points - self.centre).T
        sums[-1] = sums[-1] ** 2 + sums[0] ** 2 / self.total_precision
        return sums


@storable
@dataclass(frozen=True, eq=False)
class Series:
    """`count` signals of one form, which is that of the `first`.

    With v = (1, y − the first y) and w a row's precision, `moments` is Σ w v vᵀ. The *sums* at a
    point are Σ w v p and then Σ w p². The latest `rows` are kept, so that their sums can be found
    at any point. Earlier ones are `settled`.
    """

    first: Uncalibrated
    count: int
    moments: Array
    settled: Settled | None = None
    rows: tuple[Observation, ...] = ()

    @classmethod
    def before(cls, first: Uncalibrated) -> Self:
        size = 1 + len(first.quadratures)
        return cls(first, 0, np.zeros((size, size)))

    @property
    def form(self) -> Form:
        return Form.of(self.first)

    def value_of(self, readout: Uncalibrated) -> Array:
        """y, from an origin among the data, so that a large offset costs no digits."""
        value: Array = np.subtract(readout.quadratures, self.first.quadratures)
        return value

    def _terms(self, row: Observation) -> tuple[float, Array]:
        """The row's precision w, and its vector v = (1, y − the first y)."""
        assert isinstance(row.readout, Uncalibrated)
        return row.readout.precision, np.append(1.0, self.value_of(row.readout))

    def added(self, row: Observation) -> "Series":
        w, v = self._terms(row)
        moments = self.moments + w * np.outer(v, v)
        return Series(self.first, self.count + 1, moments, self.settled, (*self.rows, row))

    def settled_under(self, belief: Belief, *, is_steady: bool) -> "Series":
        """The series with its rows replaced by their sums to first order about this belief. Unless
        θ `is_steady`, its later values say nothing of these rows, so the sums get no slopes."""
        sums = self.sums(belief)
        weights = belief.weights
        centre = weights @ belief.points
        mean = sums @ weights
        _, (s_pp,), mean_s_py = self.regression(mean[:, None])
        slopes = np.zeros((len(sums), len(centre)))
        axis = self.metric @ mean_s_py[:, 0]
        if is_steady and axis.any():
            root_s_pp = axis @ self.regression(sums).s_py / (axis @ mean_s_py[:, 0]) * s_pp**0.5
            slopes = _slopes(np.vstack([sums[:-1], root_s_pp]), belief.points - centre, weights)
        values = np.append(mean[:-1], s_pp**0.5)
        return replace(self, settled=Settled(self.total_precision, centre, values, slopes), rows=())

    def sums(self, belief: Belief, earlier: "Series | None" = None) -> Array:
        """The (2 + quadratures, points) sums at the belief's points. `earlier` may be the start of
        this series: going on from its sums saves time, and gives the same digits."""

        def summed(_: Series) -> Array:
            if earlier:
                total = earlier.sums(belief).copy()
            elif self.settled:
                total = self.settled.sums(belief.points)
            else:
                total = np.zeros((len(self.moments) + 1, len(belief.points)))
            for row in self.rows[len(earlier.rows) if earlier else 0 :]:
                w, v = self._terms(row)
                (p,) = row.predictor.chances(belief, [1])
                total[:-1] += (w * v)[:, None] * p
                total[-1] += w * p * p
            return total

        return belief.kept(self, summed)

    @property
    def total_precision(self) -> float:
        return float(self.moments[0, 0])

    @property
    def mean_y(self) -> Array:
        mean: Array = self.moments[0, 1:] / self.total_precision
        return mean

    @cached_property
    def s_yy(self) -> Array:
        s_yy: Array = self.moments[1:, 1:] - np.outer(self.moments[0, 1:], self.mean_y)
        return s_yy

    @cached_property
    def metric(self) -> Array:
        """How a change of y is weighed: by its known errors, or by S_yy⁻¹."""
        if self.form.has_errors:
            return np.eye(self.form.quadratures)
        inverse: Array = np.linalg.pinv(self.s_yy, _EMPTY_DIRECTION, hermitian=True)
        return inverse

    @property
    def freedom(self) -> int:
        """The degrees of freedom, n − k."""
        return self.count - 1 - self.form.quadratures

    def regression(self, sums: Array) -> Regression:
        mean_p = sums[0] / self.total_precision
        s_pp = np.maximum(sums[-1] - sums[0] * mean_p, 0) + _FLAT * self.total_precision
        return Regression(mean_p, s_pp, sums[1:-1] - self.mean_y[:, None] * sums[0])

    def log_likelihood(self, sums: Array) -> Array:
        """The (points,) log L of all the signals. It is 0 at a point that explains nothing."""
        if self.count < 2 or not (self.form.has_errors or self.freedom > 0):
            return np.zeros(sums.shape[1])
        _, s_pp, s_py = self.regression(sums)
        explained: Array = np.sum(s_py * (self.metric @ s_py), axis=0) / s_pp
        if self.form.has_errors:
            return explained / 2
        least = max(_LEAST_UNEXPLAINED**self.freedom, _ROUNDING)
        logs: Array = -self.freedom / 2 * np.log(np.maximum(1 - explained, 0) + least)
        return logs


def _slopes(values: Array, offsets: Array, weights: Array) -> Array:
    """The least-squares slopes of (sums, points) `values` along (points, unknowns) `offsets`, whose
    weighted mean is 0."""
    sizes = np.sqrt(weights @ offsets**2) + np.finfo(float).tiny
    roots = np.sqrt(weights)[:, None]
    changes = values.T - values @ weights
    slopes: Array = (
        np.linalg.lstsq(roots * offsets / sizes, roots * changes, rcond=None)[0].T / sizes
    )
    return slopes


@storable
@dataclass(frozen=True, eq=False)
class SignalUpdate(Observation):
    """A signal given the earlier ones: log L(series with it) − log L(series without it).

    `powers` has such series, from the shortest to the longest, each with the factor of its
    logarithm. When updates are merged, all terms but the ends cancel.
    """

    powers: tuple[tuple[Series, float], ...] = ()

    @classmethod
    def of(cls, row: Observation, before: Series) -> Self:
        powers = (before, -1.0), (before.added(row), 1.0)
        return cls(row.predictor, row.readout, row.weight, powers)

    @property
    def series(self) -> Series:
        """The series with this signal added."""
        return self.powers[-1][0]

    @property
    def experiments(self) -> int:
        return len(self.series.rows)

    def log_likelihood(self, belief: Belief) -> Array:
        total = np.zeros(len(belief.points))
        earlier = None
        for series, power in self.powers:
            total += self.weight * power * series.log_likelihood(series.sums(belief, earlier))
            earlier = series
        return total

    @cached_property
    def merge_key(self) -> tuple[Form, int]:
        """Updates can be merged if their series have one form and have settled the same rows."""
        return self.series.form, self.series.count - len(self.series.rows)

    def merged(self, other: Observation) -> Observation:
        assert isinstance(other, SignalUpdate)
        by_count: dict[int, tuple[Series, float]] = {}
        for update in (self, other):
            for series, power in update.powers:
                _, so_far = by_count.get(series.count, (series, 0.0))
                by_count[series.count] = series, so_far + update.weight * power
        terms = [by_count[count] for count in sorted(by_count)]
        left = [term for term in terms[:-1] if abs(term[1]) > _CANCELLED]
        return replace(other, weight=1.0, powers=(*left, terms[-1]))
