"""A recorded scan as a run: each row is a round that the lab chose."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Photons, Reading
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.inference.scatter import Residuals, scale_of
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.journal import Journal
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.rounds.result import RunResult, result_of
from metroloop.controller.rounds.sifting import FIRST_ROWS, sifted

#: A warning names this many rows, and the journal marks them all.
_NAMED_LINES = 10
#: Its multiples spread evenly over the unit interval, with no period that could alias a fringe.
_GOLDEN = (5**0.5 - 1) / 2
#: Times this far beyond the problem file's were probably not meant as seconds.
_OTHER_UNIT = 1000


class Measured(NamedTuple):
    """One row: its line in the table, its job and what that gave."""

    line: int
    job: Job
    reading: Reading


def _in_order(rows: Sequence[Measured]) -> list[Measured]:
    """An order that depends only on what the rows hold.

    Short exposures lead, as they have the widest fringes.
    """

    def exposure(row: Measured) -> tuple[float, int]:
        uses = row.job.circuit.uses if row.job.circuit else 1
        return (row.job.time or 0.0) * uses, uses

    def content(row: Measured) -> tuple[Any, ...]:
        job, reading = row.job, row.reading
        assert job.circuit and isinstance(reading, dict | Photons)
        count = reading.total if isinstance(reading, Photons) else reading.get(1, 0)
        return exposure(row), job.time or 0.0, job.circuit.stretches, job.shots, count

    known = sorted(rows, key=content)
    mixed = [known[n] for n in np.argsort(np.arange(len(known)) * _GOLDEN % 1).tolist()]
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
        belief = ledger.pipeline.belief
        faulty = sorted(np.flatnonzero(~used).tolist(), key=lambda n: rows[n].line)
        named = [_fault(rows[n], observations[n], residuals, n) for n in faulty[:_NAMED_LINES]]
        found = (
            _left_out(named, len(faulty)),
            _scatter(excess, belief),
            _unit(problem, rows, excess),
        )
        ledger.findings = [finding for finding in found if finding]
        if journal:
            journal.put("findings", ledger.findings)
            journal.put("fitted", _fitted_point(belief))
        recorder.idle(final=True)
        return result_of(ledger, recorder.folder)


def _fitted_point(belief: Belief) -> list[float]:
    others = (belief.weights @ belief.points)[belief.model.size :]
    return [*belief.estimate.tolist(), *others.tolist()]


def as_fitted(problem: Problem, journal: Journal) -> Problem:
    """For a simulator that continues a scan: what the file leaves open is as the scan found it."""
    if not ((point := journal.get("fitted")) and problem.device.is_simulated):
        return problem
    device, model = problem.world(problem.run.seed, np.array(point))
    truth = device.truth or point[: model.size]
    return replace(problem, channel=model.channel, device=device.replace(truth=truth))


def _fault(row: Measured, observation: Observation, residuals: Residuals, n: int) -> str:
    """As an experimenter would put it: the reading with its own error bar, against the fit."""
    shots, (zero, one) = row.job.shots, scale_of(observation)
    seen, fit = (zero + (one - zero) * p[n] for p in (residuals.seen, residuals.predicted))
    if isinstance(row.reading, Photons):
        words, error = "its count a shot", max(row.reading.total, 1) ** 0.5 / shots
    else:  # Laplace's rule leaves an error bar to a row of all zeros or all ones.
        chance = (seen * shots + 1) / (shots + 2)
        words, error = "its probability of 1", (chance * (1 - chance) / shots) ** 0.5
    return (
        f"line {row.line} ({words} is {seen:.3g} ± {error:.2g}, which is "
        f"{abs(seen - fit) / error:.0f}σ from the {fit:.3g} that the other rows predict)"
    )


def _left_out(named: list[str], count: int) -> str | None:
    if not count:
        return None
    subject = "1 row is an outlier, and is" if count == 1 else f"{count} rows are outliers, and are"
    more = f", and {count - len(named)} more" if count > len(named) else ""
    return f"{subject} left out of the result: {', '.join(named)}{more}"


def _scatter(excess: float, belief: Belief) -> str | None:
    if excess == 1:
        return None
    unit = belief.model.channel.unit
    honest, naive = (
        ", ".join(f"± {float(f'{error:.2g}'):g} {unit}".rstrip() for error in errors)
        for errors in (uncertainty(belief), uncertainty(belief) / excess**0.5)
    )
    return (
        f"the scatter exceeds shot noise (χ² per degree of freedom is {excess:.1f}), so the error "
        f"bar is widened to {honest}; shot noise alone would give {naive}. If the report's "
        "residuals show a pattern, the model lacks something: widen the prior, or put what is not "
        "known, such as `t2`, `phase` or `readout`, under [nuisance]"
    )


def _unit(problem: Problem, rows: Sequence[Measured], excess: float) -> str | None:
    longest = max(row.job.time or 0.0 for row in rows)
    if excess == 1 or longest <= _OTHER_UNIT * max(time or 0.0 for time in problem.channel.times):
        return None
    return (
        f"the table's times are read as up to {longest:g} s, far beyond channel.time; if they are "
        "in another unit, name it in the header, as in `time (us)`"
    )
