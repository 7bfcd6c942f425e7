"""A recorded scan as a run: each row is a round that the lab chose."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.rounds.loop import Loop
from metroloop.controller.rounds.result import RunResult, result_of

#: Fits that only look for outliers need no more particles than this for each unknown.
_TRIAL_PARTICLES = 300
#: Beyond this many trial fits, or this share of the rows, it is the model that is wrong.
_TRIALS, _MOST_LEFT_OUT = 6, 0.1
_NAMED_LINES = 10


class Measured(NamedTuple):
    """One row: its line in the table, its job and what that gave."""

    line: int
    job: Job
    reading: Reading


def _fitted(problem: Problem, observations: Sequence[Observation], used: Array) -> Belief:
    particles = min(problem.run.particles, _TRIAL_PARTICLES * max(problem.model.joint.size, 5))
    loop = Loop(problem.changed({"run.particles": particles}))
    for number in np.flatnonzero(used):
        loop.update(observations[number], is_own=False)
    return loop.posterior.belief


def _weighed(
    problem: Problem, observations: Sequence[Observation]
) -> tuple[Array, float, Residuals]:
    """Which rows to use, and the χ² per degree of freedom of those."""
    used = np.ones(len(observations), dtype=bool)
    for trial in range(1, _TRIALS + 1):
        residuals = Residuals.of(_fitted(problem, observations, used), observations)
        kept = used & ~residuals.outliers(used)
        if trial == _TRIALS or kept.sum() == used.sum() or kept.mean() < 1 - _MOST_LEFT_OUT:
            break
        used = kept
    return used, residuals.excess(used), residuals


def analysed(
    problem: Problem, device: Capabilities, rows: Sequence[Measured], out: PathLike | None
) -> RunResult:
    """Rows are taken in the order given. Outliers get the weight 0, and the others less than 1 if
    they scatter by more than shot noise."""
    problem = problem.changed({"run.rounds": len(rows), "run.precision": None})
    apparatus = Apparatus(problem, device)
    observations = [
        apparatus.of_job(job).observation(reading, job.shots) for _, job, reading in rows
    ]
    with closing(Recorder.start(problem, None, out)) as recorder:
        used, excess, residuals = _weighed(problem, observations)
        ledger = recorder.ledger
        recorder.connect(device)
        for (line, job, reading), weight in zip(rows, (used / excess).tolist(), strict=True):
            job = replace(job, run=ledger.run, id=ledger.next_id, round=ledger.rounds + 1)
            recorder.write_observed(job, reading, weight, f"line {line}")
            ledger.observe(job, reading, weight)
            ledger.pipeline.catch_up()
        left_out = sorted((rows[n].line, residuals.scores[n]) for n in np.flatnonzero(~used))
        ledger.findings = _findings(left_out, excess, ledger.pipeline.belief)
        if recorder.journal:
            recorder.journal.put("findings", ledger.findings)
        recorder.idle(final=True)
        return result_of(ledger, recorder.folder)


def _findings(left_out: list[tuple[int, float]], excess: float, belief: Belief) -> list[str]:
    findings = []
    if left_out:
        lines = [f"line {line} ({abs(score):.0f}σ off)" for line, score in left_out[:_NAMED_LINES]]
        findings.append(
            f"{len(left_out)} row(s) do not agree with the others, and are left out of the result: "
            + ", ".join(lines)
            + (", and more" if len(left_out) > _NAMED_LINES else "")
        )
    if excess > 1:
        unit = belief.model.channel.unit
        honest, naive = (
            ", ".join(f"± {float(f'{error:.2g}'):g} {unit}".rstrip() for error in errors)
            for errors in (uncertainty(belief), uncertainty(belief) / excess**0.5)
        )
        findings.append(
            f"the scatter exceeds shot noise (χ² per degree of freedom is {excess:.1f}), so the "
            f"error bar is widened to {honest}; shot noise alone would give {naive}"
        )
    return findings
