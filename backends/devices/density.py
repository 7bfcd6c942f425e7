"""A simulated device's own arithmetic: density matrices at many truths, and folded repeats.

It shares nothing with the controller's likelihood, so each is a check on the other. A channel is a
superoperator on a density matrix flattened row by row, with a leading axis for the truths.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from metroloop.backends.chip import Qubits
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate, Stretch
from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.strategy import Slots

#: Truths are taken in batches of about this many matrix entries, which is 32 MB.
_ENTRIES = 2**21
#: On more qubits, a product of superoperators costs more than thousands of steps of a state.
_FOLDED_QUBITS = 4


def slot_channels(chois: Array, slots: Slots) -> Array:
    """Choi matrices as channels on the probe's qubits. A level above the input's counts as 0."""
    size = 2**slots.qubits_per_use
    levels = slots.input_dim
    out = slots.output_dim
    blocks = chois.reshape(-1, levels, out, levels, out).transpose(0, 2, 4, 1, 3)
    channels = np.zeros((len(chois), size, size, size, size), dtype=complex)
    channels[:, :out, :out, :levels, :levels] = blocks
    for level in range(levels, size):
        channels[..., level, level] = channels[..., 0, 0]
    return channels.reshape(len(chois), size**2, -1)


def _channel(gate: Gate, slot: Array, cx_error: float) -> Array:
    if gate.name == SENSE:
        return slot
    kraus = gate.kraus()
    channel: Array = np.einsum("kac,kbd->abcd", kraus, kraus.conj())
    channel = channel.reshape(1, kraus.shape[1] ** 2, -1)
    if gate.name == "cx" and cx_error:
        identity = np.eye(4).ravel()
        channel = (1 - cx_error) * channel + cx_error * np.outer(identity, identity) / 4
    return channel


def _applied(channel: Array, targets: Qubits, states: Array, qubits: Qubits) -> Array:
    """The states after the channel has acted on `targets`. `states` is (truths, 4^n, columns) on
    the n `qubits`, of which the first is the lowest."""
    count = len(qubits)
    rows = [count - qubits.index(qubit) for qubit in reversed(targets)]
    first = [0, *rows, *(axis + count for axis in rows)]
    order = [*first, *(axis for axis in range(2 * count + 2) if axis not in first)]
    moved = states.reshape(len(states), *[2] * 2 * count, -1).transpose(order)
    result = channel @ moved.reshape(len(states), channel.shape[1], -1)
    result = result.reshape(-1, *moved.shape[1:]).transpose(np.argsort(order))
    return result.reshape(-1, *states.shape[1:])


def _groups(gates: Sequence[Gate]) -> list[Qubits]:
    """The sets of qubits that these gates join."""
    groups: list[set[int]] = []
    for gate in gates:
        met = [group for group in groups if not group.isdisjoint(gate.qubits)]
        groups = [group for group in groups if group not in met] + [set(gate.qubits).union(*met)]
    return [tuple(sorted(group)) for group in groups]


def is_foldable(stretch: Stretch) -> bool:
    """Whether it is repeated, and its gates join few enough qubits to be multiplied out."""
    return stretch.times > 1 and max(map(len, _groups(stretch.gates))) <= _FOLDED_QUBITS


def folded(stretch: Stretch, slot: Array, cx_error: float = 0.0) -> Iterator[tuple[Array, Qubits]]:
    """Channels, each with its qubits, that do in turn what the stretch does.

    Each CX depolarizes its qubits with the probability `cx_error`.
    """
    gates, times = stretch
    if not is_foldable(stretch):
        yield from [(_channel(gate, slot, cx_error), gate.qubits) for gate in gates] * times
        return
    for group in _groups(gates):
        block: Array = np.eye(4 ** len(group), dtype=complex)[None]
        for gate in gates:
            if gate.qubits[0] in group:
                block = _applied(_channel(gate, slot, cx_error), gate.qubits, block, group)
        yield np.linalg.matrix_power(block, times), group


def misread(chances: Array, errors: Sequence[Sequence[float]]) -> Array:
    """(..., 2^bits) as they are read. `errors[b]` is (P(1 given 0), P(0 given 1)) for bit b."""
    if not any(map(any, errors)):
        return chances
    confusions = [np.array([[1 - up, up], [down, 1 - down]]) for up, down in reversed(errors)]
    read: Array = chances @ reduce(np.kron, confusions)
    return read


def chances(circuit: Circuit, slot: Array) -> Array:
    """The outcomes' probabilities with each of these channels in the slot: (truths, 2^bits)."""
    qubits = circuit.qubits
    size = 2 ** len(qubits)
    step = max(1, _ENTRIES // (size * min(size, 2**_FOLDED_QUBITS)) ** 2)
    bits = [np.arange(size) >> qubits.index(qubit) & 1 for qubit in circuit.measured]
    readings = 2 ** np.arange(len(bits)) @ np.array(bits)
    result = np.zeros((len(slot), 2 ** len(bits)))
    for start in range(0, len(slot), step):
        states: Array = np.eye(size**2, 1, dtype=complex)[None]
        for stretch in circuit.stretches:
            for channel, targets in folded(stretch, slot[start : start + step]):
                states = _applied(channel, targets, states, qubits)
        populations = states[:, :: size + 1, 0].real.clip(0)
        result[start : start + step] = populations @ np.eye(2 ** len(bits))[readings]
    shares: Array = result / result.sum(axis=1, keepdims=True)
    return shares
