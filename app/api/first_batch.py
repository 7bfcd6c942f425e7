"""The first round of many circuits, for a lab that runs it with no connection to the controller."""

from pathlib import Path

from metroloop.api.scans import stated_device
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.controller.design import diligence
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import simulated_loop
from metroloop.files.blank_scan import TABLE_FILE, write_blank_scan


def write_first_batch(problem: Problem, folder: Path) -> tuple[Path | None, list[str]]:
    """Write the round's circuits and its blank table. Returns the table's path, or None if
    `analyse` could not read one for this problem, and any warnings."""
    if obstacle := _obstacle(problem):
        return None, [f"no {TABLE_FILE} is written, since {obstacle}; use `run` or a Controller"]
    # With one qubit there is no ancilla, which a row of a scan could not hold.
    device = stated_device(problem).changed(qubits=1)
    with one_thread():
        apparatus = Apparatus(problem, device)
        loop = simulated_loop(problem, apparatus, diligence.live(problem))
        if loop.has_ended():
            raise InputError("the run's budget pays for no shot, so there is no first round")
        orders = loop.decide()
        loop.charge(orders)
    jobs = [order.experiment.job("", n, 1, order.shots) for n, order in enumerate(orders, 1)]
    in_seconds = problem.channel.unit_of("time") == "s"
    counts_photons = bool(apparatus.device.detector().photons)
    table = write_blank_scan(jobs, folder, in_seconds=in_seconds, photons=counts_photons)
    if problem.run.shots != "auto" or loop.is_spent or problem.run.last_round == 1:
        return table, []
    return table, [
        f"this round takes only {sum(job.shots for job in jobs)} shots, since it prepares for a "
        "later one; to spend the whole budget on it, set run.rounds = 1"
    ]


def _obstacle(problem: Problem) -> str | None:
    """Why a scan cannot hold this problem's first round, or None if it can."""
    if problem.model.dimensions != (2, 2):
        return "a scan is of one qubit, and this channel is not"
    if problem.run.targets:
        return "a chip's layers are fitted to its device"
    if problem.slots.copies > 1:
        return "a scan cannot hold strategy.copies above 1"
    return "a scan cannot show a drift" if problem.drifts else None
