"""The device's side: serving one to a controller, and checking an adapter."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from metroloop.backends.adapter import Adapter
from metroloop.backends.devices.base import Work, Workload
from metroloop.backends.readings import whole
from metroloop.backends.wire import addresses, client
from metroloop.compiler.errors import InputError
from metroloop.controller.problem import Problem, require_problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.serving.workload import workload_of

if TYPE_CHECKING:
    from metroloop.controller.serving.checks.verdicts import Check

#: About the fewest and the most jobs of a check, for a forecast of its cost. A faint readout takes
#: more.
_CHECK_JOBS = 5, 40


def open_device(problem: Problem) -> Adapter:
    """The adapter for the problem's device. Close it when done."""
    require_problem(problem)
    return _opened(problem, workload_of(problem))


def _opened(problem: Problem, workload: Workload) -> Adapter:
    device, model = problem.world(problem.run.seed)
    return device.open_for(workload, model, problem.slots, problem.run.seed)


def serve_device(
    device: Problem | Adapter,
    *,
    connect: str,
    keys: PathLike | None = None,
    timeout: float = 3600.0,
) -> int:
    """Serve an adapter, or a problem's device, for one run. Returns the number of jobs run.

    A controller that is not there yet, or has stopped, is waited for `timeout` seconds. The
    adapter is closed at the end.
    """
    address = addresses.full_address(connect)
    with closing(open_device(device) if isinstance(device, Problem) else device) as adapter:
        return client.serve(adapter, address, keys=Path(keys) if keys else None, timeout=timeout)


def check_device(
    problem: Problem,
    adapter: Adapter | None = None,
    *,
    shots: int = 400,
    listen: str | None = None,
    keys: PathLike | None = None,
    insecure: bool = False,
) -> "list[Check]":
    """Test the readout, the bit order, the gates, the slot, any repeats, the sign and batches.

    The device is `adapter`, one that connects to `listen`, or else the problem's own. The slot is
    compared with the channel at `device.truth`, so set the device to that value. Each circuit gets
    `shots` shots, or up to a million if the readout is faint; a check that needs more says so.
    """
    from metroloop.controller.serving.checks.conformance import check_adapter
    from metroloop.controller.serving.listener import Listener
    from metroloop.controller.serving.remote import RemoteDevice

    require_problem(problem)
    problem = _on_first_target(problem)
    if adapter is not None and listen is not None:
        raise InputError("give an adapter or `listen`, not both")
    if not whole(shots):
        raise InputError(f"shots: expected a whole number of 1 or more, got {shots!r}")
    with ExitStack() as stack:
        if listen is not None or keys or insecure:
            listener = stack.enter_context(Listener(listen, keys, insecure))
            remote = RemoteDevice(listener, problem.run.timeout, problem.run.circuits)
            adapter = stack.enter_context(closing(remote))
        elif adapter is None:
            workload = Workload(*(Work(jobs, jobs * int(shots)) for jobs in _CHECK_JOBS))
            adapter = stack.enter_context(closing(_opened(problem, workload)))
        return check_adapter(adapter, problem, int(shots))


def _on_first_target(problem: Problem) -> Problem:
    """Conventions are the same on every qubit, so of a chip only one is checked."""
    targets = problem.run.targets
    if isinstance(targets, tuple) and "probe" in problem.device.keyed():
        return problem.alone.changed({"device.probe": targets[0]})
    return problem.alone
