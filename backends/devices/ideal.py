"""The Born rule itself: no circuits and no noise, so it runs general testers too."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from metroloop.backends.adapter import Job, circuit_of
from metroloop.backends.devices.simulator import SimulatedDevice, Simulator
from metroloop.compiler.conventions import Array, choi_from_kraus
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities


class IdealDevice(SimulatedDevice):
    """Draws outcomes from Tr(T_i J^⊗k)."""

    kind: ClassVar[str] = "ideal"
    runs_circuits = False

    def open(self, model: Model, slots: Slots, seed: int) -> "IdealAdapter":
        return IdealAdapter(self, model, slots, seed)


class IdealAdapter(Simulator):
    def capabilities(self) -> "Capabilities":
        from metroloop.compiler.circuits.hardware import Capabilities

        return Capabilities(name="ideal", accepts="testers")

    def _tester(self, job: Job) -> Tester:
        from metroloop.compiler.circuits.simulation import ideal_tester

        return job.tester or ideal_tester(circuit_of(job), self.slots)

    def run(self, job: Job) -> dict[int, int]:
        chances = self._tester(job).probabilities(choi_from_kraus(self.kraus(job)))
        rng = np.random.default_rng(self.seed(job))
        return dict(enumerate(rng.multinomial(job.shots, chances / chances.sum()).tolist()))

    def run_each(self, job: Job, truths: Array, rng: "np.random.Generator") -> Array:
        expansion = self.model.channel.expand(truths, job.time)
        chances = expansion.probabilities(self._tester(job).elements, self.slots.copies).T.clip(0)
        return rng.multinomial(job.shots, chances / chances.sum(axis=1, keepdims=True))
