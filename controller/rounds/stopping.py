"""When a target takes no further rounds."""

from collections.abc import Sequence

from metroloop.controller.inference.regions import precision
from metroloop.controller.rounds.estimator import Estimator


def wants_more(target: Estimator) -> bool:
    """Unless its budget is spent, its precision is reached, or it has stopped answering.

    Only where a precision is set must the target have learned its lessons.
    """
    run = target.problem.run
    if target.is_silent or (run.has_budget and not target.can_afford):
        return False
    if not (run.precision and target.learner.has_read):
        return True
    return not precision(target.belief) <= run.precision


def count_losses(
    asked: Sequence[Estimator], answering: Sequence[Estimator], *, others_answer: bool
) -> None:
    """A dead qubit must not hold up the rest of its chip, so it falls silent after enough losses.

    A target is `asked` once for each of its jobs. If no others answer either, the device is at
    fault, and the jobs are issued again for as long as the run allows.
    """
    if others_answer:
        for target in asked:
            target.lost_in_a_row += 1
    for target in answering:
        target.lost_in_a_row = 0
