"""What a circuit with teeth measures, worked out from its gates as they are played.

Each tooth begins by resetting all its qubits but one, the memory. So it is a channel on the memory
alone, however noisy its gates are, and the circuit is one use of the product of those channels.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from metroloop.compiler.circuits.circuit import RESET, SENSE, Circuit, Gate
from metroloop.compiler.circuits.correction.teeth import parts, uses_of
from metroloop.compiler.circuits.dilation import leak_kraus
from metroloop.compiler.circuits.noise import QUIET, Noise, superoperator
from metroloop.compiler.circuits.repetition import Gates, folded
from metroloop.compiler.circuits.simulation import apply_channel
from metroloop.compiler.conventions import Array, hermitian_basis
from metroloop.compiler.errors import InputError
from metroloop.compiler.limits import NOISY_QUBITS
from metroloop.compiler.problem.setting import Knobs, Setting, Tooth
from metroloop.compiler.problem.transfer import coupling_of
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester

#: How many folded teeth are cached: enough for those that the last few rounds considered.
_KEPT = 64
#: A superoperator, and the qubits that it acts on.
Step = tuple[Array, tuple[int, ...]]


@dataclass(frozen=True)
class Corrected:
    """The gates before the first tooth and after the last, and the `setting` of the teeth."""

    head: Gates
    setting: Setting
    tail: Gates
    memory: int
    slots: Slots

    @classmethod
    def of(cls, circuit: Circuit, slots: Slots, noise: Noise, knobs: Knobs) -> Self:
        """Cut a circuit with teeth into its parts, and fold each tooth into a channel.

        Raises an InputError if any qubit but the measured one could carry a state past a tooth.
        """
        if len(circuit.measured) > 1 or len(circuit.qubits) > NOISY_QUBITS:
            raise InputError(
                "a circuit that resets its probe between repeats must measure one qubit, and "
                f"have at most {NOISY_QUBITS}"
            )
        (memory,) = circuit.measured
        found = parts(circuit)
        for gates, _ in found[1:]:
            _refuse_other_memories(gates, memory)
        head = () if uses_of(found[0].gates) else found.pop(0).gates
        tail: Gates = ()
        if not uses_of(found[-1].gates):
            last = found.pop()
            tail = last.gates * last.times
        teeth = (
            folded_tooth(gates, memory, slots, noise, knobs.time)._replace(times=times)
            for gates, times in found
        )
        return cls(head, Setting(knobs, teeth=tuple(teeth)), tail, memory, slots)

    def tester(self, noise: Noise | None) -> Tester:
        """The tester that the head and the tail make, for the teeth taken as one use.

        The memory is the lowest bit of that use's input and output.
        """
        noise = noise or QUIET
        register = _Register((self.memory,), self.head + self.tail)
        ground = register.with_others_in_ground(np.diag([1, 0])[None])
        state = register.reduced(register.forward(ground, _steps(self.head, noise)))[0]
        reads = np.array([np.diag(row) for row in noise.confusion((self.memory,))])
        effects = register.backward(register.with_others_ignored(reads), _steps(self.tail, noise))
        dim = self.slots.input_dim
        elements = [
            np.kron(np.pad(state.T, (0, dim - 2)), np.kron(np.eye(dim), effect)[:dim, :dim])
            for effect in effects[:, :2, :2]
        ]
        return Tester.of_elements(self.slots, np.array(elements))


def _refuse_other_memories(gates: Gates, memory: int) -> None:
    fresh = {memory}
    for gate in gates:
        if gate.name == RESET:
            fresh.update(gate.qubits)
        elif (len(gate.qubits) > 1 or gate.name == SENSE) and not fresh.issuperset(gate.qubits):
            raise InputError(
                "between two repeats, every qubit but the measured one must be reset before it "
                f"is used again; qubit {min(set(gate.qubits) - fresh)} is not"
            )


@lru_cache(maxsize=_KEPT)
def folded_tooth(
    gates: Gates, memory: int, slots: Slots, noise: Noise, time: float | None
) -> Tooth:
    """A tooth's gates as a channel on the memory that is linear in the probe's channel.

    A basis of the memory's states is evolved forward to the probe's first use, and a basis of its
    observables backward to the last. Their overlaps give the `Tooth`'s coupling.
    """
    if not uses_of(gates):
        raise InputError(f"between two repeats, a qubit is reset twice with no `{SENSE}` between")
    one_use, inner = folded(Circuit(gates, (memory,)), slots, noise, time)
    place = [gate.name for gate in one_use.gates].index(SENSE)
    probe = one_use.gates[place].qubits
    before = [*_steps(one_use.gates[:place], noise), (superoperator(leak_kraus(slots)), probe)]
    after = [*noise.slot(probe, time), *_steps(one_use.gates[place + 1 :], noise)]
    register = _Register((memory, *probe), gates)
    logical = hermitian_basis(2)
    states = register.forward(register.with_others_in_ground(logical), before)
    effects = register.backward(register.with_others_ignored(logical), after)
    # Each is split into the qubits above the probe, the probe's levels, and the memory.
    dim = slots.input_dim
    size = 2 ** len(probe)
    shape = 4, *(register.size // (2 * size), size, 2) * 2
    states, effects = (each.reshape(shape)[:, :, :dim, :, :, :dim] for each in (states, effects))
    basis = hermitian_basis(dim)
    into = np.einsum("yji,bhimkjn->byhmkn", basis, states).reshape(4 * dim**2, -1)
    out_of = np.einsum("xij,akjnhim->axhmkn", basis, effects).reshape(4 * dim**2, -1)
    forms = (out_of @ into.T).real.reshape(4, dim**2, 4, dim**2).swapaxes(1, 2)
    return Tooth(coupling_of(forms), inner.links)


def _steps(gates: Iterable[Gate], noise: Noise) -> list[Step]:
    return [(noise.gate(gate), gate.qubits) for gate in gates]


class _Register:
    """Some qubits, lowest first, and above them the others that these gates act on.

    Its states and observables are (count, size, size). The lowest qubit is the memory.
    """

    def __init__(self, lowest: tuple[int, ...], gates: Gates) -> None:
        qubits = dict.fromkeys([*lowest, *(qubit for gate in gates for qubit in gate.qubits)])
        self._bits = {qubit: bit for bit, qubit in enumerate(qubits)}
        self.size = 2 ** len(qubits)

    def with_others_in_ground(self, states: Array) -> Array:
        return np.pad(states, ((0, 0), (0, self.size - 2), (0, self.size - 2)))

    def with_others_ignored(self, observables: Array) -> Array:
        return np.kron(np.eye(self.size // 2), observables)

    def reduced(self, states: Array) -> Array:
        """The memory's states, (count, 2, 2), with all other qubits traced out."""
        split = states.reshape(len(states), *(self.size // 2, 2) * 2)
        traced: Array = np.trace(split, axis1=1, axis2=3)
        return traced

    def forward(self, states: Array, steps: Iterable[Step]) -> Array:
        columns = np.array(states.reshape(len(states), -1).T, dtype=complex, order="C")
        for channel, qubits in steps:
            bits = tuple(self._bits[qubit] for qubit in qubits)
            apply_channel(columns, channel, bits, len(self._bits))
        return columns.T.reshape(states.shape)

    def backward(self, observables: Array, steps: list[Step]) -> Array:
        adjoints = [(channel.conj().T.copy(), qubits) for channel, qubits in reversed(steps)]
        return self.forward(observables, adjoints)
