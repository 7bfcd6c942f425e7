"""What is amiss with a recorded scan, in words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import is_at_edge, uncertainty
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.rounds.advice import SCATTER

#: A warning names this many rows, and the journal marks them all.
_NAMED_LINES = 10
#: Times this far beyond the problem file's were probably not meant as seconds.
_OTHER_UNIT = 1000
#: A row lies on the wrong side if it and the model are this far from a half, on either side.
_ASIDE = 0.15


class Measured(NamedTuple):
    """One row: its line in the table, its job and what that gave."""

    line: int
    job: Job
    reading: Reading


def findings(
    rows: Sequence[Measured],
    observations: Sequence[Observation],
    used: Array,
    residuals: Residuals,
    belief: Belief,
) -> list[str]:
    """The likely causes come before their symptoms. The first of the `rows` is the shortest."""
    excess = residuals.excess(used)
    faulty = sorted(np.flatnonzero(~used).tolist(), key=lambda n: rows[n].line)
    named = [_fault(rows[n], observations[n], residuals, n) for n in faulty[:_NAMED_LINES]]
    causes = (_unit(belief, rows), _inverted(rows[0], residuals), _edge(belief))
    found = *(causes if excess > 1 else ()), _left_out(named, len(faulty)), _scatter(excess, belief)
    return [finding for finding in found if finding]


def _fault(row: Measured, observation: Observation, residuals: Residuals, n: int) -> str:
    """As an experimenter would put it: the reading with its own error bar, against the fit."""
    zero, one = observation.readout.levels
    seen, fit = (zero + (one - zero) * p[n] for p in (residuals.seen, residuals.predicted))
    words, error = row.reading.described(seen, row.job.shots)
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
        f"{SCATTER} (χ² per degree of freedom is {excess:.1f}), so the error "
        f"bar is widened to {honest}; shot noise alone would give {naive}. If the report's "
        "residuals show a pattern, the model lacks something: widen the prior, or put what is not "
        "known, such as `t2`, `phase` or `readout`, under [nuisance]"
    )


def _unit(belief: Belief, rows: Sequence[Measured]) -> str | None:
    longest = max(row.job.time or 0.0 for row in rows)
    if longest <= _OTHER_UNIT * max(time or 0.0 for time in belief.model.channel.times):
        return None
    return (
        f"the table's times are read as up to {longest:g} s, far beyond channel.time; if they are "
        "in another unit, name it in the header, as in `time (us)`"
    )


def _inverted(shortest: Measured, residuals: Residuals) -> str | None:
    seen, predicted = residuals.seen[0] - 0.5, residuals.predicted[0] - 0.5
    if seen * predicted > 0 or min(abs(seen), abs(predicted)) < _ASIDE:
        return None
    return (
        f"the data may be upside down: the shortest row, line {shortest.line}, has "
        f"{seen + 0.5:.2f} where the model has {predicted + 0.5:.2f}. Check which outcome the "
        "table counts, and name its gates with --prepare and --measure, as in `--measure sxdg`"
    )


def _edge(belief: Belief) -> str | None:
    words = "the estimate lies at the end of the prior, so the truth may be beyond it; widen it"
    return words if is_at_edge(belief) else None
