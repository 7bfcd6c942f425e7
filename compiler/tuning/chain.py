"""A list of steps as the arrays that the kernels run, and any fixed circuit as such a list."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.conventions import Array
from metroloop.compiler.tuning import kernels, pauli
from metroloop.compiler.tuning.engine import Simulation
from metroloop.compiler.tuning.nodes import Channels

#: The qubits of a step, and its transfer matrix or None for a use of the channel.
Step = tuple[tuple[int, ...], Array | None]


class Chain:
    """Before the first use there is one state, and after the last one for each feature."""

    def __init__(self, steps: Sequence[Step], qubits: int, reading: Array) -> None:
        self.qubits, self.reading = qubits, reading
        sides = [4 ** len(targets) * (-1 if matrix is None else 1) for targets, matrix in steps]
        self.sides, self.matrices = np.array(sides, dtype=np.int64), np.zeros((len(steps), 256))
        for row, (_, matrix) in zip(self.matrices, steps, strict=True):
            if matrix is not None:
                row[: matrix.size] = matrix.ravel()
        uses = np.flatnonzero(self.sides < 0)
        self.parts = slice(0, uses[0]), slice(uses[0], uses[-1] + 1), slice(uses[-1] + 1, None)
        self._moves = []
        for part in self.parts:
            stops = [(), *(targets for targets, _ in steps[part]), ()]
            self._moves.append(np.array([pauli.reorder(*pair, qubits) for pair in pairwise(stops)]))
        self._tapes: list[Array] = []

    def forward(self, matrices: Array, channels: Channels, features: Array, keep: bool) -> Array:
        """The outcomes' probabilities times `features`. With `keep`, `backward` may follow."""
        state, maps, self._tapes = pauli.ground(self.qubits).copy(), channels.transfers, []
        onward = np.ones((1, len(channels))), features, None
        for part, moves, columns in zip(self.parts, self._moves, onward, strict=True):
            self._tapes.append(np.empty((len(moves) if keep else 1, *state.shape)))
            kernels.forward(state, self.sides[part], moves, matrices[part], maps, self._tapes[-1])
            state = state if columns is None else state.dot(columns)
        moments: Array = self.reading.dot(state)
        return moments

    def backward(self, matrices: Array, channels: Channels, features: Array, pull: Array) -> Array:
        """The gradient in `matrices`, from that in the last result of `forward`."""
        effect, slopes = self.reading.T.dot(pull), np.zeros_like(matrices)
        for n, columns in (2, features.T), (1, np.ones((len(channels), 1))), (0, None):
            part, moves, maps = self.parts[n], self._moves[n], channels.transfers
            kernels.backward(
                effect, self.sides[part], moves, matrices[part], maps, self._tapes[n], slopes[part]
            )
            effect = effect if columns is None else effect.dot(columns)
        return slopes


def simulation_of(
    circuit: Circuit, noise: Noise, time: float | None, blur: Callable[[int], Array] = np.eye
) -> Simulation:
    """Each gate and slot followed by its noise, and then the readout errors."""
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}

    @lru_cache(maxsize=256)
    def matrix(gate: Gate) -> Array:
        return pauli.transfer(noise.gate(gate))

    steps: list[Step] = []
    for gate in circuit.gates:
        targets = tuple(index[qubit] for qubit in gate.qubits)
        steps.append((targets, None if gate.name == SENSE else matrix(gate)))
        if gate.name == SENSE:
            for channel, qubits in noise.slot(gate.qubits, time):
                steps.append((tuple(index[qubit] for qubit in qubits), pauli.transfer(channel)))
    reading = pauli.readings(tuple(index[qubit] for qubit in circuit.measured), len(index))
    chain = Chain(
        steps, len(index), blur(len(reading)) @ noise.confusion(circuit.measured) @ reading
    )
    return lambda channels: chain.forward(chain.matrices, channels, np.eye(len(channels)), False)
