"""The bundled transmon chip with faults of a chosen size, and experiments that are no starter."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

import metroloop as ml
from metroloop.backends.devices.pulsed.instructions import FrameTurn, GatePulse, Passage, Programme
from metroloop.backends.devices.pulsed.transmon import dynamics
from metroloop.backends.devices.pulsed.transmon.adapter import TransmonAdapter
from metroloop.backends.devices.pulsed.transmon.chip import PULSE_TIME, Patch
from metroloop.backends.devices.pulsed.transmon.playback import level_chances

#: The octaves of 1/f noise between a wait and a whole run, and those that are slower than a job.
OCTAVES, SLOW_OCTAVES = 16, 5


class AlteredTransmon(TransmonAdapter):
    """`tuneup` and `transmon` replace fields of the chip's. Each pulse outside the slot loses the
    share `loss` of the contrast. With `wander`, the rms of 1/f noise in Hz, the frequency also
    moves from job to job, and the truth is its mean over the shots."""

    def __init__(self, problem, seed, tuneup=None, transmon=None, loss=0.0, wander=0.0):
        super().__init__(problem.device, problem.model, problem.slots, seed)
        self._tuneup, self._transmon, self._loss = tuneup or {}, dict(transmon or {}), loss
        self._octave = wander / OCTAVES**0.5
        if wander:
            self._transmon["frequency_noise"] = self._octave * (OCTAVES - SLOW_OCTAVES) ** 0.5
        self._offsets = {}

    def _patch_at(self, qubits, theta):
        patch = Patch.fabricated(self._device.chip, qubits)
        patch = patch.with_tuneups(**self._tuneup).with_transmons(**self._transmon)
        return self._measurand.with_value(patch, theta)

    def patch(self, job):
        patch = super().patch(job)
        if not self._octave:
            return patch
        # Voss and McCartney's pink noise: octave k takes a new value after every 2^k jobs.
        draws = [np.random.default_rng([self._seed, k, job.id >> k]) for k in range(SLOW_OCTAVES)]
        offset = self._octave * sum(rng.standard_normal() for rng in draws)
        self._offsets[job.id] = offset, job.shots
        return patch.with_tuneups(detuning=patch.tuneups[0].detuning + offset)

    def _read_as_one(self, job, patch, place):
        ones = super()._read_as_one(job, patch, place)
        kept = (1 - self._loss) ** sum(gate.name in ("x", "sx") for gate in job.circuit.gates)
        return kept * ones + (1 - kept) * ones[:2].mean()

    @property
    def truth(self):
        offsets, shots = zip(*self._offsets.values() or [(0.0, 1)], strict=True)
        return [super().truth[0] + np.average(offsets, weights=shots)]


class _OwnSlot:
    """A lab that plays nothing but its slot, and reads with errors of 2% and 4%."""

    def capabilities(self):
        return ml.Capabilities(qubits=1, one_qubit_gates="rz_sx")

    def run(self, job):
        ones = int(self.rng.binomial(job.shots, 0.02 + 0.94 * np.clip(self.excited(job), 0, 1)))
        return {0: job.shots - ones, 1: ones}


class DragPairs(_OwnSlot):
    """Pairs of X and -X with the job's `beta`, 3% too strong and 50 to 100 kHz off resonance. The
    truth puts a resonant pulse's axis in the equator."""

    def __init__(self, seed):
        self.rng = np.random.default_rng([seed, 97])
        detuning = self.rng.choice([-1, 1]) * self.rng.uniform(50e3, 100e3)
        self._patch = Patch.fabricated(seed, (0,)).with_tuneups(detuning=detuning, x_error=0.03)
        self.truth = [brentq(self._tilt, 0, 1)]

    def _tilt(self, drag):
        (qubit,) = self._patch.transmons
        peak = dynamics.peak_for(qubit, np.pi, drag, PULSE_TIME)
        return dynamics.shaped_pulse(qubit, 0.0, peak, drag, PULSE_TIME)[1, 0].real

    def excited(self, job):
        pair = 2 * (GatePulse(0, "x"), FrameTurn(0, np.pi))
        passage = Passage(pair, round(job.time / PULSE_TIME / 2))
        patch = self._patch.with_tuneups(drag=job.knobs["beta"])
        return 1 - level_chances(patch, (0,), Programme((0,), (passage,), (0,), 0.0))[0]


@dataclass
class Chevron(_OwnSlot):
    """|11> swaps with |02> at 2 `COUPLING` when the flux is the truth. A unit of flux detunes them
    by 10 to 20% more or less than the `LEVER` that the lab states, and bends as a transmon does."""

    seed: int
    COUPLING = 10e6
    LEVER = 2e9

    def __post_init__(self):
        self.rng = np.random.default_rng([self.seed, 97])
        self.truth = [self.rng.uniform(0.18, 0.22)]
        self._lever = self.LEVER * (1 + self.rng.choice([-1, 1]) * self.rng.uniform(0.1, 0.2))

    def excited(self, job):
        (flux,) = self.truth
        detuning = self._lever * (job.knobs["flux"] ** 2 - flux**2) / (2 * flux)
        rate = np.hypot(2 * self.COUPLING, detuning)
        return (2 * self.COUPLING / rate * np.sin(np.pi * rate * job.time)) ** 2


def _own_problem(channel, knobs, prior, nuisance):
    readout = ml.Uniform(low=[0, 0], high=[0.2, 0.2])
    return ml.Problem(
        channel,
        prior,
        ml.MSE(),
        strategy=ml.Strategy(prepare="none", measure="none"),
        run=ml.RunSettings(rounds=3, circuits=30, shots="auto", total_shots=10_000),
        nuisance={"readout": readout} | nuisance,
        knobs=knobs,
    )


def drag_problem():
    channel = ml.Lindblad(
        parameters=["best_beta"],
        hamiltonian={"Y": "0.5 * slope * (beta - best_beta)"},
        jumps=dict.fromkeys("XYZ", 0.25 / 60e-6),
        time={"low": 2 * PULSE_TIME, "high": 100 * PULSE_TIME, "step": 2 * PULSE_TIME},
    )
    knobs = {"beta": {"low": -2, "high": 2, "step": 0.001}}
    slope = {"slope": ml.Uniform(low=2e6, high=12e6)}
    return _own_problem(channel, knobs, ml.Uniform(low=-1, high=1), slope)


def chevron_problem():
    channel = ml.Lindblad(
        parameters=["resonance"],
        hamiltonian={
            "X": 2 * np.pi * Chevron.COUPLING,
            "Z": f"pi * {Chevron.LEVER} * (flux - resonance)",
        },
        time={"low": 4e-9, "high": 200e-9, "step": 1e-9},
    )
    knobs = {"flux": {"low": 0.15, "high": 0.25, "step": 1e-5}}
    return _own_problem(channel, knobs, ml.Uniform(low=0.17, high=0.23), {})
