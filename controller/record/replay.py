"""A ledger rebuilt from a journal."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.record.journal import Entry, Journal
from metroloop.controller.record.plan_file import load_plan
from metroloop.controller.rounds.cures.caveat import stored_caveats
from metroloop.controller.rounds.ledger import Ledger


class _Group(NamedTuple):
    """One submission, and the experiments that the lab made while it was out or after it."""

    submission: list[Entry]
    meanwhile: list[Entry]


def _groups(entries: Iterator[Entry]) -> Iterator[_Group]:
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
    ledger: Ledger, journal: Journal, *, decide: bool
) -> Iterator[tuple[Entry, Observation | None]]:
    """Go through the journal from the ledger's state, yielding each answer once it is taken in.

    The likelihood is always that of the journalled job. With `decide`, the decisions are made
    again too, which restores the solver's warm starts for the rounds to come.
    """
    devices = deque(journal.devices())

    def use_devices(job_id: float) -> None:
        while devices and devices[0][0] <= job_id:
            ledger.use(devices.popleft()[1])

    use_devices(ledger.answered)
    for submission, meanwhile in _groups(journal.entries(ledger.answered)):
        use_devices((submission or meanwhile)[0].job.id)
        if submission:
            ledger.reissue([entry.job for entry in submission], decide=decide)
        for entry in meanwhile:
            assert entry.reading is not None
            use_devices(entry.job.id)
            observed = ledger.observe(entry.job, entry.reading, entry.weight, entry.measured_at)
            ledger.pipeline.catch_up()
            yield entry, observed
        answers = []
        for entry in submission:
            if entry.decision_ms is not None:
                ledger.latency.add(entry.decision_ms)
            if entry.reading is not None:
                answers.append(
                    (entry, ledger.answer(entry.job, entry.reading, entry.truth, entry.measured_at))
                )
        ledger.pipeline.catch_up()
        yield from answers
    use_devices(math.inf)


def restored(journal: Journal, problem: Problem, *, decide: bool, anew: bool = False) -> Ledger:
    """The state of a stored run: its last checkpoint, unless `anew`, and the jobs since."""
    plan = load_plan(journal.folder) if decide and journal.get("plan") else None
    ledger = Ledger(problem, journal.get("run"), plan)
    ledger.findings = [] if anew else stored_caveats(journal.get("findings") or ())
    ledger.target_notes = [] if anew else journal.get("target_notes") or []
    if not anew and (state := journal.checkpoint()):
        _, first_device = journal.devices()[0]
        ledger.use(first_device)
        ledger.restore(state)
    deque(replay(ledger, journal, decide=decide), maxlen=0)
    return ledger
