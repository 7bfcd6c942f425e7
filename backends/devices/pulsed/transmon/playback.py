"""A programme played on a patch of the chip, up to the chances of each qubit's levels.

Noise of a 1/f spectrum has two parts here. The slow one is a Gaussian shift of the frequency that
is steady in each shot, and is averaged over by quadrature. The fast one, which an echo cannot undo,
gives every wait a Gaussian phase of its own.
"""

import itertools
from functools import reduce

import numpy as np

from metroloop.backends.chip import Qubits
from metroloop.backends.devices.pulsed.instructions import (
    ControlledZ,
    FrameTurn,
    GatePulse,
    Idle,
    Instruction,
    Programme,
    Tone,
)
from metroloop.backends.devices.pulsed.transmon import dynamics
from metroloop.backends.devices.pulsed.transmon.chip import PULSE_TIME, Patch, Transmon
from metroloop.compiler.conventions import Array

#: The fast part's share of the variance: one octave of the ten or so between a wait and a job.
_FAST_SHARE = 0.1
#: Nodes of the quadrature for each qubit, by the number of qubits. They resolve the slow noise for
#: as long as a qubit has any coherence left.
_NODES = {1: 7, 2: 3}
_CZ_TIME = 60e-9
#: For each entry of a flattened density matrix: the turns that it makes for one turn of the qubit.
_ORDERS = dynamics.ROWS - dynamics.COLUMNS
_GATE_ANGLES = {"x": np.pi, "sx": np.pi / 2}


def fast_dephasing(qubit: Transmon, seconds: float) -> float:
    """The exponent by which the fast noise lowers the coherence in one wait."""
    return _FAST_SHARE * (2 * np.pi * qubit.frequency_noise * seconds) ** 2 / 2


def level_chances(patch: Patch, qubits: Qubits, programme: Programme) -> Array:
    """The chance of each level of these `qubits`, which are the patch's: (3,) or (3, 3)."""
    playback = _Playback(patch, qubits, programme.shift)
    for instructions, times in programme.passages:
        playback.repeat(instructions, times)
    return playback.chances()


class _Playback:
    """Its states are (nodes, 9, columns) for one qubit, and (nodes, 9, 9, columns) for a pair.

    There is one column, or else one for each basis state while a block's matrix is being built.
    """

    def __init__(self, patch: Patch, qubits: Qubits, shift: float) -> None:
        self._patch = patch
        self._places = {qubit: place for place, qubit in enumerate(qubits)}
        self._detunings = [tuneup.detuning + shift for tuneup in patch.tuneups]
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES[len(qubits)])
        slow = np.sqrt(1 - _FAST_SHARE) * np.array([t.frequency_noise for t in patch.transmons])
        #: (nodes, qubits), in Hz.
        self._noise = slow * np.array([*itertools.product(nodes, repeat=len(qubits))])
        self._weights = reduce(np.kron, len(qubits) * [weights / weights.sum()])
        start = reduce(np.multiply.outer, map(dynamics.steady_state, patch.transmons))
        self._states: Array = np.repeat(start[None, ..., None], len(self._weights), axis=0)
        #: Seconds for which each qubit has been driven since the qubits were last in step.
        self._busy = [0.0] * len(qubits)

    def repeat(self, instructions: tuple[Instruction, ...], times: int) -> None:
        nodes, *shape, _ = self._states.shape
        size = int(np.prod(shape))
        if times <= size:
            for instruction in instructions * times:
                self._play(instruction)
            return
        self._bring_in_step()
        states = self._states.reshape(nodes, size, 1)
        self._states = np.tile(np.eye(size, dtype=complex), (nodes, 1)).reshape(nodes, *shape, size)
        self.repeat(instructions, 1)
        self._bring_in_step()
        block = np.linalg.matrix_power(self._states.reshape(nodes, size, size), times)
        self._states = (block @ states).reshape(nodes, *shape, 1)

    def chances(self) -> Array:
        self._bring_in_step()
        mean = np.tensordot(self._weights, self._states[..., 0], 1).real
        diagonal: Array = mean[np.ix_(*mean.ndim * [_ORDERS == 0])].clip(0)
        return diagonal

    def _play(self, instruction: Instruction) -> None:
        match instruction:
            case FrameTurn(qubit, angle):
                self._scale(self._places[qubit], np.exp(1j * angle * _ORDERS)[None])
            case GatePulse():
                self._pulse(instruction)
            case Tone():
                self._tone(instruction)
            case Idle(qubits, seconds) if len(qubits) < len(self._places):
                self._rest(self._places[qubits[0]], seconds)
            case Idle(_, seconds):
                self._wait(seconds)
            case ControlledZ():
                self._controlled_z()

    def _apply(self, place: int, superoperator: Array) -> None:
        shape = self._states.shape
        stacked = self._states.reshape(shape[0] * 9**place, 9, -1)
        self._states = (superoperator @ stacked).reshape(shape)

    def _scale(self, place: int, factors: Array) -> None:
        """Multiply one qubit's entries by (nodes or 1, 9) factors."""
        shape = [len(factors), *(self._states.ndim - 1) * [1]]
        shape[1 + place] = 9
        self._states = self._states * factors.reshape(shape)

    def _drive(self, place: int, superoperator: Array, seconds: float) -> None:
        self._apply(place, superoperator)
        self._busy[place] += seconds

    def _pulse(self, pulse: GatePulse) -> None:
        place = self._places[pulse.qubit]
        qubit, tuneup = self._patch.transmons[place], self._patch.tuneups[place]
        seconds = pulse.seconds or PULSE_TIME
        if pulse.amplitude is None:
            error = tuneup.x_error if pulse.gate == "x" else tuneup.sx_error
            peak = dynamics.peak_for(qubit, _GATE_ANGLES[pulse.gate], tuneup.drag, seconds)
            peak *= 1 + error
        else:
            peak = qubit.rabi(pulse.amplitude)
        played = dynamics.shaped_pulse(qubit, self._detunings[place], peak, tuneup.drag, seconds)
        self._drive(place, played, seconds)

    def _tone(self, tone: Tone) -> None:
        place = self._places[tone.qubit]
        qubit = self._patch.transmons[place]
        rabi = tone.rabi or (tone.amplitude or 0.0) * self._patch.tuneups[place].tone_drive
        detuning = self._detunings[place]
        if tone.frequency is not None:
            detuning = tone.frequency - qubit.frequency
        self._drive(
            place, dynamics.constant_drive(qubit, detuning, rabi, tone.seconds), tone.seconds
        )

    def _precess(self, place: int, seconds: float) -> None:
        """The detuning and the 1/f noise, which commute with all else in a wait."""
        turns = (self._detunings[place] + self._noise[:, place, None]) * seconds
        blur = fast_dephasing(self._patch.transmons[place], seconds)
        self._scale(place, np.exp(2j * np.pi * turns * _ORDERS - blur * _ORDERS**2))

    def _rest(self, place: int, seconds: float) -> None:
        """One qubit waits, whatever the other does."""
        idle = dynamics.constant_drive(self._patch.transmons[place], 0.0, 0.0, seconds)
        self._drive(place, idle, seconds)
        self._precess(place, seconds)

    def _bring_in_step(self) -> None:
        """The qubit that finished first waits for the other. The ZZ of that time is left out."""
        end = max(self._busy)
        for place, busy in enumerate(self._busy):
            if busy < end:
                self._rest(place, end - busy)
        self._busy = [0.0] * len(self._busy)

    def _wait(self, seconds: float) -> None:
        if len(self._places) == 1:
            self._rest(0, seconds)
            return
        self._bring_in_step()
        patch = self._patch
        idle = dynamics.pair_wait(patch.transmons, patch.coupler.zz, seconds)
        shape = self._states.shape
        self._states = (idle @ self._states.reshape(shape[0], len(idle), -1)).reshape(shape)
        for place in self._places.values():
            self._precess(place, seconds)

    def _controlled_z(self) -> None:
        """The gate's phases are as the coupler states them, and the qubits decay meanwhile."""
        self._bring_in_step()
        coupler = self._patch.coupler
        for place, qubit in enumerate(self._patch.transmons):
            decay = dynamics.constant_drive(qubit, 0.0, 0.0, _CZ_TIME)
            self._apply(place, np.exp(1j * coupler.own_phases[place] * _ORDERS)[:, None] * decay)
        turns = (np.pi + coupler.phase_error) / (2 * np.pi)
        self._states = self._states * np.exp(dynamics.zz_rates(-turns))[:, :, None]
