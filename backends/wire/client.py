"""The device's loop: say hello, then run what comes and return its results until told "done"."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from metroloop.backends.adapter import Adapter, Job
from metroloop.backends.playing import Played, most_circuits, play, play_batch
from metroloop.backends.wire import addresses, messages
from metroloop.backends.wire.line import Connection
from metroloop.compiler.errors import MetroloopError, in_words

#: An adapter's message is cut to this many characters, well within what the controller accepts.
_MOST_CHARACTERS = 5000
#: An `error` and a `bye` are courtesies, so their replies are waited for only this long.
_ERROR_SECONDS = 2.0
_BYE_SECONDS = 0.25
#: Capabilities that an older controller may not know, and that a run can do without.
_LATER_KEYS = ("max_circuits", "simulated", "exact", "x", "equal_shots")


def serve(adapter: Adapter, address: str, *, keys: Path | None, timeout: float) -> int:
    """Serve one run and return the number of jobs run. A job that comes twice is run once.

    An adapter's error is passed to the controller in words, and then raised here.
    """
    with ExitStack() as stack:
        line = Connection(stack, addresses.full_address(address), keys, timeout)
        player = _Player(adapter)
        reply = _greet(line, adapter)
        sent = "hello"
        while reply["type"] != "done":
            if reply["type"] == "error":
                words = messages.printable(str(reply.get("message")))
                if reply.get("stopped"):
                    raise MetroloopError(f"the controller gave up: {words}")
                raise MetroloopError(f"the controller refused a {sent}: {words}")
            is_batch = reply["type"] == "batch"
            jobs = [*map(Job.from_data, reply["jobs"] if is_batch else [reply])]
            try:
                answer = player.answer(jobs, is_batch=is_batch)
            except Exception as error:
                words = in_words(error)
                with suppress(MetroloopError):
                    line.ask({"type": "error", "message": words[:_MOST_CHARACTERS]}, _ERROR_SECONDS)
                raise MetroloopError(f"the device failed: {words}") from error
            reply = line.ask(answer)
            sent = "result"
        with suppress(MetroloopError):
            line.ask({"type": "bye"}, _BYE_SECONDS)
    return player.jobs_run


def _greet(line: Connection, adapter: Adapter) -> dict[str, Any]:
    offer = adapter.capabilities()
    offer = offer.changed(max_circuits=most_circuits(adapter, offer))
    capabilities = offer.model_dump(mode="json", exclude_defaults=True)
    hello: dict[str, Any] = {
        "type": "hello",
        "version": messages.VERSION,
        "capabilities": capabilities,
    }
    hello |= _truth(getattr(adapter, "truth", None), ())
    reply = line.ask(hello)
    while key := _refused_key(reply, capabilities):
        del capabilities[key]
        reply = line.ask(hello)
    return reply


def _refused_key(reply: dict[str, Any], capabilities: dict[str, Any]) -> str | None:
    """A controller of an earlier release refuses, one at a time, the keys that it does not know."""
    refusal = str(reply.get("message")) if reply["type"] == "error" else ""
    sent = [key for key in _LATER_KEYS if key in capabilities]
    return next((key for key in sent if f"{key}: unknown key" in refusal), None)


class _Player:
    """Keeps each job's answer for as long as the controller still asks for that job."""

    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter
        self.jobs_run = 0
        self._answers: dict[tuple[str, int], bytes] = {}

    def answer(self, jobs: list[Job], *, is_batch: bool) -> bytes:
        """The encoded reply to these jobs. If answers to some of them are left over, because they
        did not fit in the last message, those are sent and nothing new is played."""
        asked = {(job.run, job.id) for job in jobs}
        self._answers = {key: answer for key, answer in self._answers.items() if key in asked}
        if not self._answers:
            played = play_batch(self._adapter, jobs) if is_batch else [play(self._adapter, *jobs)]
            truth = getattr(self._adapter, "truth", None)
            self._answers = {(p.job.run, p.job.id): self._encoded(p, truth) for p in played}
            self.jobs_run += len(jobs)
        answers = iter(self._answers.values())
        return messages.results_frame(jobs[0].run, answers) if is_batch else next(answers)

    def _encoded(self, played: Played, truth: Any) -> bytes:
        job = played.job
        head = {"run": job.run, "id": job.id}
        if played.loss is not None:
            return messages.encode(
                head | {"type": "lost", "message": played.loss[:_MOST_CHARACTERS]}
            )
        result: dict[str, Any] = head | {"type": "result"} | _truth(truth, job.target)
        if played.time != job.time:
            result["time"] = played.time
        if played.knobs:
            result["knobs"] = played.knobs
        if played.at is not None:
            result["at"] = played.at
        answer = messages.encode(result | played.reading.to_message(job.bits))
        messages.check_size(answer)
        return answer


def _truth(truth: Any, target: tuple[int, ...]) -> dict[str, Any]:
    """A chip's `truth` maps each target to its θ."""
    if isinstance(truth, Mapping):
        truth = truth.get(target)
    return {} if truth is None else {"truth": np.asarray(truth, dtype=float).ravel().tolist()}
