"""What all simulated devices share: a true θ, which may drift, and a seed for every job."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import numpy as np

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.devices.base import Device
from metroloop.backends.readings import Photons
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.drift import Drift, check_drift, drifted
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Numbers, each, within
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities

#: Each use of the seed has its own stream of random numbers. The nuisances' is 104.
_TRUTH, _DRIFT, _SHOTS, _LIGHT = 101, 102, 103, 105


def _two_means(means: tuple[float, ...]) -> tuple[float, ...]:
    if len(means) != 2 or means[0] == means[1]:
        raise InputError("expected two different means: photons a shot given 0, and given 1")
    return means


def _as_pair(errors: tuple[float, ...]) -> tuple[float, float]:
    return errors[0], errors[-1]


#: The key `readout_error`: (P(read 1 given 0), P(read 0 given 1)), or one figure for both.
ReadoutErrors = Annotated[Numbers, each(within(0, 1), most=2), _as_pair]
#: The key `photons` of a device whose one qubit is read by its light.
PhotonMeans = Annotated[Numbers, each(within(0, 1e9)), _two_means]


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

    #: With these means, a job's result is the light of all its shots and not their bits.
    photons: tuple[float, ...] | None = None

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
    def _bits(self, jobs: Sequence[Job]) -> Sequence[Outcomes]:
        """For each job of one submission, the state in which each shot ends."""

    def run(self, job: Job) -> Outcomes:
        return self.run_batch([job])[0]

    def run_batch(self, jobs: Sequence[Job]) -> list[Outcomes]:
        bits = self._bits(jobs) if jobs else ()
        return list(bits) if self.photons is None else [*map(self._as_light, jobs, bits)]

    def _as_light(self, job: Job, bits: Outcomes) -> Photons:
        if job.outcomes != 2:
            raise InputError(f"device.photons: a job may read one qubit, and this reads {job.bits}")
        counts = job.count(bits)
        rng = np.random.default_rng([self._seed, _LIGHT, job.id])
        return Photons(int(self.light(np.array([counts.get(0, 0), counts.get(1, 0)]), rng)))

    def light(self, counts: Array, rng: "np.random.Generator") -> Array:
        """The photons of jobs whose shots ended in 0 and in 1 so often: (..., 2) -> (...)."""
        return np.asarray(rng.poisson(counts @ np.array(self.photons)))

    def run_each(self, job: Job, truths: Array, rng: "np.random.Generator") -> Array:
        """The job's counts for each of many truths, without drift: (truths, outcomes).

        With `photons` these are hidden from the controller, which sees only their `light`.
        """
        counts = np.zeros((len(truths), job.outcomes), dtype=np.int32)
        self._drift = None
        for row, truth in zip(counts, truths, strict=True):
            self._restart(truth, int(rng.integers(2**62)))
            for outcome, count in job.count(self._bits([job])[0]).items():
                row[outcome] = count
        return counts

    def close(self) -> None:  # noqa: B027  (most simulators hold nothing)
        pass
