"""The clock of the server's loop: when a result arrived, and when the next one is due."""

import statistics
import time
from collections import deque
from collections.abc import Callable, Iterable, Sized
from concurrent.futures import ThreadPoolExecutor

import zmq

#: What a step of solving ahead is taken to last until one has been timed.
_STEP_SECONDS = 1e-3
#: Times are medians of so few, which ignore one hiccup and yet soon follow a change of pace.
_RECENT_JOBS = 5
_RECENT_STEPS = 9


class Pacer:
    """Lets the controller work while the device does, without hiding any of the device's wait.

    A message found after a spell of work is dated to the start of that spell.
    """

    def __init__(self, socket: "zmq.Socket[bytes]", held: Sized = ()) -> None:
        """`held` has the messages that were read from the socket and still wait."""
        self._watched = [(socket, int(zmq.POLLIN))]
        self._held = held
        self._sent = self._looked = time.perf_counter()
        self._arrival: float | None = None
        self._turnarounds: deque[float] = deque(maxlen=_RECENT_JOBS)
        self._steps: deque[float] = deque(maxlen=_RECENT_STEPS)
        self._worker = ThreadPoolExecutor(1)  # Its thread ends once this object is dropped.

    def poll(self, milliseconds: int = 0) -> bool:
        """Whether a message is waiting, or arrives within this time."""
        if self._arrival is None:
            if self._held or zmq.zmq_poll(self._watched, 0):
                self._arrival = self._looked
            else:
                arrived = milliseconds and zmq.zmq_poll(self._watched, milliseconds)
                self._looked = time.perf_counter()
                self._arrival = self._looked if arrived else None
        return self._arrival is not None

    def replied(self, *, to_result: bool) -> float:
        """Start the next lap, and return the seconds since the answered message arrived."""
        now = time.perf_counter()
        arrival = self._arrival
        self._arrival = None
        assert arrival is not None
        if to_result:
            self._turnarounds.append(arrival - self._sent)
        self._sent = self._looked = now
        return now - arrival

    @property
    def device_seconds(self) -> float:
        """How long the device has lately taken for a job."""
        return statistics.median_low(self._turnarounds or [0.0])

    def watch_during(self, work: Callable[[], object]) -> None:
        """Do work that may outlast the job in another thread, so as to see the result arrive."""
        future = self._worker.submit(work)
        try:
            while not (future.done() or self.poll(1)):
                pass
        finally:
            future.result()

    def has_time(self, seconds: float) -> bool:
        """Whether the result is likely to take at least this much longer."""
        return not self.poll() and self._looked + seconds < self._sent + self.device_seconds

    def while_there_is_time(self, steps: Iterable[tuple[int, Callable[[], object]]]) -> None:
        """Take (size, step) after step, while each is likely to end before the result arrives."""
        if not self.has_time(_STEP_SECONDS):
            return
        if self._steps:
            self._steps.popleft()  # A spell of slow steps must not put an end to all later ones.
        for size, step in steps:
            if not self.has_time(size * statistics.median_low(self._steps or [_STEP_SECONDS])):
                return
            step()
            self._steps.append((time.perf_counter() - self._looked) / size)
