"""When a run ends."""

from collections.abc import Callable

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.problem import RunSettings


def is_finished(run: RunSettings, rounds: int, belief: Callable[[], Belief]) -> bool:
    """`belief` is called only by a rule that needs it, since Bayes' rule may have been put off."""
    if rounds >= run.rounds or run.precision is None or not rounds:
        return rounds >= run.rounds
    return bool(np.linalg.norm(uncertainty(belief())) <= run.precision)
