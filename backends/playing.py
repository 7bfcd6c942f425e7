"""Calling an adapter, for one job or for a batch, and checking what it returns."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

from metroloop.backends.adapter import Adapter, Job, LostShot
from metroloop.backends.chip import naming
from metroloop.backends.readings import Counts, Reading
from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError, MetroloopError


class Played(NamedTuple):
    """A job and what came of it. `time` is how long each use really lasted, and `knobs` has those
    that were not as asked. `loss` is the message of a `LostShot`."""

    job: Job
    reading: Reading
    time: float | None
    loss: str | None = None
    knobs: Mapping[str, float] | None = None
    #: On the device's own clock.
    at: float | None = None


class _Reported(NamedTuple):
    """An adapter's optional attributes of these names, which say how its last job really ran."""

    realised_time: Any = None
    realised_knobs: Any = None
    measured_at: Any = None

    @classmethod
    def by(cls, adapter: object) -> Self:
        return cls(*(getattr(adapter, name, None) for name in cls._fields))


class _Watched(Job):
    """A job that notices whether anybody looks at its knobs, or copies it whole."""

    def __getattribute__(self, name: str) -> Any:
        if name in ("knobs", "__dict__"):
            object.__setattr__(self, "is_seen", True)
        return super().__getattribute__(name)


def _handed(job: Job) -> Job:
    return _Watched(**vars(job)) if job.knobs else job


def _check_knobs_were_seen(handed: Sequence[Job], played: Sequence[Played]) -> None:
    for job, own in zip(handed, played, strict=True):
        if own.job.knobs and own.reading and not getattr(job, "is_seen", False):
            raise MetroloopError(
                "the adapter answered a job without looking at job.knobs, so it cannot have set "
                f"{', '.join(own.job.knobs)}; set them from that dict, or remove [knobs]"
            )


def most_circuits(adapter: Adapter, capabilities: Capabilities) -> int:
    """How many jobs the adapter takes in one call.

    A `run_batch` that only `__getattr__` provides does not count: a wrapper that changes `run`
    and passes on the rest would be bypassed.
    """
    if inspect.getattr_static(adapter, "run_batch", None) is None:
        return 1
    return capabilities.max_circuits if "max_circuits" in capabilities.given else limits.BATCH_JOBS


def play(adapter: Adapter, job: Job) -> Played:
    with naming(job.target):
        try:
            outcomes = adapter.run(handed := _handed(job))
        except LostShot as loss:
            return _played(job, loss, _Reported())
        played = _played(job, outcomes, _Reported.by(adapter))
    _check_knobs_were_seen([handed], [played])
    return played


def play_batch(adapter: Any, jobs: Sequence[Job]) -> list[Played]:
    """With one call of the adapter's `run_batch`."""
    handed = [*map(_handed, jobs)]
    try:
        returned = adapter.run_batch(list(handed))
    except LostShot as loss:
        return [_played(job, loss, _Reported()) for job in jobs]
    outcomes = _one_for_each(jobs, returned, "what run_batch returns")
    columns = [
        _by_job(jobs, value, name) for name, value in _Reported.by(adapter)._asdict().items()
    ]
    played = []
    for place, (job, own, *reported) in enumerate(zip(jobs, outcomes, *columns, strict=True)):
        try:
            with naming(job.target):
                played.append(_played(job, own, _Reported(*reported)))
        except InputError as error:
            raise InputError(
                f"run_batch: entry {place} does not fit jobs[{place}], so the order may be wrong: "
                f"{error}"
            ) from None
    _check_knobs_were_seen(handed, played)
    return played


def _by_job(jobs: Sequence[Job], value: Any, name: str) -> list[Any]:
    """An adapter's attribute as a list with an entry for each job. One dict of knobs or one
    reading of the clock may hold for a whole batch, but each job has a time of its own."""
    is_single = isinstance(value, Mapping) or not isinstance(value, Iterable)
    if value is None or (is_single and (len(jobs) == 1 or name != "realised_time")):
        return [value] * len(jobs)
    return _one_for_each(jobs, value, name)


def _one_for_each(jobs: Sequence[Job], values: Any, name: str) -> list[Any]:
    expected = f"{name} must be a list with an entry for each of the batch's {len(jobs)} job(s)"
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{expected}, got {values!r:.80}")
    if len(entries := list(values)) != len(jobs):
        raise InputError(f"{expected}, but has {len(entries)}")
    return entries


def _played(job: Job, outcomes: Any, reported: _Reported) -> Played:
    if isinstance(outcomes, LostShot):
        return Played(job, Counts(), job.time, str(outcomes))
    time, knobs, at = reported
    played = Played(job, job.read(outcomes), job.time, at=None if at is None else float(at))
    if job.round == 0:  # A calibration or a test has no slot, and so no time and no knobs.
        return played
    if time is not None and job.time is not None:
        played = played._replace(time=float(time))
    if knobs is not None and not isinstance(knobs, Mapping):
        raise InputError(f"realised_knobs must be a dict of numbers by name, got {knobs!r:.80}")
    if not knobs:
        return played
    return played._replace(knobs={str(name): float(value) for name, value in knobs.items()})
