"""A chip's result in a few lines, and as a table with a row for each target."""

import numpy as np

from metroloop.backends.chip import name_of
from metroloop.compiler.quantities import amount, with_error
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.chip_warnings import ranked_by_doubt
from metroloop.controller.rounds.result import RunResult, TargetResult
from metroloop.reporting.wording import run_summary

#: Targets that a line of the summary names.
_NAMED = 3


def summary_of(result: RunResult, problem: Problem) -> list[tuple[str, str]]:
    """The result table of any run, of a chip or not, as (label, text) lines."""
    if not result.targets:
        return run_summary(result, problem)
    targets = result.targets
    units = problem.model.parameters.theta_units
    ordinary = dict(run_summary(result, problem))
    lines = [("Targets", str(len(targets))), ("Rounds", ordinary["Rounds"])]
    most = max(targets, key=lambda target: target.shots)
    lines.append(("Spent on a target", dict(run_summary(most, problem))["Spent"]))
    for n, name in enumerate(result.parameters):
        lines += _spread(targets, n, name, units[n])
    ranked = (targets[place] for place in ranked_by_doubt(targets))
    doubtful = [name_of(target.target) for target in ranked if target.doubtful]
    more = f", and {len(doubtful) - _NAMED} more" if len(doubtful) > _NAMED else ""
    lines.append(("Doubtful", ", ".join(doubtful[:_NAMED]) + more if doubtful else "none"))
    return lines


def _spread(targets: list[TargetResult], n: int, name: str, unit: str) -> list[tuple[str, str]]:
    estimates = np.array([target.estimate[n] for target in targets])
    errors = np.array([target.uncertainty[n] for target in targets])
    error = float(np.median(errors))
    low, middle, high = (
        amount(float(q), error, unit) for q in np.quantile(estimates, [0.25, 0.5, 0.75])
    )

    def named(places: np.typing.NDArray[np.intp]) -> str:
        return "; ".join(
            f"{name_of(targets[place].target)}: {value_of(targets[place], n, unit)}"
            for place in places[:_NAMED].tolist()
        )

    return [
        (name, f"median {middle}, middle half from {low} to {high}"),
        ("  median error bar", amount(error, error, unit)),
        ("  lowest", named(np.argsort(estimates))),
        ("  highest", named(np.argsort(-estimates))),
        ("  widest error bars", named(np.argsort(-errors))),
    ]


def value_of(target: RunResult, n: int, unit: str) -> str:
    return with_error(target.estimate[n], target.uncertainty[n], unit)


def anchor_of(target: TargetResult) -> str:
    """Its place on the page."""
    return name_of(target.target).replace(" ", "-")
