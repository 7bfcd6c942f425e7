"""Runs and comparisons as CSV, NPZ and JSON files."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.text import read_bytes
from metroloop.controller.record.stored_run import Record, StoredRun
from metroloop.controller.rounds.result import TargetResult
from metroloop.controller.studies.comparison import Comparison, Row
from metroloop.files.csv_file import write_csv

TABLE_FORMAT = 1
COMPARISON_FILE = "comparison.json"
_SIGNAL = ("signal", "signal_q", "signal_error")


def repeats_of(job: Job, copies: int) -> int:
    """How often a job repeats each copy. It is rounded up, so a job that uses only some of the
    copies has one repeat too."""
    return -(-job.circuit.uses // copies) if job.circuit else 1


def write_run(run: StoredRun, folder: Path) -> list[Path]:
    """`posterior.csv` can be used as a `samples` prior. A chip has `targets.csv` in its place."""
    names = run.result.parameters
    run = run.following(run)
    scalars = ["job", "round", "shots", "time", "expected_score", "decision_ms", "answered_at"]
    header = [*scalars, *(f"{kind}_{n}" for kind in ("estimate", "uncertainty") for n in names)]
    # These come last, so that the released columns keep their places.
    later = ["repeats", "uses", "duration", "photons", "weight"]
    knobs = [*run.problem.knobs.keyed(), *sorted({n for r in run.records() for n in r.job.knobs})]
    knobs = [*dict.fromkeys(knobs)]
    qubits = _qubit_columns(run)
    later += ["measured_at", *qubits, *(f"knob_{name}" for name in knobs), *_SIGNAL, "reference"]
    numbers: list[list[float | None]] = []
    name_of = {tuple(target.target): target.name for target in run.result.targets}
    named: list[str] = []
    outcomes: list[tuple[int, int, int]] = []

    def rows() -> Iterable[list[Any]]:
        for record in run.records():
            job = record.job
            shots = record.shots
            timing = record.decision_ms, record.answered_at
            head = job.id, job.round, shots, job.time, record.expected_score, *timing
            first = [*head, *record.estimate, *record.uncertainty]
            repeats = repeats_of(job, run.problem.slots.copies)
            last = [repeats, record.uses, record.duration, record.photons, record.weight]
            last += [record.measured_at, *job.target, *map(job.knobs.get, knobs)]
            last += [*_signal_of(record), record.reference]
            numbers.append([*first, *last])
            outcomes.extend((job.id, int(bits, 2), n) for bits, n in record.counts.items())
            name = [name_of[job.target]] if name_of else []
            named.extend(name)
            yield [*first, json.dumps(record.counts), record.note, *last, *name]

    headings = [*header, "counts", "note", *later, *(["name"] if name_of else [])]
    written = [write_csv(folder / "rounds.csv", headings, rows())]
    table = np.array(numbers, dtype=float).reshape(-1, len(header) + len(later))
    arrays: dict[str, Any] = dict(zip(scalars, table.T, strict=False))
    arrays["estimate"], arrays["uncertainty"] = np.hsplit(table[:, len(scalars) : len(header)], 2)
    arrays |= dict(zip(later, table.T[len(header) :], strict=True))
    arrays["counts"] = np.array(outcomes, dtype=int).reshape(-1, 3)
    if name_of:
        arrays["name"] = np.array(named, dtype=str)
    np.savez(folder / "rounds.npz", format=TABLE_FORMAT, **arrays)
    if run.result.targets:
        return [_write_targets(run, folder), *written, folder / "rounds.npz"]
    particles = np.column_stack([run.points, run.weights]).tolist()
    written.append(write_csv(folder / "posterior.csv", [*names, "weight"], particles))
    np.savez(folder / "posterior.npz", format=TABLE_FORMAT, points=run.points, weights=run.weights)
    return [*written, folder / "rounds.npz", folder / "posterior.npz"]


def _signal_of(record: Record) -> tuple[float | None, ...]:
    if isinstance(record.signal, complex):
        return record.signal.real, record.signal.imag, record.error
    return record.signal, None, record.error


def _qubit_columns(run: StoredRun) -> list[str]:
    if not run.problem.run.targets:
        return []
    return ["qubit"] if run.problem.slots.probe_qubits == 1 else ["qubit_0", "qubit_1"]


def _write_targets(run: StoredRun, folder: Path) -> Path:
    """A nuisance that only some targets have is left empty for the others."""
    rows = [_row_of(target, _qubit_columns(run)) for target in run.result.targets]
    header = [*dict.fromkeys(key for row in rows for key in row)]
    return write_csv(folder / "targets.csv", header, (map(row.get, header) for row in rows))


def _row_of(target: TargetResult, qubits: list[str]) -> dict[str, Any]:
    row: dict[str, Any] = dict(zip(qubits, target.target, strict=True))
    for n, name in enumerate(target.parameters):
        row[f"estimate_{name}"] = target.estimate[n]
        row[f"uncertainty_{name}"] = target.uncertainty[n]
        row[f"low_{name}"], row[f"high_{name}"] = target.region.low[n], target.region.high[n]
    for key, found in target.nuisance.items():
        for kind, values in found.items():
            ends = [f"_{n}" for n in range(len(values))] if len(values) > 1 else [""]
            row |= {f"{kind}_{key}{end}": value for end, value in zip(ends, values, strict=True)}
    return row | {
        "shots": target.shots,
        "uses": target.uses,
        "misfit": target.misfit,
        "warnings": " | ".join(target.warnings),
        "name": target.name,
        "doubtful": target.doubtful,
    }


def write_comparison(comparison: Comparison, folder: Path) -> list[Path]:
    data = asdict(comparison)
    text = json.dumps({"format": TABLE_FORMAT} | data, indent=1)
    (folder / COMPARISON_FILE).write_text(text, encoding="utf-8")
    rows = [row.values() for row in data["rows"]]
    table = write_csv(folder / "comparison.csv", list(data["rows"][0]), rows)
    return [table, folder / COMPARISON_FILE]


def read_comparison(folder: Path) -> Comparison:
    path = folder / COMPARISON_FILE
    content = read_bytes(path, max_bytes=limits.SAMPLES_FILE_BYTES)
    try:
        data = json.loads(content)
        if (found := data.pop("format")) != TABLE_FORMAT:
            raise ValueError(f"it has format {found}, and this release reads {TABLE_FORMAT}")
        return Comparison(**data | {"rows": [Row(**row) for row in data["rows"]]})
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is not a usable comparison: {error}") from None
