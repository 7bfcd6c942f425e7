"""The device's loop: say hello, then run each job and return its result until told "done"."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from metroloop.backends.adapter import Adapter, Job, LostShot, realised_time
from metroloop.backends.wire import addresses, messages
from metroloop.backends.wire.line import Line
from metroloop.compiler import limits
from metroloop.compiler.errors import MetroloopError, in_words


def serve(adapter: Adapter, address: str, *, keys: Path | None, timeout: float) -> int:
    """Serve one run and return the number of jobs run. A job that comes twice is run once.

    An adapter's error is passed to the controller in words, and then raised here.
    """
    jobs = 0
    with ExitStack() as stack:
        line = Line(stack, addresses.full_address(address), keys, timeout)
        capabilities = adapter.capabilities().model_dump(mode="json", exclude_defaults=True)
        hello = {"type": "hello", "version": messages.VERSION, "capabilities": capabilities}
        message = hello | _truth(adapter)
        while (reply := line.ask(message))["type"] != "done":
            if reply["type"] == "error":
                words = messages.printable(str(reply.get("message")))
                if reply.get("stopped"):
                    raise MetroloopError(f"the controller gave up: {words}")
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
        reading = job.read(adapter.run(job))
    except LostShot as loss:
        return head | {"type": "lost", "message": str(loss)[:5000]}
    result: dict[str, Any] = head | {"type": "result"} | _truth(adapter)
    if (time := realised_time(adapter, job)) != job.time:
        result["time"] = time
    result |= reading.to_message(job.bits)
    # ZeroMQ would drop a much larger message with no word, however often it was sent.
    if (size := len(messages.encode(result))) > limits.MESSAGE_BYTES:
        raise MetroloopError(
            f"these readings take {size} bytes, above a message's limit of "
            f"{limits.MESSAGE_BYTES}; lower run.shots"
        )
    return result


def _truth(adapter: Adapter) -> dict[str, Any]:
    truth = getattr(adapter, "truth", None)
    return {} if truth is None else {"truth": np.asarray(truth, dtype=float).ravel().tolist()}
