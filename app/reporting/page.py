"""One HTML page that needs no network and no other file."""

import base64
import io
import json
import re
import shlex
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.ensembles.collective import CollectiveCircuit
from metroloop.controller.record.stored_run import Record, StoredRun
from metroloop.controller.rounds.chip_warnings import ranked_by_doubt, shared_warnings
from metroloop.controller.studies.comparison import Comparison
from metroloop.reporting import wording
from metroloop.reporting.chip.drawing import chip_map
from metroloop.reporting.chip.figures import targets_figure
from metroloop.reporting.chip.wording import anchor_of, summary_of
from metroloop.reporting.comparison.figures import comparison_figures
from metroloop.reporting.comparison.wording import comparison_table, comparison_verdicts
from metroloop.reporting.data_figures import data_figures, whole_sweep
from metroloop.reporting.history import RunHistory
from metroloop.reporting.resource_figures import adaptive_shots
from metroloop.reporting.run_figures import run_figures
from metroloop.reporting.sweeps.sketch import sketch_of
from metroloop.reporting.tracking_figures import tracking_figures

#: A circuit with more gates than this would fill several screens.
_MOST_GATES_DRAWN = 150
#: A chip's page has the plots of so many targets, each of which takes some 20 kB.
_PLOTS = 200
#: A page that is soon drawn again has only this many.
_LIVE_PLOTS = 4
#: Lines of a summary that are the same for all targets.
_OF_THE_CHIP = ("Rounds", "Decision time", "Effective particles")
#: A watched page reloads itself this often, in seconds.
RELOAD_SECONDS = 2
#: In the page's order. A figure that is not listed comes last, under its own name.
_CAPTIONS = {
    "tracking": (
        "Tracking",
        "The estimate against the clock, with its band, the drive's corrections and any jumps.",
    ),
    "allan": (
        "Allan deviation",
        "How much the mean of the estimate changes from one averaging time to the next. Below the "
        "error bar it shows the filter's smoothing, and not the qubit. A random walk rises as √τ.",
    ),
    "data": (
        "Data",
        "What was measured, beside what the fitted model predicts. Like jobs are pooled, and "
        "of more than two outcomes the likeliest is shown. "
        "The residuals should scatter about zero with no pattern, mostly within the shaded 2σ.",
    ),
    "later_data": ("Adaptive rounds", "The same for the rounds that the controller chose."),
    "settings": ("Settings", "The times and the repeats that each round chose."),
    "estimate": ("Estimate", "Each parameter's estimate and 95% credible interval, by round."),
    "error": (
        "Error",
        "The error that the posterior claims. An adaptive run has a yardstick: the median "
        "claim of a few runs simulated on a noiseless device at the same parameter value.",
    ),
    "spent": (
        "Error against resources",
        "The claimed error against the uses or the time spent, N. The lines through its end "
        "have the slopes 1/N of independent uses, and 1/N² of the Heisenberg limit.",
    ),
    "error_budget": (
        "Error budget",
        "The parts of the error bar, which add in squares. More shots lower the statistical one.",
    ),
    "posterior": ("Posterior", "The marginal distribution of each parameter, up to four."),
    "model_check": (
        "Model check",
        "Evidence that the outcomes differ from what the posterior predicted. Above the warning "
        "level, the error bars are not to be trusted.",
    ),
    "targets": ("Targets", "Each target's estimate, with its error bar."),
    "latency": ("Latency", "How long the device waited for the controller."),
    "comparison": ("Scores", "Each strategy's score for the same number of channel uses."),
    "sphere": ("The state on the sphere", "What meets the slot, in the last circuit of the table."),
}


def encoded(figure: Figure) -> str:
    """As SVG in base 64, for an image that cannot run anything."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()


@cache
def _template(name: str) -> jinja2.Template:
    source = (files(__package__) / name).read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True).from_string(source)


def filled(template: str, content: Mapping[str, Any]) -> str:
    return _template(template).render(content)


def _pictures(figures: Mapping[str, Figure]) -> list[tuple[str, ...]]:
    captions = _CAPTIONS | {
        n: (n.replace("_", " ").capitalize(), "") for n in figures if n not in _CAPTIONS
    }
    return [(*words, encoded(figures[name])) for name, words in captions.items() if name in figures]


def _render(tables: Mapping[str, Mapping[str, Any]], **content: Any) -> str:
    problem = [
        (f"[{name}]", ", ".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in t.items()))
        for name, t in tables.items()
    ]
    content["provenance"] = [*problem, *content.get("provenance", [])]
    return filled("page.html", content)


def _circuit(record: Record, *, of_many: bool) -> tuple[str, str]:
    """A sentence and a drawing."""
    job = record.job
    circuit = record.job.circuit
    name = f"The last job of round {job.round}" if of_many else f"Round {job.round}"
    if circuit is None:
        return f"{name} ran a tester of {job.outcomes} outcomes, with no circuit.", ""
    if isinstance(circuit, CollectiveCircuit):
        lines = [
            f"{gate.name} {' '.join(f'{p:.4g}' for p in gate.params)}" for gate in circuit.gates
        ]
        return f"{name}: each gate acts on all {circuit.uses} atoms.", "\n".join(lines)
    words = (
        f"{name}: {len(circuit.qubits)} qubit(s), {circuit.two_qubit_gates} two-qubit "
        f"gates, depth {circuit.depth}. “sense” is the unknown channel."
    )
    once = [gate for block, _ in circuit.stretches for gate in block]
    if len(once) > _MOST_GATES_DRAWN:
        return f"{words} It is too long to draw.", ""
    for block, times in circuit.stretches:
        if times > 1:
            words += f" The {len(block)} gate(s) from a “sense” on are drawn once,"
            words += f" and played {times:,} times."
    # A two-qubit unitary's entries are not shown, and rounded ones would be no unitary.
    short = [
        g if len(g.qubits) > 1 else g._replace(params=tuple(float(f"{p:.3g}") for p in g.params))
        for g in once
    ]
    drawing = Circuit(tuple(short), circuit.measured).to_qiskit()
    return words, str(drawing.draw("text", fold=112, idle_wires=False))


def run_page(run: StoredRun, *, live: bool = False) -> str:
    """A `live` page reloads itself."""
    if run.result.targets:
        return _page_of(run, live, **_of_chip(run, live))
    history = RunHistory.of(run, quick=live)
    of_many = run.problem.run.circuits > 1
    return _page_of(
        run,
        live,
        summary=[*wording.run_summary(run.result, run.problem), *adaptive_shots(history)],
        pictures=_pictures(run_figures(history)),
        circuit=_circuit(history.records[-1], of_many=of_many) if history.records else None,
    )


def _of_chip(run: StoredRun, live: bool) -> dict[str, Any]:
    """The most doubtful targets are the first to get a plot."""
    targets = run.result.targets
    shared = shared_warnings(run.result.targets)
    by_doubt = dict.fromkeys([*ranked_by_doubt(targets), *range(len(targets))])
    plotted = {*list(by_doubt)[: _LIVE_PLOTS if live else _PLOTS]}
    run = run.following(run)  # One replay then serves all targets.
    rows = run._rows() if run._is_scan else {}
    sections = []
    for place, target in enumerate(targets):
        picture = None
        if place in plotted:
            own = run.of_target(target.target)
            picture = _picture_of(
                RunHistory.of(own, quick=True, records=rows.get(tuple(target.target)))
            )
        summary = wording.run_summary(target, run.problem) if target.shots else []
        sections.append(
            {
                "anchor": anchor_of(target),
                "name": target.label
                if target._column
                else target.label[0].upper() + target.label[1:],
                "option": shlex.quote(target.name),
                "warnings": [words for words in target.warnings if words not in shared],
                "summary": [line for line in summary if line[0] not in _OF_THE_CHIP],
                "svg": picture,
            }
        )
    return {
        "map": None if targets[0]._column else chip_map(run),
        "summary": summary_of(run.result, run.problem),
        "pictures": _pictures({"targets": targets_figure(run)}),
        "targets": sections,
    }


def _picture_of(target: RunHistory) -> str | None:
    """As `encoded` gives it."""
    if not target.run.problem.drifts and (view := whole_sweep(target)):
        return base64.b64encode(filled("sketch.html", sketch_of(view)).encode()).decode()
    figure = tracking_figures(target).get("tracking") or data_figures(target).get("data")
    return encoded(figure) if figure else None


def _page_of(run: StoredRun, live: bool, **content: Any) -> str:
    device = run.capabilities
    own = "" if run.result.targets else getattr(run.result, "label", run.result.name)
    provenance = [
        ("Started", run.created),
        ("Versions", ", ".join(f"{name} {number}" for name, number in run.versions.items())),
    ]
    calibration = None
    if device:
        calibration = device.calibration.model_dump_json(indent=1, exclude_defaults=True)
        place = f", with the probe on qubit {list(device.probes)}" if device.probes else ""
        provenance.append(("Device", device.name + place))
    return _render(
        run.problem.to_tables(),
        title=f"Run {run.folder.absolute().name}" + (f", {own}" if own else ""),
        reload=RELOAD_SECONDS if live else None,
        warnings=run.result.warnings,
        provenance=provenance,
        calibration=calibration,
        **content,
    )


def waiting_page(folder: Path) -> str:
    title = f"Run {folder.absolute().name}"
    words = "No run has started in this folder yet."
    return _render({}, title=title, verdicts=[words], reload=RELOAD_SECONDS)


def at_rest(page: str) -> str:
    """A live page without its reloading. Users' text has no tags, so none of it matches."""
    return re.sub(r'<\w+ class="live".*\n', "", page)


def comparison_page(comparison: Comparison) -> str:
    return _render(
        comparison.problem,
        title=f"Strategies compared by {wording.score_name(comparison.problem)}",
        warnings=comparison.warnings,
        verdicts=comparison_verdicts(comparison),
        table=comparison_table(comparison),
        pictures=_pictures(comparison_figures(comparison)),
    )
