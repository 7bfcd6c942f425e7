"""A ledger rebuilt from a journal."""

import math
from collections import deque
from collections.abc import Iterator

from metroloop.controller.inference.observation import Observation
from metroloop.controller.problem import Problem
from metroloop.controller.record.journal import Entry, Journal
from metroloop.controller.record.plan_file import load_plan
from metroloop.controller.rounds.ledger import Ledger


def _with_those_meanwhile(entries: Iterator[Entry]) -> Iterator[list[Entry]]:
    """Each entry, followed by the experiments that the lab made while its job was out."""
    group: list[Entry] = []
    for entry in entries:
        if group and entry.origin != "meanwhile":
            yield group
            group = []
        group.append(entry)
    if group:
        yield group


def replay(
    ledger: Ledger, journal: Journal, *, decide: bool
) -> Iterator[tuple[Entry, Observation | None]]:
    """Go through the journal from the ledger's state, yielding each answer once it is taken in.

    The likelihood is always that of the journalled job. With `decide`, the decisions are made
    again too, which restores the solver's warm starts for the rounds to come.
    """
    devices, pipeline = deque(journal.devices()), ledger.pipeline

    def use_devices(job_id: float) -> None:
        while devices and devices[0][0] <= job_id:
            ledger.use(devices.popleft()[1])

    use_devices(ledger.answered)
    if ledger.has_own_jobs and ledger.answered:
        first = next((e.job for e in journal.entries() if e.job.round and not e.origin), None)
        if first and first.id <= ledger.answered:
            pipeline.loop.first = ledger.apparatus.of_job(first)
    for first_entry, *others in _with_those_meanwhile(journal.entries(ledger.answered)):
        job = first_entry.job
        use_devices(job.id)
        if not first_entry.origin:
            ledger.pending, ledger.has_own_jobs = job, True
            if job.round and decide and not ledger.is_open:
                ledger.choose()
            if job.round:
                pipeline.experiment = ledger.apparatus.of_job(job)
        for entry in (*others, first_entry):
            if entry.decision_ms is not None:
                ledger.latency.add(entry.decision_ms)
            if entry.reading is None:
                continue
            if entry.origin:
                observation = ledger.observe(entry.job, entry.reading, entry.weight)
            else:
                observation = ledger.answer(entry.job, entry.reading, entry.truth)
            pipeline.catch_up()
            yield entry, observation
    use_devices(math.inf)


def restored(journal: Journal, problem: Problem, *, decide: bool, anew: bool = False) -> Ledger:
    """The state of a stored run: its last checkpoint, unless `anew`, and the jobs since."""
    plan = load_plan(journal.folder) if decide and journal.get("plan") else None
    ledger = Ledger(problem, journal.get("run"), plan)
    ledger.findings = [] if anew else journal.get("findings") or []
    if not anew and (state := journal.checkpoint()):
        ledger.restore(state)
    deque(replay(ledger, journal, decide=decide), maxlen=0)
    return ledger
