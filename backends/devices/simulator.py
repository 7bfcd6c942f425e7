"""What all simulated devices share: a true θ, which may drift, and a seed for every job."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.chip import Qubits
from metroloop.backends.devices.base import Device
from metroloop.backends.devices.truth import Truth
from metroloop.backends.readings import Photons
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.drift import Drift, check_drift
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Count, Flag, Numbers, each, within
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities

#: Each use of the seed has its own stream of random numbers. The nuisances' is 104.
_SHOTS_STREAM = 103
_PHOTONS_STREAM = 105


def _two_means(means: tuple[float, ...]) -> tuple[float, ...]:
    if len(means) != 2 or means[0] == means[1]:
        raise InputError("expected two different means: photons a shot given 0, and given 1")
    return means


def _as_pair(errors: tuple[float, ...]) -> tuple[float, float]:
    return errors[0], errors[-1]


#: The key `readout_error`: (P(read 1 given 0), P(read 0 given 1)), or one figure for both.
ReadoutErrors = Annotated[Numbers, each(within(0, 1), most=2), _as_pair]
#: The key `qubits`.
QubitCount = Annotated[Count, within(1, 2**16)]
#: The key `photons` of a device whose one qubit is read by its light.
PhotonMeans = Annotated[Numbers, each(within(0, 1e9)), _two_means]


class SimulatedDevice(Device):
    """With `drift`, the truth takes one step of a random walk in each round, or in each
    `run.drift_time` of the duration spent. One that `corrects` keeps its drive on the estimate.
    """

    drift: Drift | None = None
    corrects: Flag = False

    @property
    def is_simulated(self) -> bool:
        return True

    def check(self, model: Model) -> None:
        super().check(model)
        check_drift("device.drift", self.drift, model)


class Site(NamedTuple):
    """What a simulator is on one target: its settings there, such as the readout, and its θ."""

    device: Any
    truth: Truth


class Simulator(ABC):
    """An adapter whose outcomes depend only on the seed and the job, so a restart changes none."""

    #: With these means, a job's result is the light of all its shots and not their bits.
    photons: tuple[float, ...] | None = None

    def __init__(self, device: SimulatedDevice, model: Model, slots: Slots, seed: int) -> None:
        self.model = model
        self.slots = slots
        self._seed = seed
        self._chip = device.chip_plan
        #: By target. A run with no targets has the one with no qubits.
        self._sites: dict[Qubits, Site] = {}
        if self._chip is None:
            self._sites[()] = self._site_of((), device, model, seed)

    def _site_of(self, target: Qubits, device: Any, model: Model, seed: int) -> Site:
        return Site(device, Truth(model, device.truth, device.drift, seed))

    def site(self, target: Qubits) -> Site:
        """A device that is no chip is the same on all its qubits."""
        if self._chip is None:
            return self._sites[()]
        if target not in self._sites:
            self._sites[target] = self._site_of(target, *self._chip.world_of(target))
        return self._sites[target]

    @property
    def truth(self) -> list[float] | dict[Qubits, list[float]] | None:
        """θ in the latest round; on a chip, by target, for all that are listed or were played."""
        if self._chip is None:
            return self._sites[()].truth.theta
        listed = () if self._chip.targets == "all" else self._chip.targets
        return {target: self.site(target).truth.theta for target in (*listed, *self._sites)}

    def kraus(self, job: Job) -> Array:
        """The true channel of this job."""
        return self.site(job.target).truth.kraus(job)

    def seed(self, job: Job) -> int:
        """The seed of this job's shots. It is hashed, since Aer's streams for neighbouring seeds
        are the same but shifted by one, and it has 62 bits, since Aer takes a signed integer."""
        state = np.random.SeedSequence([self._seed, _SHOTS_STREAM, job.id]).generate_state(
            1, np.uint64
        )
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
        return list(bits) if self.photons is None else [*map(self._as_photons, jobs, bits)]

    def _as_photons(self, job: Job, bits: Outcomes) -> Photons:
        if job.outcomes != 2:
            raise InputError(f"device.photons: a job may read one qubit, and this reads {job.bits}")
        counts = job.count(bits)
        means = self.site(job.target).device.photons
        rng = np.random.default_rng([self._seed, _PHOTONS_STREAM, job.id])
        return Photons(int(rng.poisson(np.dot([counts.get(0, 0), counts.get(1, 0)], means))))

    def run_each(self, job: Job, truths: Array, rng: "np.random.Generator") -> Array:
        """The job's counts for each of many truths, without drift: (truths, outcomes).

        With `photons` these are hidden from the controller, which sees only their light.
        """
        counts = np.zeros((len(truths), job.outcomes), dtype=np.int32)
        for row, truth in zip(counts, truths, strict=True):
            self._seed = int(rng.integers(2**62))
            self._sites[()] = self._sites[()]._replace(truth=Truth(self.model, truth, None, 0))
            for outcome, count in job.count(self._bits([job])[0]).items():
                row[outcome] = count
        return counts

    def close(self) -> None:  # noqa: B027  (most simulators hold nothing)
        pass
