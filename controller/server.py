"""The controller's end of the wire: it binds, and answers whatever the device sends."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import zmq

from metroloop.backends import access, wire
from metroloop.backends.process import DeviceProcess
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.controller.session import Session

_log = logging.getLogger(__name__)
_SILENCE_SECONDS = 10.0
#: How long "done" is offered again, in case it was dropped and the device says no goodbye.
_LINGER_SECONDS = 2.0
_MAX_LOST_IN_A_ROW = 1000
_PROGRESS_SECONDS = 0.25
#: A device this slow leaves time to solve the next round for every outcome.
_SLOW_DEVICE_SECONDS = 0.04


class Listener:
    """A bound socket. Beyond this machine it needs `keys`, or an explicit `insecure`."""

    def __init__(self, address: str, *, keys: Path | None = None, insecure: bool = False) -> None:
        address = access.full_address(address)
        if not (access.is_local(address) or keys or insecure):
            raise InputError(
                f"--listen {address} can be reached from other machines: pass --keys DIR (made by "
                "`metroloop keys`), or --insecure to admit anyone"
            )
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.term)
            self.socket = context.socket(zmq.ROUTER)
            stack.callback(self.socket.close, linger=500)
            # ZeroMQ drops a larger message with no word, so leave room to answer one with an error.
            self.socket.maxmsgsize = 4 * limits.MESSAGE_BYTES
            self.socket.rcvhwm = self.socket.sndhwm = 100
            self.socket.ipv6 = "[" in address
            if keys:
                stack.callback(access.secure_controller(self.socket, keys).stop)
            try:
                self.socket.bind(address)
            except zmq.ZMQError as error:
                raise InputError(
                    f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}"
                ) from None
            self._cleanup = stack.pop_all()
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()


class Server:
    """Any valid message is answered with the pending job, so repeats and losses do no harm."""

    def __init__(
        self,
        session: Session,
        listener: Listener,
        process: DeviceProcess | None,
        timeout: float,
        progress: Callable[[], None],
    ) -> None:
        self._session, self._ledger, self._socket = session, session.ledger, listener.socket
        self._process, self._timeout, self._progress = process, timeout, progress
        self._lost_in_a_row = self._refused = 0
        self._heard = time.perf_counter()
        self._patience = _SILENCE_SECONDS
        self._hello_truth: list[float] | None = None

    def serve(self) -> None:
        """Return once the run is finished and the device has been told."""
        shown = sent = unwatched = time.perf_counter()
        finished = self._ledger.finished
        while not finished:
            # A result that came in during other work has waited at most since that work began.
            arrival = unwatched if self._has_message() else self._wait()
            answered = self._ledger.answered
            finished = self._exchange() == "done"
            slow = answered > 0 and arrival - sent > _SLOW_DEVICE_SECONDS
            sent = unwatched = time.perf_counter()
            if self._ledger.answered > answered:
                self._session.took(1000 * (sent - arrival))
            # A plan needs no posterior, so its updates wait unless the device is slow anyway.
            if self._ledger.on_plan and not (slow or finished):
                continue
            self._session.idle(final=finished)
            if sent - shown > _PROGRESS_SECONDS and not finished:
                self._progress()
                shown = sent
            for _ in self._ledger.work_ahead() if slow else ():
                if self._has_message():
                    break
                unwatched = time.perf_counter()
        self._release()

    def _has_message(self) -> bool:
        return bool(self._socket.poll(0))

    def _release(self) -> None:
        deadline = time.perf_counter() + _LINGER_SECONDS
        while (left := deadline - time.perf_counter()) > 0 and self._socket.poll(int(1000 * left)):
            if self._exchange() == "bye":
                break

    def _wait(self) -> float:
        """The time at which the next message arrives."""
        warned = False
        while not self._socket.poll(100):
            silence = time.perf_counter() - self._heard
            if self._process:
                self._process.check_alive()
            if silence > self._timeout:
                raise MetroloopError(f"the device was silent for {self._timeout:g} s")
            if not warned and silence > min(self._patience, self._timeout / 2):
                _log.warning(
                    "the device has been silent for %.0f s; waiting up to %g s",
                    silence,
                    self._timeout,
                )
                # A device that is always this slow is reported once.
                warned, self._patience = True, 3 * self._patience
        return time.perf_counter()

    def _exchange(self) -> str:
        """Answer one message. Returns "bye" for a goodbye, and else the reply's type."""
        *envelope, frame = self._socket.recv_multipart()
        encoding = wire.encoding_of(frame)

        def send(message: dict[str, Any]) -> None:
            self._socket.send_multipart([*envelope, wire.encode(message, encoding)])

        try:
            request = wire.parse_request(frame)
            counts = self._validate(request)
        except InputError as error:
            self._refused += 1
            if self._refused <= 5:
                _log.warning("refused a message: %s", wire.printable(str(error)))
            send({"type": "error", "message": wire.printable(str(error))})
            if self._process:
                raise
            return "error"
        if isinstance(request, wire.Bye):
            send({"type": "done"})
            return "bye"
        try:
            self._take(request, counts)
            job = None if self._ledger.finished else self._session.job()
            self._session.commit()
        except MetroloopError as error:
            send({"type": "error", "message": f"the run has stopped: {error}"})
            raise
        if job is None:
            send({"type": "done", "rounds": self._ledger.rounds})
        elif encoding == "json":
            send(job.to_data())
        else:
            self._socket.send_multipart([*envelope, self._session.message])
        self._heard = time.perf_counter()
        return "done" if job is None else "job"

    def _validate(self, request: wire.Request) -> dict[int, int]:
        """The counts in a message. An InputError from here is one that the run survives."""
        ledger = self._ledger
        truth = getattr(request, "truth", None)
        if truth is not None and len(truth) != ledger.problem.prior.size:
            raise InputError(
                f"truth: expected {ledger.problem.prior.size} values, got {len(truth)}"
            )
        if isinstance(request, wire.Hello) and ledger.capabilities is not None:
            self._session.connect(request.capabilities)
        if isinstance(request, wire.Result | wire.Lost):
            if request.run != ledger.run or not 0 < request.id <= ledger.answered + bool(
                ledger.pending
            ):
                raise InputError(
                    f"job {request.id} of run {request.run!r:.40} was never issued here"
                )
            if isinstance(request, wire.Result) and ledger.pending and request.id > ledger.answered:
                return ledger.pending.count(request.counts or request.outcomes or {})
        return {}

    def _take(self, request: wire.Request, counts: dict[int, int]) -> None:
        if isinstance(request, wire.Failure):
            raise MetroloopError(f"the device reported: {wire.printable(request.message)}")
        truth = list(values) if (values := getattr(request, "truth", None)) else None
        if isinstance(request, wire.Hello):
            self._session.connect(request.capabilities)
            self._hello_truth = truth
        elif isinstance(request, wire.Result | wire.Lost) and request.id > self._ledger.answered:
            note = wire.printable(request.message) if isinstance(request, wire.Lost) else None
            self._session.answer(counts, truth or self._hello_truth, note)
            self._lost_in_a_row = 0 if counts else self._lost_in_a_row + 1
            if self._lost_in_a_row >= _MAX_LOST_IN_A_ROW:
                self._session.commit()
                raise MetroloopError(f"the device lost {self._lost_in_a_row} jobs in a row: {note}")
