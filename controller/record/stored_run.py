"""A run read back from its folder, finished or still going."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

from metroloop.backends.adapter import Job
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.display import Shown
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.priors import Prior
from metroloop.controller.inference import regions
from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.journal import Journal
from metroloop.controller.record.replay import replay, restored
from metroloop.controller.rounds.ledger import Ledger
from metroloop.controller.rounds.result import RunResult, result_of

#: Points enough to predict one round's outcome for a picture.
_FEW = 24


@dataclass(frozen=True, eq=False)
class Record:
    """One answered job, and the posterior after it and its batch. Times are seconds since 1970.

    `counts` is empty for a lost job, and `note` holds the device's words on it. `region` is given
    for the first hundred rounds, for every 2% more after that, and for the last. `shots` came
    back, as `counts`, as soft readings or as `photons`; `uses` and `duration` were spent so far.
    The likelihood of recorded data is raised to `weight`, which is 0 for a row that was left out.
    """

    job: Job
    counts: dict[str, int]
    issued_at: float
    answered_at: float
    decision_ms: float | None
    note: str | None
    truth: list[float] | None
    estimate: list[float]
    uncertainty: list[float]
    expected_score: float
    misfit: float
    region: regions.Region | None
    shots: int = 0
    photons: int | None = None
    uses: int = 0
    duration: float = 0.0
    weight: float = 1.0
    _observation: Observation | None = field(default=None, repr=False)
    _is_own: bool = field(default=True, repr=False)
    #: For a θ that drifts, a few points of the posterior before this round.
    _before: Belief | None = field(default=None, repr=False)


class _Extent(NamedTuple):
    """The jobs that a run had issued at one moment, and those of them that were still out."""

    last_job: int = 0
    unanswered: frozenset[int] = frozenset()

    @classmethod
    def of(cls, ledger: Ledger) -> Self:
        return cls(ledger.next_id - 1, frozenset(ledger.pending))

    def includes(self, other: "_Extent") -> bool:
        """Whether it has every job and every answer that the other has."""
        still_out = {job for job in self.unanswered if job <= other.last_job}
        return self.last_job >= other.last_job and still_out <= other.unanswered


@dataclass(eq=False)
class _Trail:
    """How far a replay has come, and the records that it has given if they are kept."""

    ledger: Ledger
    next_region: float = 0.0
    kept: list[Record] = field(default_factory=list)
    #: How far the journal went when it was replayed.
    extent: _Extent = field(default_factory=_Extent)

    def can_go_on(self, extent: _Extent) -> bool:
        """A replay cannot go back, nor be taken up in the middle of a submission."""
        is_between = not self.ledger.pending or self.ledger.can_be_saved
        return is_between and extent.includes(self.extent)


@dataclass(frozen=True, eq=False)
class StoredRun(Shown):
    """`points` (particles, parameters) and `weights` are the posterior."""

    folder: Path
    problem: Problem
    result: RunResult
    created: str
    versions: dict[str, str]
    capabilities: Capabilities | None
    points: Array = field(repr=False)
    weights: Array = field(repr=False)
    _extent: _Extent = field(repr=False)
    _last_returned: int = field(repr=False)
    _belief: Belief = field(repr=False)
    _trail: _Trail | None = field(default=None, repr=False)

    def following(self, earlier: "StoredRun | None") -> "StoredRun":
        """The same run, which keeps its records and replays only what is new since `earlier`."""
        same = earlier and (earlier.created, earlier.problem) == (self.created, self.problem)
        trail = earlier._trail if earlier and same else None
        if trail and not trail.can_go_on(self._extent):
            trail = None
        return replace(self, _trail=trail or _Trail(Ledger(self.problem, "", None)))

    def records(self) -> Iterator[Record]:
        """Every answered job in order. The posterior is recomputed along the way."""
        trail = self._trail
        if trail is None or (trail.extent != self._extent and not trail.can_go_on(self._extent)):
            return self._replayed(_Trail(Ledger(self.problem, "", None)))
        if trail.extent != self._extent:
            trail.kept += list(self._replayed(trail))
        return iter(list(trail.kept))

    def _replayed(self, trail: _Trail) -> Iterator[Record]:
        with closing(Journal(self.folder, write=False)) as journal, one_thread():
            journal.rewind(*self._extent)
            ledger, trail.extent = trail.ledger, self._extent
            belief = earlier = ledger.loop.targets[0].belief
            submission = region = None
            for entry, observation in replay(ledger, journal, decide=False):
                assert entry.reading is not None and entry.answered_at is not None
                if entry.submission != submission:  # Its jobs share one posterior.
                    submission, region = entry.submission, None
                    (target,), (check,) = ledger.loop_so_far().targets, ledger.pipeline.checks
                    if target.belief is not belief:
                        earlier, belief = belief, target.belief
                    is_last = ledger.last_returned == self._last_returned
                    if ledger.rounds >= trail.next_region or is_last:
                        region = regions.credible_region(belief)
                        trail.next_region = ledger.rounds * 1.02 if ledger.rounds >= 100 else 0
                yield Record(
                    job=entry.job,
                    issued_at=entry.issued_at,
                    answered_at=entry.answered_at,
                    decision_ms=entry.decision_ms,
                    note=entry.note,
                    truth=entry.truth,
                    estimate=belief.estimate.tolist(),
                    uncertainty=regions.uncertainty(belief).tolist(),
                    expected_score=belief.score,
                    misfit=check.misfit,
                    region=region,
                    shots=entry.reading.shots(entry.job.shots),
                    uses=target.spent.uses,
                    duration=target.spent.duration,
                    weight=entry.weight,
                    _observation=observation,
                    _is_own=not entry.origin,
                    _before=earlier.sampled(_FEW) if self.problem.drifts else None,
                    **entry.reading.to_record(entry.job.bits),
                )

    def reanalyse(self, prior: Prior) -> "StoredRun":
        """The same jobs and outcomes under another prior. The folder is not changed."""
        problem = replace(self.problem, prior=prior)
        with closing(Journal(self.folder, write=False)) as journal, one_thread():
            return _stored(journal, restored(journal, problem, decide=False, anew=True))


def load_run(folder: PathLike, *, problem: Problem | None = None) -> StoredRun:
    """Read a run folder, also while it is being written. Python files stored in it are run."""
    with closing(Journal(Path(folder), write=False)) as journal, one_thread():
        return _stored(journal, restored(journal, journal.problem(problem), decide=False))


def _stored(journal: Journal, ledger: Ledger) -> StoredRun:
    (target,) = ledger.loop_so_far().targets
    return StoredRun(
        journal.folder,
        ledger.problem,
        result_of(ledger, journal.folder),
        journal.get("created"),
        journal.get("versions"),
        ledger.capabilities and ledger.apparatus.capabilities,
        target.belief.theta,
        target.belief.weights,
        _Extent.of(ledger),
        ledger.last_returned,
        target.belief,
    )


def stored_problem(folder: Path) -> Problem:
    with closing(Journal(folder, write=False)) as journal:
        return journal.problem()
