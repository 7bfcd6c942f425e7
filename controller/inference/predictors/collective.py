"""An ensemble as one spin: the chance of each number of ones."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from metroloop.backends.readings.base import LIKELIHOOD_FLOOR
from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles import spin
from metroloop.compiler.ensembles.collective import CollectiveCircuit
from metroloop.compiler.ensembles.encoders import powers_of
from metroloop.compiler.ensembles.fringes import summed
from metroloop.compiler.ensembles.gates import in_the_working_frame
from metroloop.compiler.ensembles.rotation import NoisyRotation, rotation_of
from metroloop.compiler.ensembles.twists import series_around
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.storable import storable
from metroloop.controller.inference.predictors.base import Predictor

#: Points enough for the mean of a departure from the model.
_FEW = 256


class _CountSeries(NamedTuple):
    """The Fourier series of each count's chance, in the angle of this model's rotation."""

    model: Model
    rotation: NoisyRotation
    series: Array


@storable
@dataclass(frozen=True, eq=False)
class CollectiveSpin(Predictor):
    """`confusion[j, k]` is the chance to read j ones for k, if that can differ."""

    circuit: CollectiveCircuit
    confusion: Array | None = None
    _last: list[_CountSeries] = field(default_factory=list, init=False, repr=False)

    @property
    def outcomes(self) -> int:
        return self.circuit.outcomes

    @property
    def uses(self) -> int:
        return self.circuit.uses

    @cached_property
    def sequence(self) -> Hashable:
        return self.circuit, None if self.confusion is None else self.confusion.tobytes()

    def _fringes(self, model: Model) -> _CountSeries:
        if not (self._last and self._last[0].model is model):
            rotation = rotation_of(model, self.setting.knobs)
            series = series_around(in_the_working_frame(self.circuit, rotation), rotation)
            series = series if self.confusion is None else self.confusion @ series
            self._last[:] = [_CountSeries(model, rotation, series)]
        return self._last[0]

    def _chances(self, belief: Belief) -> Array:
        return self._chances_of(belief, [*range(self.outcomes)])

    def _chances_of(self, belief: Belief, outcomes: list[int]) -> Array:
        _, rotation, series = self._fringes(belief.model)
        return summed(series[outcomes], rotation, rotation.angles(belief))

    def chances(self, belief: Belief, outcomes: Iterable[int] | None = None) -> Array:
        """An outcome is no bit string, so no bit of it can be misread."""
        wanted = [*(outcomes or range(self.outcomes))]
        return np.maximum(self._chances_of(belief, wanted), LIKELIHOOD_FLOOR)

    @cached_property
    def blank_chances(self) -> Array:
        chances = spin.binomial(self.uses, np.array([0.5]))[:, 0]
        return chances if self.confusion is None else self.confusion @ chances

    def departures(self, belief: Belief) -> Array:
        """Along more jitter, and along each of the two readout errors."""
        _, rotation, series = self._fringes(belief.model)
        few = belief.thinned(_FEW)
        atoms = self.uses
        harmonics = powers_of(rotation.angles(few), atoms) @ few.weights * rotation.washout(atoms)
        chances = (series @ harmonics).real
        blurring = -(series @ (harmonics * np.arange(atoms + 1) ** 2 / 2)).real
        ones = np.arange(atoms + 1)
        rising, falling = (atoms - ones) * chances, ones * chances
        up = np.r_[0, rising[:-1]] - rising
        down = np.r_[falling[1:], 0] - falling
        return np.column_stack([blurring, up, down])

    def blurred(self, confusion: Array) -> Self:
        both = confusion if self.confusion is None else confusion @ self.confusion
        return replace(self, confusion=both)
