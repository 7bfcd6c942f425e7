"""For a device's check: each measured qubit's population, from any kind of reading.

A *signal* is the share of shots that read 1, or what photons or soft readings make of that share.
A qubit's *levels* are its signals in |0> and in |1>, and its *population* is the place between.
"""

import itertools
import logging
import math
import secrets
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metroloop.backends.adapter import Adapter, Job, LostShot, realised_time
from metroloop.backends.readings import Photons, Reading, Soft, shots_of
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import MetroloopError
from metroloop.controller.design.apparatus import Apparatus, Experiment

_log = logging.getLogger(__name__)
#: Unless more are asked for, a circuit gets at most this many shots, in at most this many jobs.
_MOST_SHOTS, _MOST_JOBS = 1_000_000, 500
_LOST_IN_A_ROW = 10
#: A difference of this many standard errors is no accident.
SIGMAS = 4
#: Halvings that find a share far more closely than any number of shots tells it.
_BISECTIONS = 30
#: No contrast or information counts as less, so that none is divided by zero.
_FAINTEST = 1e-9


class Populations(NamedTuple):
    """By bit, with standard errors. `experiment` has the time that the device really took."""

    experiment: Experiment
    values: Array
    errors: Array
    #: The shots that the wanted error takes, if that is more than the circuit could be given.
    lacking: int


def marginals(chances: Array, bits: int) -> Array:
    """(outcomes, ...) -> (bits, ...): the chance that each bit is 1."""
    return np.tensordot(np.arange(len(chances)) >> np.arange(bits)[:, None] & 1, chances, 1)


def _share(soft: Array) -> tuple[Array, Array]:
    """Each bit's likeliest share of ones, and a shot's variance where that share is a half."""
    zero, one = np.moveaxis(soft / soft.sum(axis=2, keepdims=True), 2, 0)
    share = np.full(soft.shape[1], 0.5)
    for halving in range(2, _BISECTIONS):
        slope = np.sum((one - zero) / (zero + share * (one - zero)), axis=0)
        share = share + np.sign(slope) / 2**halving
    return share, 1 / np.maximum(4 * np.mean((one - zero) ** 2, axis=0), _FAINTEST)


class Gauge:
    """Gives each circuit `shots` shots, and more where its readout is too faint for those."""

    def __init__(self, adapter: Adapter, apparatus: Apparatus, shots: int) -> None:
        self._adapter, self._apparatus, self._shots = adapter, apparatus, shots
        self._most = max(shots, min(_MOST_SHOTS, _MOST_JOBS * apparatus.capabilities.max_shots))
        self._run, self._ids = f"check{secrets.token_hex(4)}", itertools.count(1)
        self._has_grown = False
        #: Each qubit's levels, once they are not to be taken from the calibration.
        self.measured_levels: dict[int, tuple[float, float]] = {}
        self.is_soft = False

    def qubits(self, experiment: Experiment) -> tuple[int, ...]:
        circuit, apparatus = experiment.circuit, self._apparatus
        return (
            circuit.measured if circuit else apparatus.target.layout[: apparatus.slots.probe_qubits]
        )

    def levels(self, experiment: Experiment) -> Array:
        """(2, bits). Soft readings hold their own readout errors, and a tester has none."""
        is_sharp, qubits = self.is_soft or not experiment.circuit, self.qubits(experiment)
        errors = [
            (0, 0) if is_sharp else self._apparatus.target.noise.of_qubit(q).readout for q in qubits
        ]
        pairs = zip(qubits, errors, strict=True)
        return np.array([self.measured_levels.get(q, (up, 1 - down)) for q, (up, down) in pairs]).T

    def measure(self, experiment: Experiment, error: float) -> Populations:
        """To this standard error, if the shots that it takes are within reach."""
        readings, time = self._take(experiment, self._shots)
        _, _, variance = self._populations(experiment, readings)
        needed = math.ceil(variance.max() / error**2)
        if self._shots < needed <= self._most:
            if needed > 2 * self._shots and not self._has_grown:
                self._has_grown = True
                _log.info("the check takes about %d shots a circuit on this device", needed)
            readings += self._take(experiment, needed - self._shots)[0]
        shots, values, variance = self._populations(experiment, readings)
        played = replace(experiment, time=time)
        return Populations(
            played, values, np.sqrt(variance / shots), needed * (needed > self._most)
        )

    def _take(
        self, experiment: Experiment, shots: int
    ) -> tuple[list[tuple[Job, Reading]], float | None]:
        readings, lost, round_ = [], 0, int(experiment.uses > 0)
        while shots > 0:
            size = min(shots, self._apparatus.capabilities.max_shots)
            job = experiment.job(self._run, next(self._ids), round_, size)
            try:
                reading = job.read(self._adapter.run(job))
            except LostShot:
                reading = {}
            lost = 0 if (seen := shots_of(reading, size)) else lost + 1
            if lost == _LOST_IN_A_ROW:
                raise MetroloopError(f"{lost} jobs in a row lost every shot")
            readings += [(job, reading)] if seen else []
            shots -= seen
        return readings, realised_time(self._adapter, job)

    def _populations(
        self, experiment: Experiment, readings: list[tuple[Job, Reading]]
    ) -> tuple[int, Array, Array]:
        """The shots, the populations, and the largest variance that one shot may have."""
        shots = sum(shots_of(reading, job.shots) for job, reading in readings)
        soft = [r.likelihoods for _, r in readings if isinstance(r, Soft)]
        light = [r.total for _, r in readings if isinstance(r, Photons)]
        if {len(soft), len(light)} - {0, len(readings)}:
            raise MetroloopError("the jobs of one circuit came back as different kinds of reading")
        self.is_soft = bool(soft)
        low, high = levels = self.levels(experiment)
        if soft:
            signal, variance = _share(np.concatenate(soft))
        elif light:
            dark, bright = self._apparatus.photons(experiment.circuit)
            signal = np.array([(sum(light) / shots - dark) / (bright - dark)])
            variance = np.array([max(dark, bright) / (bright - dark) ** 2 + 0.25])
        else:
            counts = np.zeros(2 ** len(low))
            for _, reading in readings:
                assert isinstance(reading, dict)
                counts[list(reading)] += list(reading.values())
            signal = marginals(counts, len(low)) / shots
            # Between the levels, or beyond them if the signal surely is.
            doubt = SIGMAS * np.sqrt(signal * (1 - signal) / shots)
            least = np.minimum(levels.min(axis=0), signal + doubt)
            evenest = np.clip(0.5, least, np.maximum(levels.max(axis=0), signal - doubt))
            variance = np.maximum(evenest * (1 - evenest), _FAINTEST)
        contrast = np.where(np.abs(high - low) < _FAINTEST, _FAINTEST, high - low)
        return shots, (signal - low) / contrast, variance / contrast**2
