"""Transmons on Qibolab's pulse-level emulator, for `device.platform = "emulated_platform.py:a"`.

The figures of the qubits A and B are those of two platforms in Qibolab's own tests.
"""

from dataclasses import dataclass

import qibolab
from qibolab.instruments import emulator

qibolab.ConfigKinds.extend([emulator.HamiltonianConfig, emulator.DriveEmulatorConfig])


@dataclass(frozen=True)
class EmulatedQubit:
    """Frequencies are in Hz and times in ns. `rabi` is the Rabi frequency at an amplitude of 1,
    and the drive is `detuning` above the qubit. The rest describes the π pulse."""

    frequency: float
    anharmonicity: float
    t1: float
    t2: float
    rabi: float
    duration: float
    amplitude: float
    envelope: qibolab.BaseEnvelope
    detuning: float = 0.0

    def hamiltonian(self):
        return {
            "frequency": self.frequency,
            "anharmonicity": self.anharmonicity,
            "t1": {"0-1": self.t1, "1-2": self.t1 / 2},
            "t2": {"0-1": self.t2},
        }

    def natives(self, lines):
        flip = qibolab.Pulse(
            duration=self.duration, amplitude=self.amplitude, envelope=self.envelope
        )
        probe = qibolab.Pulse(duration=100, amplitude=0.1, envelope=qibolab.Rectangular())
        return {
            "RX": [(lines.drive, flip)],
            "MZ": [(lines.acquisition, qibolab.Readout.from_probe(probe))],
        }


A = EmulatedQubit(5e9, -200e6, 1000, 1900, 159.1549e6, 30, 0.2117, qibolab.Gaussian(rel_sigma=0.2))
B = EmulatedQubit(
    5.114e9, -330e6, 38_000, 50_000, 500e6, 20, 0.200449, qibolab.Drag(rel_sigma=0.1, beta=0.25)
)


def platform_of(*qubits, coupling=0.0, controller=emulator.EmulatorController):
    """With a `coupling` in Hz, the first two qubits exchange excitations at that rate."""
    lines = {
        number: qibolab.Qubit.default(number, channels=["drive", "probe", "acquisition"])
        for number in range(len(qubits))
    }
    configs = {
        "hamiltonian": emulator.HamiltonianConfig(
            transmon_levels=3,
            qubits={number: qubit.hamiltonian() for number, qubit in enumerate(qubits)},
            pairs={(0, 1): {"coupling": coupling}} if coupling else {},
        )
    }
    channels = {}
    for qubit, own in zip(qubits, lines.values(), strict=True):
        configs[own.drive] = emulator.DriveEmulatorConfig(
            frequency=qubit.frequency + qubit.detuning, rabi_frequency=qubit.rabi
        )
        configs[own.probe] = qibolab.IqConfig(frequency=7e9)
        configs[own.acquisition] = qibolab.AcquisitionConfig(delay=0, smearing=0)
        channels[own.drive] = qibolab.IqChannel(mixer=None, lo=None)
        channels[own.acquisition] = qibolab.AcquisitionChannel(probe=own.probe)
    natives = {number: qubit.natives(lines[number]) for number, qubit in enumerate(qubits)}
    parameters = qibolab.Parameters(
        settings={"relaxation_time": 0}, configs=configs, native_gates={"single_qubit": natives}
    )
    instruments = {"emulator": controller(address="emulator", channels=channels)}
    return qibolab.Platform("emulated", parameters, instruments, lines)


def a():
    return platform_of(A)


def b():
    return platform_of(B)
