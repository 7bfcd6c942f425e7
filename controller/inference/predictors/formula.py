"""The chances that a classical model's own formula gives."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.channels.classical import ClassicalModel
from metroloop.compiler.storable import storable
from metroloop.controller.inference.predictors.base import Predictor


@storable
@dataclass(frozen=True, eq=False)
class Formula(Predictor):
    """The model's outcome i is read as j with the chance confusion[j, i]."""

    confusion: Array

    @property
    def outcomes(self) -> int:
        return len(self.confusion)

    @property
    def sequence(self) -> Hashable:
        return self.confusion.tobytes()

    def _chances(self, belief: Belief) -> Array:
        channel = belief.model.channel
        assert isinstance(channel, ClassicalModel)
        arguments = belief.model.arguments(belief.points, *self.setting.knobs)
        chances: Array = self.confusion @ channel.chances_with(*arguments)
        return chances

    @property
    def blank_chances(self) -> Array:
        """The model's outcomes are all equally likely."""
        even: Array = self.confusion.mean(axis=1)
        return even

    def departures(self, belief: Belief) -> Array:
        """Each of the model's outcomes gains at the expense of all."""
        slopes: Array = self.confusion - self.blank_chances[:, None]
        return slopes

    def blurred(self, confusion: Array) -> Self:
        return replace(self, confusion=np.dot(confusion, self.confusion))
