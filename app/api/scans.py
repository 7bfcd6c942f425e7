"""Data that the controller did not ask for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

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
from metroloop.controller.record.scan import Labelling, analysed
from metroloop.controller.rounds.cures.caveat import remark
from metroloop.controller.rounds.result import RunResult
from metroloop.controller.scans.lines import seeks_a_line
from metroloop.files.scans import BY_QUBIT, Scan, ScanRow, Sweepable, read_scan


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
    by: str | int | None = None,
) -> RunResult:
    """The posterior from a recorded scan: a file, a DataFrame, an xarray Dataset, a structured
    array, or a dict of columns.

    `prepare` and `measure` are the gates before and after the slot, such as "rz(pi/2) sx", for rows
    that name none. With `out` the scan becomes a run folder, which `resume` can take further.
    `columns` says which column has a role, as in {"time_ns": "wait"}. `table` names the sheet,
    array or group if there are several, and `rows` is a slice of its rows. With `by`, the rows
    of each value of that column or axis are analysed apart, and listed in `targets`.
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
        by=by,
    )
    _check_settings(problem, scan)
    numbers = _wanted_targets(problem, scan)
    problem = _with_targets(problem, numbers, scan)
    wanted = {*numbers, None}
    places = [place for place, row in enumerate(scan) if row.qubit in wanted]
    labelling = Labelling(
        notes=[*map(remark, scan.notes)],
        names=[scan.names[number] for number in numbers],
        column="" if scan.by == BY_QUBIT else scan.by,
        splits=[split.of_rows(places) for split in scan.splits],
        is_magnitude=scan.is_magnitude,
    )
    with one_thread():
        measured = _measured(problem, [scan[place] for place in places])
        device = stated_device(problem)
        return analysed(problem, device, measured, labelling, out, progress or silent)


def _sweepable(problem: Problem) -> Sweepable:
    channel = problem.channel
    unknown = tuple(problem.model.columns)
    dormant = {
        key: other
        for key, other in channel.acts_through.items()
        if other not in unknown and not channel.states(other)
    }
    axes = problem.knobs.keyed()
    typical = {key: max(abs(axis.low), abs(axis.high)) for key, axis in axes.items()}
    if seeks_a_line(problem):
        typical["frequency"] = float(np.abs(problem.prior.middle()[0]))
    return Sweepable(
        units={key: channel.unit_of(key) for key in channel.settable() if key not in dormant},
        times=[time for time in channel.times if time is not None],
        declared=tuple(axes),
        unknown=unknown,
        required=[k for k, axis in axes.items() if axis.low != axis.high and not channel.states(k)],
        typical={key: size for key, size in typical.items() if key == "frequency"},
        dormant=dormant,
    )


def _check_settings(problem: Problem, scan: Scan) -> None:
    if problem.channel.times == (None,) and len({row.time for row in scan}) > 1:
        raise InputError(
            "the table's `time` varies, but this channel has no time; set channel.time, or rename "
            "that column if it means something else"
        )
    for row in {tuple(row.knobs.items()): row for row in scan if row.knobs}.values():
        try:
            problem.channel.checked(row.knobs)
        except InputError as error:
            raise InputError(f"line {row.line}: {error}") from None


def _wanted_targets(problem: Problem, scan: Scan) -> list[int]:
    """The table's qubits or groups. If the problem lists qubits, only those."""
    numbers = [*scan.names]
    listed = problem.run.targets
    if not (isinstance(listed, tuple) and numbers and scan.by in ("", BY_QUBIT)):
        return numbers
    wanted = [number for number in numbers if (number,) in listed]
    if not {row.qubit for row in scan}.intersection(wanted):
        raise InputError(f"run.targets: the table has none of them, but only {numbers!s:.200}")
    return wanted


def _with_targets(problem: Problem, numbers: list[int], scan: Scan) -> Problem:
    nuisances = {key: own.renumbered(scan.names) for key, own in problem.nuisance.keyed().items()}
    problem = replace(
        problem,
        prior=problem.prior.renumbered(scan.names),
        nuisance=problem.nuisance.replace(**nuisances),
    )
    if not numbers or (len(numbers) == 1 and not (problem.run.targets or scan.by)):
        return (problem.of_target((numbers[0],)) if numbers else problem).alone
    if scan.by not in ("", BY_QUBIT) and problem.target.keyed():
        raise InputError(f"[target] is for qubits, but the targets are values of `{scan.by}`")
    if problem.device.is_simulated and len(problem.device.truth or ()) > problem.prior.size:
        # The truth lists a θ for each of the file's targets, which need not be the table's.
        problem = problem.changed({"device.truth": None})
    return problem.on_targets([(number,) for number in numbers])


def _measured(problem: Problem, scan: list[ScanRow]) -> list[Measured]:
    @cache
    def circuit(before: Gates, repeats: int, between: Gates, after: Gates, qubit: int) -> Circuit:
        def placed(gates: Gates) -> Gates:
            return tuple(gate._replace(qubits=(qubit,)) for gate in gates) if qubit else gates

        use = (Gate(SENSE, (qubit,)),)
        slot = Stretch((*use, *placed(between)), max(repeats - 1, 0)), Stretch(use, min(repeats, 1))
        return Circuit.of_stretches(
            (Stretch(placed(before)), *slot, Stretch(placed(after))), (qubit,)
        )

    def measured(row: ScanRow) -> Measured:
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
