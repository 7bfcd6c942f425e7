"""When a run ends: at its last round, with its budget spent, or at its precision."""

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.budget import Clock
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.rounds.pipeline import Pipeline


def precision(belief: Belief) -> float:
    """The root-mean-square error over all the parameters that have a cost."""
    counted = np.array(belief.model.cost.parameter_weights or 1.0) > 0
    return float(np.linalg.norm(uncertainty(belief) * counted))


def is_finished(pipeline: Pipeline, clock: Clock) -> bool:
    """The belief is asked for only by a rule that needs it, since Bayes' rule may be put off."""
    run = pipeline.loop.problem.run
    if clock.has_reached(run.last_round) or (run.has_budget and pipeline.loop.is_spent):
        return True
    return bool(run.precision and clock.jobs and precision(pipeline.belief) <= run.precision)
