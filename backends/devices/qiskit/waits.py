"""How a backend's delays are written: in its samples, or in seconds if it states no `dt`."""

import math
from typing import Any, NamedTuple, Self

#: No sample is shorter. A backend that says so has the wrong unit, and its delays mean nothing.
_SHORTEST_SAMPLE = 1e-15
#: With no `dt`, waits are whole nanoseconds, which is about the sample of any control system.
_NANOSECOND = 1e-9


class Timebase(NamedTuple):
    """A `sample` in seconds. Delays are multiples of `samples_a_step`, which is 0 if the backend
    has no timed delay."""

    sample: float
    samples_a_step: int
    counts_samples: bool

    @classmethod
    def of(cls, target: Any) -> Self:
        is_timed = "delay" in target
        if not target.dt:
            return cls(_NANOSECOND, int(is_timed), counts_samples=False)
        is_timed &= target.dt > _SHORTEST_SAMPLE
        step = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
        return cls(target.dt, step if is_timed else 0, counts_samples=True)

    @property
    def step(self) -> float | None:
        """In seconds."""
        return self.sample * self.samples_a_step or None

    def samples_in(self, seconds: float) -> int:
        return round(seconds / self.sample)

    def samples_of(self, delay: Any) -> int:
        (duration,) = delay.params
        return int(duration) if self.counts_samples else self.samples_in(duration)

    def wait(self, circuit: Any, qubits: Any, samples: int) -> None:
        """Append a delay to a Qiskit circuit."""
        if self.counts_samples:
            circuit.delay(samples, qubits, unit="dt")
        else:
            circuit.delay(samples * self.sample, qubits, unit="s")
