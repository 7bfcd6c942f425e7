"""The device's loop: say hello, then run each job and return its result until told "done"."""

import logging
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

from metroloop.backends.adapter import Adapter, Job, LostShot
from metroloop.backends.wire import access, messages
from metroloop.compiler import limits
from metroloop.compiler.conventions import bit_string
from metroloop.compiler.errors import InputError, MetroloopError, in_words

_log = logging.getLogger(__name__)
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class _Line:
    """A REQ socket that repeats a message until it is answered, so either side may start first."""

    def __init__(self, stack: ExitStack, address: str, keys: Path | None, timeout: float) -> None:
        self._address, self._timeout = address, timeout
        context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        self._socket = socket = context.socket(zmq.REQ)
        socket.req_relaxed = socket.req_correlate = socket.ipv6 = True
        socket.maxmsgsize = limits.JOB_BYTES
        if keys is not None:
            access.secure_device(socket, keys)
        self._monitor = socket.get_monitor_socket(_REFUSED)
        self._poller = zmq.Poller()
        self._poller.register(socket, zmq.POLLIN)
        self._poller.register(self._monitor, zmq.POLLIN)
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {address}: {error.strerror}") from None

    def ask(self, message: dict[str, Any], timeout: float | None = None) -> dict[str, Any]:
        frame, wait = messages.encode(message), 0.25
        started, warned = time.monotonic(), False
        deadline = started + (timeout or self._timeout)
        while (left := deadline - time.monotonic()) > 0:
            with suppress(zmq.Again):
                self._socket.send(frame, zmq.NOBLOCK)
            again = time.monotonic() + min(wait, left)
            while ready := dict(self._poller.poll(max(0, int(1000 * (again - time.monotonic()))))):
                if self._monitor in ready:
                    recv_monitor_message(self._monitor)
                    raise MetroloopError(
                        f"the controller at {self._address} refused the connection: its allow-list "
                        "lacks this key, or only one side uses --keys"
                    )
                # The socket discards answers to earlier copies, and may then have nothing.
                with suppress(zmq.Again):
                    return messages.decode(
                        self._socket.recv(zmq.NOBLOCK), max_bytes=limits.JOB_BYTES
                    )
            if not warned and time.monotonic() - started > 30:
                warned = True
                _log.warning("waiting for the controller at %s", self._address)
            wait = min(2 * wait, 4)
        raise MetroloopError(f"no controller answered at {self._address} for {self._timeout:g} s")


def serve(adapter: Adapter, address: str, *, keys: Path | None, timeout: float) -> int:
    """Serve one run and return the number of jobs run. A job that comes twice is run once.

    An adapter's error is passed to the controller in words, and then raised here.
    """
    jobs = 0
    with ExitStack() as stack:
        line = _Line(stack, access.full_address(address), keys, timeout)
        capabilities = adapter.capabilities().model_dump(mode="json", exclude_defaults=True)
        hello = {"type": "hello", "version": messages.VERSION, "capabilities": capabilities}
        message = hello | _truth(adapter)
        while (reply := line.ask(message))["type"] != "done":
            if reply["type"] == "error":
                words = messages.printable(str(reply.get("message")))
                raise MetroloopError(f"the controller refused a {message['type']}: {words}")
            job = Job.from_data(reply)
            if (job.run, job.id) == (message.get("run"), message.get("id")):
                continue
            try:
                message, jobs = _run(adapter, job), jobs + 1
            except Exception as error:
                words = in_words(error)
                with suppress(MetroloopError):
                    line.ask({"type": "error", "message": words[:5000]}, 2)
                raise MetroloopError(f"the device failed: {words}") from error
        with suppress(MetroloopError):
            line.ask({"type": "bye"}, 0.25)
    return jobs


def _run(adapter: Adapter, job: Job) -> dict[str, Any]:
    head = {"run": job.run, "id": job.id}
    try:
        counts = job.count(adapter.run(job))
    except LostShot as loss:
        return head | {"type": "lost", "message": str(loss)[:5000]}
    strings = {bit_string(outcome, job.bits): count for outcome, count in counts.items()}
    return head | {"type": "result", "counts": strings} | _truth(adapter)


def _truth(adapter: Adapter) -> dict[str, Any]:
    truth = getattr(adapter, "truth", None)
    return {} if truth is None else {"truth": np.asarray(truth, dtype=float).ravel().tolist()}
