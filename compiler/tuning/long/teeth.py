"""Long sequential combs: free unitaries on a small register, with uses and resets between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from metroloop.compiler.circuits.builder import Builder
from metroloop.compiler.circuits.circuit import RESET, SENSE, Circuit, Gate
from metroloop.compiler.circuits.synthesis import add_isometry
from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.tuning.nodes import Channels

#: The seconds that a run and its gradient take for each tooth, and for each multiplication.
_WORK_OF_TOOTH = 6e-5
_WORK_OF_PRODUCT = 5e-9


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

    def lengthened(self, copies: int) -> "Teeth":
        """The comb of `copies` uses in which the probe first meets the further ones in |0>."""
        added = copies - self.between.count(SENSE)
        identities = np.tile(np.eye(2**self.qubits), (added, 1, 1))
        unitaries = np.concatenate([identities, self.unitaries])
        return Teeth(unitaries, (SENSE,) * added + self.between, self.probe_qubits)

    def chances(self, channels: Channels) -> Array:
        """The probability of each outcome with each of the channels: (outcomes, nodes)."""
        return self.sweep(channels, None)

    def sweep(self, channels: Channels, tape: list[Array] | None) -> Array:
        """Simulate the comb, and return its `chances`.

        Density matrices ρ are held as (row, node, column). For each unitary U, the product U ρ is
        added to the `tape`, which `slopes` needs.
        """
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
                kept, lost = _blocks(state)
                state = np.zeros_like(state)
                _blocks(state)[0][:] = kept + lost
        chances: Array = np.einsum("ini->in", state).real
        return chances

    def slopes(self, channels: Channels, tape: list[Array], pull: Array) -> Array:
        """The gradients in the unitaries, from the (outcomes, nodes) one in the probabilities."""
        dim = self.unitaries.shape[1]
        adjoints = dagger(channels.superoperators)
        effect = np.eye(dim)[:, None] * pull[:, :, None].astype(complex)
        slopes = np.empty_like(self.unitaries)
        inverses = dagger(self.unitaries)
        for n in reversed(range(len(slopes))):
            slopes[n] = tape[n].conj().reshape(-1, dim).T.dot(effect.reshape(-1, dim))
            half = inverses[n].dot(effect.reshape(dim, -1))
            effect = half.reshape(-1, dim).dot(self.unitaries[n]).reshape(effect.shape)
            if n and self.between[n - 1] == SENSE:
                effect = _used(effect, adjoints, 2**self.probe_qubits)
            elif n:
                kept = _blocks(effect)[0]
                effect = np.zeros_like(effect)
                for block in _blocks(effect):
                    block[:] = kept
        return 2 * dagger(slopes)

    def circuit(self) -> Circuit:
        builder = Builder()
        register = range(self.qubits)
        columns = 1
        probe = tuple(range(self.probe_qubits))
        for _ in range(self.wasted):
            builder.add(Gate(SENSE, probe))
        if self.wasted:
            for qubit in probe:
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
    """Apply each node's superoperator in `maps` to the lowest `probe` levels of its state."""
    rest = len(state) // probe
    nodes = state.shape[1]
    parts = state.reshape(rest, probe, nodes, rest, probe).transpose(2, 1, 4, 0, 3)
    mapped = (maps @ parts.reshape(nodes, probe**2, -1)).reshape(parts.shape)
    used: Array = mapped.transpose(3, 1, 0, 4, 2).reshape(state.shape)
    return used


class Around:
    """The combs near one: each unitary times the Cayley transform of a free generator."""

    def __init__(self, centre: Teeth) -> None:
        self._centre = centre
        self.x = np.zeros(centre.unitaries.size)

    def _moved(self, x: Array) -> tuple[Teeth, Array]:
        unitaries = self._centre.unitaries
        free = x.reshape(unitaries.shape)
        identity = np.eye(unitaries.shape[1])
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
