"""The Born rule itself: no noise, and it runs general testers as well as circuits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from metroloop.backends.adapter import Job, circuit_of
from metroloop.backends.devices import density
from metroloop.backends.devices.simulator import (
    PhotonMeans,
    QubitCount,
    ReadoutErrors,
    SimulatedDevice,
    Simulator,
)
from metroloop.compiler.conventions import Array, choi_from_kraus
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities


class IdealDevice(SimulatedDevice):
    """Draws outcomes from Tr(T_i J^⊗k), or from the state at the end of a circuit.

    With `photons`, the mean count a shot given 0 and given 1, it has one qubit and returns light.
    With that or a `readout_error`, which is as for Aer, it runs circuits only. `qubits` limits
    a circuit's, and is the size of a chip.
    """

    kind: ClassVar[str] = "ideal"
    runs_circuits = False

    photons: PhotonMeans | None = None
    readout_error: ReadoutErrors = (0.0, 0.0)
    qubits: QubitCount | None = None

    def open(self, model: Model, slots: Slots, seed: int) -> Simulator:
        adapter = IdealAdapter(self, model, slots, seed)
        if slots.kind != "ensemble":
            return adapter
        from metroloop.backends.devices.spins import SpinAdapter

        return SpinAdapter(self, model, slots, seed, adapter.capabilities())


class IdealAdapter(Simulator):
    def __init__(self, device: IdealDevice, model: Model, slots: Slots, seed: int) -> None:
        super().__init__(device, model, slots, seed)
        self.photons = device.photons
        self._errors = device.readout_error
        self._corrects = device.corrects
        self._qubits = 1 if device.photons and not device.chip_plan else device.qubits

    def capabilities(self) -> "Capabilities":
        from metroloop.compiler.circuits.hardware import Capabilities

        offer = Capabilities(
            name="ideal",
            accepts="testers",
            repeat=True,
            reset=True,
            simulated=True,
            corrects=self._corrects,
            exact=True,
            qubits=self._qubits,
        )
        if self.photons is None and not any(self._errors):
            return offer
        calibration = {"qubits": [{"photons": self.photons, "readout": self._errors}]}
        return offer.changed(accepts="circuits", calibration=calibration)

    def _of_circuit(self, job: Job, chois: Array) -> Array:
        chances = density.chances(circuit_of(job), density.slot_channels(chois, self.slots))
        return density.misread(chances, [self.site(job.target).device.readout_error] * job.bits)

    def _bits(self, jobs: Sequence[Job]) -> list[dict[int, int]]:
        return [*map(self._drawn, jobs)]

    def _drawn(self, job: Job) -> dict[int, int]:
        choi = choi_from_kraus(self.kraus(job))
        tester = job.tester
        chances = tester.probabilities(choi) if tester else self._of_circuit(job, choi[None])[0]
        rng = np.random.default_rng(self.seed(job))
        return dict(enumerate(rng.multinomial(job.shots, chances / chances.sum()).tolist()))

    def run_each(self, job: Job, truths: Array, rng: "np.random.Generator") -> Array:
        expansion = self.model.channel.expand(truths, job.time, **job.knobs)
        if job.tester is None:
            return rng.multinomial(job.shots, self._of_circuit(job, expansion.chois()))
        chances = expansion.probabilities(job.tester.elements, self.slots.copies).T.clip(0)
        return rng.multinomial(job.shots, chances / chances.sum(axis=1, keepdims=True))
