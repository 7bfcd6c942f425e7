"""What a run reports."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.inference.regions import Region

_STEP, _SHORTEST_MS, _BINS = 1.005, 1e-3, 5000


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


@dataclass(frozen=True)
class RunResult:
    """The state of a run.

    `uncertainty` is the posterior's root-mean-square error of each parameter, and `expected_score`
    the mean cost of `estimate` under it. `truth` and its `score` come from simulated devices.
    `misfit` is log10 of the odds against the model; from 1.2 on there is a warning.
    """

    rounds: int
    shots: int
    lost_shots: int
    finished: bool
    parameters: list[str]
    estimate: list[float]
    uncertainty: list[float]
    region: Region
    expected_score: float
    truth: list[float] | None
    score: float | None
    effective_sample_size: float
    misfit: float
    decision_ms: Latency = field(compare=False)
    warnings: list[str]
    folder: Path | None = field(compare=False)

    def to_data(self) -> dict[str, Any]:
        """In JSON's types."""
        nested = {"region": self.region.to_data(), "decision_ms": vars(self.decision_ms)}
        return vars(self) | nested | {"folder": self.folder and str(self.folder)}
