"""An experiment with its reading: all that the posterior and the model check are told."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from metroloop.backends.readings import ReadoutModel
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import PHOTONS
from metroloop.compiler.problem.setting import Setting
from metroloop.compiler.storable import storable
from metroloop.controller.inference.predictors.base import Predictor

#: In nats: no point's likelihood counts as further below the best one's. It keeps the products
#: with the weights, which have the same floor, within the range of a double.
LOG_RANGE = 345.0


class Likelihood(NamedTuple):
    """At each point it is `relative` × exp(`log_scale`), with `relative` at most 1."""

    relative: Array
    log_scale: float

    @classmethod
    def of_logs(cls, logs: Array) -> "Likelihood":
        top = float(logs.max())
        return cls(np.exp(np.maximum(logs - top, -LOG_RANGE)), top)


@storable
@dataclass(frozen=True, eq=False)
class Observation:
    """The `predictor` has the chances of an experiment's outcomes, and `readout` was seen of them.

    The likelihood is raised to the power `weight`.
    """

    predictor: Predictor
    readout: ReadoutModel
    weight: float = 1.0

    @property
    def setting(self) -> Setting:
        return self.predictor.setting

    @property
    def shots(self) -> float:
        return self.readout.shots

    @property
    def experiments(self) -> int:
        """How many experiments' chances its likelihood takes."""
        return 1

    @cached_property
    def outcome(self) -> int | None:
        """The outcome, if this is a single, sharply read shot at full weight; otherwise None."""
        return self.readout.single_outcome if self.weight == 1 else None

    def weighted(self, factor: float) -> "Observation":
        """The same observation with its likelihood raised to this power."""
        return replace(self, weight=factor * self.weight)

    def log_likelihood(self, belief: Belief) -> Array:
        """The (points,) log-likelihoods at the belief's points."""
        readout = self.readout
        if photons := belief.model.columns.get(PHOTONS):
            readout = readout.given_photons(*belief.points[:, photons].T)
        chances = self.predictor.chances(belief, readout.relevant_outcomes)
        return self.weight * readout.log_likelihood(chances)

    def log_likelihood_given(self, chances: Array) -> Array:
        """The (points,) log-likelihoods, for any (outcomes, points) chances of all outcomes."""
        relevant = self.readout.relevant_outcomes
        return self.weight * self.readout.log_likelihood(chances[relevant] if relevant else chances)

    def likelihood(self, belief: Belief) -> Likelihood:
        """The likelihood at the belief's points. For a single shot it is the chance of the outcome,
        which saves a logarithm and an exponential."""
        if self.outcome is None:
            return Likelihood.of_logs(self.log_likelihood(belief))
        (chances,) = self.predictor.chances(belief, [self.outcome])
        return Likelihood(chances, 0.0)

    @cached_property
    def merge_key(self) -> Hashable:
        """Equal for observations that can be `merged`."""
        return self.setting, self.predictor.sequence, self.readout.merge_key

    def merged(self, other: "Observation") -> "Observation":
        """One observation whose likelihood is the product of the two."""
        readout, weight = self.readout.merged(self.weight, other.readout, other.weight)
        return Observation(self.predictor, readout, weight)
