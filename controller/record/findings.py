"""Which rows of a recorded scan were left out, and why, in words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.quantities import amount
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.scatter import Residuals
from metroloop.controller.rounds.cures.caveat import Caveat
from metroloop.controller.rounds.cures.sifting import Sifted

#: A warning names this many rows, and the journal marks them all.
_NAMED_LINES = 10
#: And this many features.
_NAMED_FEATURES = 3
#: Times this far beyond the problem file's were probably not meant as seconds.
_OTHER_UNIT = 1000


class Measured(NamedTuple):
    """One row: its line in the table, its job and what that gave."""

    line: int
    job: Job
    reading: Reading


def rows_left_out(
    rows: Sequence[Measured], observations: Sequence[Observation], sifted: Sifted
) -> list[str]:
    faulty = sorted(np.flatnonzero(sifted.is_outlier).tolist(), key=lambda n: rows[n].line)
    named = [_fault(rows[n], observations[n], sifted.residuals, n) for n in faulty[:_NAMED_LINES]]
    lines = sorted(rows[n].line for n in np.flatnonzero(sifted.is_calibration).tolist())
    return [words for words in (_calibration(lines), _outliers(named, len(faulty))) if words]


def features_of(rows: Sequence[Measured], sifted: Sifted, channel: Channel) -> list[Caveat]:
    """Runs of rows that the model misses. They are a doubt if they move the estimate."""
    if not sifted.features:
        return []
    runs = sorted(sifted.features, key=len, reverse=True)[:_NAMED_FEATURES]
    places = "; ".join(_where([rows[n].job for n in run], channel) for run in runs)
    words = (
        f"the data have a feature that the model lacks: {places}. These neighbours miss the fit "
        f"together, so they are kept, and move the estimate by {sifted.pull:.1f} error bars"
    )
    return [Caveat(words, is_doubtful=sifted.pull > 1)]


def _where(jobs: Sequence[Job], channel: Channel) -> str:
    """By the setting that changes along a run."""
    settings = [
        {"time": job.time or 0.0, **job.knobs, "repeats": job.circuit.uses if job.circuit else 1}
        for job in jobs
    ]
    key = max(settings[0], key=lambda key: len({each[key] for each in settings}))
    values = [each[key] for each in settings]
    step = (max(values) - min(values)) / len(set(values))
    low, high = (amount(end(values), step, channel.unit_of(key)) for end in (min, max))
    return f"{len(jobs)} rows with the {key} from {low} to {high}"


def _fault(row: Measured, observation: Observation, residuals: Residuals, n: int) -> str:
    """As an experimenter would put it: the reading with its own error bar, against the fit."""
    zero, one = observation.readout.levels
    seen, fit = (zero + (one - zero) * p[n] for p in (residuals.seen, residuals.predicted))
    words, error = row.reading.described(seen, row.job.shots)
    error = error or residuals.errors[n]
    return (
        f"line {row.line} ({words} is {seen:.3g} ± {error:.2g}, which is "
        f"{abs(seen - fit) / error:.0f}σ from the {fit:.3g} that the other rows predict)"
    )


def _outliers(named: list[str], count: int) -> str | None:
    if not count:
        return None
    subject = "1 row is an outlier, and is" if count == 1 else f"{count} rows are outliers, and are"
    more = f", and {count - len(named)} more" if count > len(named) else ""
    return f"{subject} left out of the result: {', '.join(named)}{more}"


def _calibration(lines: list[int]) -> str | None:
    if not lines:
        return None
    return (
        f"the last {len(lines)} rows of the sweep read as calibration points of |0> and |1>, and "
        f"are left out of the result: lines {', '.join(map(str, lines))}"
    )


def doubtful_unit(belief: Belief, rows: Sequence[Measured]) -> list[str]:
    longest = max(row.job.time or 0.0 for row in rows)
    if longest <= _OTHER_UNIT * max(time or 0.0 for time in belief.model.channel.times):
        return []
    return [
        f"the table's times are read as up to {longest:g} s, far beyond channel.time; if they are "
        "in another unit, name it in the header, as in `time (us)`, or add --column time_us=NAME"
    ]
