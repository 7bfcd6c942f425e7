"""The test for a θ that slides or jumps, from the residuals along θ in their order of time."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.storable import storable
from metroloop.controller.inference.check import kernels
from metroloop.controller.inference.check.fault_test import (
    FaultTest,
    Surprise,
    gaussian_log_bayes_factor,
    no_scores,
)
from metroloop.controller.inference.faults import JUMP, TREND, Fault

#: The test for a trend is tuned to a slide by this many widths of the posterior over the whole run
#: so far.
_TREND_WIDTHS = 15.0
#: The test for a jump is tuned to one of this many widths.
_JUMP_WIDTHS = 4.0
#: Jumps are looked for in blocks of this share of the run.
_BLOCK_SHARE = 0.15
#: A block has at least this many jobs of many shots.
_BLOCK_JOBS = 2
#: A block of single shots has at least this many.
_BLOCK_SHOTS = 16


@storable
@dataclass
class DriftTest(FaultTest):
    """Time is counted in `jobs`. `total`, `trend` and `dated` are those of `kernels.add_to_trend`.

    The evidence for a jump is Page's cumulative sum over blocks, which never falls below zero. The
    present block began with the sums `block_total` and the posterior's `block_covariance`.
    """

    total: Array
    trend: Array
    dated: Array
    covariance: Array
    block_total: Array
    block_covariance: Array
    block_end: int = 0
    earlier_blocks: float = 0.0
    jobs: int = 0

    @classmethod
    def of(cls, parameters: int) -> Self:
        return cls(
            total=no_scores(parameters),
            trend=no_scores(parameters),
            dated=np.zeros(parameters),
            covariance=np.zeros((parameters, parameters)),
            block_total=no_scores(parameters),
            block_covariance=np.zeros((parameters, parameters)),
        )

    def take(self, surprise: Surprise) -> None:
        if surprise.is_dated:
            self.covariance = surprise.forecast.covariance
            if self.jobs >= self.block_end:
                self._begin_block(_BLOCK_JOBS if surprise.is_many_shots else _BLOCK_SHOTS)
            kernels.add_to_trend(
                self.total, self.trend, self.dated, surprise.along_theta, self.jobs
            )
        self.jobs += surprise.jobs

    def _begin_block(self, fewest_jobs: int) -> None:
        self.earlier_blocks = max(0.0, self._jump())
        self.block_total = self.total.copy()
        self.block_covariance = self.covariance
        self.block_end = self.jobs + max(fewest_jobs, int(_BLOCK_SHARE * self.jobs))

    def _jump(self) -> float:
        """Page's sum, with the present block's log Bayes factor added."""
        sums = self.total - self.block_total
        in_block = gaussian_log_bayes_factor(sums, _JUMP_WIDTHS**2 * self.block_covariance)
        return self.earlier_blocks + in_block

    def log_bayes_factors(self) -> dict[Fault, float]:
        speed = _TREND_WIDTHS / max(self.jobs, 1)
        trend = gaussian_log_bayes_factor(self.trend, speed**2 * self.covariance)
        return {TREND: trend, JUMP: self._jump()}
