"""A device that connects over the wire, seen as an adapter, so that it can be checked."""

import logging
import time
from collections.abc import Sequence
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
POLL_MILLISECONDS = 100
#: A job's reading or its loss, and its time and knobs if the device changed those.
_Answer = tuple[Reading | LostShot, float | None, dict[str, float] | None]


def _answer(job: Job, message: messages.Result | messages.Lost) -> _Answer:
    if isinstance(message, messages.Lost):
        return LostShot(messages.printable(message.message)), None, None
    return job.read(message.reading), message.time, message.knobs


class RemoteDevice:
    """Each request is answered by the jobs that are out. Unlike a run, it stops at a bad message.

    A lone job is sent as a run with so many `circuits` would send it.
    """

    def __init__(self, listener: Listener, timeout: float, circuits: int = 1) -> None:
        self._listener = listener
        self._timeout = timeout
        self._circuits = circuits
        self._offer: Capabilities | None = None
        self._owes_reply = False
        self.truth: tuple[float, ...] | None = None
        self.realised_time: float | list[float | None] | None = None
        self.realised_knobs: object = None
        _log.info("listening on %s", listener.address)

    def capabilities(self) -> Capabilities:
        if self._offer is None:
            self._next(self._timeout)
        if self._offer is None:
            raise self._stop("a device's first message must be a hello")
        # On the wire, a device that states no limit takes no batches.
        return self._offer.changed(max_circuits=self._offer.max_circuits)

    def run(self, job: Job) -> Reading:
        as_batch = messages.sends_batches(self._circuits, self.capabilities())
        ((reading, self.realised_time, self.realised_knobs),) = self._answers(
            [job], as_batch=as_batch
        )
        if isinstance(reading, LostShot):
            raise reading
        return reading

    def run_batch(self, jobs: Sequence[Job]) -> list[Reading | LostShot]:
        answers = self._answers(jobs, as_batch=True)
        self.realised_time = [seconds for _, seconds, _ in answers]
        self.realised_knobs = [knobs for _, _, knobs in answers]
        return [reading for reading, _, _ in answers]

    def _answers(self, jobs: Sequence[Job], *, as_batch: bool) -> list[_Answer]:
        """In the order of the jobs, however they come."""
        out = {job.id: job for job in jobs}
        run = jobs[0].run
        found = {}
        while out:
            data = [job.to_data(short=self.capabilities().repeat) for job in out.values()]
            self._reply({"type": "batch", "run": run, "jobs": data} if as_batch else data[0])
            request = self._next(self._timeout)
            if isinstance(request, messages.Bye):
                raise self._stop("the device said bye before it was told done")
            try:
                for answer in messages.answers_in(request):
                    if answer.run != run or not 0 < answer.id <= jobs[-1].id:
                        raise InputError(
                            f"job {answer.id} of run {answer.run!r:.40} was never issued"
                        )
                    if job := out.pop(answer.id, None):
                        found[job.id] = _answer(job, answer)
            except InputError as error:
                raise self._stop(str(error)) from None
        return [found[job.id] for job in jobs]

    def close(self) -> None:
        request = None
        deadline = time.monotonic() + LINGER_SECONDS
        with suppress(MetroloopError):
            while self._owes_reply:
                self._reply({"type": "done"})
                if not isinstance(request, messages.Bye):
                    request = self._next(deadline - time.monotonic())

    def _next(self, seconds: float) -> messages.Request:
        deadline = time.monotonic() + seconds
        while not self._listener.poll(POLL_MILLISECONDS):
            if time.monotonic() > deadline:
                raise MetroloopError(f"the device was silent for {seconds:g} s")
        frame = self._listener.receive()
        self._owes_reply = True
        try:
            request = messages.parse_request(frame)
        except InputError as error:
            raise self._stop(str(error)) from None
        if isinstance(request, messages.Failure):
            raise self._stop(f"the device reported: {request.message}")
        if isinstance(request, messages.Hello):
            self._offer = request.capabilities
            self.truth = request.truth or None
        return request

    def _reply(self, message: dict[str, object]) -> None:
        self._listener.reply(message)
        self._owes_reply = False

    def _stop(self, words: str) -> MetroloopError:
        self._reply(messages.refusal(words, stopped=True))
        return MetroloopError(messages.printable(words))
