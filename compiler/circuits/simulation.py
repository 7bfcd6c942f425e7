"""The tester that a circuit implements, with its slots left open: ideal, or under noise."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits import kernels
from metroloop.compiler.circuits.circuit import RESET, SENSE, UNITARY, Circuit, Gate
from metroloop.compiler.circuits.dilation import leak_kraus
from metroloop.compiler.circuits.kernels import apply, open_slot, run_gates
from metroloop.compiler.circuits.native import turn
from metroloop.compiler.circuits.noise import Noise, superoperator
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

_FIXED = ["cz", "ecr", "sx", "x", "delay"]
#: `run_gates` cannot play these, so it is called for the gates between them.
_BREAKS = (SENSE, RESET, UNITARY)
#: The first entry of each gate's row in a table. The row of a break only keeps the place.
_CODES = (
    {"u": kernels.U_GATE, "rz": kernels.RZ_GATE, "cx": kernels.CX_GATE}
    | {name: code for code, name in enumerate(_FIXED, kernels.FIRST_FIXED)}
    | dict.fromkeys(_BREAKS, kernels.U_GATE)
)
_MATRICES = np.array([np.resize(Gate(name, ()).matrix(), 16) for name in _FIXED], dtype=complex)
#: The most complex numbers that the density matrices of a noisy simulation may hold: 256 MiB.
_MOST_ENTRIES = 2**24


@cache
def _places(bits: tuple[int, ...]) -> Array:
    """The index offset of each value that these bits can hold, the first bit lowest."""
    values = np.arange(2 ** len(bits), dtype=np.int64)
    places: Array = sum((values >> n & 1) << bit for n, bit in enumerate(bits)) + 0 * values
    return places


def _table(gates: Iterable[Gate], index: Mapping[int, int]) -> Array:
    """The gates as the rows that `run_gates` takes."""
    coded = (g if g.name in _CODES else turn(g.qubits[0], g.matrix()) for g in gates)
    rows = [
        (_CODES[name], index[qubits[0]], index[qubits[-1]], *params, 0, 0, 0)[:6]
        for name, qubits, params in coded
    ]
    return np.array(rows, dtype=float).reshape(-1, 6)


def unitary_of(gates: Iterable[Gate], qubits: int) -> Array:
    unitary = np.eye(2**qubits, dtype=complex)
    run_gates(unitary, _table(gates, {q: q for q in range(qubits)}), _MATRICES)
    return unitary


def _open_slot(states: Array, bits: tuple[int, ...], slots: Slots) -> Array:
    return open_slot(states, _places(bits), slots.input_dim, slots.output_dim)


@lru_cache(maxsize=256)
def _readings(measured: tuple[int, ...], qubits: int) -> Array:
    """The outcome that each basis state gives."""
    states = np.arange(2**qubits)
    readings: Array = sum((states >> q & 1) << bit for bit, q in enumerate(measured)) + 0 * states
    return readings


def _reset(states: Array, bit: int, size: int) -> Array:
    """Reset one bit of the states, whose rows come in branches of `size` that never interfere.

    A reset splits each branch in two. Once there are more branches than can be independent, a QR
    decomposition replaces them by fewer that give the same mixture.
    """
    halves = states.reshape(-1, size >> bit + 1, 2, states.shape[1] << bit)
    branches = np.moveaxis(halves, 2, 0).reshape(2 * len(halves), -1)
    if len(branches) > branches.shape[1]:
        branches = np.linalg.qr(branches).R
    emptied = np.zeros((len(branches), *halves.shape[1:]), dtype=complex)
    emptied[:, :, 0] = branches.reshape(emptied[:, :, 0].shape)
    return emptied.reshape(-1, states.shape[1])


def ideal_tester(circuit: Circuit, slots: Slots) -> Tester:
    """The tester of a circuit without noise. Outcome n is the bit string of n."""
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    states: Array = np.zeros((2 ** len(index), 1), dtype=complex)
    states[0, 0] = 1
    table = _table(circuit.gates, index)
    start = 0
    for number, gate in enumerate(circuit.gates):
        if gate.name in _BREAKS:
            run_gates(states, table[start:number], _MATRICES)
            bits = tuple([index[qubit] for qubit in gate.qubits])
            if gate.name == SENSE:
                states = _open_slot(states, bits, slots)
            elif gate.name == UNITARY:
                apply(states, gate.matrix(), _places(bits))
            else:
                states = _reset(states, bits[0], 2 ** len(index))
            start = number + 1
    run_gates(states, table[start:], _MATRICES)
    labels = _readings(tuple([index[q] for q in circuit.measured]), len(index))
    if len(states) > len(labels):
        labels = np.resize(labels, len(states))
    return Tester(slots, states, labels)


def apply_channel(states: Array, channel: Array, bits: tuple[int, ...], qubits: int) -> None:
    """Apply a superoperator in place to these bits of flat density matrices, (4^qubits, count)."""
    apply(states, channel, _places((*bits, *(bit + qubits for bit in bits))))


def noise_is_tractable(qubits: int, slots: Slots) -> bool:
    return qubits <= limits.NOISY_QUBITS and 4**qubits * slots.dim**2 <= _MOST_ENTRIES


def noisy_tester(circuit: Circuit, slots: Slots, noise: Noise, time: float | None) -> Tester:
    """The effective tester: each gate and slot followed by its noise, then the readout errors."""
    if noise.is_readout_only:
        ideal = ideal_tester(circuit, slots)
        return Tester(slots, ideal.amplitudes, ideal.labels, noise.confusion(circuit.measured))
    return Tester.of_elements(slots, noisy_elements(circuit, slots, noise, time))


def noisy_elements(circuit: Circuit, slots: Slots, noise: Noise, time: float | None) -> Array:
    """The (outcomes, dim, dim) elements of the effective tester.

    Density matrices go forward to the last slot and the measurement goes backward to meet them.
    """
    confusion = noise.confusion(circuit.measured)
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    count = len(index)
    if not noise_is_tractable(count, slots):
        raise InputError(
            f"gate noise cannot be followed through {slots.copies} copies on {count} qubits; "
            'lower strategy.ancillas, or set run.likelihood = "ideal"'
        )

    def bits(qubits: Sequence[int]) -> tuple[int, ...]:
        """A density matrix is flat, with its column index in the low bits."""
        return (*[index[q] for q in qubits], *[index[q] + count for q in qubits])

    last = max(n for n, gate in enumerate(circuit.gates) if gate.name == SENSE)
    populations = [1.0]
    for excited in map(noise.excited, circuit.qubits):
        populations = [share * own for own in (1 - excited, excited) for share in populations]
    states = np.zeros((4**count, 1), dtype=complex)
    states[:: 2**count + 1, 0] = populations
    for gate in circuit.gates[: last + 1]:
        both = bits(gate.qubits)
        if gate.name != SENSE:
            apply(states, noise.gate(gate), _places(both))
            continue
        if slots.input_dim < 2**slots.qubits_per_use:
            apply(states, superoperator(leak_kraus(slots)), _places(both))
        states = _open_slot(states, both[len(gate.qubits) :], slots)
        states = _open_slot(states, both[: len(gate.qubits)], slots)
        for channel, qubits in noise.slot(gate.qubits, time):
            apply(states, channel, _places(bits(qubits)))
    effects = np.zeros((4**count, len(confusion)), dtype=complex)
    readings = _readings(tuple([index[qubit] for qubit in circuit.measured]), count)
    effects[:: 2**count + 1] = confusion.T[readings]
    for gate in circuit.gates[:last:-1]:
        apply(effects, noise.gate(gate).T.copy(), _places(bits(gate.qubits)))
    # The result multiplies J[row, column] for each use in turn, so it is the transpose of T.
    use = slots.input_dim * slots.output_dim
    copies = slots.copies
    axes = [0, *range(2, 2 * copies + 1, 2), *range(1, 2 * copies, 2)]
    elements = (effects.T @ states).reshape(-1, *[use] * 2 * copies).transpose(axes)
    flat: Array = elements.reshape(-1, slots.dim, slots.dim)
    return flat
