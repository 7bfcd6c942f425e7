"""Fresh particles by Metropolis moves on the exact likelihood of all that was observed.

Where experiments have fringes, noise added to particles moves them off the true one, and particles
of equal weight forget a fringe that is faint for a while. So these particles are spread as
prior × likelihood^β, which keeps a fringe down to a weight of about 1e-9, and carry the rest of the
likelihood as their weights.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.priors import Haar
from metroloop.compiler.problem.spaces import Rotations, squared_lengths
from metroloop.controller.inference.mixture import Mixture
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.resampling import systematic

#: The effective share of the particles is √(β (2 - β)) for each well-known parameter. β is the
#: least that keeps this share in all, and no less than the second value.
_EFFECTIVE_SHARE, _LEAST_BETA = 0.5, 0.35
#: Beyond this many different experiments, the history is summed up by Gaussians, so that time and
#: memory stay flat.
_MOST_OBSERVATIONS = 512
#: Sweeps end once this share of the particles has moved, within these limits.
_MOVED, _FEWEST_SWEEPS, _MOST_SWEEPS = 0.7, 2, 8
#: One sweep will do if so many particles took moves that keep nothing of where they were.
_FRESH = 2500
#: The share of its offset that a move keeps. With none, it may go to any cell.
_KEPT = np.array([0.0, 0.0, 0.0, 0.6, 0.9, 0.99])
#: Proposals are a little wider than the cloud, so that its tails are refilled.
_WIDEN = 1.1


class _Chart(NamedTuple):
    """Coordinates for the moves: about `centre` on SU(2) with Haar's prior, and else θ's own."""

    model: Model
    centre: Array

    @property
    def is_curved(self) -> bool:
        model = self.model
        return isinstance(model.prior, Haar) and isinstance(model.particle_space, Rotations)

    def offsets(self, points: Array) -> Array:
        space = self.model.joint_space
        return space.offsets(points, self.centre) if self.is_curved else points - self.centre

    def points(self, offsets: Array) -> Array:
        space = self.model.joint_space
        return space.displaced(self.centre, offsets) if self.is_curved else offsets + self.centre

    def covers(self, offsets: Array) -> Array:
        """Beyond a quarter turn, offsets name the same gates again."""
        reach = np.pi / 2 if self.is_curved else np.inf
        inside: Array = squared_lengths(offsets[:, : self.model.size]) <= reach**2
        return inside

    def log_volume(self, offsets: Array) -> Array | float:
        """Of Haar's measure, which densities refer to where the chart is curved."""
        return Haar().log_density(offsets[:, : self.model.size]) if self.is_curved else 0.0


class _Fit(NamedTuple):
    """The density of a cloud of particles."""

    chart: _Chart
    mixture: Mixture

    @classmethod
    def of(cls, model: Model, points: Array, copies: Array, *, widen: float = 1.0) -> Self:
        chart, alive = _Chart(model, points[copies.argmax()]), np.flatnonzero(copies)
        return cls(chart, Mixture.of(chart.offsets(points[alive]), copies[alive], widen=widen))

    def log_density(self, points: Array) -> Array:
        offsets = self.chart.offsets(points)
        return self.mixture.weigh(offsets)[0] - self.chart.log_volume(offsets)


@dataclass(frozen=True, eq=False)
class History:
    """`observations` is None once there were too many, until the particles are next renewed.

    `start` stands in for a prior that has no density, and `summary` for prior × likelihood^β of the
    observations that were dropped.
    """

    model: Model
    start: _Fit | None = None
    summary: _Fit | None = None
    observations: dict[tuple[Any, ...], Observation] | None = field(default_factory=dict)

    @classmethod
    def beginning_at(cls, belief: Belief, *, is_prior: bool) -> Self:
        model = belief.model
        if is_prior and model.joint.log_density(belief.points[:1]) is not None:
            return cls(model)
        copies = systematic(belief.weights, 4 * len(belief.points), np.random.default_rng(0))
        return cls(model, _Fit.of(model, belief.points, copies))

    @property
    def beta(self) -> float:
        share = _EFFECTIVE_SHARE ** (2 / self.model.joint.size)
        return max(_LEAST_BETA, float(1 - np.sqrt(1 - share)))

    def added(self, observation: Observation) -> Self:
        known = self.observations
        if known is None or len(known) >= _MOST_OBSERVATIONS:
            return replace(self, observations=None)
        key = observation.experiment
        known = known | {key: known[key].joined(observation) if key in known else observation}
        return type(self)(self.model, self.start, self.summary, known)

    def _log_prior(self, points: Array) -> Array:
        if self.start:
            return self.start.log_density(points)
        density = self.model.joint.log_density(points)
        assert density is not None
        logs: Array = density - _Chart(self.model, points).log_volume(points)
        return logs

    def _logs(self, points: Array) -> tuple[Array, Array]:
        """Of the prior and of the likelihood, at points that the prior contains."""
        model, prior, fit = self.model, self._log_prior(points), np.zeros(len(points))
        if self.summary:
            fit += (self.summary.log_density(points) - prior) / self.beta
        belief = Belief(model, points, fit)
        for observation in (self.observations or {}).values():
            fit += observation.evidence(belief)
        return prior, fit

    def renewed(
        self, points: Array, log_weights: Array, fit: Array, count: int, rng: np.random.Generator
    ) -> tuple["History", Array, Array]:
        """From particles with the log-likelihoods `fit`: the history, new particles, and theirs."""
        shares = log_weights + (self.beta - 1) * fit
        copies = systematic(np.exp(shares - shares.max()), count, rng)
        history = self
        if self.observations is None:
            history = History(self.model, self.start, _Fit.of(self.model, points, copies))
            fit = history._logs(points)[1]
        proposal = _Fit.of(self.model, points, copies, widen=_WIDEN)
        alive = np.flatnonzero(copies)
        parents = points.take(alive, axis=0), fit.take(alive), copies.take(alive)
        return history, *history._moved(*parents, proposal, rng)

    def _moved(
        self, points: Array, fit: Array, copies: Array, proposal: _Fit, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each move is reversible under the proposal's mixture, so only target / mixture counts."""
        (chart, mixture), count = proposal, int(copies.sum())
        offsets, moved = chart.offsets(points), np.zeros(count, dtype=bool)
        density, cells = mixture.weigh(offsets, rng.random(len(points)))
        merit = self._log_prior(points) + self.beta * fit + chart.log_volume(offsets) - density
        points, offsets, fit, merit, cells = (
            each.repeat(copies, axis=0) for each in (points, offsets, fit, merit, cells)
        )
        cells_in_order = np.arange(len(mixture.weights))
        for sweep in range(1, _MOST_SWEEPS + 1):
            kept = _KEPT[rng.integers(len(_KEPT), size=count)]
            anywhere = rng.permutation(
                np.repeat(cells_in_order, rng.multinomial(count, mixture.weights))
            )
            trial = mixture.step(offsets, np.where(kept > 0, cells, anywhere), kept, rng)
            places = chart.points(trial)
            tried = np.flatnonzero(chart.covers(trial) & self.model.joint.contains(places))
            if not len(tried):
                continue
            trial, places = trial.take(tried, axis=0), places.take(tried, axis=0)
            prior, new_fit = self._logs(places)
            density, new_cells = mixture.weigh(trial, rng.random(len(trial)))
            new_merit = prior + self.beta * new_fit + chart.log_volume(trial) - density
            won = new_merit - merit[tried] > -rng.standard_exponential(len(tried))
            taken = tried[won]
            points[taken], offsets[taken], fit[taken] = places[won], trial[won], new_fit[won]
            merit[taken], cells[taken], moved[taken] = new_merit[won], new_cells[won], True
            is_mixed = sweep >= _FEWEST_SWEEPS or np.count_nonzero(kept[taken] == 0) >= _FRESH
            if is_mixed and moved.mean() >= _MOVED:
                break
        return points, fit

    def to_state(self) -> list[Any]:
        fits = [
            fit and [fit.chart.centre, fit.mixture.weights, fit.mixture.means, fit.mixture.roots]
            for fit in (self.start, self.summary)
        ]
        known = self.observations
        return [*fits, None if known is None else [o.to_state() for o in known.values()]]

    @classmethod
    def from_state(cls, model: Model, state: list[Any]) -> Self:
        start, summary = (
            fit and _Fit(_Chart(model, fit[0]), Mixture(*fit[1:])) for fit in state[:2]
        )
        known = {o.experiment: o for o in map(Observation.from_state, state[2] or ())}
        return cls(model, start, summary, None if state[2] is None else known)
