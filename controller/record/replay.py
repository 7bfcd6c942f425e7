"""A ledger rebuilt from a journal."""

import math
from collections import deque
from collections.abc import Iterator

from metroloop.controller.problem import Problem
from metroloop.controller.record.journal import Entry, Journal
from metroloop.controller.record.plan_file import load_plan
from metroloop.controller.rounds.ledger import Ledger


def replay(ledger: Ledger, journal: Journal, *, decide: bool) -> Iterator[Entry]:
    """Go through the journal from the ledger's state, yielding each entry once it is taken in.

    The likelihood is always that of the journalled job. With `decide`, the decisions are made
    again too, which restores the solver's warm starts for the rounds to come.
    """
    devices, pipeline = deque(journal.devices()), ledger.pipeline

    def use_devices(job_id: float) -> None:
        while devices and devices[0][0] <= job_id:
            ledger.use(devices.popleft()[1])

    use_devices(ledger.answered)
    if ledger.rounds:
        first = next(entry.job for entry in journal.entries() if entry.job.round)
        pipeline.loop.first = ledger.apparatus.of_job(first)
    for entry in journal.entries(ledger.answered):
        use_devices(entry.job.id)
        ledger.pending = entry.job
        if decide and ledger.walk.ended and pipeline.loop.decided < entry.job.round:
            pipeline.decide()
        if entry.job.round and pipeline.experiment is None:
            pipeline.experiment = ledger.apparatus.of_job(entry.job)
        if entry.decision_ms is not None:
            ledger.latency.add(entry.decision_ms)
        if entry.counts is not None:
            ledger.answer(entry.counts, entry.truth)
            pipeline.catch_up()
        yield entry
    use_devices(math.inf)


def restored(journal: Journal, problem: Problem, *, decide: bool, anew: bool = False) -> Ledger:
    """The state of a stored run: its last checkpoint, unless `anew`, and the jobs since."""
    plan = load_plan(journal.folder) if decide and journal.get("plan") else None
    ledger = Ledger(problem, journal.get("run"), plan)
    if not anew and (state := journal.checkpoint()):
        ledger.restore(state)
    deque(replay(ledger, journal, decide=decide), maxlen=0)
    return ledger
