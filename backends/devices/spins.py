"""The ideal device for an ensemble, which it simulates as one spin."""

from collections.abc import Sequence

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.devices.simulator import SimulatedDevice, Simulator
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles.collective import CollectiveCircuit
from metroloop.compiler.ensembles.fringes import AtomReadout, summed
from metroloop.compiler.ensembles.gates import in_the_working_frame
from metroloop.compiler.ensembles.rotation import rotation_of
from metroloop.compiler.ensembles.twists import series_around
from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.strategy import Slots


class SpinAdapter(Simulator):
    """`offer` is what the device would say of itself with single qubits."""

    def __init__(
        self, device: SimulatedDevice, model: Model, slots: Slots, seed: int, offer: Capabilities
    ) -> None:
        super().__init__(device, model, slots, seed)
        self._offer = offer.changed(accepts="circuits", collective=True)

    def capabilities(self) -> Capabilities:
        return self._offer

    def _chances(self, job: Job, truths: Array) -> Array:
        """(truths, counts)."""
        if not isinstance(job.circuit, CollectiveCircuit):
            raise MetroloopError("this device holds an ensemble, and plays only collective gates")
        rotation = rotation_of(self.model, Knobs(job.time, tuple(job.knobs.items())))
        series = series_around(in_the_working_frame(job.circuit, rotation), rotation)
        misreading = AtomReadout(*self.site(job.target).device.readout_error)
        series = misreading.of_counts(job.circuit.uses) @ series
        angles = rotation.angles(Belief(self.model, truths, np.ones(len(truths))))
        chances = summed(series, rotation, angles).T.clip(0)
        normalised: Array = chances / chances.sum(axis=1, keepdims=True)
        return normalised

    def _bits(self, jobs: Sequence[Job]) -> list[dict[int, int]]:
        return [*map(self._drawn, jobs)]

    def _drawn(self, job: Job) -> dict[int, int]:
        self.kraus(job)  # Moves a drifting truth on to this job.
        (chances,) = self._chances(job, np.array([self.site(job.target).truth.theta]))
        rng = np.random.default_rng(self.seed(job))
        return dict(enumerate(rng.multinomial(job.shots, chances).tolist()))

    def run_each(self, job: Job, truths: Array, rng: np.random.Generator) -> Array:
        return rng.multinomial(job.shots, self._chances(job, truths))
