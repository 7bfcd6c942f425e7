"""A chip's result in a few lines, and as a table with a row for each target."""

import numpy as np

from metroloop.backends.chip import name_of
from metroloop.compiler.quantities import amount, with_error
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.chip_warnings import ranked_by_doubt
from metroloop.controller.rounds.cures.verdict import NO_SIGNAL
from metroloop.controller.rounds.result import RunResult, TargetResult
from metroloop.reporting.pi_pulse import PI_AMPLITUDE, pi_amplitude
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
    alive = [*filter(has_a_value, targets)]
    for n, name in enumerate(result.parameters if alive else ()):
        lines += _spread(alive, n, name, units[n])
    found = [(target.label, pi_amplitude(target, problem)) for target in alive]
    if amplitudes := [f"{label}: {words}" for label, words in found if words]:
        lines += [(PI_AMPLITUDE, amplitudes[0]), *(("", words) for words in amplitudes[1:])]
    if dead := [target.label for target in targets if not has_a_value(target)]:
        lines.append(("No data or no signal", _listed(dead)))
    ranked = (targets[place] for place in ranked_by_doubt(targets))
    doubtful = [target.label for target in ranked if target.doubtful]
    lines.append(("Doubtful", _listed(doubtful) or "none"))
    return lines


def _listed(labels: list[str]) -> str:
    more = f", and {len(labels) - _NAMED} more" if len(labels) > _NAMED else ""
    return ", ".join(labels[:_NAMED]) + more


def has_a_value(target: RunResult) -> bool:
    """The estimate of a dead qubit is only the prior's."""
    return target.shots > 0 and not any(NO_SIGNAL in warning for warning in target.warnings)


def _spread(targets: list[TargetResult], n: int, name: str, unit: str) -> list[tuple[str, str]]:
    estimates = np.array([target.estimate[n] for target in targets])
    errors = np.array([target.uncertainty[n] for target in targets])
    error = float(np.median(errors))
    low, middle, high = (
        amount(float(q), error, unit) for q in np.quantile(estimates, [0.25, 0.5, 0.75])
    )

    def named(places: np.typing.NDArray[np.intp]) -> str:
        return "; ".join(
            f"{targets[place].label}: {value_of(targets[place], n, unit)}"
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
    if not has_a_value(target):
        return "no signal" if target.shots else "no data"
    return with_error(target.estimate[n], target.uncertainty[n], unit)


def anchor_of(target: TargetResult) -> str:
    """Its place on the page."""
    return name_of(target.target).replace(" ", "-")
