"""Results in words and rounded numbers, the same on the terminal and on the page."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.quantities import amount, prefixed, quantity, rounded, with_error
from metroloop.controller.inference.regions import Region
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.cures.verdict import (
    BETTER,
    HARMLESS,
    MISFIT,
    NO_SIGNAL,
    PATTERN,
    SCATTER,
)
from metroloop.controller.rounds.result import RunResult, TargetResult
from metroloop.controller.studies.tree import Study
from metroloop.reporting.pi_pulse import PI_AMPLITUDE, pi_amplitude
from metroloop.reporting.units import parameter_unit

#: The summary lists the parts of an error bar from this share of it on, which is 1% of a variance.
_LISTED_PART = 0.1
_SCORES = {
    "fidelity": "fidelity",
    "cosine": "cos²(error / 2)",
    "discrimination": "chance to be right",
    "mse": "mean squared error",
    "relative_mse": "relative mean squared error",
    "log_mse": "mean squared error of ln θ",
}


def score_name(tables: Mapping[str, Any], units: Sequence[str] = ()) -> str:
    """What the problem's score is called, with its unit if it has one. Under `cost.of`, that takes
    the `units` of θ."""
    kind = tables["cost"]["kind"]
    unit = parameter_unit(tables)
    if "of" in tables["cost"]:
        unit = units[0] if len(set(units)) == 1 else ""
    name = _SCORES.get(kind, "mean cost")
    if kind != "mse" or not unit:
        return name
    return f"{name} (({unit})²)" if " " in unit else f"{name} ({unit}²)"


def _score(value: float, maximize: bool) -> str:
    """A score that is best at 1 also shows how far it is from 1, once it is above 0.9."""
    near_one = maximize and 0 < 1 - value < 0.1
    if near_one:
        return f"{rounded(value, (1 - value) / 10)} = 1 - {1 - value:.2e}"
    return f"{value:.4g}"


def precise(score: float) -> str:
    """Seven digits, counted from 1 for a score so near it that they would all be nines."""
    return f"1 - {1 - score:.5e}" if 0 < 1 - score < 1e-3 else f"{score:.7g}"


def _region(region: Region, spreads: Sequence[float], units: Sequence[str]) -> str:
    if region.kind == "ball":
        return f"all gates within {region.radius:.2g} rad of the estimate (arccos |q·q̂|)"
    intervals = [*zip(region.low, region.high, spreads, strict=True)]
    if len(set(units)) == 1:
        words = _intervals(intervals, units[0])
    else:
        pairs = zip(intervals, units, strict=True)
        words = ", ".join(_intervals([each], unit).strip() for each, unit in pairs)
    return words + (" for each parameter alone" if len(spreads) > 1 else "")


def _intervals(intervals: Sequence[tuple[float, float, float]], unit: str) -> str:
    """Each has its two ends, and the error bar that says how they are rounded."""
    size, unit = prefixed(max(max(abs(low), abs(high)) for low, high, _ in intervals), unit)
    words = ", ".join(
        f"[{rounded(low / size, spread / size)}, {rounded(high / size, spread / size)}]"
        for low, high, spread in intervals
    )
    return f"{words} {unit}"


def _spent(result: RunResult, problem: Problem) -> str:
    run = problem.run
    parts = []
    if run.total_shots:
        parts.append(f"{result.shots + result.lost_shots} of {run.total_shots} shots")
    budget = f" of {run.uses}" if run.uses else ""
    parts.append(f"{result.uses}{budget} uses of the channel")
    if counts_seconds(problem):
        budget = f" of {quantity(run.duration, 's', digits=6)}" if run.duration else ""
        parts.append(quantity(result.duration, "s") + budget)
    return ", ".join(parts)


def counts_seconds(problem: Problem) -> bool:
    """Whether a run's duration means more than its number of uses."""
    in_seconds = problem.channel.unit_of("time") == "s"
    return bool(problem.run.duration or in_seconds or len(problem.channel.times) > 1)


def _verdict(warnings: Sequence[str]) -> str:
    if any(NO_SIGNAL in warning for warning in warnings):
        return "FAILED: no signal"
    if any(HARMLESS in warning for warning in warnings):
        return "a misfit that hardly moves the estimate"
    verdicts = {
        MISFIT: "FAILED",
        SCATTER: "more scatter than shot noise",
        BETTER: "another model fits better, with much the same estimate",
        PATTERN: "a mild pattern in the residuals",
    }
    found = (words for start, words in verdicts.items() for w in warnings if w.startswith(start))
    return next(found, "no misfit seen")


def answers(result: RunResult, n: int, unit: str = "") -> list[str]:
    """Parameter n with its error bar; or each separate solution, since none is at their mean."""
    if not result.solutions:
        return [with_error(result.estimate[n], result.uncertainty[n], unit)]
    if not any(any(each["uncertainty"]) for each in result.solutions):  # They are hypotheses.
        return [
            f"{each['estimate'][n]:.10g} {unit}".strip() + f" (weight {precise(each['weight'])})"
            for each in result.solutions
        ]
    return [
        f"{with_error(each['estimate'][n], each['uncertainty'][n], unit)} ({each['weight']:.0%})"
        for each in result.solutions
    ]


def _budget(result: RunResult, n: int, unit: str) -> str:
    """The parts of parameter n's error bar that matter, from the largest down."""
    total = result.uncertainty[n]
    parts = sorted(((own[n], key) for key, own in result.error_budget.items()), reverse=True)
    words = ", ".join(
        f"{key} {amount(part, total, unit)}" for part, key in parts if part >= _LISTED_PART * total
    )
    return words if len(result.parameters) == 1 else f"{result.parameters[n]}: {words}"


def study_table(study: Study) -> tuple[list[str], list[list[str]]]:
    """Headings, and a row of cells for each round."""
    rows = [
        [str(number), precise(score), f"{error:.2g}" if study.trajectories else "exact"]
        for number, (score, error) in enumerate(zip(study.scores, study.errors, strict=True), 1)
    ]
    return ["round", "score", "error"], rows


def run_summary(result: RunResult, problem: Problem) -> list[tuple[str, str]]:
    """The result table of one target, as (label, text) lines."""
    tables = problem.to_tables()
    maximize = problem.cost.maximize
    units = problem.model.parameters.theta_units
    score = score_name(tables, units)
    end = f" of {problem.run.rounds}" if problem.run.last_round == problem.run.rounds else ""
    state = "" if result.finished else f"{end}, not finished"
    lines = [
        ("Rounds", f"{result.rounds}{state} ({result.shots} shots)"),
        ("Spent", _spent(result, problem)),
    ]
    if result.name and not (result.targets or isinstance(result, TargetResult)):
        lines.insert(0, ("Qubit", result.name))
    if amplitude := pi_amplitude(result, problem):
        lines.append((PI_AMPLITUDE, amplitude))
    for n, (name, unit) in enumerate(zip(result.parameters, units, strict=True)):
        truth = ""
        if result.truth:
            truth = f"   (truth {amount(result.truth[n], result.uncertainty[n], unit)})"
        first, *others = answers(result, n, unit)
        lines += [(name, first + truth), *(("  or", other) for other in others)]
    lines.append(("95% region", _region(result.region, result.uncertainty, units)))
    if len(result.error_budget) > 1:
        lines += [("Error budget", _budget(result, n, unit)) for n, unit in enumerate(units)]
    for line in result.lines if len(result.lines) > 1 else ():
        at = with_error(line["frequency"], line["uncertainty"], "Hz")
        lines.append(("Line seen", f"{at}, of height {line['height']:.3g}"))
    for key, found in result.nuisance.items():
        own_unit = result._units.get(key, "")
        pairs = zip(found["estimate"], found["uncertainty"], strict=True)
        values = ", ".join(with_error(*pair, own_unit) for pair in pairs)
        after = " (1 read for 0, 0 read for 1)" if key == READOUT and ", " in values else ""
        lines.append((key, values + after))
    if result.jumps:
        lines.append(
            ("Jumps", f"{len(result.jumps)}, the last in round {result.jumps[-1]['round']}")
        )
    lines.append((f"Expected {score}", _score(result.expected_score, maximize)))
    if result.score is not None:
        lines.append((f"True {score.replace('mean ', '')}", _score(result.score, maximize)))
    lines.append(("Model check", _verdict(result.warnings)))
    if result.doubtful:
        lines.append(("Doubtful", "yes: do not use this estimate"))
    if result.suggestions:
        options = (f"--set {shlex.quote(text)}" for text in result.suggestions)
        lines.append(("Suggested", " ".join(options)))
    lines.append(("Effective particles", f"{result.effective_sample_size:.0f}"))
    if (latency := result.decision_ms).median is not None:
        lines.append(("Decision time", f"{latency.median:g} ms median, {latency.p99:g} ms p99"))
    return lines
