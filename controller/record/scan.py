"""A recorded scan as a run: each row is a round that the lab chose."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import GOLDEN
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.inference.regions import nuisances, uncertainty
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.findings import Measured, findings
from metroloop.controller.record.journal import Journal
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.rounds.result import RunResult, result_of
from metroloop.controller.rounds.sifting import FIRST_ROWS, sifted

_log = logging.getLogger(__name__)
#: A true value in the problem file that is more widths than this from the fit is not the scan's.
_WIDTHS = 5


def _in_order(rows: Sequence[Measured]) -> list[Measured]:
    """An order that depends only on what the rows hold.

    Short exposures lead, as they have the widest fringes.
    """

    def exposure(row: Measured) -> tuple[float, int]:
        uses = row.job.circuit.uses if row.job.circuit else 1
        return (row.job.time or 0.0) * uses, uses

    def content(row: Measured) -> tuple[Any, ...]:
        job, reading = row.job, row.reading
        assert job.circuit is not None
        data = sorted(reading.to_data().items())
        return exposure(row), job.time or 0.0, job.circuit.stretches, job.shots, data

    known = sorted(rows, key=content)
    mixed = [known[n] for n in np.argsort(np.arange(len(known)) * GOLDEN % 1).tolist()]
    return sorted(mixed[:FIRST_ROWS], key=exposure) + mixed[FIRST_ROWS:]


def analysed(
    problem: Problem,
    device: Capabilities,
    rows: Sequence[Measured],
    out: PathLike | None,
    progress: Callable[[str], None],
) -> RunResult:
    """Outliers get the weight 0, and the others less than 1 if they scatter by more than shot
    noise. The journal takes all the rows, or none."""
    problem, rows = (
        problem.changed({"run.rounds": len(rows), "run.precision": None}),
        _in_order(rows),
    )
    apparatus = Apparatus(problem, device)
    observations = [
        apparatus.of_job(job).observation(reading, job.shots) for _, job, reading in rows
    ]
    with closing(Recorder.start(problem, None, out)) as recorder:
        ledger, journal = recorder.ledger, recorder.journal
        try:
            used, residuals = sifted(problem, observations, progress)
            excess = residuals.excess(used)
            recorder.connect(device)
            for (line, job, reading), weight in zip(rows, (used / excess).tolist(), strict=True):
                job = replace(job, run=ledger.run, id=ledger.next_id, round=ledger.rounds + 1)
                progress(f"row {job.round}/{len(rows)}")
                recorder.write_observed(job, reading, weight, f"line {line}")
                ledger.observe(job, reading, weight)
                ledger.pipeline.catch_up()
        except BaseException:
            if journal:
                journal.discard()
            raise
        belief = ledger.loop.targets[0].belief
        ledger.findings = findings(rows, observations, used, residuals, belief)
        if journal:
            journal.put("findings", ledger.findings)
            for key, values in zip(("fitted", "fitted_errors"), _fit(belief), strict=True):
                journal.put(key, values)
        recorder.idle(final=True)
        return result_of(ledger, recorder.folder)


def _fit(belief: Belief) -> tuple[list[float], list[float]]:
    """The whole point, and its errors."""
    point, errors = belief.estimate.tolist(), uncertainty(belief).tolist()
    for found in nuisances(belief).values():
        point, errors = point + found["estimate"], errors + found["uncertainty"]
    return point, errors


def as_fitted(problem: Problem, journal: Journal) -> Problem:
    """For a simulator that continues a scan: it plays what the scan found, but for those true
    values in the file that agree with that."""
    if not ((point := journal.get("fitted")) and problem.device.is_simulated):
        return problem
    point, size = np.array(point), problem.model.size
    room = _WIDTHS * np.array(journal.get("fitted_errors") or [np.inf] * len(point))
    device, model = problem.world(problem.run.seed, point, room)
    truth, note = np.array(device.truth or point[:size]), ""
    if np.any(np.abs(model.space.offsets(truth[None], point[:size])) > room[:size]):
        truth, note = point[:size], ", since the scan rules out device.truth"
    _log.warning(
        "the new rounds are simulated, at θ = %s%s. They show what an adaptive run would gain, "
        "and say nothing about your qubit",
        ", ".join(f"{value:.6g}" for value in truth),
        note,
    )
    return replace(problem, channel=model.channel, device=device.replace(truth=truth))
