"""The qubits of a chip as they come out of fabrication, and the settings that a lab gave them."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from metroloop.backends.chip import Qubits
from metroloop.backends.devices.pulsed.transmon.resonator import Resonator

#: Seconds that a gate's pulse lasts.
PULSE_TIME = 32e-9
#: Each use of the chip's seed has its own stream of random numbers.
_QUBIT_STREAM = 1
_PAIR_STREAM = 2


@dataclass(frozen=True)
class Transmon:
    """Three levels, with times in seconds and frequencies in Hz.

    `t_phi` is the time of white dephasing, and `frequency_noise` the standard deviation of the
    frequency from shot to shot. `warm` is the share of |1> in the steady state. A pulse of
    amplitude a peaks at the Rabi frequency `drive` a / √(1 + `compression` a²).
    """

    frequency: float
    anharmonicity: float
    t1: float
    t_phi: float
    frequency_noise: float
    warm: float
    drive: float
    compression: float
    resonator: Resonator

    def rabi(self, amplitude: float) -> float:
        return self.drive * amplitude / math.sqrt(1 + self.compression * amplitude**2)

    def outliving(self, factor: float) -> Self:
        """The same qubit with all its times of decay longer by this factor."""
        return replace(
            self,
            t1=self.t1 * factor,
            t_phi=self.t_phi * factor,
            frequency_noise=self.frequency_noise / factor,
        )


@dataclass(frozen=True)
class Tuneup:
    """How far a lab has got with a qubit.

    Its drive is `detuning` Hz above the qubit. Its pulses `x` and `sx` are too strong by the shares
    `x_error` and `sx_error`, and have the DRAG coefficient `drag`. A tone of amplitude 1 has the
    Rabi frequency `tone_drive`, and the resonator is read at `readout_frequency`.
    """

    detuning: float
    x_error: float
    sx_error: float
    drag: float
    tone_drive: float
    readout_frequency: float


@dataclass(frozen=True)
class Coupler:
    """The level |11> is raised by `zz` Hz. Besides its sign, a CZ gives the two qubits the phases
    `own_phases`, and |11> the further `phase_error`, in radians."""

    zz: float = 0.0
    phase_error: float = 0.0
    own_phases: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Patch:
    """The one or two qubits of a job, in the order of its slot. All others stay in |0>."""

    transmons: tuple[Transmon, ...]
    tuneups: tuple[Tuneup, ...]
    coupler: Coupler

    @classmethod
    def fabricated(cls, chip: int, qubits: Qubits) -> Self:
        transmons, tuneups = zip(*(_qubit(chip, qubit) for qubit in qubits), strict=True)
        return cls(transmons, tuneups, _coupler(chip, qubits) if len(qubits) > 1 else Coupler())

    def with_transmons(self, **fields: float) -> Self:
        changed = (replace(each, **fields) for each in self.transmons)  # type: ignore[arg-type]
        return replace(self, transmons=tuple(changed))

    def with_tuneups(self, **fields: float) -> Self:
        return replace(self, tuneups=tuple(replace(each, **fields) for each in self.tuneups))


def _qubit(chip: int, number: int) -> tuple[Transmon, Tuneup]:
    """A fixed-frequency transmon of today, in mid bring-up: its pulses are a percent or two off,
    and have no DRAG yet. Neighbours are designed for different frequencies."""
    rng = np.random.default_rng([chip, _QUBIT_STREAM, number])
    resonator = Resonator(
        frequency=7.0e9 + 50e6 * (number % 8) + rng.uniform(-20e6, 20e6),
        pull=-rng.uniform(1.2e6, 2e6),
        width=rng.uniform(1.2e6, 2e6),
        depth=rng.uniform(0.7, 0.9),
        skew=rng.normal(0, 0.2),
        delay=rng.uniform(40e-9, 80e-9),
        noise=rng.uniform(0.14, 0.17),
    )
    transmon = Transmon(
        frequency=4.8e9 + 100e6 * (number % 4) + rng.uniform(-100e6, 100e6),
        anharmonicity=rng.uniform(-220e6, -190e6),
        t1=rng.uniform(35e-6, 90e-6),
        t_phi=rng.uniform(80e-6, 250e-6),
        frequency_noise=rng.uniform(300, 800),
        warm=rng.uniform(0.01, 0.03),
        drive=rng.uniform(90e6, 160e6),
        compression=rng.uniform(0, 0.2),
        resonator=resonator,
    )
    error = rng.normal(0, 0.015)
    tuneup = Tuneup(
        detuning=rng.normal(0, 10e3),
        x_error=error,
        sx_error=error + rng.normal(0, 0.003),
        drag=0.0,
        tone_drive=transmon.drive,
        readout_frequency=resonator.frequency + resonator.pull / 2,
    )
    return transmon, tuneup


def _coupler(chip: int, qubits: Qubits) -> Coupler:
    rng = np.random.default_rng([chip, _PAIR_STREAM, *sorted(qubits)])
    lower, upper = rng.normal(0, 0.04, 2).tolist()
    own_phases = (lower, upper) if qubits[0] < qubits[1] else (upper, lower)
    return Coupler(rng.uniform(20e3, 120e3), rng.normal(0, 0.03), own_phases)
