"""What every way of renewing particles provides, and the simplest one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.storable import storable
from metroloop.controller.inference.observation import Observation

#: Points are worn once their effective sample size has halved, as is usual in sequential Monte
#: Carlo; and no single step may halve it once more.
WORN_SHARE = 0.5


class Renewal(ABC):
    """Immutable: each method that changes its state returns another one."""

    #: Whether the points are all the possible values, or a quadrature rule, and not a sample.
    points_are_exact: ClassVar[bool] = False

    @property
    @abstractmethod
    def worn_size(self) -> float:
        """The effective sample size below which the points are renewed."""

    @property
    def least_size(self) -> float:
        """The effective sample size below which no update may take the points."""
        return WORN_SHARE * self.worn_size

    @abstractmethod
    def renewed(self, belief: Belief, rng: np.random.Generator) -> tuple[Belief, "Renewal"]:
        """Fresh points for the same distribution."""

    def after(self, observation: Observation, log_predictive: float) -> "Renewal":
        """The renewal once the weights have taken in an observation, whose predictive probability
        had this logarithm."""
        return self

    def transported(self, before: Belief, after: Belief, log_predictive: float) -> "Renewal":
        """The renewal once each point has moved a little and its weight has taken in a change of
        the model, under which the readings are more likely by this logarithm."""
        return self

    def keeping_fringes(self, belief: Belief, *, is_prior: bool) -> "Renewal":
        """The renewal to go on with if experiments with any number of fringes may come."""
        return self

    def load_kernels(self, few: Belief) -> None:  # noqa: B027  (not all have kernels)
        """Call the compiled steps of a renewal once."""


@storable
@dataclass(frozen=True)
class FixedPoints(Renewal):
    """For a discrete prior, or the nodes of an exact study: the points never move."""

    points_are_exact: ClassVar[bool] = True

    @property
    def worn_size(self) -> float:
        return 0.0

    def renewed(self, belief: Belief, rng: np.random.Generator) -> tuple[Belief, Renewal]:
        return belief, self


def systematic(shares: Array, count: float, rng: np.random.Generator) -> Array:
    """Systematic resampling: how many of `count` draws fall on each share."""
    cumulated = np.cumsum(shares)
    ends = (cumulated * (count / cumulated[-1]) + rng.random()).astype(np.int64)
    draws: Array = np.diff(ends, prepend=0)
    return draws
