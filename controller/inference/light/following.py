"""Readings of light, together with what they show of how its brightness wanders."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from metroloop.backends.readings.photons import SummedPoisson
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.light.counts import (
    InWanderingLight,
    LightCount,
    Prediction,
    Span,
    seconds_of,
)
from metroloop.controller.inference.light.wander import POINTS, CountInTurn, Wander
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem

Rows = tuple[Observation, ...]
#: A job with no reference and fewer photons than this is taken to be in steady light. Its shot
#: noise is above 20%.
_FEWEST_PHOTONS = 25
#: Readings are tried again if what they show of the wander changes the variance of one of them by
#: this factor, as a large batch in steady light does, or the first reading in dim light.
_WORTH_A_PASS = 1.5
_MOST_PASSES = 4


def in_wandering_light(
    rows: Rows,
    followed: Sequence[bool],
    wander: Wander,
    belief: Belief,
    problem: Problem,
    tried: Callable[[Rows], Belief],
) -> tuple[Rows, Wander]:
    """The rows as they are to count, and the wander after those that are `followed`.

    `belief` is the one from before, and `tried` gives the posterior that some rows would lead to.
    If θ drifts, only references predict the brightness.
    """
    lit = _LitRows(wander, rows, followed, belief, problem)
    for _ in range(_MOST_PASSES):
        weights = wander.weights
        rows = lit.observations(weights, belief)
        posterior = tried(rows)
        wander = lit.after(weights, posterior)
        if len(rows) > 1:  # Only a batch's own posterior tells what its earlier jobs showed.
            belief = posterior
        if lit.change(weights, wander.weights) < _WORTH_A_PASS:
            break
    if len(rows) > 1:
        rows = lit.observations(wander.weights, belief)
    return rows, wander


def can_follow(row: Observation, *, needs_reference: bool) -> bool:
    """Whether a reading is light that tells its brightness, and has not been followed before."""
    readout = row.readout
    if not isinstance(readout, SummedPoisson) or readout.brightness is not None or not row.weight:
        return False
    is_bright = readout.shots * max(readout.levels) >= _FEWEST_PHOTONS
    return readout.reference is not None or (is_bright and not needs_reference)


class _LitRows:
    """The readings of one lesson in a wandering light. `followed` says which of the `rows` are."""

    def __init__(
        self,
        wander: Wander,
        rows: Sequence[Observation],
        followed: Sequence[bool],
        belief: Belief,
        problem: Problem,
    ) -> None:
        self._rows = rows
        self._is_steady = not problem.drifts
        #: For each row, the step of its reference if it has one, and then its own.
        self._steps: list[list[CountInTurn]] = []
        few = belief.sampled(POINTS)
        for row, is_followed in zip(rows, followed, strict=True):
            self._steps.append([])
            for count in _counts_of(row, wander.clock, problem) if is_followed else ():
                noise = count.noise(few)
                self._steps[-1].append(
                    CountInTurn(count, noise, wander.latest, np.array(wander.noises))
                )
                wander = wander.with_count(count, noise, is_steady=self._is_steady)
        self._wander = wander

    def observations(self, weights: Array, belief: Belief) -> tuple[Observation, ...]:
        """The rows, as they count under these weights on the kinds of wander."""
        few = belief.sampled(POINTS)
        pairs = zip(self._rows, self._steps, strict=True)
        return tuple(self._observed(row, own, weights, few) if own else row for row, own in pairs)

    def _observed(
        self, row: Observation, steps: list[CountInTurn], weights: Array, few: Belief
    ) -> Observation:
        predictions = []
        for step in steps:
            gains, left = step.solved(weights)
            predictions.append(Prediction(step.counted, step.earlier, gains, float(left)))
        own = predictions[-1]
        logs = own.log_brightness(few)
        mean = float(few.weights @ logs)
        variance = own.variance + float(few.weights @ (logs - mean) ** 2)
        readout = own.counted.readout.in_light(float(np.exp(mean)), variance)
        if not self._is_steady:
            return replace(row, readout=readout)
        return InWanderingLight(row.predictor, readout, row.weight, tuple(predictions))

    def after(self, weights: Array, posterior: Belief) -> Wander:
        """What is known once the `observations` under these weights have led to this posterior.

        The marginal likelihood of each kind of wander is the posterior's mean of its likelihood
        over the one that was used.
        """
        few = posterior.sampled(POINTS)
        tried = np.vstack([np.eye(len(weights)), weights])
        logs = np.sum([step.log_likelihoods(few, tried) for own in self._steps for step in own], 0)
        return self._wander.given(logsumexp(logs[:-1] - logs[-1], axis=1, b=few.weights))

    def change(self, first: Array, second: Array) -> float:
        """The largest factor between a count's whole variances under two sets of weights."""
        both = np.array([first, second])
        totals = [step.solved(both)[1] + step.noise for own in self._steps for step in own]
        return float(np.max(np.max(totals, axis=1) / np.min(totals, axis=1)))


def _counts_of(row: Observation, start: float, problem: Problem) -> list[LightCount]:
    readout = row.readout
    assert isinstance(readout, SummedPoisson)
    seconds = seconds_of(problem.strategy, row.setting.knobs, row.predictor.uses, row.shots)
    own = LightCount(Span(start, seconds), replace(readout, reference=None), row.predictor)
    if readout.reference is None:
        return [own]
    return [LightCount(own.span, replace(own.readout, total=readout.reference), None), own]
