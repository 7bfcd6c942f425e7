"""The device's side: serving one to a controller, and checking an adapter."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from metroloop.backends.adapter import Adapter
from metroloop.backends.wire import access, client
from metroloop.controller.problem import Problem, require_problem
from metroloop.controller.record.disk import PathLike

if TYPE_CHECKING:
    from metroloop.backends.conformance import Check


def open_device(problem: Problem) -> Adapter:
    """The adapter for the problem's device. Close it when done."""
    require_problem(problem)
    return problem.device.open(problem.model, problem.slots, problem.run.seed)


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
    address = access.full_address(connect)
    with closing(open_device(device) if isinstance(device, Problem) else device) as adapter:
        return client.serve(adapter, address, keys=Path(keys) if keys else None, timeout=timeout)


def check_device(
    problem: Problem, adapter: Adapter | None = None, *, shots: int = 400
) -> "list[Check]":
    """Test bit order, gate conventions, the slot and its sign, on `adapter` or the problem's own.

    The slot is compared with the channel at `device.truth`, so set the device to that value.
    """
    from metroloop.backends.conformance import check_adapter

    require_problem(problem)
    truth = None if problem.device.truth is None else np.array(problem.device.truth)
    if adapter is not None:
        return check_adapter(adapter, problem.model, problem.slots, truth, shots)
    with closing(open_device(problem)) as opened:
        return check_adapter(opened, problem.model, problem.slots, truth, shots)
