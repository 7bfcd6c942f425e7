"""For a device's check: each measured qubit's population, from any kind of reading.

A *signal* is the share of shots that read 1, or what photons or soft readings make of that share.
A qubit's *levels* are its signals in |0> and in |1>, and its *population* is the place between.
"""

import itertools
import logging
import math
import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from metroloop.backends.adapter import Adapter, Job
from metroloop.backends.playing import Played, most_circuits, play, play_batch
from metroloop.backends.readings import Reading, Signal
from metroloop.backends.readings.base import FAINTEST
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import MetroloopError
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.experiment import Experiment, knobs_of
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.serving.checks.signal_scale import ScaleMark, SignalScale

_log = logging.getLogger(__name__)
#: Unless more are asked for, a circuit gets at most this many shots, in at most this many jobs.
_MOST_SHOTS = 1_000_000
_MOST_JOBS = 500
#: The check gives up after this many jobs in a row that lost every shot.
_LOST_IN_A_ROW = 10
#: A difference of this many standard errors is no accident.
SIGMAS = 4


class Populations(NamedTuple):
    """The (bits,) populations of one circuit, with their standard errors. `experiment` has the time
    and the knobs that the device really took."""

    experiment: Experiment
    values: Array
    errors: Array
    #: The shots that the wanted error takes, if that is more than the circuit could be given, and
    #: otherwise 0.
    lacking: int
    shots: int


def _shots_of(played: Played) -> int:
    return played.reading.shots(played.job.shots)


class Gauge:
    """Gives each circuit `shots` shots, and more where its readout is too faint for those.

    Its jobs tell the device the estimate of the `prior`, as the first job of a run would.
    """

    def __init__(self, adapter: Adapter, apparatus: Apparatus, shots: int, prior: Belief) -> None:
        self._estimate = prior.estimate.tolist()
        self._uncertainty = uncertainty(prior).tolist()
        self._adapter = adapter
        self._apparatus = apparatus
        self._shots = shots
        self._most = max(shots, min(_MOST_SHOTS, _MOST_JOBS * apparatus.capabilities.max_shots))
        self._run = f"check{secrets.token_hex(4)}"
        self._ids = itertools.count(1)
        self._has_grown = False
        self.most_circuits = most_circuits(adapter, apparatus.capabilities)
        #: Each circuit that was measured alone.
        self.measured: list[Populations] = []
        #: Each qubit's levels, once they are not to be taken from the calibration.
        self.measured_levels: dict[int, tuple[float, float]] = {}
        self._holds_readout_errors = False
        #: Gives two experiments of known population, should the device return averaged signals.
        self.marks: Callable[[], list[ScaleMark]] = list
        self._scale: SignalScale | None = None

    @property
    def reads_signals(self) -> bool:
        return self._scale is not None

    def qubits(self, experiment: Experiment) -> tuple[int, ...]:
        circuit = experiment.circuit
        apparatus = self._apparatus
        return (
            circuit.measured if circuit else apparatus.target.layout[: apparatus.slots.probe_qubits]
        )

    def levels(self, experiment: Experiment) -> Array:
        """The (2, bits) signals in |0> and in |1>. No declared readout error enters those of soft
        readings, which hold their own, or those of a tester, which has none."""
        is_sharp = self._holds_readout_errors or not experiment.circuit
        qubits = self.qubits(experiment)
        errors = [
            (0, 0) if is_sharp else self._apparatus.target.noise.of_qubit(q).readout for q in qubits
        ]
        pairs = zip(qubits, errors, strict=True)
        return np.array([self.measured_levels.get(q, (up, 1 - down)) for q, (up, down) in pairs]).T

    def measure(self, experiment: Experiment, error: float) -> Populations:
        """Measure to this standard error, if the shots that it takes are within reach."""
        played = self._take(experiment, self._shots)
        _, _, variance = self._populations(experiment, played)
        needed = math.ceil(variance.max() / error**2)
        if self._shots < needed <= self._most:
            if needed > 2 * self._shots and not self._has_grown:
                self._has_grown = True
                _log.info("the check takes about %d shots a circuit on this device", needed)
            played += self._take(experiment, needed - self._shots)
        lacking = needed if needed > self._most else 0
        self.measured.append(self._found(experiment, played, lacking))
        return self.measured[-1]

    def try_out(self, experiment: Experiment) -> type[Reading]:
        """Play it, and tell only the kind of reading that came back."""
        return type(self._take(experiment, self._shots)[0].reading)

    def measure_together(self, alone: list[Populations]) -> list[Populations]:
        """The same circuits in batches, until each has had as many shots as it had alone.

        No two neighbours get the same number of shots, as in a round of a run.
        """
        most = self._apparatus.capabilities.max_shots
        sizes = [max(1, min(found.shots, most) - place % 3) for place, found in enumerate(alone)]
        passes = max(math.ceil(found.shots / most) for found in alone)
        played: list[list[Played]] = [[] for _ in alone]
        for _ in range(_LOST_IN_A_ROW * passes):
            jobs = [*map(self._job, (found.experiment for found in alone), sizes)]
            batch = play_batch(self._adapter, jobs)
            if len(set(sizes)) > 1 and {_shots_of(each) for each in batch} == {min(sizes)}:
                raise MetroloopError("all jobs of a batch got the same shots, but each has its own")
            for own, each in zip(played, batch, strict=True):
                if each.reading:
                    own.append(each)
            if min(map(len, played)) >= passes:
                pairs = zip(alone, played, strict=True)
                return [self._found(found.experiment, own, found.lacking) for found, own in pairs]
        raise MetroloopError("a job of a batch lost every shot again and again")

    def _job(self, experiment: Experiment, shots: int) -> Job:
        round_number = 1 if experiment.uses else 0  # As in a run, a job with no slot has round 0.
        job = experiment.job(self._run, next(self._ids), round_number, shots)
        return replace(job, estimate=self._estimate, uncertainty=self._uncertainty)

    def _take(self, experiment: Experiment, shots: int) -> list[Played]:
        played = []
        lost = 0
        while shots > 0:
            size = min(shots, self._apparatus.capabilities.max_shots)
            each = play(self._adapter, self._job(experiment, size))
            seen = _shots_of(each)
            lost = 0 if seen else lost + 1
            if lost == _LOST_IN_A_ROW:
                raise MetroloopError(f"{lost} jobs in a row lost every shot")
            if seen:
                played.append(each)
            shots -= seen
        return played

    def _found(self, experiment: Experiment, played: list[Played], lacking: int) -> Populations:
        shots, values, variance = self._populations(experiment, played)
        job = played[-1].job
        knobs = played[-1].knobs or {}
        job = replace(job, time=played[-1].time, knobs={**job.knobs, **knobs})
        as_run = replace(experiment, knobs=knobs_of(job))
        return Populations(as_run, values, np.sqrt(variance / shots), lacking, shots)

    def _populations(
        self, experiment: Experiment, played: list[Played]
    ) -> tuple[int, Array, Array]:
        """The shots, the populations, and the largest variance that one shot may have."""
        shots = sum(map(_shots_of, played))
        readings = [each.reading for each in played]
        kind, *others = {type(reading) for reading in readings}
        if others:
            raise MetroloopError("the jobs of one circuit came back as different kinds of reading")
        if kind is Signal:
            scale = self._signal_scale(experiment)
            return shots, scale.population(played), np.array([scale.variance])
        self._holds_readout_errors = kind.holds_readout_errors
        low, high = levels = self.levels(experiment)
        detector = self._apparatus.device.detector(experiment.circuit)
        signal, variance = kind.signal(readings, shots, levels, detector)
        contrast = np.where(np.abs(high - low) < FAINTEST, FAINTEST, high - low)
        return shots, (signal - low) / contrast, variance / contrast**2

    def _signal_scale(self, experiment: Experiment) -> SignalScale:
        if self._scale is None:
            self._scale = SignalScale.measured(self.marks(), self._take, self._shots, self._most)
            self.measured_levels |= dict.fromkeys(self.qubits(experiment), (0.0, 1.0))
        return self._scale
