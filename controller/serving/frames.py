"""The pending jobs as the message that a device is sent: one `job`, or a `batch` of them."""

from collections.abc import Iterator, Sequence

from metroloop.backends.adapter import Job
from metroloop.backends.wire import messages
from metroloop.controller.record.recorder import Recorder


class JobFrames:
    """Each job is encoded once, since a long one is slow and may be asked for many times."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._run = recorder.run
        self._encoded: dict[tuple[int, messages.Encoding, bool], bytes] = {}

    def of(self, jobs: Sequence[Job], encoding: messages.Encoding) -> bytes:
        """As many of the first jobs as fit, in the form that the latest hello asked for."""
        device = self._run.capabilities
        assert device is not None
        pending = self._run.ledger.pending
        self._encoded = {key: frame for key, frame in self._encoded.items() if key[0] in pending}
        frames = self._frames(jobs[: device.max_circuits], encoding, short=device.repeat)
        if messages.sends_batches(self._run.problem.run.most_jobs, device):
            return messages.batch_frame(self._run.ledger.run, frames, encoding)
        return next(frames)

    def _frames(
        self, jobs: Sequence[Job], encoding: messages.Encoding, *, short: bool
    ) -> Iterator[bytes]:
        for job in jobs:
            if encoding == "msgpack" and (short or job.circuit is None or job.circuit.uses < 2):
                yield self._recorder.message(job)  # As the journal has it.
                continue
            if (key := (job.id, encoding, short)) not in self._encoded:
                self._encoded[key] = messages.encode(job.to_data(short), encoding)
            yield self._encoded[key]
