"""A run rebuilt from a journal."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.record.journal import WITHDRAWN, Journal, JournalEntry
from metroloop.controller.record.plan_file import load_plan
from metroloop.controller.rounds.cures.caveat import stored_caveats
from metroloop.controller.rounds.run import Run


class _Group(NamedTuple):
    """One submission, and the experiments that the lab made while it was out or after it."""

    submission: list[JournalEntry]
    meanwhile: list[JournalEntry]


def _groups(entries: Iterator[JournalEntry]) -> Iterator[_Group]:
    """An experiment that the lab made while no job was out is a group with no submission."""
    group = _Group([], [])
    for entry in entries:
        continues = entry.origin == "meanwhile" or entry.submission < entry.job.id
        if any(group) and not continues:
            yield group
            group = _Group([], [])
        (group.meanwhile if entry.origin else group.submission).append(entry)
    if any(group):
        yield group


def replay(
    run: Run, journal: Journal, *, decide: bool
) -> Iterator[tuple[JournalEntry, Observation | None]]:
    """Go through the journal from the run's state, yielding each answer once it is taken in.

    The likelihood is always that of the journalled job. With `decide`, the decisions are made
    again too, which restores the solver's warm starts for the rounds to come.
    """
    devices = deque(journal.devices())

    def use_devices(job_id: float) -> None:
        while devices and devices[0][0] <= job_id:
            run.use(devices.popleft()[1])

    use_devices(run.ledger.answered)
    for submission, meanwhile in _groups(journal.entries(run.ledger.answered)):
        use_devices((submission or meanwhile)[0].job.id)
        if submission:
            run.reissue([entry.job for entry in submission], submission[0].issued_at, decide=decide)
        for entry in meanwhile:
            assert entry.reading is not None
            use_devices(entry.job.id)
            observed = run.observe(entry.job, entry.reading, entry.weight, entry.stamp)
            yield _dated(entry, run), observed
        answers: list[tuple[JournalEntry, Observation | None]] = []
        for entry in submission:
            if entry.decision_ms is not None:
                run.latency.add(entry.decision_ms)
            if entry.reading is None:
                continue
            if entry.note == WITHDRAWN and not entry.reading:
                run.withdraw(entry.job)
                answers.append((entry, None))
            else:
                answers.append(
                    (entry, run.answer(entry.job, entry.reading, entry.truth, entry.stamp))
                )
        run.loop.catch_up()
        yield from ((_dated(entry, run), observation) for entry, observation in answers)
    use_devices(math.inf)


def _dated(entry: JournalEntry, run: Run) -> JournalEntry:
    """With its time on the run's own time line."""
    return entry._replace(measured_at=run.timing.time_of(entry.stamp))


def restored(journal: Journal, problem: Problem, *, decide: bool, anew: bool = False) -> Run:
    """The state of a stored run: its last checkpoint, unless `anew`, and the jobs since."""
    plan = load_plan(journal.folder) if decide and journal.get("plan") else None
    run = Run(problem, journal.get("run"), plan)
    run.findings = [] if anew else stored_caveats(journal.get("findings") or ())
    run.target_notes = journal.get("target_notes") or []
    if anew:  # Only the names hold under another problem.
        run.target_notes = [
            {key: notes[key] for key in ("name", "column") if key in notes}
            for notes in run.target_notes
        ]
    if not anew and (state := journal.checkpoint()):
        _, first_device = journal.devices()[0]
        run.use(first_device)
        run.restore(state)
    deque(replay(run, journal, decide=decide), maxlen=0)
    return run
