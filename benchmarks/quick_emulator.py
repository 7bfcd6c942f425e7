"""One qubit of Qibolab's emulator, fast enough for statistics, and with the errors of a readout.

The stock solver steps through every wait at the carrier's frequency. Here the same Hamiltonian,
jumps and waveforms give one cached propagator for each pulse, and waits are exponentiated whole.
Averaged results get the shot noise that the stock emulator leaves out.
"""

from dataclasses import replace
from functools import cache, lru_cache

import numpy as np
import qibolab
import qutip
from measure import row
from qibolab.instruments.emulator import EmulatorController
from scipy.linalg import expm
from scipy.optimize import brentq

from metroloop.examples.emulated_platform import A, B, EmulatedQubit, platform_of

QUBITS = {"A": A, "B": B}
#: P(1 given 0) and P(0 given 1).
READOUT = (0.02, 0.04)
#: Kicks in each sample of 1 ns: a dozen for each period of the carrier, and a power of two.
KICKS = 64
LEVELS = np.arange(3)
#: For each entry of a density matrix, flattened by rows: its row's level less its column's.
ORDERS = np.subtract.outer(LEVELS, LEVELS).ravel()


class Propagators:
    """Of one platform's qubit, in the laboratory's frame, with times in ns."""

    def __init__(self, configs, engine):
        model, drive = configs["hamiltonian"], configs["0/drive"]
        self._energies = model.hamiltonian(config=configs, engine=engine).diag().real
        self._coupling = np.linalg.eigh(drive.operator(len(LEVELS), engine).full())
        self._rabi = 2e-9 * np.pi * drive.rabi_frequency
        # QuTiP flattens by columns, which for real jumps gives the same matrix.
        self._dissipator = qutip.liouvillian(None, model.dissipation(engine)).full()
        self._half_decay = expm(self._dissipator / 2)
        gaps = np.subtract.outer(self._energies, self._energies).ravel()
        self._modes = np.linalg.eig(self._dissipator - 1j * np.diag(gaps))
        self.pulse = lru_cache(4096)(self._pulse)

    def waited(self, state, time):
        rates, vectors = self._modes
        return vectors @ (np.exp(rates * time) * np.linalg.solve(vectors, state))

    def samples(self, envelope, duration, amplitude, frequency):
        """The unitary of each sample, for a carrier whose phase starts at 0."""
        pulse = qibolab.Pulse(duration=duration, amplitude=amplitude, envelope=envelope)
        i, q = pulse.envelopes(1)[:, :, None]
        times = np.arange(i.size)[:, None] + (np.arange(KICKS) + 0.5) / KICKS
        phases = 2e-9 * np.pi * frequency * times
        kicks = self._rabi * (i * np.cos(phases) + q * np.sin(phases)) / KICKS
        values, vectors = self._coupling
        free = np.exp(-0.5j * self._energies / KICKS)
        after = free[:, None] * vectors * np.exp(-1j * kicks[:, :, None, None] * values)
        steps = after @ (vectors.conj().T * free)
        while steps.shape[1] > 1:
            steps = steps[:, 1::2] @ steps[:, ::2]
        return steps[:, 0]

    def _pulse(self, *shape):
        unitaries = self.samples(*shape)
        turns = np.einsum("sac,sbd->sabcd", unitaries, unitaries.conj()).reshape(-1, 9, 9)
        total = np.eye(9)
        for step in self._half_decay @ turns @ self._half_decay:
            total = step @ total
        return total


_propagators: dict[str, Propagators] = {}


def propagators_of(configs, engine) -> Propagators:
    key = repr((configs["hamiltonian"], configs["0/drive"].rabi_frequency))
    if key not in _propagators:
        _propagators[key] = Propagators(configs, engine)
    return _propagators[key]


class QuickEmulator(EmulatorController):
    """It plays at most one sweep, of durations, amplitudes or the drive's frequency."""

    def excited(self, configs, sequence, changes):
        """The chance of a level above the lowest. `changes` are by a pulse's id or by channel."""
        qubit = propagators_of(configs, self.engine)
        frequency = changes.get("0/drive", {}).get("frequency", configs["0/drive"].frequency)
        state = np.eye(9, dtype=complex)[0]
        clock = reached = frame = readout = 0.0
        for channel, pulse in sequence:
            pulse = pulse.model_copy(update=changes[pulse.id]) if pulse.id in changes else pulse
            if channel != "0/drive":
                readout += pulse.duration * isinstance(pulse, qibolab.Delay)
                continue
            if isinstance(pulse, qibolab.VirtualZ):
                frame += pulse.phase
            elif isinstance(pulse, qibolab.Pulse):
                phase = 2e-9 * np.pi * frequency * clock + pulse.relative_phase + frame
                turn = np.exp(1j * phase * ORDERS)
                played = qubit.pulse(pulse.envelope, pulse.duration, pulse.amplitude, frequency)
                state = played @ (turn * qubit.waited(state, clock - reached)) / turn
                reached = clock + int(pulse.duration)
            clock += pulse.duration
        return 1 - qubit.waited(state, readout - reached)[0].real

    def play(self, configs, sequences, options, sweepers):
        points = [{}]
        if sweepers:
            ((sweeper,),) = sweepers
            keys = sweeper.channels or [pulse.id for pulse in sweeper.pulses]
            points = [{key: {sweeper.parameter.name: v} for key in keys} for v in sweeper.values]
        results = {}
        for sequence in map(qibolab.PulseSequence.align_to_delays, sequences):
            excited = np.array([self.excited(configs, sequence, point) for point in points])
            chances = READOUT[0] + excited * (1 - sum(READOUT))
            # The emulator itself draws from NumPy's global generator.
            uniforms = np.random.random((options.nshots, len(points)))  # noqa: NPY002
            shots = (uniforms < chances).astype(int)
            shots = shots if sweepers else shots[:, 0]
            is_averaged = options.averaging_mode is qibolab.AveragingMode.CYCLIC
            results[sequence.acquisitions[0][1].id] = shots.mean(axis=0) if is_averaged else shots
        return results


def quick_platform(qubit: EmulatedQubit, seed: int):
    np.random.seed(seed)  # noqa: NPY002
    return platform_of(qubit, controller=QuickEmulator)


@cache
def pi_amplitude(name: str) -> float:
    """The amplitude at which each pulse of a train turns by π."""
    qubit = QUBITS[name]
    platform = quick_platform(qubit, 0)
    propagators = propagators_of(
        platform.parameters.configs, platform.instruments["emulator"].engine
    )
    frame = np.exp(2e-9j * np.pi * qubit.frequency * qubit.duration * LEVELS)

    def cosine(amplitude):
        samples = propagators.samples(qubit.envelope, qubit.duration, amplitude, qubit.frequency)
        block = (frame[:, None] * np.linalg.multi_dot(samples[::-1]))[:2, :2]
        return (np.trace(block) / np.sqrt(np.linalg.det(block))).real

    return brentq(cosine, 0.9 * qubit.amplitude, 1.1 * qubit.amplitude)


def agreement(sequences: int = 6) -> None:
    """With the stock solver, on random pulses, turns of the frame and waits."""
    rng = np.random.default_rng(0)
    for name, qubit in QUBITS.items():
        qubit = replace(qubit, detuning=1.3e6)
        stock, quick = platform_of(qubit), quick_platform(qubit, 0)
        natives = stock.natives.single_qubit[0]
        gaps = []
        for _ in range(sequences):
            sequence = qibolab.PulseSequence()
            for _ in range(4):
                sequence += natives.R(theta=rng.uniform(0.5, 3))
                sequence.append(("0/drive", qibolab.VirtualZ(phase=rng.uniform(0, 6))))
                sequence.append(("0/drive", qibolab.Delay(duration=int(rng.integers(60)))))
            sequence |= natives.MZ()
            (wanted,) = stock.execute(
                [sequence], averaging_mode=qibolab.AveragingMode.CYCLIC
            ).values()
            emulator = quick.instruments["emulator"]
            found = emulator.excited(quick.parameters.configs, sequence.align_to_delays(), {})
            gaps.append(abs(found - wanted))
        row(f"Qubit {name}, largest gap to the stock solver", f"{max(gaps):.4f}")
        row("  its π amplitude", f"{pi_amplitude(name):.5f}")
