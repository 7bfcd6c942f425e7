"""The test for a readout that exchanges 0 and 1."""

import math
from dataclasses import dataclass

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.storable import storable
from metroloop.controller.inference.check.fault_test import FaultTest, Surprise
from metroloop.controller.inference.faults import INVERSION, Fault

#: The test uses only outcomes that have at least this chance all over the prior. If some θ could
#: explain the opposite outcome, the posterior would follow it.
_SURE = 0.75
#: This many points stand for the prior.
_PRIOR_POINTS = 32
_LOG_ODDS_A_SHOT = math.log(_SURE / (1 - _SURE))


def spread_over_prior(model: Model) -> Belief:
    points, weights = model.joint.particles(_PRIOR_POINTS, np.random.default_rng(0))
    return Belief(model, points, weights).thinned(_PRIOR_POINTS)


@storable
@dataclass
class InversionTest(FaultTest):
    """Each shot with the opposite of a sure outcome speaks for the fault, and each sure one
    against it."""

    log_bayes_factor: float = 0.0

    def take(self, surprise: Surprise) -> None:
        observation = surprise.observation
        predicted = surprise.forecast.chances
        if max(predicted.tolist()) <= _SURE:
            return
        sure = int(predicted.argmax())
        everywhere = observation.predictor.chances(surprise.prior, [sure])
        if everywhere.min() <= _SURE:
            return
        opposite = len(predicted) - 1 - sure
        seen = np.clip(predicted + surprise.residual, 0, 1)
        # A reading that is not sharp counts as one shot.
        shots = observation.readout.sharp_shots or 1
        self.log_bayes_factor += float(seen[opposite] - seen[sure]) * shots * _LOG_ODDS_A_SHOT

    def log_bayes_factors(self) -> dict[Fault, float]:
        return {INVERSION: self.log_bayes_factor}
