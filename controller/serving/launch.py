"""A whole run over ZeroMQ, new or resumed, with the device's process if it is ours."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from metroloop.backends.wire.process import DeviceProcess
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.testers.comb import NO_CIRCUIT
from metroloop.controller.inference import regions
from metroloop.controller.problem import Problem
from metroloop.controller.record.recorder import Session
from metroloop.controller.rounds.result import RunResult
from metroloop.controller.serving.listener import Listener
from metroloop.controller.serving.server import Server
from metroloop.controller.summary import result_of

_log = logging.getLogger(__name__)
_ANY_LOCAL_PORT = "tcp://127.0.0.1:*"


@dataclass(frozen=True)
class Progress:
    """A glance at a run, a few times a second. `uncertainty` is the root-mean-square error."""

    rounds: int
    total_rounds: int
    estimate: list[float]
    uncertainty: list[float]


@dataclass(frozen=True)
class Link:
    """Where to wait for a device. Without `listen`, the problem's own is started on loopback."""

    listen: str | None = None
    keys: Path | None = None
    insecure: bool = False

    def listener(self) -> Listener:
        if self.listen is None and (self.keys or self.insecure):
            raise InputError("--keys and --insecure go with --listen")
        return Listener(self.listen or _ANY_LOCAL_PORT, keys=self.keys, insecure=self.insecure)


Watcher = Callable[[Progress], None]


def start_run(
    problem: Problem, out: Path | None, plan: Path | None, link: Link, watcher: Watcher | None
) -> RunResult:
    if link.listen is None and problem.slots.kind == "general" and problem.device.runs_circuits:
        raise InputError(NO_CIRCUIT)
    with ExitStack() as stack:
        listener = stack.enter_context(link.listener())
        process = None if link.listen else _start_device(stack, problem, listener, ())
        session = Session.start(problem, plan, out)
        stack.callback(session.close)
        _remember(session, link, listener)
        try:
            return _serve(session, listener, process, problem.run.timeout, watcher)
        except InputError:
            # Settings that no device would run are not worth resuming, or blocking the folder.
            if session.journal and not (session.ledger.answered or session.ledger.pending):
                session.journal.discard()
            raise


def resume_run(
    folder: Path,
    rounds: int | None,
    problem: Problem | None,
    link: Link,
    timeout: float | None,
    watcher: Watcher | None,
) -> RunResult:
    with ExitStack() as stack:
        session = Session.resume(folder, rounds, problem)
        stack.callback(session.close)
        assert session.journal is not None
        ledger, stored = session.ledger, session.journal.get("link")
        if stored and link.listen is None:
            keys = link.keys or (Path(stored["keys"]) if stored["keys"] else None)
            link = Link(stored["listen"], keys, link.insecure)
        if ledger.finished and (link.listen is None or session.journal.get("released")):
            with one_thread():
                return result_of(ledger, folder)
        listener = stack.enter_context(link.listener())
        probes = ledger.capabilities.probes if ledger.capabilities else ()
        process = None if link.listen else _start_device(stack, ledger.problem, listener, probes)
        _remember(session, link, listener)
        return _serve(
            session,
            listener,
            process,
            ledger.problem.run.timeout if timeout is None else timeout,
            watcher,
        )


def _start_device(
    stack: ExitStack, problem: Problem, listener: Listener, probes: tuple[int, ...]
) -> DeviceProcess:
    device = problem.device.pinned(probes) if probes else problem.device
    process = DeviceProcess(
        device, problem.model, problem.slots, problem.run.seed, listener.address
    )
    stack.callback(process.stop)
    return process


def _remember(session: Session, link: Link, listener: Listener) -> None:
    """So that `resume` waits for the same device. `insecure` has to be said anew each time."""
    if link.listen:
        _log.info("listening on %s", listener.address)
    if session.journal and link.listen:
        keys = link.keys and str(link.keys.absolute())
        session.journal.put("link", {"listen": listener.address, "keys": keys})
        session.journal.put("released", False)
        session.commit()


def _serve(
    session: Session,
    listener: Listener,
    process: DeviceProcess | None,
    timeout: float,
    watcher: Watcher | None,
) -> RunResult:
    ledger, warned = session.ledger, False

    def progress() -> None:
        nonlocal warned
        if not warned and (warnings := ledger.check.warnings):
            _log.warning("%s", warnings[0])
            warned = True
        if watcher and ledger.rounds:
            belief = ledger.belief
            spread = regions.uncertainty(belief).tolist()
            watcher(
                Progress(ledger.rounds, ledger.problem.run.rounds, belief.estimate.tolist(), spread)
            )

    try:
        with one_thread():
            Server(session, listener, process, timeout, progress).serve()
            if session.journal:
                session.journal.put("released", True)
                session.commit()
            return result_of(ledger, session.folder)
    except (MetroloopError, KeyboardInterrupt) as error:
        if session.folder and ledger.answered:
            error.add_note(
                f"The run so far is kept; continue it with: metroloop resume {session.folder}"
            )
        raise
