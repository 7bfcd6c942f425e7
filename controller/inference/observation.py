"""An experiment with its reading: all that the posterior and the model check are told."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.kernels import add_traces, raise_to
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.problem.setting import Link, Setting, SettingLike
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

#: No outcome counts as less likely than this, so an impossible one leaves the weights finite.
LIKELIHOOD_FLOOR = 1e-13
#: Up to a qutrit's size, a compiled loop finds a tester's traces faster than NumPy.
_SMALL_DIMENSION = 9
#: The likelihoods of so many outcomes take hardly longer than those of one.
_FEW_OUTCOMES = 4
#: Added to each probability where residuals are weighed, so that one rare outcome raises no alarm.
_CUSHION = 0.015
#: More soft readings than this are pooled with those that agree to one part in this many.
_SOFT_LEVELS = 128
#: Up to this many shots, a sum of photons has its exact distribution.
_EXACT_SHOTS = 64


def traces(tester: Tester, operators: Array) -> Array:
    """`Tester.traces`, for the hot path: a tester by itself must not need Numba."""
    if operators.shape[1] > _SMALL_DIMENSION:
        return tester.traces(operators)
    found = np.zeros((tester.outcomes, len(operators)))
    amplitudes = np.ascontiguousarray(tester.amplitudes, complex)
    add_traces(found, amplitudes, tester.labels, np.ascontiguousarray(operators, complex))
    return found if tester.confusion is None else tester.confusion.dot(found)


def likelihoods(
    belief: Belief, tester: Tester, setting: SettingLike, outcomes: Iterable[int] | None = None
) -> Array:
    """P(outcome | point) for these outcomes, or for all: (outcomes, points)."""
    expansion, copies = belief.expansion(setting), tester.slots.copies
    readout = belief.model.columns.get(READOUT)
    wanted = None if outcomes is None else list(outcomes)
    needed = None if readout else wanted
    if copies == 1:
        forms = traces(tester, expansion.basis)
        chances = (forms.take(needed, axis=0) if needed else forms).dot(expansion.coefficients)
    else:
        elements = np.array([*map(tester.element, needed)]) if needed else tester.elements
        chances = expansion.probabilities(elements, copies)
    if readout:
        errors = belief.points[:, readout]
        chances = misread(chances, errors[:, 0], errors[:, -1])[wanted or slice(None)]
    floored: Array = chances.ravel()
    raise_to(floored, LIKELIHOOD_FLOOR)
    return floored.reshape(chances.shape)


def table_of(belief: Belief, tester: Tester, setting: Setting) -> Array:
    """The likelihoods of all outcomes, worked out once for as long as an experiment stands."""
    return belief.kept((tester, setting), lambda key: likelihoods(belief, *key))


def chances_of(belief: Belief, tester: Tester, setting: Setting, outcome: int) -> Array:
    """One outcome's likelihood, which must not be changed."""
    if tester.slots.copies == 1 and tester.outcomes <= _FEW_OUTCOMES:
        chances: Array = table_of(belief, tester, setting)[outcome]
    else:
        (chances,) = likelihoods(belief, tester, setting, [outcome])
    return chances


def misread(chances: Array, up: Array | float, down: Array | float) -> Array:
    """(outcomes, points) after each bit is read as 1 for 0 and as 0 for 1 with these chances."""
    bits = qubits_for(len(chances))
    table = np.zeros((2**bits, chances.shape[1]))
    table[: len(chances)] = chances
    for bit in range(bits):
        zero, one = table.reshape(-1, 2, 2**bit, table.shape[1]).swapaxes(0, 1)
        flow = up * zero - down * one
        zero -= flow
        one += flow
    return table[: len(chances)]


@dataclass(frozen=True, eq=False)
class Observation:
    """`seen[i]` shots had the outcome `outcomes[i]`. The likelihood is raised to `weight`."""

    setting: Setting
    tester: Tester
    outcomes: Array
    seen: Array
    weight: float = 1.0

    @classmethod
    def of(
        cls, setting: Setting, tester: Tester, counts: Mapping[int, float], weight: float
    ) -> Self:
        return cls(setting, tester, np.array([*counts]), np.array([*counts.values()]), weight)

    @cached_property
    def shots(self) -> int:
        return int(sum(self.seen.tolist()))

    @cached_property
    def uses(self) -> int:
        """Of the channel, in each shot."""
        return self.tester.slots.copies * self.setting.repeats

    @cached_property
    def outcome(self) -> int | None:
        """That of a single, sharply read shot."""
        is_single = type(self) is Observation and self.shots == 1 == self.weight
        return int(self.outcomes[0]) if is_single else None

    def evidence(self, belief: Belief) -> Array:
        """The logarithm of the likelihood at each point."""
        if type(self) is not Observation:
            return self.fit(likelihoods(belief, self.tester, self.setting))
        logs = likelihoods(belief, self.tester, self.setting, self.outcomes.tolist())
        np.log(logs, out=logs)
        evidence: Array = (
            logs[0] if self.outcome is not None else (self.weight * self.seen).dot(logs)
        )
        return evidence

    def fit(self, chances: Array) -> Array:
        """The same for any (outcomes, points) chances."""
        logs: Array = (self.weight * self.seen).dot(np.log(chances[self.outcomes]))
        return logs

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        """The outcomes' frequencies less their predicted chances, and the covariance of that."""
        residual = -predicted
        residual[self.outcomes] += self.seen / self.shots
        return residual, self._shot_noise(predicted)

    def _shot_noise(self, predicted: Array) -> Array:
        cushion = _CUSHION * min(1, 4 / len(predicted)) / math.sqrt(self.shots)
        noise: Array = predicted[:, None] * (predicted / -self.shots)
        noise.flat[:: len(predicted) + 1] += (predicted + cushion) / self.shots
        return noise

    @cached_property
    def experiment(self) -> tuple[Any, ...]:
        """Equal for observations that can be `joined`: the counts of one experiment, or parts of
        one reading."""
        arrays = [self.tester.amplitudes, self.tester.labels, self.tester.confusion]
        arrays += [] if type(self) is Observation else [self.outcomes, self.seen]
        return self.setting, *(array is None or array.tobytes() for array in arrays)

    def joined(self, other: Self) -> Self:
        """One observation with the evidence of both."""
        if type(self) is not Observation:
            return replace(self, weight=self.weight + other.weight)
        counts: dict[int, float] = {}
        for part in self, other:
            for outcome, seen in zip(part.outcomes.tolist(), part.seen.tolist(), strict=True):
                counts[outcome] = counts.get(outcome, 0) + part.weight * seen
        return self.of(self.setting, self.tester, counts, 1.0)

    def to_state(self) -> list[Any]:
        tester = self.tester
        arrays = [tester.amplitudes, tester.labels, tester.confusion]
        head = [_KINDS.index(type(self)), self.setting, vars(tester.slots), arrays]
        return [*head, self.outcomes, self.seen, self.weight]

    @staticmethod
    def from_state(state: list[Any]) -> "Observation":
        kind, (time, links, empty), slots, arrays, *rest = state
        setting = Setting(time, tuple(Link(*link) for link in links), empty)
        observation: Observation = _KINDS[kind](setting, Tester(Slots(**slots), *arrays), *rest)
        return observation


class SoftObservation(Observation):
    """`seen[i]` shots had a reading whose likelihood given each outcome is `outcomes[i]`."""

    @classmethod
    def of_bits(cls, setting: Setting, tester: Tester, soft: Array, weight: float) -> Self:
        """From (shots, bits, 2) likelihoods."""
        soft = soft / soft.max(axis=2, keepdims=True)
        values = np.arange(tester.outcomes)
        rows = np.prod([soft[:, b, values >> b & 1] for b in range(soft.shape[1])], axis=0)
        if len(rows) <= _SOFT_LEVELS:
            return cls(setting, tester, rows, np.ones(len(rows), dtype=int), weight)
        levels = np.round(np.sqrt(rows) * _SOFT_LEVELS)
        _, pool, seen = np.unique(levels, axis=0, return_inverse=True, return_counts=True)
        sums = np.column_stack([np.bincount(pool.ravel(), column) for column in rows.T])
        return cls(setting, tester, sums / seen[:, None], seen, weight)

    def fit(self, chances: Array) -> Array:
        evidence = np.zeros(chances.shape[1])
        for start in range(0, len(self.seen), _SOFT_LEVELS):
            rows = slice(start, start + _SOFT_LEVELS)
            logs = np.log(np.maximum(self.outcomes[rows] @ chances, LIKELIHOOD_FLOOR))
            evidence += self.weight * self.seen[rows] @ logs
        return evidence

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        """One Newton step of the likelihood from the prediction."""
        slopes = self.outcomes / np.maximum(self.outcomes @ predicted, _CUSHION**2)[:, None]
        information = (slopes.T * self.seen) @ slopes
        covariance = np.linalg.inv(information + _CUSHION**2 * np.eye(len(predicted)))
        return covariance @ (self.seen @ (slopes - 1)), covariance


class PhotonObservation(Observation):
    """`seen[0]` shots gave `outcomes[2]` photons in all; the first two are the means a shot."""

    def fit(self, chances: Array) -> Array:
        dark, bright, total = self.outcomes
        shots, (zero, one) = self.shots, chances
        evidence: Array
        if shots <= _EXACT_SHOTS:
            ones = np.arange(shots + 1)[:, None]
            means = np.maximum((shots - ones) * dark + ones * bright, LIKELIHOOD_FLOOR)
            fixed = xlogy(total, means) - means - gammaln(ones + 1) - gammaln(shots - ones + 1)
            evidence = logsumexp(fixed + ones * np.log(one) + (shots - ones) * np.log(zero), axis=0)
            return self.weight * evidence
        # Efron's double Poisson, with the extra variance of not knowing how many shots were 1.
        mean = np.maximum(shots * (dark * zero + bright * one), LIKELIHOOD_FLOOR)
        dispersion = 1 + shots * (bright - dark) ** 2 * zero * one / mean
        deviance = xlogy(total, total / mean) - total + mean
        evidence = -self.weight * (deviance / dispersion + np.log(dispersion) / 2)
        return evidence

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        dark, bright, total = self.outcomes
        mean, sides = predicted @ (dark, bright), np.array([-1, 1]) / (bright - dark)
        light = np.outer(sides, sides) * mean / self.shots
        return sides * (total / self.shots - mean), self._shot_noise(predicted) + light


#: Checkpoints name a kind by its place here.
_KINDS = (Observation, SoftObservation, PhotonObservation)
