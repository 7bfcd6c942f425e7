"""Renewal by Metropolis moves on the exact likelihood of all that was observed.

Where experiments have fringes, noise added to particles moves them off the true one, and particles
of equal weight forget a fringe that is faint for a while. So these particles are drawn from

    target(x) ∝ prior(x) L(x)^β,

with L the likelihood of the whole history, and carry the weights L(x)^(1 − β). That keeps a fringe
down to a weight of about 1e-9.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.storable import storable
from metroloop.controller.inference.observation import Likelihood, Observation
from metroloop.controller.inference.renewal.base import WORN_SHARE, Renewal, systematic
from metroloop.controller.inference.renewal.cloud import Chart, Cloud, log_volume
from metroloop.controller.inference.renewal.embedding import Embedding

#: Each well-known unknown leaves the share √(β (2 − β)) of the particles effective. β is the least
#: that leaves this share over all the unknowns.
_EFFECTIVE_SHARE = 0.5
#: β is no less than this. With β = 1, SU(2) from 1000 uses takes half the time, but it can lose a
#: faint fringe. Over 40 runs its mean loss is 1.03 times as large.
_LEAST_BETA = 0.35
#: The moves are exact, so a renewal waits until half of this many effective particles are left,
#: however large the cloud. Without that, a Ramsey run with T2 unknown takes 1.24 times as long.
_AMPLE = 2000
#: Beyond this many different experiments, the history is summed up by Gaussians, so that time and
#: memory stay flat.
_MOST_OBSERVATIONS = 512
#: Sweeps end once this share of the particles has moved.
_MOVED = 0.7
#: The number of sweeps stays within these limits.
_FEWEST_SWEEPS = 2
_MOST_SWEEPS = 8
#: One sweep will do if so many particles took moves that keep nothing of where they were.
#: With more, a Ramsey run with T2 unknown takes 1.05 times as long.
_INDEPENDENT = 2500
#: A move keeps one of these shares of its offset from its cell's mean. With none, it may go to any
#: cell; the others serve where the Gaussians fit the target poorly.
_PERSISTENCES = np.array([0.0, 0.0, 0.0, 0.6, 0.9, 0.99])
#: Proposals are a little wider than the cloud, so that its tails are refilled.
_WIDEN = 1.1
#: Draws for each particle when a weighted cloud stands in for the prior, so that light ones count.
_DRAWS_EACH = 4


def _beta(model: Model) -> float:
    share_each = _EFFECTIVE_SHARE ** (2 / model.joint.size)
    return max(_LEAST_BETA, float(1 - np.sqrt(1 - share_each)))


@storable
@dataclass(frozen=True, eq=False)
class PastReadings:
    """What the target is made of.

    `start` stands in for a prior that has no density. `summary` stands in for prior × L^β of the
    observations that were dropped. Once it `is_full`, further ones are only in the weights.
    """

    start: Cloud | None = None
    summary: Cloud | None = None
    observations: dict[Hashable, Observation] = field(default_factory=dict)
    is_full: bool = False

    def added(self, observation: Observation) -> "PastReadings":
        if self.is_full or len(self.observations) + observation.experiments > _MOST_OBSERVATIONS:
            return PastReadings(self.start, self.summary, is_full=True)
        key = observation.merge_key
        if key in self.observations:
            observation = self.observations[key].merged(observation)
        return PastReadings(self.start, self.summary, self.observations | {key: observation})


class _Density:
    """The two factors of the target density, in the embedding's coordinates."""

    def __init__(self, model: Model, embedding: Embedding, history: PastReadings) -> None:
        self.model = model
        self.embedding = embedding
        self.history = history
        self.beta = _beta(model)

    def log_prior(self, coordinates: Array) -> Array:
        if self.history.start:
            return self.history.start.log_density(self.model, coordinates)
        density = self.embedding.prior.log_density(coordinates)
        assert density is not None
        logs: Array = density - log_volume(self.model, coordinates)
        return logs

    def log_likelihood(self, coordinates: Array, log_prior: Array) -> Array:
        total = np.zeros(len(coordinates))
        if summary := self.history.summary:
            total += (summary.log_density(self.model, coordinates) - log_prior) / self.beta
        unweighted = Belief(self.model, self.embedding.points_at(coordinates), np.empty(0))
        for observation in self.history.observations.values():
            total += observation.log_likelihood(unweighted)
        return total


class _Chains:
    """A Markov chain for each particle.

    A proposal is a Crank-Nicolson step within one Gaussian of the cloud's mixture, or a new draw
    from the mixture. Either is reversible under the mixture, so it is accepted with the ratio of
    target / mixture at the new and at the old place. `_log_ratios` holds the logarithms of those.
    """

    def __init__(
        self,
        target: _Density,
        coordinates: Array,
        log_likelihoods: Array,
        copies: Array,
        rng: np.random.Generator,
    ) -> None:
        self._target = target
        self._rng = rng
        proposal = Cloud.of(target.model, coordinates, copies, widen=_WIDEN)
        self._chart = Chart(target.model, proposal.centre)
        self._mixture = proposal.mixture
        survivors = np.flatnonzero(copies)
        coordinates = coordinates.take(survivors, axis=0)
        log_likelihoods = log_likelihoods.take(survivors)
        offsets = self._chart.offsets_of(coordinates)
        ratios, cells = self._judged(offsets, target.log_prior(coordinates), log_likelihoods)
        counts = copies.take(survivors)
        self.coordinates = coordinates.repeat(counts, axis=0)
        self.log_likelihoods = log_likelihoods.repeat(counts)
        self._offsets = offsets.repeat(counts, axis=0)
        self._log_ratios = ratios.repeat(counts)
        self._cells = cells.repeat(counts)

    def _judged(
        self, offsets: Array, log_prior: Array, log_likelihood: Array
    ) -> tuple[Array, Array]:
        """log(target / mixture), and for each place a cell drawn by its share of the mixture."""
        log_mixture, cells = self._mixture.weigh(offsets, self._rng.random(len(offsets)))
        log_target = log_prior + self._target.beta * log_likelihood
        return log_target + log_volume(self._target.model, offsets) - log_mixture, cells

    def mix(self) -> None:
        """Sweep until most particles have moved."""
        has_moved = np.zeros(len(self.coordinates), dtype=bool)
        for sweep in range(1, _MOST_SWEEPS + 1):
            persistences = _PERSISTENCES[
                self._rng.integers(len(_PERSISTENCES), size=len(has_moved))
            ]
            moved = self._sweep(persistences)
            has_moved[moved] = True
            independent = np.count_nonzero(persistences[moved] == 0)
            is_mixed = sweep >= _FEWEST_SWEEPS or independent >= _INDEPENDENT
            if is_mixed and has_moved.mean() >= _MOVED:
                return

    def _sweep(self, persistences: Array) -> Array:
        """One step of every chain. Returns those that moved."""
        target = self._target
        mixture = self._mixture
        rng = self._rng
        cells = np.where(persistences > 0, self._cells, mixture.draw_cells(len(persistences), rng))
        offsets = mixture.step(self._offsets, cells, persistences, rng)
        coordinates = self._chart.points_at(offsets)
        is_inside = self._chart.covers(offsets) & target.embedding.prior.contains(coordinates)
        tried = np.flatnonzero(is_inside)
        if not len(tried):
            return tried
        offsets = offsets.take(tried, axis=0)
        coordinates = coordinates.take(tried, axis=0)
        log_prior = target.log_prior(coordinates)
        log_likelihoods = target.log_likelihood(coordinates, log_prior)
        log_ratios, cells = self._judged(offsets, log_prior, log_likelihoods)
        log_uniforms = -rng.standard_exponential(len(tried))
        is_accepted = log_ratios - self._log_ratios[tried] > log_uniforms
        moved = tried[is_accepted]
        self.coordinates[moved] = coordinates[is_accepted]
        self.log_likelihoods[moved] = log_likelihoods[is_accepted]
        self._offsets[moved] = offsets[is_accepted]
        self._log_ratios[moved] = log_ratios[is_accepted]
        self._cells[moved] = cells[is_accepted]
        return moved


@storable
@dataclass(frozen=True, eq=False)
class Metropolis(Renewal):
    """`count` particles, whose effective number was `fresh_size` when they were drawn.

    Bayes' rule multiplies a particle's weight and its likelihood by the same factor, but for the
    normalisation. So log L = log w + `log_offsets` + `log_normalisation`, where the first is fixed
    when the particles are drawn and the second is one number. No update has to touch L.
    """

    count: int
    fresh_size: float
    history: PastReadings
    log_offsets: Array
    log_normalisation: float = 0.0

    @classmethod
    def starting_from(cls, belief: Belief, count: int, *, is_prior: bool) -> Self:
        """The renewal with an empty history. A belief that is not the prior stands in for the prior
        from now on."""
        model = belief.model
        embedding = Embedding(belief.model)
        rng = np.random.default_rng(0)
        coordinates = embedding.coordinates_of(belief.points, rng)
        history = PastReadings()
        if not is_prior or embedding.prior.log_density(coordinates[:1]) is None:
            copies = systematic(belief.weights, _DRAWS_EACH * len(coordinates), rng)
            history = PastReadings(start=Cloud.of(model, coordinates, copies))
        return cls(count, len(coordinates), history, -np.log(belief.weights))

    @property
    def worn_size(self) -> float:
        return WORN_SHARE * min(self.fresh_size, _AMPLE)

    def after(self, observation: Observation, log_predictive: float) -> Renewal:
        history = self.history.added(observation)
        log_normalisation = self.log_normalisation + log_predictive
        return Metropolis(self.count, self.fresh_size, history, self.log_offsets, log_normalisation)

    def log_likelihoods(self, belief: Belief) -> Array:
        """The (points,) log-likelihoods of the history at the belief's points."""
        logs: Array = np.log(belief.weights) + self.log_offsets + self.log_normalisation
        return logs

    def transported(self, before: Belief, after: Belief, log_predictive: float) -> Renewal:
        history = self.history
        if summary := history.summary:
            shift = before.weights @ (after.points - before.points)
            history = replace(history, summary=replace(summary, centre=summary.centre + shift))
        log_normalisation = self.log_normalisation + log_predictive
        return replace(self, history=history, log_normalisation=log_normalisation)

    def renewed(self, belief: Belief, rng: np.random.Generator) -> tuple[Belief, Renewal]:
        model = belief.model
        embedding = Embedding(belief.model)
        history = self.history
        beta = _beta(model)
        coordinates = embedding.coordinates_of(belief.points, rng)
        log_likelihoods = self.log_likelihoods(belief)
        towards_target = np.log(belief.weights) + (beta - 1) * log_likelihoods
        copies = systematic(Likelihood.of_logs(towards_target).relative, self.count, rng)

        if history.is_full:
            history = PastReadings(history.start, summary=Cloud.of(model, coordinates, copies))
            target = _Density(model, embedding, history)
            log_likelihoods = target.log_likelihood(coordinates, target.log_prior(coordinates))
        chains = _Chains(
            _Density(model, embedding, history), coordinates, log_likelihoods, copies, rng
        )
        chains.mix()

        weights = Likelihood.of_logs((1 - beta) * chains.log_likelihoods).relative
        fresh = Belief(model, embedding.points_at(chains.coordinates), weights / weights.sum())
        return fresh, replace(
            self,
            fresh_size=fresh.effective_size,
            history=history,
            log_offsets=chains.log_likelihoods - np.log(fresh.weights),
            log_normalisation=0.0,
        )

    def load_kernels(self, few: Belief) -> None:
        count = len(few.points)
        self.starting_from(few, count, is_prior=False).renewed(few, np.random.default_rng(0))
