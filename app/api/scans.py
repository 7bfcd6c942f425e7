"""Data that the controller did not ask for."""

from collections.abc import Callable, Mapping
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
from metroloop.controller.rounds.cures.caveat import remark
from metroloop.controller.rounds.result import RunResult
from metroloop.files.scans import Row, Scan, Sweepable, read_scan


def analyse(
    problem: Problem,
    data: Any,
    *,
    out: PathLike | None = None,
    prepare: str | None = None,
    measure: str | None = None,
    progress: Callable[[str], None] | None = None,
    columns: Mapping[str, str | int] | None = None,
    table: str | None = None,
    rows: slice | str | None = None,
) -> RunResult:
    """The posterior from a recorded scan: a file, a DataFrame, an xarray Dataset, a structured
    array, or a dict of columns.

    `prepare` and `measure` are the gates before and after the slot, such as "rz(pi/2) sx", for rows
    that name none. With `out` the scan becomes a run folder, which `resume` can take further.
    `columns` says which column has a role, as in {"time_ns": "wait"}. `table` names the sheet,
    array or group if there are several, and `rows` is a slice of its rows.
    """
    require_problem(problem)
    if problem.model.dimensions != (2, 2):
        raise InputError("channel: a scan is of one qubit; use Controller.observe for any other")
    if problem.drifts:
        raise InputError("drift: a scan's rows have no order in time, so they cannot show one")
    scan = read_scan(
        data,
        channel_kind=problem.channel.to_table()["kind"],
        sweepable=_sweepable(problem),
        prepare=prepare,
        measure=measure,
        columns=columns,
        table=table,
        rows=rows,
    )
    _check_settings(problem, scan)
    problem, kept = _for_qubits(problem, scan)
    with one_thread():
        measured = _measured(problem, kept)
        return analysed(
            problem,
            stated_device(problem),
            measured,
            [*map(remark, scan.notes)],
            out,
            progress or silent,
        )


def _sweepable(problem: Problem) -> Sweepable:
    channel = problem.channel
    units = {key: channel.unit_of(key) for key in channel.settable()}
    times = [time for time in channel.times if time is not None]
    return Sweepable(units, times, tuple(problem.knobs.keyed()), tuple(problem.model.columns))


def _check_settings(problem: Problem, scan: Scan) -> None:
    if problem.channel.times == (None,) and len({row.time for row in scan}) > 1:
        raise InputError(
            "the table's `time` varies, but this channel has no time; set channel.time, or rename "
            "that column if it means something else"
        )
    for key, axis in problem.knobs.keyed().items():
        if key not in scan[0].knobs and axis.low != axis.high and not problem.channel.states(key):
            raise InputError(
                f"the table needs a column `{key}`, since that is a knob; if it has another name, "
                f"add --column {key}=NAME"
            )
    for row in {tuple(row.knobs.items()): row for row in scan if row.knobs}.values():
        try:
            problem.channel.checked(row.knobs)
        except InputError as error:
            raise InputError(f"line {row.line}: {error}") from None


def _for_qubits(problem: Problem, scan: list[Row]) -> tuple[Problem, list[Row]]:
    """The problem with the table's qubits as its targets, and the rows to analyse. If the problem
    lists targets, only their rows are kept."""
    qubits = sorted({row.qubit for row in scan if row.qubit is not None})
    if isinstance(listed := problem.run.targets, tuple) and qubits:
        if not (wanted := [qubit for qubit in qubits if (qubit,) in listed]):
            raise InputError(f"run.targets: the table has none of them, but only {qubits!s:.200}")
        scan = [row for row in scan if row.qubit in wanted]
        qubits = wanted
    if not qubits or (len(qubits) == 1 and not listed):
        return (problem.of_target((qubits[0],)) if qubits else problem).alone, scan
    if problem.device.is_simulated and len(problem.device.truth or ()) > problem.prior.size:
        # The truth lists a θ for each of the file's targets, which need not be the table's.
        problem = problem.changed({"device.truth": None})
    return problem.on_targets([(qubit,) for qubit in qubits]), scan


def _measured(problem: Problem, scan: list[Row]) -> list[Measured]:
    @cache
    def circuit(before: Gates, repeats: int, between: Gates, after: Gates, qubit: int) -> Circuit:
        def placed(gates: Gates) -> Gates:
            return tuple(gate._replace(qubits=(qubit,)) for gate in gates) if qubit else gates

        use = (Gate(SENSE, (qubit,)),)
        slot = Stretch((*use, *placed(between)), max(repeats - 1, 0)), Stretch(use, min(repeats, 1))
        return Circuit.of_stretches(
            (Stretch(placed(before)), *slot, Stretch(placed(after))), (qubit,)
        )

    def measured(row: Row) -> Measured:
        stated = problem.channel.times[0]
        time = stated if row.time is None or stated is None else row.time
        qubit = (row.qubit or 0) if problem.run.targets else 0
        played = circuit(row.prepare, row.repeats, row.between, row.measure, qubit)
        target = (qubit,) if problem.run.targets else ()
        job = Job("", 0, 1, row.shots, time, played, knobs=row.knobs, target=target)
        return Measured(row.line, job, row.reading)

    return [*map(measured, scan)]


def stated_device(problem: Problem) -> Capabilities:
    """The noise that the problem file states. No hardware is opened to ask for more."""
    if isinstance(problem.device, AerDevice | IdealDevice):
        calibration = problem.capabilities().calibration
    else:
        photons = problem.device.to_table().get("photons")
        calibration = Calibration(qubits=(QubitNoise(photons=photons),))
    return Capabilities(name="recorded data", probes=(0,), calibration=calibration)
