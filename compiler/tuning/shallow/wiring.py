"""A device as tuning sees it: which qubits are linked, and each gate with the noise it brings.

Nothing here knows the native gates. A gate is placed on the device as any circuit would be, and
what comes out is simulated.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np

from metroloop.compiler.circuits.builder import HADAMARD
from metroloop.compiler.circuits.circuit import RESET, Circuit, Gate
from metroloop.compiler.circuits.noise import QUIET, Noise, superoperator
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array
from metroloop.compiler.tuning import pauli
from metroloop.compiler.tuning.shallow.sketch import LINK, Sketch

#: Angles of a rotation that no device has a short cut for.
_GENERIC = 1.0, 2.0, 0.5
#: How many matrices are cached. There are many, since each has its own idle times.
_KEPT = 4096
#: A Hadamard gate on the second qubit, which on both sides of a CX makes it a CZ.
_ON_TARGET = pauli.of_unitary(np.kron(HADAMARD, np.eye(2)))


class NoisyDevice:
    """A device with the noise that tuning takes into account.

    `blur(n)` is a further (n, n) confusion matrix for n outcomes, applied after the readout's.
    """

    def __init__(
        self, target: Target, noise: Noise | None, blur: Callable[[int], Array] = np.eye
    ) -> None:
        self.target = target
        self.noise = noise or QUIET
        self.blur = blur

    @property
    def is_ideal(self) -> bool:
        return self.noise.is_absent and np.array_equal(self.blur(2), np.eye(2))


class Wiring:
    """The first `qubits` of a target's layout. Matrices are in the Pauli transfer picture.

    Each step starts with a free rotation of its qubits, which then wait `idle` seconds for it.
    The matrices here are all that follows the ideal rotation.
    """

    def __init__(self, bench: NoisyDevice, qubits: int, time: float | None) -> None:
        self.target = target = bench.target
        self.qubits = qubits
        self.time = time
        self._bench = bench
        self._noise = bench.noise
        self._sites = target.layout
        self.waits = bool(target.capabilities.delay_step)
        pairs = itertools.combinations(range(qubits), 2)
        self.links = [(a, b) for a, b in pairs if target.coupled(self._sites[a], self._sites[b])]
        self.turn = lru_cache(_KEPT)(self._turn)
        self.link = lru_cache(_KEPT)(self._link)
        self.reading = cache(self._reading)
        self.slot = cache(self._slot)
        self.duration = cache(self._duration)
        self._played = cache(self._placed)

    def __reduce__(self) -> tuple[object, ...]:
        """Without the caches, which cannot be sent to a worker."""
        return Wiring, (self._bench, self.qubits, self.time)

    def narrowed(self, qubits: int) -> "Wiring":
        return Wiring(self._bench, min(qubits, self.qubits), self.time)

    def carries(self, sketch: Sketch) -> bool:
        """Whether every gate is one that the device can play where it stands."""
        resets = self.target.capabilities.reset
        return all(
            gate.qubits in self.links if gate.name == LINK else gate.name != RESET or resets
            for gate in sketch
        )

    def _placed(self, name: str, qubits: tuple[int, ...]) -> tuple[Gate, ...]:
        gate = Gate(name, qubits, _GENERIC if name == "u" else ())
        return self.target.place(Circuit((gate,), qubits), None).gates

    def _core(self, qubits: tuple[int, ...]) -> tuple[Sequence[Gate], ...]:
        """A CX as played: the rotations that merge with those before, its core, and the rest."""
        gates = self._played("cx", qubits)
        wide = [n for n, gate in enumerate(gates) if len(gate.qubits) == 2]
        return gates[: wide[0]], gates[wide[0] : wide[-1] + 1], gates[wide[-1] + 1 :]

    def _product(self, gates: Sequence[Gate], qubits: tuple[int, ...], *, noisy: bool) -> Array:
        """The transfer matrix on `qubits` of these gates of the device, with or without their
        noise.
        """
        sites = [self._sites[qubit] for qubit in qubits]
        total = np.eye(4 ** len(qubits))
        for gate in gates:
            matrix = self._noise.gate(gate) if noisy else superoperator(gate.kraus())
            order = pauli.order(tuple(map(sites.index, gate.qubits)), len(sites))
            moved = pauli.transfer(matrix) @ total[order].reshape(len(matrix), -1)
            total[order] = moved.reshape(total.shape)
        return total

    def _duration(self, name: str, qubits: tuple[int, ...]) -> float:
        gates = self._core(qubits)[1] if name == "cx" else self._played(name, qubits)
        own = [gate for gate in gates if self._sites[qubits[0]] in gate.qubits]
        return sum(
            gate.params[0] if gate.name == "delay" else self._noise.of_gate(*gate[:2]).duration
            for gate in own
        )

    def slot_duration(self, probe: tuple[int, ...]) -> float:
        return self._noise.slot_duration(tuple(self._sites[qubit] for qubit in probe), self.time)

    def _turn(self, qubit: int, idle: float, reset: bool = False) -> Array:
        """The noise of a rotation, then a wait of `idle` seconds, and then perhaps a reset."""
        played = self._played("u", (qubit,))
        site = self._sites[qubit]
        after = [Gate("delay", (site,), (idle,))]
        if reset:
            after.append(Gate(RESET, (site,)))
        noisy = self._product([*played, *after], (qubit,), noisy=True)
        matrix: Array = noisy @ self._product(played, (qubit,), noisy=False).T
        return matrix

    def _link(self, qubits: tuple[int, ...], idle: tuple[float, ...]) -> Array:
        """A noisy CZ, after the noise of each qubit's rotation and its wait of `idle` seconds."""
        before, core, after = (
            self._product(gates, qubits, noisy=number == 1)
            for number, gates in enumerate(self._core(qubits))
        )
        waiting = np.kron(self.turn(qubits[1], idle[1]), self.turn(qubits[0], idle[0]))
        matrix: Array = _ON_TARGET @ after @ core @ waiting @ before @ _ON_TARGET
        return matrix

    def _slot(self, probe: tuple[int, ...]) -> list[tuple[tuple[int, ...], Array]]:
        """What a use's qubits suffer besides the channel, if anything: qubits and their matrix."""
        steps = []
        for channel, sites in self._noise.slot(tuple(self._sites[q] for q in probe), self.time):
            matrix = pauli.transfer(channel)
            if not np.allclose(matrix, np.eye(len(matrix)), rtol=0, atol=1e-14):
                steps.append((tuple(map(self._sites.index, sites)), matrix))
        return steps

    def _reading(self, qubits: int) -> Array:
        ideal = pauli.readings(tuple(range(qubits)), qubits)
        reading: Array = (
            self._bench.blur(2**qubits) @ self._noise.confusion(self._sites[:qubits]) @ ideal
        )
        return reading

    @property
    def link_error(self) -> float:
        """About the share of what a circuit learns that one more two-qubit gate destroys."""
        ideal = pauli.of_unitary(np.diag([1, 1, 1, -1]))
        overlaps = [np.vdot(ideal, self.link(pair, (0.0, 0.0))) / 16 for pair in self.links]
        error = 1 - float(np.mean(overlaps)) if overlaps else 0.0
        return error if error > 1e-12 else 0.0
