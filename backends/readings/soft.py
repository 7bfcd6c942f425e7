"""Soft readings: for each shot and bit, how likely its raw signal is given 0 and given 1."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from metroloop.backends.readings.base import (
    CUSHION,
    FAINTEST,
    LIKELIHOOD_FLOOR,
    Asked,
    Detector,
    Reading,
    ReadoutModel,
)
from metroloop.backends.readings.counts import Counts
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.storable import storable

#: In a job with more shots than this, the square root of each likelihood is rounded to one of this
#: many levels, and shots that then agree are pooled. So an update's time does not grow with shots.
_LEVELS = 128
#: The likelihood is summed over this many pools at a time, to bound the memory.
_POOLS_AT_ONCE = 128
#: Halvings that find a share far more closely than any number of shots tells it.
_BISECTIONS = 30


@dataclass(frozen=True, eq=False)
class Soft(Reading):
    """(shots, bits, 2): the likelihood of each reading given 0 and given 1, up to a factor."""

    key: ClassVar[str] = "soft"
    holds_readout_errors: ClassVar[bool] = True

    likelihoods: Array

    @classmethod
    def from_value(cls, value: Any) -> Self:
        return cls(value)

    def to_data(self) -> dict[str, Any]:
        return {self.key: np.asarray(self.likelihoods).tolist()}

    def checked(self, job: Asked) -> Reading:
        """With a copy of the array, since an adapter may fill its buffer again."""
        try:
            given = np.asarray(self.likelihoods)
        except ValueError:
            raise InputError("soft readings must be one array, of shape (shots, bits, 2)") from None
        if given.dtype.kind not in "biuf":
            raise InputError("soft readings must be real numbers: likelihoods given 0 and given 1")
        if given.shape[:1] == (0,):
            return Counts()
        if given.shape[1:] != (job.bits, 2) or len(given) > job.shots:
            raise InputError(
                f"soft readings must have the shape (at most {job.shots} shots, {job.bits} bits, "
                f"2), got {given.shape}"
            )
        likelihoods = given.astype(float)
        if not (np.isfinite(likelihoods).all() and likelihoods.min() >= 0):
            raise InputError("soft readings must be finite and not negative: likelihoods, not logs")
        if len(impossible := np.argwhere(~likelihoods.any(axis=2))):
            shot, bit = impossible[0]
            raise InputError(f"the soft reading of shot {shot}, bit {bit} is 0 given 0 and given 1")
        return Soft(likelihoods)

    def shots(self, asked: int) -> int:
        return len(self.likelihoods)

    def model(self, shots: int, outcomes: int, detector: Detector) -> "SoftShots":
        by_bit = self.likelihoods / self.likelihoods.max(axis=2, keepdims=True)
        numbers = np.arange(outcomes)
        factors = [by_bit[:, bit, numbers >> bit & 1] for bit in range(by_bit.shape[1])]
        by_outcome = np.prod(factors, axis=0)
        if len(by_outcome) <= _LEVELS:
            return SoftShots(by_outcome, np.ones(len(by_outcome), dtype=int))
        levels = np.round(np.sqrt(by_outcome) * _LEVELS)
        _, pools, counts = np.unique(levels, axis=0, return_inverse=True, return_counts=True)
        sums = np.column_stack([np.bincount(pools.ravel(), column) for column in by_outcome.T])
        return SoftShots(sums / counts[:, None], counts)

    @classmethod
    def signal(
        cls, readings: Sequence[Self], shots: int, levels: Array, detector: Detector
    ) -> tuple[Array, Array]:
        """Each bit's likeliest share of ones, and a shot's variance where that share is a half."""
        soft = np.concatenate([reading.likelihoods for reading in readings])
        zero, one = np.moveaxis(soft / soft.sum(axis=2, keepdims=True), 2, 0)
        shares = np.full(soft.shape[1], 0.5)
        for halving in range(2, _BISECTIONS):
            slope = np.sum((one - zero) / (zero + shares * (one - zero)), axis=0)
            shares = shares + np.sign(slope) / 2**halving
        information = 4 * np.mean((one - zero) ** 2, axis=0)
        return shares, 1 / np.maximum(information, FAINTEST)


@storable
@dataclass(frozen=True, eq=False)
class SoftShots(ReadoutModel):
    """L = Π_s (Σ_i given_outcome[s, i] p_i)^counts[s], over pools s of like shots."""

    given_outcome: Array
    counts: Array

    @cached_property
    def shots(self) -> float:  # type: ignore[override]
        return int(self.counts.sum())

    def log_likelihood(self, chances: Array) -> Array:
        total = np.zeros(chances.shape[1])
        for start in range(0, len(self.counts), _POOLS_AT_ONCE):
            pools = slice(start, start + _POOLS_AT_ONCE)
            of_pools = np.maximum(self.given_outcome[pools] @ chances, LIKELIHOOD_FLOOR)
            total += self.counts[pools] @ np.log(of_pools)
        return total

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        """One Newton step of the likelihood from the prediction."""
        of_pools = np.maximum(self.given_outcome @ predicted, CUSHION**2)
        slopes = self.given_outcome / of_pools[:, None]
        information = (slopes.T * self.counts) @ slopes
        covariance = np.linalg.inv(information + CUSHION**2 * np.eye(len(predicted)))
        return covariance @ (self.counts @ (slopes - 1)), covariance

    @property
    def merge_key(self) -> Hashable:
        return self.given_outcome.tobytes(), self.counts.tobytes()
