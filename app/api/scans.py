"""Data that the controller did not ask for."""

from collections.abc import Callable
from functools import cache
from typing import Any

from metroloop.backends.adapter import Job
from metroloop.backends.devices.aer import AerDevice
from metroloop.backends.devices.ideal import IdealDevice
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate, Stretch
from metroloop.compiler.circuits.hardware import Calibration, Capabilities, QubitNoise
from metroloop.compiler.circuits.repetition import Gates
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.testers.solve import silent
from metroloop.controller.problem import Problem, require_problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.findings import Measured
from metroloop.controller.record.scan import analysed
from metroloop.controller.rounds.result import RunResult
from metroloop.files.scans import Row, read_scan


def analyse(
    problem: Problem,
    data: Any,
    *,
    out: PathLike | None = None,
    prepare: str | None = None,
    measure: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> RunResult:
    """The posterior from a recorded scan: a file, a DataFrame, or a dict of columns.

    `prepare` and `measure` are the gates before and after the slot, such as "rz(pi/2) sx", for rows
    that name none. With `out` the scan becomes a run folder, which `resume` can take further.
    """
    require_problem(problem)
    if problem.model.dimensions != (2, 2):
        raise InputError("channel: a scan is of one qubit; use Controller.observe for any other")
    if problem.drifts:
        raise InputError("drift: a scan's rows have no order in time, so they cannot show one")
    kind = problem.channel.to_table()["kind"]
    rows = read_scan(data, channel_kind=kind, prepare=prepare, measure=measure)
    times = problem.channel.times
    if len(times) > 1 and any(row.time is None for row in rows):
        raise InputError("the table needs a column `time`, since channel.time lists several")
    if times == (None,) and len({row.time for row in rows}) > 1:
        raise InputError(
            "the table's `time` varies, but this channel has no time; set channel.time, or rename "
            "that column if it means something else"
        )

    @cache
    def circuit(before: Gates, repeats: int, between: Gates, after: Gates) -> Circuit:
        use = (Gate(SENSE, (0,)),)
        slot = Stretch((*use, *between), max(repeats - 1, 0)), Stretch(use, min(repeats, 1))
        return Circuit.of_stretches((Stretch(before), *slot, Stretch(after)), (0,))

    def measured(row: Row) -> Measured:
        time = times[0] if row.time is None or times[0] is None else row.time
        played = circuit(row.prepare, row.repeats, row.between, row.measure)
        return Measured(row.line, Job("", 0, 1, row.shots, time, played), row.reading)

    with one_thread():
        return analysed(
            problem, stated_device(problem), [*map(measured, rows)], out, progress or silent
        )


def stated_device(problem: Problem) -> Capabilities:
    """The noise that the problem file states. No hardware is opened to ask for more."""
    if isinstance(problem.device, AerDevice | IdealDevice):
        calibration = problem.capabilities().calibration
    else:
        photons = problem.device.to_table().get("photons")
        calibration = Calibration(qubits=(QubitNoise(photons=photons),))
    return Capabilities(name="recorded data", probes=(0,), calibration=calibration)
