"""A device that connects over the wire, seen as an adapter, so that it can be checked."""

import logging
import time
from contextlib import suppress

from metroloop.backends.adapter import Job, LostShot
from metroloop.backends.readings import Reading
from metroloop.backends.wire import messages
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.controller.serving.listener import Listener

_log = logging.getLogger(__name__)
#: How long "done" is offered again, in case it was dropped and the device says no goodbye.
LINGER_SECONDS = 2.0
#: On Windows an interrupt does not end a poll, so none lasts longer.
_POLL_MILLISECONDS = 100


class RemoteDevice:
    """Each request is answered by the next job. Unlike a run, it stops at a malformed message."""

    def __init__(self, listener: Listener, timeout: float) -> None:
        self._listener, self._timeout = listener, timeout
        self._offer: Capabilities | None = None
        self._owes_reply = False
        self.truth: tuple[float, ...] | None = None
        self.realised_time: float | None = None
        _log.info("listening on %s", listener.address)

    def capabilities(self) -> Capabilities:
        if self._offer is None:
            self._next(self._timeout)
        if self._offer is None:
            raise self._stop("a device's first message must be a hello")
        return self._offer

    def run(self, job: Job) -> Reading:
        data = job.to_data(short=self.capabilities().repeat)
        while True:
            self._reply(data)
            request = self._next(self._timeout)
            if isinstance(request, messages.Bye):
                raise self._stop("the device said bye before it was told done")
            if not isinstance(request, messages.Result | messages.Lost):
                continue
            if request.run != job.run or not 0 < request.id <= job.id:
                raise self._stop(f"job {request.id} of run {request.run!r:.40} was never issued")
            if request.id < job.id:
                continue
            if isinstance(request, messages.Lost):
                raise LostShot(messages.printable(request.message))
            self.realised_time = request.time
            try:
                return job.read(request.reading)
            except InputError as error:
                raise self._stop(str(error)) from None

    def close(self) -> None:
        request, deadline = None, time.monotonic() + LINGER_SECONDS
        with suppress(MetroloopError):
            while self._owes_reply:
                self._reply({"type": "done"})
                if not isinstance(request, messages.Bye):
                    request = self._next(deadline - time.monotonic())

    def _next(self, seconds: float) -> messages.Request:
        deadline = time.monotonic() + seconds
        while not self._listener.poll(_POLL_MILLISECONDS):
            if time.monotonic() > deadline:
                raise MetroloopError(f"the device was silent for {seconds:g} s")
        frame, self._owes_reply = self._listener.receive(), True
        try:
            request = messages.parse_request(frame)
        except InputError as error:
            raise self._stop(str(error)) from None
        if isinstance(request, messages.Failure):
            raise self._stop(f"the device reported: {request.message}")
        if isinstance(request, messages.Hello):
            self._offer, self.truth = request.capabilities, request.truth or None
        return request

    def _reply(self, message: dict[str, object]) -> None:
        self._listener.reply(message)
        self._owes_reply = False

    def _stop(self, words: str) -> MetroloopError:
        self._reply(messages.refusal(words, stopped=True))
        return MetroloopError(messages.printable(words))
