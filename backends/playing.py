"""Calling an adapter, for one job or for a batch, and checking what it returns."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from metroloop.backends.adapter import Adapter, Job, LostShot
from metroloop.backends.readings import Counts, Reading
from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError


class Played(NamedTuple):
    """`time` is how long each use really lasted. `loss` holds the words of a `LostShot`."""

    job: Job
    reading: Reading
    time: float | None
    loss: str | None = None


def most_circuits(adapter: Adapter, capabilities: Capabilities) -> int:
    """How many jobs the adapter takes in one call.

    A `run_batch` that only `__getattr__` provides does not count: a wrapper that changes `run`
    and passes on the rest would be bypassed.
    """
    if inspect.getattr_static(adapter, "run_batch", None) is None:
        return 1
    return capabilities.max_circuits if "max_circuits" in capabilities.given else limits.BATCH_JOBS


def play(adapter: Adapter, job: Job) -> Played:
    try:
        outcomes = adapter.run(job)
    except LostShot as loss:
        return _played(job, loss, None)
    return _played(job, outcomes, getattr(adapter, "realised_time", None))


def play_batch(adapter: Any, jobs: Sequence[Job]) -> list[Played]:
    """With one call of the adapter's `run_batch`."""
    try:
        returned = adapter.run_batch(list(jobs))
    except LostShot as loss:
        return [_played(job, loss, None) for job in jobs]
    outcomes = _one_for_each(jobs, returned, "what run_batch returns")
    times: list[Any] = [None] * len(jobs)
    if (realised := getattr(adapter, "realised_time", None)) is not None:
        is_lone = len(jobs) == 1 and not isinstance(realised, Iterable)
        times = _one_for_each(jobs, [realised] if is_lone else realised, "realised_time")
    played = []
    for place, (job, own, time) in enumerate(zip(jobs, outcomes, times, strict=True)):
        try:
            played.append(_played(job, own, time))
        except InputError as error:
            raise InputError(
                f"run_batch: entry {place} does not fit jobs[{place}], so the order may be wrong: "
                f"{error}"
            ) from None
    return played


def _one_for_each(jobs: Sequence[Job], values: Any, name: str) -> list[Any]:
    expected = f"{name} must be a list with an entry for each of the batch's {len(jobs)} job(s)"
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{expected}, got {values!r:.80}")
    if len(entries := list(values)) != len(jobs):
        raise InputError(f"{expected}, but has {len(entries)}")
    return entries


def _played(job: Job, outcomes: Any, realised_time: float | None) -> Played:
    if isinstance(outcomes, LostShot):
        return Played(job, Counts(), job.time, str(outcomes))
    if realised_time is None or job.time is None or not job.round:
        return Played(job, job.read(outcomes), job.time)
    return Played(job, job.read(outcomes), float(realised_time))
