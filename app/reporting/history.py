"""What figures need of a run, gathered in one replay and in bounded memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler.conventions import GOLDEN, Array
from metroloop.compiler.problem.costs import FormCost
from metroloop.controller.record.stored_run import Record, StoredRun
from metroloop.reporting.units import Scale
from metroloop.reporting.wording import score_name

#: Of a longer run, this many evenly spread rounds are set against the model; fewer while watching.
_ROUNDS = 5000
_QUICK_ROUNDS = 500
#: The most rounds of a θ that is drawn against the clock.
_TRACED_ROUNDS = 4000
#: A scan's rows are taken in no order of time, so the posterior is followed over only this many.
_FOLLOWED_ROWS = 300


def _records_of(run: StoredRun) -> Iterable[Record]:
    """Of a long scan's later rows only the last has a region, and so a place on the curves."""
    (rows,) = run._rows().values() if run._is_scan else [[]]
    if len(rows) <= _FOLLOWED_ROWS:
        return run.records()
    later = (replace(row, region=None) for row in rows[_FOLLOWED_ROWS:-1])
    return chain(islice(run.records(), _FOLLOWED_ROWS), later, rows[-1:])


@dataclass(frozen=True, eq=False)
class RunHistory:
    """`records` are the rounds that have a region. `chosen` are the controller's own jobs, or a
    sample of them, and `recorded` are all those that the lab chose."""

    run: StoredRun
    records: list[Record] = field(default_factory=list)
    chosen: list[Record] = field(default_factory=list)
    recorded: list[Record] = field(default_factory=list)
    decision_ms: list[float] = field(default_factory=list)
    #: Of a θ that drifts: the last record of each round, or of evenly spaced rounds.
    trace: list[Record] = field(default_factory=list)
    #: For a page that is soon drawn again: no runs are simulated as a yardstick.
    quick: bool = False

    @classmethod
    def of(
        cls, run: StoredRun, *, quick: bool = False, records: Iterable[Record] | None = None
    ) -> Self:
        """`records` stand in for the run's own."""
        history = cls(run, quick=quick)
        own = 0
        most = _QUICK_ROUNDS if quick else _ROUNDS
        stride = 1 + run.result.rounds // _TRACED_ROUNDS
        for record in _records_of(run) if records is None else records:
            if record.decision_ms:
                history.decision_ms.append(record.decision_ms)
            if record._observation is None:
                continue
            plain = run._posteriors[0].calibrated(record._observation)
            record = replace(record, _observation=plain)
            if run.problem.drifts and record.job.round % stride == 0:
                history._add_to_trace(record)
            if record.region:
                history._add_to_curves(record)
            if not record._is_own:
                history.recorded.append(record)
                continue
            # The fractional parts of multiples of the golden ratio are spread evenly, so this
            # keeps about `most` jobs, in step with no period that the settings may have.
            if own * GOLDEN % 1 * (run._last_returned - len(history.recorded)) < most:
                history.chosen.append(record)
            own += 1
        return history

    def _add_to_trace(self, record: Record) -> None:
        if self.trace and self.trace[-1].job.round == record.job.round:
            self.trace.pop()
        self.trace.append(replace(record, _observation=None, _before=None))

    def _add_to_curves(self, record: Record) -> None:
        """The jobs of a batch share one posterior, so its last job stands for the round."""
        same_round = self.records and self.records[-1].job.round == record.job.round
        if same_round and self.run.problem.run.designs_batches:
            self.records.pop()
        self.records.append(record)

    @property
    def rounds(self) -> list[int]:
        return [record.job.round for record in self.records]

    @property
    def units(self) -> tuple[str, ...]:
        """Of each parameter of θ."""
        return self.run.problem.model.parameters.theta_units

    def point(self, theta: list[float]) -> Array:
        """θ followed by the stated nuisances' final estimates."""
        found = self.run.result.nuisance
        stated = self.run.problem.model.parameters.nuisances
        others = [value for each in stated for value in found[each.name]["estimate"]]
        return np.array([*theta, *others])

    def scale(self, parameter: int, values: ArrayLike) -> Scale:
        """The scale of an axis that shows these values of one parameter."""
        name = self.run.result.parameters[parameter]
        return Scale.of(name, self.units[parameter], values)

    def near_estimate(self, points: Array) -> Array:
        """Coordinates that do not jump at a seam next to the final estimate."""
        space = type(self.run.problem.model.space)(np.array(self.run.result.estimate))
        return space.canonical(points)

    @property
    def has_loss(self) -> bool:
        """Whether the cost is known to have a perfect score, from which a loss is counted."""
        return isinstance(self.run.problem.cost, FormCost)

    @property
    def loss_name(self) -> str:
        name = score_name(self.run.problem.to_tables(), self.units)
        return f"1 - {name}" if self.has_loss and self.run.problem.cost.maximize else name

    def loss(self, scores: Any) -> Array:
        flip = self.has_loss and self.run.problem.cost.maximize
        return 1 - np.asarray(scores) if flip else np.asarray(scores)

    @property
    def claimed(self) -> Array:
        """The loss that the posterior expects, at each of `records`."""
        return self.loss([record.expected_score for record in self.records])

    @property
    def true(self) -> Array:
        """The real loss at each of `records`, or NaN where the truth is not known."""
        cost = self.run.problem.cost
        return self.loss(
            [
                cost.value(np.array([r.truth]), np.array(r.estimate))[0] if r.truth else np.nan
                for r in self.records
            ]
        )
