"""A recorded scan as a run: each row is a round that the lab chose."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import GOLDEN
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.findings import Measured, doubtful_unit, features_of, rows_left_out
from metroloop.controller.record.fitted import save_fit
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.rounds.cures.caveat import Caveat, any_doubt, doubt, remark
from metroloop.controller.rounds.cures.recorded import scan_verdict
from metroloop.controller.rounds.cures.sweep import FIRST_ROWS
from metroloop.controller.rounds.result import CURED_TARGETS, RunResult, result_of
from metroloop.controller.scans.groups import Split
from metroloop.controller.scans.review import reviewed


class Labelling(NamedTuple):
    """What the table says beyond its rows.

    `notes` are for the user. `names` has the lab's name for each target, which is a value of the
    `column` that the rows are grouped by, or else a qubit's. `splits` have a value for each row.
    """

    notes: Sequence[Caveat] = ()
    names: Sequence[str] = ()
    column: str = ""
    splits: Sequence[Split] = ()
    is_magnitude: bool = False


def _order(rows: Sequence[Measured], places: Sequence[int]) -> list[int]:
    """Some of the rows, in an order that depends only on what they hold.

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

    known = sorted(places, key=lambda place: content(rows[place]))
    mixed = [known[n] for n in np.argsort(np.arange(len(known)) * GOLDEN % 1).tolist()]
    return sorted(mixed[:FIRST_ROWS], key=lambda place: exposure(rows[place])) + mixed[FIRST_ROWS:]


def analysed(
    problem: Problem,
    device: Capabilities,
    rows: Sequence[Measured],
    labelling: Labelling,
    out: PathLike | None,
    progress: Callable[[str], None],
) -> RunResult:
    """The journal takes all the rows, or none."""
    problem = problem.changed({"run.rounds": len(rows), "run.precision": None})
    with closing(Recorder.start(problem, None, out)) as recorder:
        run = recorder.run
        journal = recorder.journal
        try:
            recorder.connect(device)
            by_target: list[list[int]] = [[] for _ in run.loop.targets]
            for place, row in enumerate(rows):
                by_target[run.equipment.number_of(row.job)].append(place)
            for number, places in enumerate(by_target):
                order = _order(rows, places)
                own = labelling._replace(splits=[each.of_rows(order) for each in labelling.splits])
                notes = _take(recorder, number, [rows[place] for place in order], own, progress)
                if labelling.names:
                    notes |= {"name": labelling.names[number], "column": labelling.column}
                run.target_notes.append(notes)
        except BaseException:
            if journal:
                journal.discard()
            raise
        run.findings = list(labelling.notes)
        if journal:
            journal.put("findings", run.findings)
            journal.put("target_notes", run.target_notes)
            save_fit(run, journal)
        recorder.idle(final=True)
        return result_of(run, recorder.folder)


def _take(
    recorder: Recorder,
    number: int,
    rows: Sequence[Measured],
    labelling: Labelling,
    progress: Callable[[str], None],
) -> dict[str, Any]:
    """One target's rows. Returns what was found out about them.

    Outliers get the weight 0, and the others less than 1 if they scatter by more than their noise.
    """
    if not rows:
        return {
            "warnings": [doubt("it has no data: none of its rows is usable")],
            "is_doubtful": False,
        }
    run = recorder.run
    target = run.loop.targets[number]
    apparatus = target.apparatus
    observations = [
        apparatus.of_job(job).observation(reading, job.shots) for _, job, reading in rows
    ]
    review = reviewed(
        target.problem.alone, observations, labelling.splits, labelling.is_magnitude, progress
    )
    found = review.sifted
    weights = (found.used / found.fit.excess).tolist()
    for (line, job, reading), weight in zip(rows, weights, strict=True):
        job = replace(job, run=run.ledger.run, id=run.ledger.next_id, round=run.rounds + 1)
        progress(f"row {job.round}/{run.problem.run.rounds}")
        stamp = recorder.stamp(None)
        recorder.write_observed(job, reading, stamp, weight, f"line {line}")
        run.observe(job, reading, weight, stamp)
    belief = target.concluded().belief
    check = run.checks[number]
    tries_cures = sum(notes["is_doubtful"] for notes in run.target_notes) < CURED_TARGETS
    tries_cures &= not any_doubt(review.caveats)  # The cause is known.
    outliers = [*compress(observations, found.is_outlier)]
    verdict = scan_verdict(found.fit, outliers, belief, check, tries_cures=tries_cures)
    unit = doubtful_unit(belief, rows) if verdict.warnings else []
    left_out = rows_left_out(rows, observations, found)
    features = features_of(rows, found, target.problem.channel) if len(review.lines) < 2 else []
    return {
        "warnings": [
            *map(doubt, unit),
            *review.caveats,
            *features,
            *map(remark, left_out),
            *verdict.warnings,
        ],
        "suggestions": review.suggestions or list(verdict.suggestions),
        "solutions": [solution._asdict() for solution in review.solutions],
        "lines": [line._asdict() for line in review.lines],
        "misfit": verdict.misfit,
        "is_doubtful": bool(verdict.warnings),
        "shots": run.ledger.tallies[number].shots,
    }
