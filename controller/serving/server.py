"""The controller's end of the wire: it answers whatever the device sends."""

import logging
import time
from collections.abc import Callable
from functools import partial

from metroloop.backends.readings import Counts
from metroloop.backends.wire import messages
from metroloop.backends.wire.process import DeviceProcess
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, MetroloopError, text_of
from metroloop.controller.record.recorder import Recorder, Returned
from metroloop.controller.serving.frames import JobFrames
from metroloop.controller.serving.listener import Listener
from metroloop.controller.serving.lookahead import Lookahead
from metroloop.controller.serving.pacer import Pacer
from metroloop.controller.serving.remote import LINGER_SECONDS, POLL_MILLISECONDS

_log = logging.getLogger(__name__)
#: A device that is silent for this long is reported. Each report makes the next wait longer.
_SILENCE_SECONDS = 10.0
_PATIENCE_GROWTH = 3
#: Progress is shown no more often than the eye can follow.
_PROGRESS_SECONDS = 0.25
#: A broken device may repeat a bad message without end, so only the first few are logged.
_LOGGED_REFUSALS = 5
#: A device this slow leaves time for Bayes' rule even while a plan is followed.
_SLOW_DEVICE_SECONDS = 0.04
#: About what the model check takes for a round.
_CHECK_SECONDS = 3e-4


class Server:
    """Any valid message is answered with the pending jobs, so repeats and losses do no harm."""

    def __init__(
        self,
        recorder: Recorder,
        listener: Listener,
        process: DeviceProcess | None,
        timeout: float,
        progress: Callable[[], None],
    ) -> None:
        self._recorder = recorder
        self._run = recorder.run
        self._listener = listener
        self._process = process
        self._timeout = timeout
        self._progress = progress
        self._lost_in_a_row = 0.0
        self._refused = 0
        self._heard = self._shown = time.perf_counter()
        self._patience = _SILENCE_SECONDS
        self._hello_truth: list[float] | None = None
        self._pacer = Pacer(listener.socket, listener.held)
        self._frames = JobFrames(recorder)
        messages.Result.model_rebuild()  # Or else the first result would wait for it.

    def serve(self) -> None:
        """Return once the run is finished and the device has been told."""
        finished = self._run.has_ended()
        options = self._run.problem.run
        while not finished:
            self._wait()
            out = len(self._run.ledger.pending)
            next_id = self._run.ledger.next_id
            finished = self._exchange() == "done"
            is_new = self._run.ledger.next_id > next_id
            answered = len(self._run.ledger.pending) < out or (is_new and out > 0)
            seconds = self._pacer.replied(to_result=answered)
            if answered and is_new:  # Handing out the rest of a batch takes no decision.
                self._recorder.decision_ms = 1000 * seconds
            if is_new and (options.designs_batches or options.targets):
                self._progress()  # Such rounds are few, and the device may take hours for one.
            if finished:
                self._recorder.idle(final=True)
            # A plan needs no posterior, so its updates wait unless the device is slow anyway.
            elif self._run.walk.ended or self._pacer.device_seconds > _SLOW_DEVICE_SECONDS:
                self._work_meanwhile()
        self._release()

    def _work_meanwhile(self) -> None:
        """While jobs are out: what must be done, then what will be needed, then what may be."""
        self._recorder.idle(in_bursts=False)
        loop = self._run.loop
        if not isinstance(lookahead := loop.executor, Lookahead):
            self._show_progress()
            return
        pacer = self._pacer
        learner = loop.targets[0].learner
        if learner.must_renew:
            pacer.watch_during(partial(learner.prepare, loop.clock))
        else:
            self._show_progress()
        out = self._run.ledger.out
        for step in lookahead.preparations(loop, out):
            if pacer.poll():
                return
            step()
        if self._run.walk.ended:
            pacer.while_there_is_time(lookahead.branches(loop, out))
        loop.catch_up(has_time=lambda: pacer.has_time(_CHECK_SECONDS))

    def _show_progress(self) -> None:
        if time.perf_counter() - self._shown > _PROGRESS_SECONDS:
            self._pacer.poll()
            self._progress()
            self._shown = time.perf_counter()

    def _release(self) -> None:
        deadline = time.perf_counter() + LINGER_SECONDS
        while (left := deadline - time.perf_counter()) > 0 and self._listener.poll(
            int(1000 * left)
        ):
            if self._exchange() == "bye":
                break

    def _wait(self) -> None:
        warned = False
        while not self._pacer.poll(POLL_MILLISECONDS):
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
                warned = True
                self._patience = _PATIENCE_GROWTH * self._patience

    def _exchange(self) -> str:
        """Answer one message. Returns "bye" for a goodbye, and else the reply's type."""
        frame = self._listener.receive()
        send = self._listener.reply
        try:
            request = messages.parse_request(frame)
            answers = self._validate(request)
        except InputError as error:
            self._refused += 1
            if self._refused <= _LOGGED_REFUSALS:
                _log.warning("refused a message: %s", messages.printable(str(error)))
            send(messages.refusal(str(error), stopped=self._process is not None))
            if self._process:
                raise
            return "error"
        if isinstance(request, messages.Bye):
            send({"type": "done"})
            return "bye"
        try:
            self._take(request, answers)
            jobs = [] if self._run.has_ended() else self._recorder.jobs()
            self._recorder.commit()
        except MetroloopError as error:
            send(messages.refusal(f"the run has stopped: {text_of(error)}", stopped=True))
            raise
        if jobs:
            send(self._frames.of(jobs, messages.encoding_of(frame)))
        else:
            send({"type": "done", "rounds": self._run.rounds})
        self._heard = time.perf_counter()
        return "jobs" if jobs else "done"

    def _validate(self, request: messages.Request) -> list[Returned]:
        """The pending jobs that a message answers, as they were run.

        An InputError from here is one that the run survives, and no answer has been taken then.
        """
        run = self._run
        if isinstance(request, messages.Hello):
            self._check_truth(request.truth)
            if run.capabilities is not None:
                self._recorder.connect(request.capabilities)
        is_listed = isinstance(request, messages.Results)
        if isinstance(request, messages.Results) and request.run != run.ledger.run:
            raise InputError(f"the jobs of run {request.run!r:.40} were never issued here")
        if is_listed and not run.ledger.has_own_jobs:
            raise InputError("no job has been issued yet; say hello first")
        returned = []
        for answer in messages.answers_in(request):
            if not run.ledger.has_issued(answer.run, answer.id):
                raise InputError(f"job {answer.id} of run {answer.run!r:.40} was never issued here")
            try:
                returned += [self._returned(answer)] if answer.id in run.ledger.pending else []
            except InputError as error:
                raise InputError(f"job {answer.id}: {error}" if is_listed else str(error)) from None
        return returned

    def _returned(self, answer: messages.Result | messages.Lost) -> Returned:
        job = self._run.ledger.pending[answer.id]
        if isinstance(answer, messages.Lost):
            return Returned(job, Counts(), self._hello_truth, messages.printable(answer.message))
        self._check_truth(answer.truth)
        # A time means nothing to a job that has none.
        seconds = None if job.time is None else answer.time
        returned = self._recorder.checked(job.id, answer.reading, time=seconds, knobs=answer.knobs)
        return returned._replace(truth=list(answer.truth or ()) or self._hello_truth, at=answer.at)

    def _check_truth(self, truth: tuple[float, ...] | None) -> None:
        if truth and len(truth) != (size := self._run.problem.prior.size):
            raise InputError(f"truth: expected {size} values, got {len(truth)}")

    def _take(self, request: messages.Request, answers: list[Returned]) -> None:
        if isinstance(request, messages.Failure):
            raise MetroloopError(f"the device reported: {messages.printable(request.message)}")
        if isinstance(request, messages.Hello):
            self._recorder.connect(request.capabilities)
            self._recorder.withdraw_outdated()
            self._hello_truth = list(request.truth or ()) or None
        if not answers:
            return
        self._recorder.answer(answers)
        is_alive = any(answer.reading for answer in answers)
        lost = len(answers) / len(self._run.ledger.tallies)  # For each target.
        self._lost_in_a_row = 0 if is_alive else self._lost_in_a_row + lost
        if self._lost_in_a_row >= limits.LOST_JOBS:
            self._recorder.commit()
            raise MetroloopError(
                f"the device lost {self._lost_in_a_row:.0f} jobs in a row: {answers[-1].note}"
            )
