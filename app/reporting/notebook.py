"""Results in a notebook: a small table and one plot, from what is already computed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from metroloop.compiler.circuits.export import Compiled
from metroloop.compiler.conventions import Array
from metroloop.compiler.quantities import amount, quantity, with_error
from metroloop.compiler.testers.solve import Solution
from metroloop.controller.record.stored_run import StoredRun
from metroloop.controller.rounds.result import RunResult
from metroloop.controller.studies.comparison import Comparison
from metroloop.controller.studies.tree import Study
from metroloop.reporting.chip.figures import targets_figure
from metroloop.reporting.chip.wording import summary_of
from metroloop.reporting.comparison.figures import comparison_figure
from metroloop.reporting.comparison.wording import comparison_table
from metroloop.reporting.history import RunHistory
from metroloop.reporting.page import encoded, filled
from metroloop.reporting.run_figures import run_figures
from metroloop.reporting.style import BLUE, GREY, VERMILION, label, new_figure
from metroloop.reporting.units import Scale
from metroloop.reporting.wording import answers, precise, study_table

#: A cell stays small. It shows this many rows of a long table,
_ROWS = 10
#: this many parameters in a plot,
_PANELS = 4
#: and a plot that is this many inches high.
_HEIGHT = 2.4
#: Bit strings that fit side by side under a narrow panel.
_TICKS = 4


class _Cell(NamedTuple):
    rows: Sequence[Sequence[str]]
    figure: Figure
    caption: str
    warnings: Sequence[str] = ()
    headings: Sequence[str] = ()


def cell(subject: object) -> str | None:
    """HTML with no script, or None for an object that has no view."""
    match subject:
        case RunResult():
            view = _result(subject)
        case StoredRun():
            if subject.result.targets:
                figure = targets_figure(subject)
            else:
                # With no records there is no replay, and the posterior is all that is drawn.
                figure = run_figures(RunHistory(subject))["posterior"]
            rows = summary_of(subject.result, subject.problem)
            view = _Cell(rows, figure, "The posterior", subject.result.warnings)
        case Solution():
            view = _solution(subject)
        case Compiled():
            view = _compiled(subject)
        case Study():
            view = _study(subject)
        case Comparison():
            headings, table = comparison_table(subject)
            figure = comparison_figure(subject)
            warnings = subject.warnings
            view = _Cell(_few(table), figure, "Each strategy's score", warnings, headings)
        case _:
            return None
    return filled("cell.html", view._asdict() | {"svg": encoded(view.figure)})


def _few(rows: Sequence[Sequence[str]]) -> Sequence[Sequence[str]]:
    if len(rows) <= _ROWS:
        return rows
    return [*rows[: _ROWS // 2], ["…"] * len(rows[0]), *rows[-(_ROWS // 2) :]]


def _result(result: RunResult) -> _Cell:
    units = [result._units.get(name, "") for name in result.parameters]
    state = "" if result.finished else ", not finished"
    rows = [("Rounds", f"{result.rounds}{state} ({result.shots} shots, {result.uses} uses)")]
    if result.targets:
        first = result.targets[0].label
        rows.append(("Targets", f"{len(result.targets)}; the values below are those of {first}"))
    for n, (name, unit) in enumerate(zip(result.parameters, units, strict=True)):
        text = " or ".join(answers(result, n, unit))
        if result.truth:
            text += f" (truth {amount(result.truth[n], result.uncertainty[n], unit)})"
        rows.append((name, text))
    for key, found in result.nuisance.items():
        own_unit = result._units.get(key, "")
        pairs = zip(found["estimate"], found["uncertainty"], strict=True)
        rows.append((key, ", ".join(with_error(*pair, own_unit) for pair in pairs)))
    rows.append(("Expected score", precise(result.expected_score)))
    figure, axes = new_figure(columns=min(_PANELS, len(result.parameters)), height=_HEIGHT * 2 / 3)
    for n, panel in enumerate(axes):
        ends = result.region.low[n], result.region.high[n]
        scale = Scale.of(result.parameters[n], units[n], ends)
        panel.plot(scale(ends), [0, 0], "|-", color=BLUE, ms=12, label="95% interval")
        panel.plot(scale(result.estimate[n]), 0, "o", color=BLUE, label="estimate")
        if result.truth:
            panel.axvline(scale(result.truth[n]), ls="--", color=VERMILION, label="truth")
        panel.set(xlabel=label(scale.name, scale.unit), yticks=[])
        panel.spines["left"].set_visible(False)
        panel.locator_params(axis="x", nbins=4)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return _Cell(rows, figure, "Each estimate with its 95% interval", result.warnings)


def _solution(solution: Solution) -> _Cell:
    rows = [
        ("Score", precise(solution.score)),
        ("With no measurement", precise(solution.prior_score)),
    ]
    if solution.bound is not None:
        rows.append(("Proven bound", precise(solution.bound)))
    if solution.time is not None:
        unit = solution._nodes.model.channel.unit_of("time")
        rows.append(("Time", quantity(solution.time, unit, digits=6)))
    for name, score in (solution.baselines or {}).items():
        rows.append((f"Baseline: {name}", precise(score)))
    rows.append(("Outcomes", str(solution.outcomes)))
    figure = _estimates(solution, solution.estimates, range(solution.outcomes), "outcome")
    return _Cell(rows, figure, "The estimate for each outcome", solution.warnings)


def _compiled(compiled: Compiled) -> _Cell:
    rows = [("Score", precise(compiled.score))]
    if compiled.noisy_score is not None:
        rows.append(("Score on the device", precise(compiled.noisy_score)))
    rows += [("Qubits", str(compiled.qubits)), ("Two-qubit gates", str(compiled.two_qubit_gates))]
    rows.append(("Depth", str(compiled.depth)))
    if (by_count := compiled.estimates_by_count) is not None:
        figure = _estimates(compiled.solution, np.array(by_count), range(len(by_count)), "ones")
        return _Cell(rows, figure, "The estimate for each count", compiled.solution.warnings)
    estimates = np.array(list(compiled.estimates.values()))
    figure = _estimates(compiled.solution, estimates, list(compiled.estimates), "bits read")
    return _Cell(rows, figure, "The estimate for each bit string", compiled.solution.warnings)


def _estimates(
    solution: Solution, estimates: Array, outcomes: Sequence[object], axis: str
) -> Figure:
    """Each outcome's estimate, beside the one that needs no measurement."""
    prior = solution._nodes
    parameters = prior.model.parameters
    step = math.ceil(len(outcomes) / _TICKS)
    figure, axes = new_figure(columns=min(_PANELS, estimates.shape[1]), height=_HEIGHT)
    for n, panel in enumerate(axes):
        scale = Scale.of(parameters.names[n], parameters.theta_units[n], estimates[:, n])
        panel.plot(scale(estimates[:, n]), "o", color=BLUE, label="estimate")
        panel.axhline(scale(prior.estimate[n]), ls=":", color=GREY, label="with no measurement")
        panel.set_xticks(range(0, len(outcomes), step), map(str, outcomes[::step]))
        panel.set(xlabel=axis, ylabel=label(scale.name, scale.unit))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _study(study: Study) -> _Cell:
    scores, errors = np.array(study.scores), np.array(study.errors)
    rounds = np.arange(1, len(scores) + 1)
    headings, rows = study_table(study)
    figure, (panel,) = new_figure(height=_HEIGHT)
    panel.fill_between(rounds, scores - errors, scores + errors, color=BLUE, alpha=0.2, lw=0)
    panel.plot(rounds, scores, ".-", color=BLUE, label="mean score")
    panel.axhline(study.prior_score, ls=":", color=GREY, label="no measurement")
    panel.set(xlabel="round", ylabel="score")
    panel.locator_params(axis="x", integer=True)
    panel.legend()
    return _Cell(_few(rows), figure, "The mean score by round", study.warnings, headings)
