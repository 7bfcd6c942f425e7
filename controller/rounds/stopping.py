"""When a run ends, live or in a study: at its last round, or once no target wants more."""

from collections.abc import Sequence

from metroloop.controller.design.budget import Clock
from metroloop.controller.inference.regions import precision
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.run_settings import RunSettings


def wants_more(target: Estimator) -> bool:
    """Unless its budget is spent, its precision is reached, or it has stopped answering.

    The belief is asked for only where a precision is set, since Bayes' rule may have been put off.
    """
    run = target.problem.run
    if target.is_silent or (run.has_budget and not target.can_afford):
        return False
    return not (run.precision and target.has_read and precision(target.belief) <= run.precision)


def has_ended(run: RunSettings, clock: Clock, targets: Sequence[Estimator]) -> bool:
    if clock.whole_rounds >= run.last_round:
        return True
    return not any(wants_more(target) for target in targets)
