"""The test for any fixed change of the model, along each of a predictor's `departures`."""

from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.storable import storable
from metroloop.controller.inference.check.fault_test import (
    FaultTest,
    Surprise,
    gaussian_log_bayes_factor,
)
from metroloop.controller.inference.faults import OTHER, Fault

#: The size of change along each direction to which the test is tuned.
_CHANGE = 0.1
#: The prior width of the share of the belief's variance that a steadier θ does not really have.
_STEADIER = 1.0


@storable
@dataclass
class ShapeTest(FaultTest):
    """The last direction of the score `sums` is that of `Forecast.if_steadier`, or empty.

    A move along that is allowed both with and without the fault.
    """

    sums: Array | None = None

    def take(self, surprise: Surprise) -> None:
        scores = surprise.along_channel
        self.sums = scores if self.sums is None else self.sums + scores

    def log_bayes_factors(self) -> dict[Fault, float]:
        if self.sums is None:
            return {}
        variances = np.full(self.sums.shape[1], _CHANGE**2)
        variances[-1] = _STEADIER**2
        with_fault = gaussian_log_bayes_factor(self.sums, np.diag(variances))
        without = gaussian_log_bayes_factor(self.sums[[0, -1], -1:], np.diag(variances[-1:]))
        return {OTHER: with_fault - without}
