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
    """Steps on `qubits` qubits, followed by a `reading` of shape (outcomes, 4^qubits).

    The steps are run in three `parts`. Before the first use a single state is enough. From there
    to the last use there is one for each node, and after it one for each feature.
    """

    def __init__(self, steps: Sequence[Step], qubits: int, reading: Array) -> None:
        self.qubits = qubits
        self.reading = reading
        self.sides = np.array([4 ** len(targets) for targets, _ in steps], dtype=np.int64)
        self._is_use = np.array([matrix is None for _, matrix in steps])
        self.matrices = np.zeros((len(steps), kernels.MOST_ENTRIES))
        for row, (_, matrix) in zip(self.matrices, steps, strict=True):
            if matrix is not None:
                row[: matrix.size] = matrix.ravel()
        uses = np.flatnonzero(self._is_use)
        self.parts = slice(0, uses[0]), slice(uses[0], uses[-1] + 1), slice(uses[-1] + 1, None)
        self._moves = []
        for part in self.parts:
            stops = [(), *(targets for targets, _ in steps[part]), ()]
            self._moves.append(np.array([pauli.reorder(*pair, qubits) for pair in pairwise(stops)]))
        self._tapes: list[Array] = []

    def forward(self, matrices: Array, channels: Channels, features: Array, keep: bool) -> Array:
        """The outcomes' probabilities times `features`. With `keep`, `backward` may follow."""
        state = pauli.ground(self.qubits).copy()
        maps = channels.transfers
        self._tapes = []
        # Each of these turns the columns of one part into those of the next.
        onward = np.ones((1, len(channels))), features, None
        for part, moves, columns in zip(self.parts, self._moves, onward, strict=True):
            self._tapes.append(np.empty((len(moves) if keep else 1, *state.shape)))
            kernels.forward(
                state,
                self.sides[part],
                self._is_use[part],
                moves,
                matrices[part],
                maps,
                self._tapes[-1],
            )
            state = state if columns is None else state.dot(columns)
        moments: Array = self.reading.dot(state)
        return moments

    def backward(self, matrices: Array, channels: Channels, features: Array, pull: Array) -> Array:
        """The gradient in `matrices`, from that in the last result of `forward`."""
        effect = self.reading.T.dot(pull)
        slopes = np.zeros_like(matrices)
        for n, columns in (2, features.T), (1, np.ones((len(channels), 1))), (0, None):
            part = self.parts[n]
            moves = self._moves[n]
            maps = channels.transfers
            kernels.backward(
                effect,
                self.sides[part],
                self._is_use[part],
                moves,
                matrices[part],
                maps,
                self._tapes[n],
                slopes[part],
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
    return lambda channels: chain.forward(
        chain.matrices, channels, np.eye(len(channels)), keep=False
    )
