"""A sketch with all its rotations and angles set free: the family that the engine climbs."""

from collections.abc import Callable

import numpy as np

from metroloop.compiler.circuits.circuit import RESET, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.tuning import kernels, pauli
from metroloop.compiler.tuning.chain import Chain, Step
from metroloop.compiler.tuning.nodes import Channels
from metroloop.compiler.tuning.shallow.sketch import (
    IDENTITY,
    LINK,
    LOOSE,
    TURN,
    Quaternion,
    Sketch,
    product,
    width,
)
from metroloop.compiler.tuning.shallow.wiring import Wiring

_SAMPLES = np.array([pauli.of_unitary(np.diag([1, 1, 1, phase])).ravel() for phase in (1, 1j, -1)])
#: A noiseless controlled phase φ is (1, cos φ, sin φ) times these.
_PHASE = np.linalg.solve([[1, 1, 0], [1, 0, 1], [1, -1, 0]], _SAMPLES)
#: The seconds that a run and its gradient take: a fixed part, then for each step, and for each
#: entry of a state.
_WORK_OF_RUN = 2.5e-4
_WORK_OF_STEP = 7e-6
_WORK_OF_ENTRY = 1e-8


class Template:
    """`x` is the sketch's own point: a quaternion for each rotation, then the free angles."""

    def __init__(self, sketch: Sketch, wiring: Wiring, slots: Slots) -> None:
        self._wiring = wiring
        self._slots = slots
        self._qubits = width(sketch, slots)
        self._steps: list[Step] = []
        self._starts: list[int] = []
        self._values: list[float] = []
        #: The sketch again. Each rotation has the start of its quaternion in x, and other gates
        #: None.
        self._outline: list[tuple[Gate, int | None]] = []
        self._pending: dict[int, Quaternion] = {}
        self._clock: dict[int, float] = {}
        self._loose: list[int] = []
        for gate in sketch:
            if all(qubit < self._qubits for qubit in gate.qubits):
                self._add(gate)
        for qubit in range(self._qubits):
            self._step((qubit,), wiring.turn(qubit, 0.0))
        self._chain = Chain(self._steps, self._qubits, wiring.reading(self._qubits))
        self._offsets = np.array(self._starts, dtype=np.int64)
        self.angles = slice(len(self._values), None)
        self.x = np.array(self._values + [g.params[0] for g in sketch if g.name == LOOSE])

    def _add(self, gate: Gate) -> None:
        name = gate.name
        qubits = gate.qubits
        wiring = self._wiring
        if name == TURN:
            self._pending[qubits[0]] = product(gate.params, self._pending.get(qubits[0], IDENTITY))
            return
        if name == LINK:
            self._step(qubits, wiring.link(qubits, self._wait(qubits, self._lasts("cx", qubits))))
        elif name == LOOSE:
            self._loose.append(len(self._steps))
            self._step(qubits, np.eye(16))
        elif name == RESET:
            (idle,) = self._wait(qubits, self._lasts(RESET, qubits))
            self._step(qubits, wiring.turn(qubits[0], idle, True))
        else:
            self._add_layer()
        self._outline.append((gate, None))

    def _add_layer(self) -> None:
        wiring = self._wiring
        probes = self._slots.probe_qubits
        # Unless it decays meanwhile, an ancilla's rotation may as well come after the slot.
        present = tuple(q for q in range(self._qubits) if q < probes or q in self._clock)
        lasting = (
            max(map(wiring.slot_duration, self._slots.qubits_of_uses)) if wiring.waits else 0.0
        )
        idle = self._wait(present, lasting)
        for qubit, seconds in zip(present, idle, strict=True):
            waited = seconds if qubit < probes else seconds + lasting
            self._step((qubit,), wiring.turn(qubit, waited))
        for probe in self._slots.qubits_of_uses:
            self._steps.append((probe, None))
            self._starts.append(kernels.NO_ROTATION)
        for probe in self._slots.qubits_of_uses:
            for step in wiring.slot(probe):
                self._steps.append(step)
                self._starts.append(kernels.NO_ROTATION)

    def _lasts(self, name: str, qubits: tuple[int, ...]) -> float:
        return self._wiring.duration(name, qubits) if self._wiring.waits else 0.0

    def _wait(self, qubits: tuple[int, ...], lasting: float) -> tuple[float, ...]:
        """How long each qubit is idle between its rotation and this step, as `Target` plans it."""
        wiring = self._wiring
        clock = self._clock
        if not wiring.waits:
            return (0.0,) * len(qubits)
        ready = [clock.get(qubit, 0.0) + wiring.duration("u", (qubit,)) for qubit in qubits]
        start = max(ready)
        clock |= dict.fromkeys(qubits, start + lasting)
        return tuple(round(start - moment, 12) for moment in ready)

    def _step(self, qubits: tuple[int, ...], matrix: Array) -> None:
        """Add a step that begins with a free rotation of each qubit: the one that is pending."""
        self._steps.append((qubits, matrix))
        self._starts.append(len(self._values))
        for qubit in qubits:
            self._outline.append((Gate(TURN, (qubit,)), len(self._values)))
            self._values += self._pending.pop(qubit, IDENTITY)

    def sketch(self, x: Array) -> Sketch:
        """The sketch with the rotations and angles of the point x."""
        turns = x[: self.angles.start].reshape(-1, 4)
        units = (turns / np.linalg.norm(turns, axis=1, keepdims=True)).tolist()
        angles = iter(x[self.angles].tolist())
        return tuple(
            gate._replace(params=tuple(units[start // 4]))
            if start is not None
            else gate._replace(params=(next(angles),) if gate.name == LOOSE else ())
            for gate, start in self._outline
        )

    def run(
        self, x: Array, channels: Channels, features: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        chain = self._chain
        loose = self._loose
        if loose:
            cosines, sines = np.cos(x[self.angles]), np.sin(x[self.angles])
            chain.matrices[loose] = np.array([np.ones(len(loose)), cosines, sines]).T.dot(_PHASE)
        matrices = chain.matrices.copy()
        kernels.dress(x, chain.sides, self._offsets, chain.matrices, matrices, False)

        def back(pull: Array) -> Array:
            slopes = chain.backward(matrices, channels, features, pull)
            slope = kernels.dress(x, chain.sides, self._offsets, chain.matrices, slopes, True)
            if loose:
                _, by_cosine, by_sine = _PHASE.dot(slopes[loose].T)
                slope[self.angles] = by_sine * cosines - by_cosine * sines
            return slope

        return chain.forward(matrices, channels, features, keep=True), back

    def chances(self, channels: Channels) -> Array:
        """The outcomes' probabilities at the sketch's own point: (outcomes, nodes)."""
        return self.run(self.x, channels, np.eye(len(channels)))[0]

    def work(self, nodes: int, features: int) -> float:
        counts = [len(self._steps[part]) for part in self._chain.parts]
        entries = 4**self._qubits * (counts[0] + counts[1] * nodes + counts[2] * features)
        return float(_WORK_OF_RUN + _WORK_OF_STEP * sum(counts) + _WORK_OF_ENTRY * entries)
