"""Long sequential combs: free unitaries on a small register, with uses and resets between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from metroloop.compiler.circuits.builder import Builder
from metroloop.compiler.circuits.circuit import RESET, SENSE, Circuit, Gate
from metroloop.compiler.circuits.synthesis import add_isometry
from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.tuning.nodes import Channels

#: Seconds for a run and its gradient: for each tooth, and for each multiplication.
_WORK_OF_TOOTH, _WORK_OF_PRODUCT = 6e-5, 5e-9


@dataclass(frozen=True, eq=False)
class Teeth:
    """`unitaries` act on the probe's qubits and, above them, the ancillas.

    `between[n]` follows unitary n: a use of the channel, or a reset of the highest qubit. The
    register starts in |0...0> and is measured after the last unitary. Before all that, the probe
    meets `wasted` uses and is reset.
    """

    unitaries: Array
    between: tuple[str, ...]
    probe_qubits: int
    wasted: int = 0

    @property
    def qubits(self) -> int:
        return int(self.unitaries.shape[1]).bit_length() - 1

    def chances(self, channels: Channels) -> Array:
        """(outcomes, nodes)."""
        return self.sweep(channels, None)

    def sweep(self, channels: Channels, tape: list[Array] | None) -> Array:
        """Density matrices are (row, node, column). The `tape` gets U ρ for each unitary."""
        dim = self.unitaries.shape[1]
        state = np.zeros((dim, len(channels), dim), dtype=complex)
        state[0, :, 0] = 1
        steps = zip(self.unitaries, dagger(self.unitaries), (*self.between, None), strict=True)
        for unitary, inverse, name in steps:
            half = unitary.dot(state.reshape(dim, -1))
            if tape is not None:
                tape.append(half)
            state = half.reshape(-1, dim).dot(inverse).reshape(state.shape)
            if name == SENSE:
                state = _used(state, channels.superoperators, 2**self.probe_qubits)
            elif name == RESET:
                state, (kept, lost) = np.zeros_like(state), _blocks(state)
                _blocks(state)[0][:] = kept + lost
        chances: Array = np.einsum("ini->in", state).real
        return chances

    def slopes(self, channels: Channels, tape: list[Array], pull: Array) -> Array:
        """The gradients in the unitaries, from the (outcomes, nodes) one in the probabilities."""
        dim, adjoints = self.unitaries.shape[1], dagger(channels.superoperators)
        effect = np.eye(dim)[:, None] * pull[:, :, None].astype(complex)
        slopes, inverses = np.empty_like(self.unitaries), dagger(self.unitaries)
        for n in reversed(range(len(slopes))):
            slopes[n] = tape[n].conj().reshape(-1, dim).T.dot(effect.reshape(-1, dim))
            half = inverses[n].dot(effect.reshape(dim, -1))
            effect = half.reshape(-1, dim).dot(self.unitaries[n]).reshape(effect.shape)
            if n and self.between[n - 1] == SENSE:
                effect = _used(effect, adjoints, 2**self.probe_qubits)
            elif n:
                effect, kept = np.zeros_like(effect), _blocks(effect)[0]
                for block in _blocks(effect):
                    block[:] = kept
        return 2 * dagger(slopes)

    def circuit(self) -> Circuit:
        builder, register = Builder(), range(self.qubits)
        columns, probe = 1, tuple(range(self.probe_qubits))
        for _ in range(self.wasted):
            builder.add(Gate(SENSE, probe))
        for qubit in probe * bool(self.wasted):
            builder.add(Gate(RESET, (qubit,)))
        for unitary, name in zip(self.unitaries, (*self.between, None), strict=True):
            add_isometry(builder, unitary[:, :columns], register, measured=name is None)
            if name == SENSE:
                builder.flush()
                builder.add(Gate(SENSE, probe))
            elif name == RESET:
                builder.add(Gate(RESET, (register[-1],)))
            columns = len(unitary) // (2 if name == RESET else 1)
        return Circuit(builder.gates(), tuple(register))


def _blocks(state: Array) -> tuple[Array, Array]:
    """Views of where the highest qubit is 0, and where it is 1."""
    half = len(state) // 2
    return state[:half, :, :half], state[half:, :, half:]


def _used(state: Array, maps: Array, probe: int) -> Array:
    rest, nodes = len(state) // probe, state.shape[1]
    parts = state.reshape(rest, probe, nodes, rest, probe).transpose(2, 1, 4, 0, 3)
    mapped = (maps @ parts.reshape(nodes, probe**2, -1)).reshape(parts.shape)
    used: Array = mapped.transpose(3, 1, 0, 4, 2).reshape(state.shape)
    return used


class Around:
    """The combs near one: each unitary times the Cayley transform of a free generator."""

    def __init__(self, centre: Teeth) -> None:
        self._centre, self.x = centre, np.zeros(centre.unitaries.size)

    def _moved(self, x: Array) -> tuple[Teeth, Array]:
        unitaries = self._centre.unitaries
        free, identity = x.reshape(unitaries.shape), np.eye(unitaries.shape[1])
        generators = free * (0.25 + 0.25j) - free.swapaxes(1, 2) * (0.25 - 0.25j)
        inverses = np.linalg.inv(identity - generators)
        return replace(self._centre, unitaries=unitaries @ (2 * inverses - identity)), inverses

    def teeth(self, x: Array) -> Teeth:
        return self._moved(x)[0]

    def run(
        self, x: Array, channels: Channels, features: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        teeth, inverses = self._moved(x)
        tape: list[Array] = []

        def back(pull: Array) -> Array:
            slopes = teeth.slopes(channels, tape, pull.dot(features.T))
            slopes = dagger(self._centre.unitaries @ inverses) @ slopes @ dagger(inverses)
            slope = slopes.real + slopes.imag + (slopes.imag - slopes.real).swapaxes(1, 2)
            flat: Array = slope.ravel() / 2
            return flat

        return teeth.sweep(channels, tape).dot(features), back

    def work(self, nodes: int, features: int) -> float:
        count, dim, _ = self._centre.unitaries.shape
        return float(count * (_WORK_OF_TOOTH + _WORK_OF_PRODUCT * nodes * dim**2 * (dim + 12)))
