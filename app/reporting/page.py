"""One HTML page that needs no network and no other file."""

import base64
import io
import json
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2
from matplotlib.figure import Figure

from metroloop.controller.record.stored_run import Record, StoredRun
from metroloop.controller.studies.comparison import Comparison
from metroloop.reporting import wording
from metroloop.reporting.comparison_figures import comparison_figure
from metroloop.reporting.comparison_wording import comparison_table, comparison_verdicts
from metroloop.reporting.run_figures import History, run_figures

_MOST_GATES_DRAWN = 150
_CAPTIONS = {
    "estimate": ("Estimate", "Each parameter's estimate and 95% credible interval, by round."),
    "error": (
        "Error",
        "The error that the posterior claims, beside the median claim of a few greedy runs "
        "simulated on a noiseless device at the same parameter value.",
    ),
    "posterior": ("Posterior", "The marginal distribution of each parameter, up to four."),
    "model_check": (
        "Model check",
        "Evidence that the outcomes differ from what the posterior predicted. Above the warning "
        "level, the error bars are not to be trusted.",
    ),
    "latency": ("Latency", "How long the device waited for the controller."),
    "comparison": ("Scores", "Each strategy's score for the same number of channel uses."),
}


def _pictures(figures: Mapping[str, Figure]) -> list[tuple[str, str, str]]:
    pictures = []
    for name, figure in figures.items():
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None})
        pictures.append((*_CAPTIONS[name], base64.b64encode(buffer.getvalue()).decode()))
    return pictures


def _render(tables: Mapping[str, Mapping[str, Any]], **content: Any) -> str:
    source = (files(__package__) / "page.html").read_text(encoding="utf-8")
    problem = [
        (f"[{name}]", ", ".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in t.items()))
        for name, t in tables.items()
    ]
    content["provenance"] = [*problem, *content.get("provenance", [])]
    return jinja2.Environment(autoescape=True).from_string(source).render(content)


def _circuit(record: Record) -> tuple[str, str]:
    """A sentence and a drawing."""
    job, circuit = record.job, record.job.circuit
    if circuit is None:
        return f"Round {job.round} ran a tester of {job.outcomes} outcomes, with no circuit.", ""
    words = (
        f"Round {job.round}: {len(circuit.qubits)} qubit(s), {circuit.two_qubit_gates} two-qubit "
        f"gates, depth {circuit.depth}. “sense” is the unknown channel."
    )
    if len(circuit.gates) > _MOST_GATES_DRAWN:
        return f"{words} It is too long to draw.", ""
    short = [g._replace(params=tuple(float(f"{p:.3g}") for p in g.params)) for g in circuit.gates]
    drawing = type(circuit)(tuple(short), circuit.measured).to_qiskit()
    return words, str(drawing.draw("text", fold=112, idle_wires=False))


def run_page(run: StoredRun) -> str:
    history, device = History.of(run), run.capabilities
    provenance = [
        ("Started", run.created),
        ("Versions", ", ".join(f"{name} {number}" for name, number in run.versions.items())),
    ]
    if device:
        provenance.append(
            ("Device", f"{device.name}, with the probe on qubit {list(device.probes)}")
        )
    return _render(
        run.problem.to_tables(),
        title=f"Run {run.folder.absolute().name}",
        warnings=run.result.warnings,
        summary=wording.run_summary(run.result, run.problem),
        pictures=_pictures(run_figures(history)),
        circuit=_circuit(history.records[-1]) if history.records else None,
        provenance=provenance,
        calibration=device and device.calibration.model_dump_json(indent=1, exclude_defaults=True),
    )


def comparison_page(comparison: Comparison) -> str:
    return _render(
        comparison.problem,
        title=f"Strategies compared by {wording.score_name(comparison.problem)}",
        verdicts=comparison_verdicts(comparison),
        table=comparison_table(comparison),
        pictures=_pictures({"comparison": comparison_figure(comparison)}),
    )
