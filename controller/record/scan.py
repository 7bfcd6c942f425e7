"""A recorded scan as a run: each row is a round that the lab chose."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import GOLDEN
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.findings import Measured, doubtful_unit, rows_left_out
from metroloop.controller.record.fitted import save_fit
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.rounds.cures.caveat import Caveat, doubt, remark
from metroloop.controller.rounds.cures.recorded import scan_verdict
from metroloop.controller.rounds.cures.sifting import sifted
from metroloop.controller.rounds.cures.sweep import FIRST_ROWS
from metroloop.controller.rounds.result import CURED_TARGETS, RunResult, result_of


def _in_order(rows: Sequence[Measured]) -> list[Measured]:
    """An order that depends only on what the rows hold.

    Short exposures lead, as they have the widest fringes.
    """

    def exposure(row: Measured) -> tuple[float, int]:
        uses = row.job.circuit.uses if row.job.circuit else 1
        return (row.job.time or 0.0) * uses, uses

    def content(row: Measured) -> tuple[Any, ...]:
        job = row.job
        reading = row.reading
        assert job.circuit is not None
        data = sorted(reading.to_data().items())
        knobs = sorted(job.knobs.items())
        return exposure(row), job.time or 0.0, knobs, job.circuit.stretches, job.shots, data

    known = sorted(rows, key=content)
    mixed = [known[n] for n in np.argsort(np.arange(len(known)) * GOLDEN % 1).tolist()]
    return sorted(mixed[:FIRST_ROWS], key=exposure) + mixed[FIRST_ROWS:]


def analysed(
    problem: Problem,
    device: Capabilities,
    rows: Sequence[Measured],
    notes: Sequence[Caveat],
    out: PathLike | None,
    progress: Callable[[str], None],
) -> RunResult:
    """`notes` are the table's own. The journal takes all the rows, or none."""
    problem = problem.changed({"run.rounds": len(rows), "run.precision": None})
    with closing(Recorder.start(problem, None, out)) as recorder:
        run = recorder.run
        journal = recorder.journal
        try:
            recorder.connect(device)
            by_target: list[list[Measured]] = [[] for _ in run.loop.targets]
            for row in rows:
                by_target[run.equipment.number_of(row.job)].append(row)
            for number, own in enumerate(by_target):
                run.target_notes.append(_take(recorder, number, _in_order(own), progress))
        except BaseException:
            if journal:
                journal.discard()
            raise
        run.findings = list(notes)
        if journal:
            journal.put("findings", run.findings)
            journal.put("target_notes", run.target_notes)
            save_fit(run, journal)
        recorder.idle(final=True)
        return result_of(run, recorder.folder)


def _take(
    recorder: Recorder, number: int, rows: Sequence[Measured], progress: Callable[[str], None]
) -> dict[str, Any]:
    """One target's rows. Returns what was found out about them.

    Outliers get the weight 0, and the others less than 1 if they scatter by more than their noise.
    """
    run = recorder.run
    target = run.loop.targets[number]
    apparatus = target.apparatus
    observations = [
        apparatus.of_job(job).observation(reading, job.shots) for _, job, reading in rows
    ]
    found = sifted(target.problem.alone, observations, progress)
    weights = (found.used / found.fit.excess).tolist()
    for (line, job, reading), weight in zip(rows, weights, strict=True):
        job = replace(job, run=run.ledger.run, id=run.ledger.next_id, round=run.rounds + 1)
        progress(f"row {job.round}/{run.problem.run.rounds}")
        stamp = recorder.stamp(None)
        recorder.write_observed(job, reading, stamp, weight, f"line {line}")
        run.observe(job, reading, weight, stamp)
    belief = target.belief
    check = run.checks[number]
    tries_cures = sum(notes["is_doubtful"] for notes in run.target_notes) < CURED_TARGETS
    outliers = [*compress(observations, found.is_outlier)]
    verdict = scan_verdict(found.fit, outliers, belief, check, tries_cures=tries_cures)
    unit = doubtful_unit(belief, rows) if verdict.warnings else []
    left_out = rows_left_out(rows, observations, found)
    return {
        "warnings": [*map(doubt, unit), *map(remark, left_out), *verdict.warnings],
        "suggestions": list(verdict.suggestions),
        "misfit": verdict.misfit,
        "is_doubtful": bool(verdict.warnings),
        "shots": run.ledger.tallies[number].shots,
    }
