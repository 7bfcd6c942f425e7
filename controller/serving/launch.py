"""A whole run over ZeroMQ, new or resumed, with the device's process if it is ours."""

import logging
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path
from typing import Any

from metroloop.backends.devices.base import Workload
from metroloop.backends.wire.process import DeviceProcess
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.testers.comb import NO_CIRCUIT
from metroloop.controller.problem import Problem, require_problem
from metroloop.controller.record.disk import PathLike
from metroloop.controller.record.fitted import as_fitted
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.rounds.executors.base import Executor
from metroloop.controller.rounds.executors.chip import ChipExecutor
from metroloop.controller.rounds.result import RunResult, result_of
from metroloop.controller.rounds.run import Run
from metroloop.controller.serving.cold_start import compile_ahead
from metroloop.controller.serving.listener import Listener
from metroloop.controller.serving.lookahead import Lookahead
from metroloop.controller.serving.progress import Progress, ProgressReporter
from metroloop.controller.serving.server import Server
from metroloop.controller.serving.workload import workload_of
from metroloop.controller.workers import Workers, check_workers

_log = logging.getLogger(__name__)
#: Starting a worker costs as much as a round of thirty targets, so each has to have this many.
_TARGETS_A_WORKER = 100


def run(
    problem: Problem,
    *,
    out: PathLike | None = None,
    plan: PathLike | None = None,
    listen: str | None = None,
    keys: PathLike | None = None,
    insecure: bool = False,
    progress: Callable[[Progress], None] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> RunResult:
    """The greedy loop against the problem's device in a second process, or one that connects.

    With `out` the run is journalled to that folder, and can be resumed after any failure. To
    `listen` beyond loopback takes a folder of `keys`, or `insecure`.

    A chip's targets are designed for and updated on `workers` local processes, or on a Dask
    `scheduler`, with the same result. By default there are workers only for a large chip.
    """
    require_problem(problem)
    check_workers(workers, scheduler)
    if listen is None and problem.slots.kind == "general" and problem.device.runs_circuits:
        raise InputError(NO_CIRCUIT)
    with ExitStack() as stack:
        listener = stack.enter_context(Listener(listen, keys, insecure))
        workload = workload_of(problem)
        process = None if listen else _start_device(stack, problem, listener, (), workload)
        recorder = Recorder.start(problem, plan, out)
        stack.callback(recorder.close)
        recorder.run.loop.executor = _executor(stack, recorder.run, workers, scheduler)
        compile_ahead()
        try:
            return _serve(recorder, listener, process, problem.run.timeout, progress)
        except InputError:
            # Settings that no device would run are not worth resuming, or blocking the folder.
            if recorder.journal and not (
                recorder.run.ledger.answered or recorder.run.ledger.pending
            ):
                recorder.journal.discard()
            raise


def resume(
    folder: PathLike,
    *,
    rounds: int | None = None,
    problem: Problem | None = None,
    listen: str | None = None,
    keys: PathLike | None = None,
    insecure: bool = False,
    timeout: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> RunResult:
    """Continue a stopped run, extend one to `rounds` in all, or return a finished one's result.

    A run that listened listens at the same address again. `problem` is needed only if it has
    functions that were defined in code. After `analyse`, `changes` such as {"run.circuits": 20} set
    the circuits, the shots and the budget of the new rounds.
    """
    folder = Path(folder)
    check_workers(workers, scheduler)
    with ExitStack() as stack:
        recorder = Recorder.resume(folder, problem, rounds, changes)
        stack.callback(recorder.close)
        assert recorder.journal is not None
        run = recorder.run
        stored = recorder.journal.get("link")
        run.loop.executor = _executor(stack, run, workers, scheduler)
        if stored and listen is None:
            listen = stored["listen"]
            keys = keys or stored["keys"]
        if run.has_ended() and (listen is None or recorder.journal.get("released")):
            with one_thread():
                return result_of(run, folder)
        listener = stack.enter_context(Listener(listen, keys, insecure))
        probes = run.capabilities.probes if run.capabilities and run.ledger.has_own_jobs else ()
        world = as_fitted(run.problem, recorder.journal)
        workload = workload_of(run.problem, run.rounds, run.loop.targets[0].spent)
        process = None if listen else _start_device(stack, world, listener, probes, workload)
        timeout = run.problem.run.timeout if timeout is None else timeout
        return _serve(recorder, listener, process, timeout, progress)


def _executor(stack: ExitStack, run: Run, count: int | None, scheduler: str | None) -> Executor:
    """A lone probe works ahead while the device measures, and a large chip has workers."""
    if not run.problem.run.targets:
        return Lookahead()

    @cache
    def hire() -> Workers | None:
        wanted = count or min(os.cpu_count() or 1, len(run.loop.targets) // _TARGETS_A_WORKER)
        if wanted <= 1 and not scheduler:
            return None
        return stack.enter_context(closing(Workers(wanted, scheduler, "no shot is lost")))

    return ChipExecutor(hire)


def _start_device(
    stack: ExitStack,
    problem: Problem,
    listener: Listener,
    probes: tuple[int, ...],
    workload: Workload,
) -> DeviceProcess:
    device, model = problem.world(problem.run.seed)
    device = device.pinned(probes) if probes else device
    process = DeviceProcess(
        device, model, problem.slots, problem.run.seed, listener.address, workload
    )
    stack.callback(process.stop)
    return process


def _serve(
    recorder: Recorder,
    listener: Listener,
    process: DeviceProcess | None,
    timeout: float,
    watcher: Callable[[Progress], None] | None,
) -> RunResult:
    run = recorder.run
    if process is None:
        _log.info("listening on %s", listener.address)
    if process is None and recorder.journal:
        # So that `resume` waits for the same device. `insecure` has to be said anew each time.
        recorder.journal.put("link", {"listen": listener.address, "keys": listener.keys})
        recorder.journal.put("released", False)
        recorder.commit()

    progress = ProgressReporter(run, watcher).report
    try:
        with one_thread():
            Server(recorder, listener, process, timeout, progress).serve()
            if recorder.journal:
                recorder.journal.put("released", True)
                recorder.commit()
            return result_of(run, recorder.folder)
    except (MetroloopError, KeyboardInterrupt) as error:
        if recorder.folder and (run.ledger.last_returned or len(run.ledger.pending) > 1):
            error.add_note(
                f"The run so far is kept; continue it with: metroloop resume {recorder.folder}"
            )
        raise
