"""How long the device waited for its jobs."""

import math
from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array

#: Each bin is this much wider than the last. Together they span from a microsecond to 18 hours.
_STEP = 1.005
_SHORTEST_MS = 1e-3
_BINS = 5000


@dataclass(frozen=True)
class Latency:
    """Milliseconds from a result's arrival until the next job is sent; None before any."""

    median: float | None
    p99: float | None


class LatencyLog:
    """A histogram with bins half a per cent wide, so that memory does not grow with the run."""

    def __init__(self) -> None:
        self.counts: Array = np.zeros(_BINS, dtype=np.int64)

    def add(self, milliseconds: float) -> None:
        place = math.log(max(milliseconds / _SHORTEST_MS, 1), _STEP)
        self.counts[min(round(place), _BINS - 1)] += 1

    def summary(self) -> Latency:
        upto = np.cumsum(self.counts)
        if not upto[-1]:
            return Latency(None, None)
        places = np.searchsorted(upto, np.array([0.5, 0.99]) * upto[-1])
        return Latency(*(float(f"{_SHORTEST_MS * _STEP**place:.3g}") for place in places))
