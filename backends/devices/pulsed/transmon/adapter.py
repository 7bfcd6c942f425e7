"""The bundled chip as an adapter: each job is played on its own qubits, and read."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.chip import Qubits
from metroloop.backends.devices.pulsed.transmon.chip import PULSE_TIME, Patch
from metroloop.backends.devices.pulsed.transmon.keys import TransmonKeys
from metroloop.backends.devices.pulsed.transmon.measurands import measurand_of
from metroloop.backends.devices.pulsed.transmon.playback import level_chances
from metroloop.backends.devices.simulator import Simulator, Site
from metroloop.backends.readings import Signal
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

#: A job has one qubit or a pair, since the state of more would take too long.
_MOST_QUBITS = 2
#: The patches that are kept, each for a target and its θ.
_KEPT = 4096


class TransmonAdapter(Simulator):
    def __init__(self, device: TransmonKeys, model: Model, slots: Slots, seed: int) -> None:
        if slots.probe_qubits > _MOST_QUBITS:
            raise InputError(
                f"strategy.copies: a job on the transmon chip has at most {_MOST_QUBITS} qubits"
            )
        self._device = device
        self._filling = device.filling(model)
        self._measurand = measurand_of(model.channel, self._filling.name)
        if self._measurand is None and (device.truth or device.drift):
            raise InputError(
                f"device.{'truth' if device.truth else 'drift'}: the transmon chip cannot tell "
                "which of its properties this channel's parameters are; remove the key"
            )
        self._first_qubits = tuple(range(slots.probe_qubits))
        self._patch = lru_cache(_KEPT)(self._patch_at)
        super().__init__(device, model, slots, seed)

    def capabilities(self) -> Capabilities:
        device = self._device
        row = [(qubit, qubit + 1) for qubit in range(device.qubits - 1)]
        coupling = [*row, *((second, first) for first, second in row)]
        pulse_times = dict.fromkeys(range(device.qubits), PULSE_TIME)
        offer = device.offer(pulse_times, self.slots, coupling)
        return offer.changed(simulated=True, corrects=device.corrects)

    def _site_of(self, target: Qubits, device: TransmonKeys, model: Model, seed: int) -> Site:
        if self._measurand and device.truth is None:
            patch = Patch.fabricated(device.chip, target or self._first_qubits)
            own = self._measurand.fabricated(patch)
            if own is not None and model.prior.contains(np.array([[own]])).all():
                device = device.replace(truth=own)
        return super()._site_of(target, device, model, seed)

    @property
    def truth(self) -> list[float] | dict[Qubits, list[float]] | None:
        return super().truth if self._measurand else None

    def _patch_at(self, qubits: Qubits, theta: float) -> Patch:
        patch = Patch.fabricated(self._device.chip, qubits)
        return self._measurand.with_value(patch, theta) if self._measurand else patch

    def patch(self, job: Job) -> Patch:
        """The true values of the job's qubits, while it is played."""
        theta = self.site(job.target).truth.during(job)
        return self._patch(job.target or self._first_qubits, float(theta[0]))

    def _bits(self, jobs: Sequence[Job]) -> list[Outcomes]:
        return [*map(self._read, jobs)]

    def _read(self, job: Job) -> Outcomes:
        qubits = job.target or self._first_qubits
        patch = self.patch(job)
        programme = self._filling.programme(job)
        levels = level_chances(patch, qubits, programme)
        places = [qubits.index(qubit) for qubit in programme.measured]
        # The first of the measured qubits is the lowest bit, and so has the last axis.
        levels = np.einsum(levels, range(len(qubits)), places[::-1])
        rng = np.random.default_rng(self.seed(job))
        if self._device.reading == "signal":
            return _signal(patch, places[0], levels, job.shots, rng)
        chances = levels
        for place in places:
            ones = self._read_as_one(job, patch, place)
            chances = np.tensordot([1 - ones, ones], chances, (1, -1))
        counts = rng.multinomial(job.shots, chances.ravel() / chances.sum())
        return dict(enumerate(counts.tolist()))

    def _read_as_one(self, job: Job, patch: Patch, place: int) -> Array:
        if stated := self.site(job.target).device.readout_error:
            up, down = stated
            return np.array([up, 1 - down, 1 - down])
        qubit = patch.transmons[place]
        return qubit.resonator.read_as_one(patch.tuneups[place].readout_frequency, qubit.t1)


def _signal(
    patch: Patch, place: int, levels: Array, shots: int, rng: np.random.Generator
) -> Signal:
    qubit = patch.transmons[place]
    centres, by_level = qubit.resonator.clouds(patch.tuneups[place].readout_frequency, qubit.t1)
    chances = levels @ by_level
    mean = rng.multinomial(shots, chances / chances.sum()) @ centres / shots
    error = qubit.resonator.noise / shots**0.5
    return Signal(complex(mean + error * complex(*rng.standard_normal(2))), error)
