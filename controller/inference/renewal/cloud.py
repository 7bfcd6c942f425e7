"""The density of a cloud of particles, as a mixture of Gaussians in a chart of their space."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.priors import Haar
from metroloop.compiler.problem.spaces import Rotations, squared_lengths
from metroloop.compiler.storable import storable
from metroloop.controller.inference.renewal.mixture import Mixture


def is_curved(model: Model) -> bool:
    """Whether θ is a gate under Haar's prior. Densities then refer to Haar's measure."""
    return isinstance(model.prior, Haar) and isinstance(model.particle_space, Rotations)


def log_volume(model: Model, offsets: Array) -> Array | float:
    """The logarithm of the density of the reference measure, in a chart's coordinates."""
    return Haar().log_density(offsets[:, : model.size]) if is_curved(model) else 0.0


class Chart(NamedTuple):
    """Coordinates about `centre`: along SU(2) if the model `is_curved`, and else plain ones."""

    model: Model
    centre: Array

    def offsets_of(self, points: Array) -> Array:
        if is_curved(self.model):
            return self.model.joint_space.offsets(points, self.centre)
        offsets: Array = points - self.centre
        return offsets

    def points_at(self, offsets: Array) -> Array:
        if is_curved(self.model):
            return self.model.joint_space.displaced(self.centre, offsets)
        points: Array = offsets + self.centre
        return points

    def covers(self, offsets: Array) -> Array:
        """Which offsets lie within the chart. On SU(2), those beyond a quarter turn name the same
        gates again."""
        reach = np.pi / 2 if is_curved(self.model) else np.inf
        inside: Array = squared_lengths(offsets[:, : self.model.size]) <= reach**2
        return inside


@storable
@dataclass(frozen=True, eq=False)
class Cloud:
    """The mixture lives in the chart about `centre`."""

    centre: Array
    mixture: Mixture

    @classmethod
    def of(cls, model: Model, points: Array, copies: Array, *, widen: float = 1.0) -> Self:
        """Fit a cloud to so many `copies` of each point, and `widen` each Gaussian by a factor."""
        chart = Chart(model, points[copies.argmax()])
        present = np.flatnonzero(copies)
        offsets = chart.offsets_of(points[present])
        return cls(chart.centre, Mixture.of(offsets, copies[present], widen=widen))

    def log_density(self, model: Model, points: Array) -> Array:
        offsets = Chart(model, self.centre).offsets_of(points)
        return self.mixture.log_density(offsets) - log_volume(model, offsets)
