"""How the brightness wanders, which nobody states, and so is learned from the counts.

Its logarithm is taken to be an Ornstein-Uhlenbeck process with the covariance
size² exp(−seconds apart / memory), of which a count sees the mean over its job. Each size and
memory of a grid has its posterior weight, and a prediction uses the mean of their covariances.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.inference.light.counts import LightCount, Span

#: The sizes, a factor of three apart, with their prior weights. Together they make 5%.
_SIZES = {0.0: 0.3, 0.004: 0.15, 0.013: 0.2, 0.04: 0.25, 0.12: 0.09, 0.36: 0.01}
#: The memories in seconds, all equally likely. The last is a level that is simply misstated. One
#: more kind draws each job's brightness anew, as long pauses between the jobs would.
_MEMORIES = np.array([0.03, 0.3, 3.0, 30.0, 300.0, 1e5])
_LOG_PRIOR = np.log([*_SIZES.values()]).repeat(len(_MEMORIES) + 1)
#: In nats: no kind of wander falls further behind the best one, since light may change its ways.
_FURTHEST_BEHIND = 20.0
#: The latest so many counts of jobs enter a prediction. Their shot noise then adds at most one part
#: in so many to the variance, and a belief still keeps all their chances.
_JOBS = 8
#: The same for references, which cost no evaluation of the model.
_REFERENCES = 16
#: A job that lasts less than this share of a memory sees no change, but for rounding.
_BRIEF = 1e-4
#: The points over which means are taken.
POINTS = 200


def _correlations(spans: Sequence[Span]) -> Array:
    """(memories + 1, spans, spans): of the process's means over spans that are equal or apart."""
    starts, lengths = np.array(spans).T
    memories = _MEMORIES[:, None]
    x = np.maximum(lengths / memories, _BRIEF)
    of_an_end = -np.expm1(-x) / x
    with_itself = 2 * (1 - of_an_end) / x
    gaps = starts[:, None] - (starts + lengths)
    fading = np.exp(-np.maximum(np.maximum(gaps, gaps.T), 0) / memories[..., None])
    apart = of_an_end[:, :, None] * fading * of_an_end[:, None]
    is_same = starts[:, None] == starts
    return np.concatenate([np.where(is_same, with_itself[:, None], apart), is_same[None]])


def _solved(spans: Sequence[Span], noises: Array, weights: Array) -> tuple[Array, Array]:
    """The best linear prediction of the process over the last span, from its noisy values over the
    others: the gains, and the variance that is left. `weights` may be a stack."""
    by_size = weights.reshape(*weights.shape[:-1], len(_SIZES), -1)
    covariance = np.tensordot(np.square([*_SIZES]) @ by_size, _correlations(spans), 1)
    with_last = covariance[..., :-1, -1]
    gains = np.linalg.solve(covariance[..., :-1, :-1] + np.diag(noises), with_last[..., None])
    variance = covariance[..., -1, -1] - np.sum(gains[..., 0] * with_last, axis=-1)
    return gains[..., 0], np.maximum(variance, 0)


class CountInTurn(NamedTuple):
    """A count and its `noise`, with the earlier ones that predict it and their `noises`."""

    counted: LightCount
    noise: float
    earlier: tuple[LightCount, ...]
    noises: Array

    def solved(self, weights: Array) -> tuple[Array, Array]:
        """The (..., earlier) gains and the variance of the prediction, for any stack of weights on
        the kinds of wander."""
        return _solved([each.span for each in (*self.earlier, self.counted)], self.noises, weights)

    def log_likelihoods(self, belief: Belief, weights: Array) -> Array:
        """(rows of weights, points): of the count's log brightness, given the earlier ones."""
        gains, variances = self.solved(weights)
        shown = np.array([each.log_brightness(belief) for each in (*self.earlier, self.counted)])
        total = variances[:, None] + self.noise
        logs: Array = -((shown[-1] - gains @ shown[:-1]) ** 2 / total + np.log(total)) / 2
        return logs


@storable
@dataclass(frozen=True, eq=False)
class Wander:
    """The `log_weights` of the kinds of wander, and the `latest` counts with their `noises`."""

    log_weights: Array = field(default_factory=_LOG_PRIOR.copy)
    latest: tuple[LightCount, ...] = ()
    noises: tuple[float, ...] = ()
    #: The seconds that the counts so far have taken.
    clock: float = 0.0
    #: Whether light is taken to wander even if it comes with no reference.
    is_expected: bool = False

    @property
    def weights(self) -> Array:
        weights: Array = softmax(self.log_weights)
        return weights

    def with_count(self, count: LightCount, noise: float, *, is_steady: bool) -> "Wander":
        """Unless θ `is_steady`, an earlier job's count says nothing at its present value."""
        pairs = [*zip(self.latest, self.noises, strict=True), (count, noise)]
        jobs = [pair for pair in pairs if pair[0].predictor and is_steady][-_JOBS:]
        references = [pair for pair in pairs if pair[0].predictor is None][-_REFERENCES:]
        kept = references + jobs
        latest = tuple(each for each, _ in kept)
        noises = tuple(each for _, each in kept)
        return replace(self, latest=latest, noises=noises, clock=sum(count.span))

    def given(self, log_likelihoods: Array) -> "Wander":
        """With the weights updated by each kind's marginal likelihood."""
        total = self.log_weights + log_likelihoods
        return replace(self, log_weights=np.maximum(total - total.max(), -_FURTHEST_BEHIND))

    def gain_of_a_reference(self, belief: Belief, seconds: float, of_next: float) -> float:
        """The factor by which a job of |0> of so many `seconds` would raise the information of the
        next one, if both have the noise of the last. It is 1 if the device brings references.

        Earlier jobs tell the brightness too, as far as the belief knows what they should read.
        """
        if not self.latest or any(count.predictor is None for count in self.latest):
            return 1.0
        few = belief.sampled(POINTS)
        shown = np.array([count.log_brightness(few) for count in self.latest])
        noises = (shown - (shown @ few.weights)[:, None]) ** 2 @ few.weights + self.noises
        noise = self.noises[-1]
        spans = [count.span for count in self.latest]
        _, without = _solved([*spans, Span(self.clock, of_next)], noises, self.weights)
        spans += [Span(self.clock, seconds), Span(self.clock + seconds, of_next)]
        _, with_one = _solved(spans, np.r_[noises, noise], self.weights)
        return float((noise + without) / (noise + with_one))
