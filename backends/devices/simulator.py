"""What all simulated devices share: a true θ, which may drift, and a seed for every job."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.devices.base import Device
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.drift import Drift, check_drift, drifted
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities

_TRUTH, _DRIFT, _SHOTS = 101, 102, 103


def drawn_truth(model: Model, seed: int) -> Array:
    """The θ of a simulated device that was given none."""
    drawn = model.prior.draw(1, np.random.default_rng([seed, _TRUTH]))
    truth: Array = model.particle_space.canonical(drawn)[0]
    return truth


class SimulatedDevice(Device):
    """With `drift`, the truth takes one step of a random walk before each round after the first."""

    drift: Drift | None = None

    @property
    def is_simulated(self) -> bool:
        return True

    def check(self, model: Model) -> None:
        super().check(model)
        check_drift("device.drift", self.drift, model)


class Simulator(ABC):
    """An adapter whose outcomes depend only on the seed and the job, so a restart changes none."""

    def __init__(self, device: SimulatedDevice, model: Model, slots: Slots, seed: int) -> None:
        self.model, self.slots, self._drift = model, slots, device.drift
        start = drawn_truth(model, seed) if device.truth is None else device.truth
        self._restart(np.array(start, dtype=float), seed)

    def _restart(self, truth: Array, seed: int) -> None:
        self._start, self._seed = truth, seed
        self._truth, self._round = truth, 1
        self._kraus: dict[float | None, Array] = {}

    @property
    def truth(self) -> list[float] | None:
        """θ in the latest round."""
        return [float(value) for value in self._truth]

    def kraus(self, job: Job) -> Array:
        """The true channel in this job's round."""
        if self._drift and 0 < job.round < self._round:
            self._restart(self._start, self._seed)
        while self._drift and self._round < job.round:
            self._round += 1
            rng = np.random.default_rng([self._seed, _DRIFT, self._round])
            step = rng.normal(0, self._drift, (1, len(self._truth)))
            self._truth, self._kraus = drifted(self.model, self._truth[None], step)[0], {}
        if job.time not in self._kraus:
            self._kraus[job.time] = self.model.channel.kraus(self._truth, job.time)
        return self._kraus[job.time]

    def seed(self, job: Job) -> int:
        """Hashed, since Aer's streams for neighbouring seeds are the same but shifted by one."""
        state = np.random.SeedSequence([self._seed, _SHOTS, job.id]).generate_state(1, np.uint64)
        return int(state[0] >> 2)

    @abstractmethod
    def capabilities(self) -> "Capabilities": ...

    @abstractmethod
    def run(self, job: Job) -> Outcomes: ...

    def run_each(self, job: Job, truths: Array, rng: "np.random.Generator") -> Array:
        """The job's counts for each of many truths, without drift: (truths, outcomes)."""
        counts = np.zeros((len(truths), job.outcomes), dtype=np.int32)
        self._drift = None
        for row, truth in zip(counts, truths, strict=True):
            self._restart(truth, int(rng.integers(2**62)))
            for outcome, count in job.count(self.run(job)).items():
                row[outcome] = count
        return counts

    def close(self) -> None:  # noqa: B027  (most simulators hold nothing)
        pass
