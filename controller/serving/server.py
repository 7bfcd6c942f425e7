"""The controller's end of the wire: it answers whatever the device sends."""

import logging
import time
from collections.abc import Callable

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Counts, Reading
from metroloop.backends.wire import messages
from metroloop.backends.wire.process import DeviceProcess
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, MetroloopError, text_of
from metroloop.controller.record.recorder import Recorder
from metroloop.controller.serving.listener import Listener
from metroloop.controller.serving.pacer import Pacer
from metroloop.controller.serving.remote import LINGER_SECONDS

_log = logging.getLogger(__name__)
_SILENCE_SECONDS = 10.0
_PROGRESS_SECONDS = 0.25
#: A device this slow leaves time for Bayes' rule even while a plan is followed.
_SLOW_DEVICE_SECONDS = 0.04
#: About what the model check takes for a round.
_CHECK_SECONDS = 3e-4


class Server:
    """Any valid message is answered with the pending job, so repeats and losses do no harm."""

    def __init__(
        self,
        recorder: Recorder,
        listener: Listener,
        process: DeviceProcess | None,
        timeout: float,
        progress: Callable[[], None],
    ) -> None:
        self._recorder, self._ledger, self._listener = recorder, recorder.ledger, listener
        self._process, self._timeout, self._progress = process, timeout, progress
        self._lost_in_a_row = self._refused = 0
        self._heard = self._shown = time.perf_counter()
        self._patience = _SILENCE_SECONDS
        self._hello_truth: list[float] | None = None
        self._pacer = Pacer(listener.socket, listener.held)
        self._encoded: tuple[tuple[int, str, bool], bytes] | None = None
        messages.Result.model_rebuild()  # Or else the first result would wait for it.

    def serve(self) -> None:
        """Return once the run is finished and the device has been told."""
        finished = self._ledger.finished
        while not finished:
            self._wait()
            out = set(self._ledger.pending)
            finished = self._exchange() == "done"
            answered = not out <= self._ledger.pending.keys()
            seconds = self._pacer.replied(to_result=answered)
            if answered:
                self._recorder.decision_ms = 1000 * seconds
            if finished:
                self._recorder.idle(final=True)
            # A plan needs no posterior, so its updates wait unless the device is slow anyway.
            elif self._ledger.walk.ended or self._pacer.device_seconds > _SLOW_DEVICE_SECONDS:
                self._work_meanwhile()
        self._release()

    def _work_meanwhile(self) -> None:
        """While the job is out: what must be done, then what will be needed, then what may be."""
        pipeline, pacer = self._ledger.pipeline, self._pacer
        self._recorder.idle(in_bursts=False)
        if pipeline.must_renew:
            pacer.watch_during(pipeline.prepare)
        elif time.perf_counter() - self._shown > _PROGRESS_SECONDS:
            pacer.poll()
            self._progress()
            self._shown = time.perf_counter()
        for step in pipeline.preparations(self._ledger.out):
            if pacer.poll():
                return
            step()
        if self._ledger.walk.ended:
            pacer.while_there_is_time(pipeline.branches(self._ledger.out))
        pipeline.catch_up(has_time=lambda: pacer.has_time(_CHECK_SECONDS))

    def _release(self) -> None:
        deadline = time.perf_counter() + LINGER_SECONDS
        while (left := deadline - time.perf_counter()) > 0 and self._listener.poll(
            int(1000 * left)
        ):
            if self._exchange() == "bye":
                break

    def _wait(self) -> None:
        warned = False
        while not self._pacer.poll(100):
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

    def _exchange(self) -> str:
        """Answer one message. Returns "bye" for a goodbye, and else the reply's type."""
        frame, send = self._listener.receive(), self._listener.reply
        try:
            request = messages.parse_request(frame)
            answer = self._validate(request)
        except InputError as error:
            self._refused += 1
            if self._refused <= 5:
                _log.warning("refused a message: %s", messages.printable(str(error)))
            send(messages.refusal(str(error), stopped=self._process is not None))
            if self._process:
                raise
            return "error"
        if isinstance(request, messages.Bye):
            send({"type": "done"})
            return "bye"
        try:
            self._take(request, answer)
            job = None if self._ledger.finished else self._recorder.jobs()[0]
            self._recorder.commit()
        except MetroloopError as error:
            send(messages.refusal(f"the run has stopped: {text_of(error)}", stopped=True))
            raise
        if job is None:
            send({"type": "done", "rounds": self._ledger.rounds})
        else:
            send(self._frame_of(job, messages.encoding_of(frame)))
        self._heard = time.perf_counter()
        return "done" if job is None else "job"

    def _frame_of(self, job: Job, encoding: messages.Encoding) -> bytes:
        """In the form that the latest hello asked for. It is kept, since a long job is slow."""
        short = bool(self._ledger.capabilities and self._ledger.capabilities.repeat)
        if encoding == "msgpack" and (short or job.circuit is None or job.circuit.uses < 2):
            return self._recorder.message(job)
        if self._encoded is None or self._encoded[0] != (job.id, encoding, short):
            self._encoded = (job.id, encoding, short), messages.encode(job.to_data(short), encoding)
        return self._encoded[1]

    def _validate(self, request: messages.Request) -> tuple[Job, Reading] | None:
        """The pending job that a message answers, as it was run, and its reading.

        An InputError from here is one that the run survives.
        """
        ledger = self._ledger
        truth = getattr(request, "truth", None)
        if truth and len(truth) != ledger.problem.prior.size:
            raise InputError(
                f"truth: expected {ledger.problem.prior.size} values, got {len(truth)}"
            )
        if isinstance(request, messages.Hello) and ledger.capabilities is not None:
            self._recorder.connect(request.capabilities)
        if isinstance(request, messages.Result | messages.Lost):
            if not ledger.has_issued(request.run, request.id):
                raise InputError(
                    f"job {request.id} of run {request.run!r:.40} was never issued here"
                )
            if job := ledger.pending.get(request.id):
                if isinstance(request, messages.Lost):
                    return job, Counts()
                # A time means nothing to a job that has none.
                seconds = None if job.time is None else request.time
                return self._recorder.checked(job.id, request.reading, time=seconds)
        return None

    def _take(self, request: messages.Request, answer: tuple[Job, Reading] | None) -> None:
        if isinstance(request, messages.Failure):
            raise MetroloopError(f"the device reported: {messages.printable(request.message)}")
        truth = list(values) if (values := getattr(request, "truth", None)) else None
        if isinstance(request, messages.Hello):
            self._recorder.connect(request.capabilities)
            self._hello_truth = truth
        elif answer:
            job, reading = answer
            note = (
                messages.printable(request.message) if isinstance(request, messages.Lost) else None
            )
            self._recorder.answer(job, reading, truth or self._hello_truth, note)
            self._lost_in_a_row = 0 if reading else self._lost_in_a_row + 1
            if self._lost_in_a_row >= limits.LOST_JOBS:
                self._recorder.commit()
                raise MetroloopError(f"the device lost {self._lost_in_a_row} jobs in a row: {note}")
