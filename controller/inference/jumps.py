"""The watch for a θ that has jumped, beyond any step of its random walk.

*Rivals* are points to which θ may have jumped in some recent step. Each has its odds against the
belief: the chance of such a jump, times the ratio of the likelihoods of all readings since. Their
sum is Shiryaev's statistic (Theory Probab. Appl. 8, 22). With no jump, it passes K about once in
K / `CHANCE_A_STEP` steps at most.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.inference.faults import LOST_CONTRAST, MISREADING
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import encoded_widths
from metroloop.controller.inference.renewal.base import systematic

#: The prior chance of a jump in one step.
CHANCE_A_STEP = 2e-4
#: At these odds a jump is taken to have happened. A false alarm then comes less than once in
#: 200,000 steps.
_CERTAIN = 40.0
#: At these odds a jump is suspected, which a sound run is in a few per cent of its steps.
_SUSPECT = 8 * CHANCE_A_STEP
#: This many new rivals are drawn at a time.
_NEW = 768
#: This many of the earlier ones, the likeliest, are kept beside them.
_KEPT = 2304
#: This share of all jumps is small. The others end anywhere in the prior.
_SMALL_SHARE = 0.5
#: The length of a small jump, in widths of the belief, is log-uniform between these two.
_LEAST_WIDTHS = 4.0
_MOST_WIDTHS = 200.0
#: Rivals within this many widths of the estimate may count in the error bar.
_NEAR_WIDTHS = 40.0
#: They do so from these odds on. A false alarm costs little there, so they need not wait for
#: certainty.
_WORTH_SHOWING = 0.02
#: With this chance, a reading has lost contrast for some other reason. So a readout that is a
#: little worse than declared is not taken for a jump.
_FADED_CHANCE = 0.02


def after_a_jump(belief: Belief, count: int, rng: np.random.Generator) -> Array:
    """About `count` equally likely points after a jump of the encoded parameters. They keep the
    other unknowns as the belief has found them."""
    model = belief.model
    points = rng.permutation(belief.points.repeat(systematic(belief.weights, count, rng), axis=0))
    theta = points[:, model.parameters.encoded]
    anywhere = model.prior.particles(len(points), rng)[0]
    anywhere = rng.permutation(np.resize(anywhere, theta.shape))
    widths = model.particle_space.offsets(theta, theta[0]).std(axis=0)
    lengths = _LEAST_WIDTHS * (_MOST_WIDTHS / _LEAST_WIDTHS) ** rng.random((len(theta), 1))
    directions = rng.standard_normal(theta.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    nearby = model.particle_space.step(theta, lengths * directions * widths)
    is_small = (rng.random(len(theta)) < _SMALL_SHARE) & model.prior.contains(nearby)
    return model.parameters.with_encoded(points, np.where(is_small[:, None], nearby, anywhere))


def jump_lengths(belief: Belief, points: Array) -> Array:
    """How far the encoded parameters of each point are from the belief's, in its error bars."""
    model = belief.model
    values = points[:, model.parameters.encoded]
    if model.parameters.theta_is_encoded:
        offsets = model.space.offsets(values, belief.centre)
    else:
        offsets = values - belief.weights @ belief.encoded
    lengths: Array = np.linalg.norm(offsets / (encoded_widths(belief) + 1e-300), axis=1)
    return lengths


@storable
@dataclass(frozen=True, eq=False)
class Rivals:
    """The (rivals, unknowns) `points`, and the `log_odds` of each against the belief. `births` is
    (rivals, 2): the round and the time at which each is supposed to have jumped."""

    points: Array
    log_odds: Array
    births: Array

    @classmethod
    def none(cls, columns: int) -> Self:
        return cls(np.empty((0, columns)), np.empty(0), np.empty((0, 2)))

    def with_new(
        self, belief: Belief, birth: tuple[float, float], rng: np.random.Generator
    ) -> "Rivals":
        new = after_a_jump(belief, _NEW, rng)
        kept = np.argsort(-self.log_odds)[:_KEPT]
        return Rivals(
            np.vstack([self.points[kept], new]),
            np.r_[self.log_odds[kept], np.full(len(new), math.log(CHANCE_A_STEP / len(new)))],
            np.vstack([self.births[kept], np.tile(birth, (len(new), 1))]),
        )

    def after(self, belief: Belief, observation: Observation) -> "Rivals":
        """With the odds updated by a reading. `belief` is the one from before that reading."""
        if not (len(self.points) and observation.weight):
            return self
        chances = observation.predictor.chances(belief)
        stated = logsumexp(observation.log_likelihood_given(chances), b=belief.weights)
        blank = observation.predictor.blank_chances
        faded = LOST_CONTRAST.effect(chances @ belief.weights, blank, MISREADING.gross)
        if_faded = observation.log_likelihood_given(faded[:, None])[0] + math.log(_FADED_CHANCE)
        rivals = Belief(belief.model, self.points, np.empty(0))
        ratios = observation.log_likelihood(rivals) - np.logaddexp(stated, if_faded)
        return Rivals(self.points, self.log_odds + ratios, self.births)

    def widening(self, belief: Belief) -> Belief:
        """The belief, together with those near rivals that have become likely."""
        if self._odds < _WORTH_SHOWING:
            return belief
        is_near = jump_lengths(belief, self.points) < _NEAR_WIDTHS
        odds = np.exp(self.log_odds[is_near])
        if odds.sum() < _WORTH_SHOWING:
            return belief
        points = np.vstack([belief.points, self.points[is_near]])
        return Belief(belief.model, points, np.r_[belief.weights, odds] / (1 + odds.sum()))

    @property
    def _odds(self) -> float:
        """The sum of all the odds. Each is capped above `_CERTAIN`, so that none overflows."""
        return float(np.exp(np.minimum(self.log_odds, math.log(_CERTAIN) + 1)).sum())

    @property
    def urgency(self) -> float:
        """Above 1 once a jump is suspected."""
        return self._odds / _SUSPECT

    @property
    def has_won(self) -> bool:
        return self._odds > _CERTAIN

    @property
    def weights(self) -> Array:
        weights: Array = np.exp(self.log_odds - logsumexp(self.log_odds))
        return weights

    @property
    def likeliest_birth(self) -> tuple[int, float]:
        """The median round and time of the jump."""
        median = np.quantile(self.births, 0.5, axis=0, weights=self.weights, method="inverted_cdf")
        return int(median[0]), float(median[1])
