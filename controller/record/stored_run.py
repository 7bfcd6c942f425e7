"""A run read back from its folder, finished or still going."""

import numbers
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from metroloop.backends.adapter import Job
from metroloop.backends.chip import Qubits
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.display import Shown
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.parameters.snapshot import packed
from metroloop.compiler.problem.parameters.stored import StoredPosterior
from metroloop.compiler.problem.priors import Prior
from metroloop.controller.inference import regions
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.snapshots import snapshot_of
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.journal import Journal, JournalEntry
from metroloop.controller.record.replay import replay, restored
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.result import RunResult, result_of
from metroloop.controller.rounds.run import Run

#: Points enough to predict one round's outcome for a picture.
_FEW = 24
#: A credible region takes a sort of all particles. So only the first rounds each get one, and after
#: those, rounds whose numbers are this factor apart.
_ROUNDS_WITH_REGIONS = 100
_REGION_SPACING = 1.02


@dataclass(frozen=True, eq=False)
class Record:
    """One answered job, and the posterior after it and its batch. Times are seconds since 1970.

    `counts` is empty for a lost job, and `note` holds the device's words on it. `region` is given
    for the first hundred rounds, for every 2% more after that, and for the last. `shots` came
    back, as `counts`, as soft readings, as `photons` with any `reference`, or as a `signal` with
    any `error`; `uses` and `duration` were spent so far.
    The likelihood of recorded data is raised to `weight`, which is 0 for a row that was left out.
    `measured_at` is in seconds on the clock that the device keeps, if it has one. With a drift, it
    runs on where that clock was missing or restarted.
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
    measured_at: float | None = None
    signal: float | complex | None = None
    error: float | None = None
    reference: int | None = None
    _observation: Observation | None = field(default=None, repr=False)
    _is_own: bool = field(default=True, repr=False)
    #: For a θ that drifts, a few points of the posterior before this round.
    _before: Belief | None = field(default=None, repr=False)


#: The fields of a record that describe its target once the job's whole batch was read.
_Glance = dict[str, Any]
#: Those that a result has too.
_GLANCED = ("estimate", "uncertainty", "expected_score", "misfit", "region", "uses", "duration")


def _glance(
    target: Estimator, check: ModelCheck, earlier: Belief | None, *, has_region: bool
) -> _Glance:
    belief = target.belief
    return {
        "estimate": belief.estimate.tolist(),
        "uncertainty": regions.uncertainty(belief).tolist(),
        "expected_score": belief.score,
        "misfit": check.misfit,
        "region": regions.credible_region(belief) if has_region else None,
        "uses": target.spent.uses,
        "duration": target.spent.duration,
        "_before": earlier and earlier.sampled(_FEW),
    }


def _record(
    entry: JournalEntry, observation: Observation | None, truth: list[float] | None, glance: _Glance
) -> Record:
    assert entry.reading is not None and entry.answered_at is not None
    return Record(
        job=entry.job,
        issued_at=entry.issued_at,
        answered_at=entry.answered_at,
        decision_ms=entry.decision_ms,
        note=entry.note,
        truth=truth,
        shots=entry.reading.shots(entry.job.shots),
        weight=entry.weight,
        measured_at=entry.measured_at,
        _observation=observation,
        _is_own=not entry.origin,
        **glance,
        **entry.reading.to_record(entry.job.bits),
    )


class _Extent(NamedTuple):
    """The jobs that a run had issued at one moment, and those of them that were still out."""

    last_job: int = 0
    unanswered: frozenset[int] = frozenset()

    @classmethod
    def of(cls, run: Run) -> Self:
        return cls(run.ledger.next_id - 1, frozenset(run.ledger.pending))

    def includes(self, other: "_Extent") -> bool:
        """Whether it has every job and every answer that the other has."""
        still_out = {job for job in self.unanswered if job <= other.last_job}
        return self.last_job >= other.last_job and still_out <= other.unanswered


@dataclass(eq=False)
class _Trail:
    """How far a replay has come, and the records that it has given if they are kept."""

    run: Run
    next_region: float = 0.0
    kept: list[Record] = field(default_factory=list)
    #: The same, by their jobs' target.
    by_target: dict[Qubits, list[Record]] = field(default_factory=dict)
    #: How far the journal went when it was replayed.
    extent: _Extent = field(default_factory=_Extent)

    def can_go_on(self, extent: _Extent) -> bool:
        """A replay cannot go back, nor be taken up in the middle of a submission."""
        is_between = not self.run.ledger.pending or self.run.can_be_saved
        return is_between and extent.includes(self.extent)


@dataclass(frozen=True, eq=False)
class StoredRun(Shown):
    """`points` (particles, parameters) and `weights` are the posterior; on a chip, that of the
    first target."""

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
    #: By target.
    _posteriors: list[Posterior] = field(repr=False)
    #: The whole run's, even if this is one of its targets.
    _stated: Problem = field(repr=False)
    #: Whether it is a recorded scan and nothing more.
    _is_scan: bool = field(repr=False)
    _trail: _Trail | None = field(default=None, repr=False)

    @property
    def _belief(self) -> Belief:
        return self._posteriors[0].oriented.belief

    def following(self, earlier: "StoredRun | None") -> "StoredRun":
        """The same run, which keeps its records and replays only what is new since `earlier`."""
        same = earlier and (earlier.created, earlier._stated) == (self.created, self._stated)
        trail = earlier._trail if earlier and same else None
        if trail and not trail.can_go_on(self._extent):
            trail = None
        return replace(self, _trail=trail or _Trail(Run(self._stated, "", None)))

    def records(self) -> Iterator[Record]:
        """Every answered job in order. The posterior is recomputed along the way."""
        own = tuple(getattr(self.result, "target", ()))
        trail = self._trail
        if trail is None or (trail.extent != self._extent and not trail.can_go_on(self._extent)):
            records = self._replayed(_Trail(Run(self._stated, "", None)))
            return (record for record in records if not own or record.job.target == own)
        if trail.extent != self._extent:
            for record in self._replayed(trail):
                trail.kept.append(record)
                trail.by_target.setdefault(record.job.target, []).append(record)
        return iter(list(trail.by_target.get(own, ()) if own else trail.kept))

    def _rows(self) -> dict[Qubits, list[Record]]:
        """The records of a scan by their target, at a fraction of the cost: the posterior is not
        recomputed, and each has the final one."""
        results: dict[Qubits, RunResult] = {tuple(getattr(self.result, "target", ())): self.result}
        if self.result.targets:
            results = {tuple(each.target): each for each in self.result.targets}
        rows: dict[Qubits, list[Record]] = {target: [] for target in results}
        with closing(Journal(self.folder, write=False)) as journal, one_thread():
            journal.rewind(*self._extent)
            run = Run(self._stated, "", None)
            run.use(journal.devices()[0][1])
            for entry in journal.entries():
                job, reading = entry.job, entry.reading
                assert reading is not None
                if result := results.get(job.target):
                    experiment = run.equipment.order_of(job).experiment
                    seen = experiment.observation(reading, reading.shots(job.shots), entry.weight)
                    glance = {key: getattr(result, key) for key in _GLANCED}
                    rows[job.target].append(_record(entry, seen, None, glance))
        return rows

    def _replayed(self, trail: _Trail) -> Iterator[Record]:
        with closing(Journal(self.folder, write=False)) as journal, one_thread():
            journal.rewind(*self._extent)
            run = trail.run
            trail.extent = self._extent
            submission = None
            glances: dict[int, _Glance] = {}
            beliefs = dict(enumerate(target.belief for target in run.loop.targets))
            for entry, observation in replay(run, journal, decide=False):
                if entry.submission != submission:  # A target's jobs in it share one posterior.
                    submission = entry.submission
                    loop = run.loop_so_far()
                    glances = {}
                    is_last = run.ledger.last_returned == self._last_returned
                    has_region = run.rounds >= trail.next_region or is_last
                    if has_region:
                        is_early = run.rounds < _ROUNDS_WITH_REGIONS
                        trail.next_region = 0 if is_early else run.rounds * _REGION_SPACING
                if (number := run.equipment.number_of(entry.job)) not in glances:
                    target = loop.targets[number]
                    check = run.checks[number]
                    earlier = beliefs.get(number, target.belief) if self.problem.drifts else None
                    glances[number] = _glance(target, check, earlier, has_region=has_region)
                    beliefs[number] = target.belief
                truth = run.true_theta(entry.job, entry.truth)
                yield _record(entry, observation, truth, glances[number])

    def of_target(self, target: int | str | Sequence[int]) -> "StoredRun":
        """One qubit or pair of a chip as a run by itself, with its own posterior and records.

        A text is a target's name.
        """
        key = "name" if isinstance(target, str) else "target"
        wanted: Any = [target] if isinstance(target, numbers.Integral) else target
        wanted = wanted if key == "name" else list(wanted)
        places = [n for n, each in enumerate(self.result.targets) if each[key] == wanted]
        if not places:
            raise InputError(f"target: {wanted} is not among this run's targets")
        posterior = self._posteriors[places[0]]
        return replace(
            self,
            problem=self._stated.of_target(tuple(self.result.targets[places[0]].target)),
            result=self.result.targets[places[0]],
            points=posterior.belief.theta,
            weights=posterior.belief.weights,
            _posteriors=[posterior],
        )

    def as_prior(self) -> StoredPosterior:
        """The posterior with its nuisances, as the prior of another run. That of a chip holds each
        target's own."""
        targets = [(tuple(each.target), each.name) for each in self.result.targets] or [((), "")]
        pairs = zip(self._posteriors, targets, strict=True)
        content = packed([snapshot_of(posterior, *target) for posterior, target in pairs])
        # A run keeps its files by their names, so each of a chip's targets needs one of its own.
        own = "".join(f" {qubit}" for qubit in getattr(self.result, "target", ()))
        return StoredPosterior(run=self.folder.as_posix() + own, content=content)

    def reanalyse(self, prior: Prior) -> "StoredRun":
        """The same jobs and outcomes under another prior. The folder is not changed."""
        problem = replace(self._stated, prior=prior)
        with closing(Journal(self.folder, write=False)) as journal, one_thread():
            return _stored(journal, restored(journal, problem, decide=False, anew=True))


def load_run(folder: PathLike, *, problem: Problem | None = None) -> StoredRun:
    """Read a run folder, also while it is being written. Python files stored in it are run."""
    with closing(Journal(Path(folder), write=False)) as journal, one_thread():
        return _stored(journal, restored(journal, journal.problem(problem), decide=False))


def _stored(journal: Journal, run: Run) -> StoredRun:
    targets = run.loop_so_far().targets
    target = targets[0]
    return StoredRun(
        journal.folder,
        run.problem,
        result_of(run, journal.folder),
        journal.get("created"),
        journal.get("versions"),
        run.capabilities
        if run.problem.run.targets
        else run.capabilities and run.loop.targets[0].apparatus.capabilities,
        target.belief.theta,
        target.belief.weights,
        _Extent.of(run),
        run.ledger.last_returned,
        [each.posterior for each in targets],
        run.problem,
        bool(run.target_notes) and not run.ledger.has_own_jobs and len(journal.devices()) == 1,
    )


def stored_problem(folder: Path) -> Problem:
    with closing(Journal(folder, write=False)) as journal:
        return journal.problem()
