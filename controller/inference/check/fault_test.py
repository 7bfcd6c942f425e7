"""What each test for some faults is given, and what it provides."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.check.forecast import Forecast
from metroloop.controller.inference.faults import Fault
from metroloop.controller.inference.observation import Observation


@dataclass(frozen=True, eq=False)
class Surprise:
    """An observation beside the forecast that was made before it.

    `residual` is the outcomes' frequencies less their predicted chances. `spread_over_noise` is
    the variance of the prediction over that of shot noise.

    `along_channel` and `along_theta` are the reading's (1 + directions, directions) *score sums*
    for a small change of the model and of θ. With r the residual, C its covariance and G the
    slopes of the chances, the first row is the score Gᵀ C⁻¹ r and the rest is the information
    Gᵀ C⁻¹ G.

    `prior` has a few points from all over the prior. The observation pools so many `jobs`, and
    `is_dated` if it comes in its order of time.
    """

    observation: Observation
    forecast: Forecast
    residual: Array
    spread_over_noise: float
    along_channel: Array
    along_theta: Array
    prior: Belief
    jobs: int
    is_dated: bool

    @property
    def is_many_shots(self) -> bool:
        """Whether it is a job of many shots, and not single shots or a pool of them."""
        return self.observation.shots > self.jobs


class FaultTest(ABC):
    """A running test for some faults. Its fields are its whole state, and change in place."""

    @abstractmethod
    def take(self, surprise: Surprise) -> None:
        """Weigh one more observation."""

    @abstractmethod
    def log_bayes_factors(self) -> dict[Fault, float]:
        """The log Bayes factor of each of its faults against the stated model, from all the
        observations so far."""


def no_scores(directions: int) -> Array:
    """The score sums of no reading."""
    return np.zeros((1 + directions, directions))


def gaussian_log_bayes_factor(sums: Array, covariance: Array) -> float:
    """The log Bayes factor B for a fault whose size has a Gaussian prior of covariance V.

    With the score s and the information F from the score `sums`,

        log B = (sᵀ V (1 + F V)⁻¹ s − log det(1 + F V)) / 2.
    """
    score = sums[0]
    information = sums[1:]
    matrix = information.dot(covariance)
    matrix.flat[:: len(matrix) + 1] += 1
    triangles, _, solved, _ = lapack.dgesv(matrix, score)
    log_determinant = sum(math.log(abs(pivot)) for pivot in triangles.diagonal().tolist())
    return float(score.dot(covariance).dot(solved) - log_determinant) / 2
