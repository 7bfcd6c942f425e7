"""Checks that an adapter means by a job what the controller means."""

import itertools
from dataclasses import dataclass

import numpy as np

from metroloop.backends.adapter import Adapter, Job, LostShot
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.simulation import noisy_tester
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, in_words
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

#: Room for noise that the device does not report, as a difference of probabilities.
_SLACK = 0.12
_FLIP = (np.pi, 0.0, 0.0)
#: Rotations that take |0> to the z, x and y axes, and their inverses.
_AXES = [(0.0, 0.0, 0.0), (np.pi / 2, 0.0, 0.0), (np.pi / 2, np.pi / 2, 0.0)]
_UNDO = [(-theta, -lam, -phi) for theta, phi, lam in _AXES]


@dataclass(frozen=True)
class Check:
    """`passed` is None if the check could not be made."""

    name: str
    passed: bool | None
    detail: str


class _Bench:
    def __init__(self, adapter: Adapter, model: Model, slots: Slots, shots: int) -> None:
        self.adapter, self.model, self.ids = adapter, model, itertools.count(1)
        self.offer = adapter.capabilities()
        if not isinstance(self.offer, Capabilities):
            raise InputError(f"capabilities() must return a Capabilities, got {self.offer!r:.80}")
        self.slots = Slots("parallel", 1, slots.input_dim, slots.output_dim)
        self.target = Target(self.offer, self.slots.probe_qubits)
        self.shots = min(shots, self.offer.max_shots)
        self.run_id = f"check{np.random.default_rng().integers(2**32):08x}"
        self.tolerance = _SLACK + 2.5 / np.sqrt(self.shots)

    def frequencies(self, circuit: Circuit, time: float | None = None) -> Array:
        round_ = int(any(gate.name == SENSE for gate in circuit.gates))
        for _ in range(10):
            job = Job(self.run_id, next(self.ids), round_, self.shots, time, circuit)
            try:
                counts = job.count(self.adapter.run(job))
            except LostShot:
                continue
            if counts:
                seen = np.array([counts.get(outcome, 0) for outcome in range(job.outcomes)])
                frequencies: Array = seen / seen.sum()
                return frequencies
        raise InputError("ten jobs in a row lost every shot")

    def plain(self, gates: list[Gate], measured: tuple[int, ...]) -> tuple[Array, Array]:
        """Seen and expected frequencies of a circuit with no slot."""
        from qiskit.quantum_info import Statevector

        circuit = Circuit(tuple(gates), measured)
        state = Statevector(circuit.to_qiskit().remove_final_measurements(inplace=False))
        placed = self.target.place(circuit, None)
        expected = self.target.noise.confusion(placed.measured) @ state.probabilities(measured)
        return self.frequencies(placed), expected

    def bit_order(self) -> Check:
        if len(self.target.layout) < 2:
            return Check("bit order", None, "the device has one qubit")
        for flipped, measured in itertools.product((0, 1), ((0, 1), (1, 0))):
            seen, expected = self.plain([Gate("u", (flipped,), _FLIP)], measured)
            if np.abs(seen - expected).max() > self.tolerance:
                swapped = np.abs(seen[[0, 2, 1, 3]] - expected).max() <= self.tolerance
                cause = "the bits are swapped" if swapped else "the outcomes are wrong"
                return Check(
                    "bit order",
                    False,
                    f"{cause}: expected mostly '{expected.argmax():02b}', "
                    f"got '{seen.argmax():02b}'. Qubit measured[0] is the rightmost bit",
                )
        return Check("bit order", True, "qubit measured[0] is the rightmost bit")

    def gates(self) -> Check:
        rng, qubits, worst = np.random.default_rng(0), range(min(2, len(self.target.layout))), 0.0
        for _ in range(5):
            layers = [[Gate("u", (q,), tuple(rng.uniform(0, 6, 3))) for q in qubits] for _ in "ab"]
            middle = [Gate("cx", (0, 1))] if len(qubits) == 2 else []
            seen, expected = self.plain([*layers[0], *middle, *layers[1]], tuple(qubits))
            worst = max(worst, float(np.abs(seen - expected).max()))
        detail = f"random circuits differ from Qiskit's conventions by at most {worst:.2f}"
        return Check("gates", bool(worst <= self.tolerance), detail)

    def slot(self, truth: Array | None) -> list[Check]:
        if truth is None:
            advice = "set the device to a known parameter value and give it as device.truth"
            return [Check("slot", None, advice), Check("sign", None, advice)]
        probe = tuple(range(self.slots.probe_qubits))
        candidates = [truth, -truth, *(truth * (1 - 2 * row) for row in np.eye(len(truth)))]
        times = [self.target.realised(time) for time in self.model.channel.times]
        chois = {time: self._chois(candidates, time) for time in times}
        # Of several times, take the one at which the sign shows most.
        time = max(times, key=lambda t: np.abs(chois[t] - chois[t][0]).max())
        seen, expected = [], []
        for before, after in itertools.product(_AXES, _UNDO):
            gates = [Gate("u", (0,), before)] if self.slots.input_dim > 1 else []
            gates += [Gate(SENSE, probe), Gate("u", (0,), after)]
            placed = self.target.place(Circuit(tuple(gates), probe), time)
            tester = noisy_tester(placed, self.slots, self.target.noise, time)
            seen.append(self.frequencies(placed, time))
            expected.append([tester.probabilities(choi) for choi in chois[time]])
        predicted: Array = np.array(expected).swapaxes(0, 1)
        errors = np.abs(predicted - seen).max(axis=(1, 2))
        detail = f"outcomes differ from the model at the truth by at most {errors[0]:.2f}"
        agrees = Check("slot", bool(errors[0] <= self.tolerance), detail)
        distinct = np.abs(predicted - predicted[0]).max(axis=(1, 2)) > 4 / np.sqrt(self.shots)
        if not distinct.any():
            return [agrees, Check("sign", None, "θ and -θ look alike here; try another truth")]
        rival = np.flatnonzero(distinct)[errors[distinct].argmin()]
        if errors[rival] < errors[0]:
            wrong = f"the sign is wrong: the outcomes fit θ = {candidates[rival].tolist()} better"
            return [agrees, Check("sign", False, wrong)]
        return [agrees, Check("sign", True, "the outcomes fit θ better than -θ")]

    def _chois(self, candidates: list[Array], time: float | None) -> Array:
        """A candidate at which the channel is undefined is no rival, so the truth stands in."""
        chois = [self.model.channel.choi(candidates[0], time)]
        for candidate in candidates[1:]:
            try:
                chois.append(self.model.channel.choi(candidate, time))
            except InputError:
                chois.append(chois[0])
        return np.array(chois)


def check_adapter(
    adapter: Adapter, model: Model, slots: Slots, truth: Array | None, shots: int
) -> list[Check]:
    """Run about twenty small jobs. An adapter's own exception is reported as a failed check."""
    checks = []
    try:
        bench = _Bench(adapter, model, slots, shots)
        checks.append(Check("capabilities", True, f"{len(bench.target.layout)} connected qubits"))
        if bench.offer.accepts == "circuits":
            checks += [bench.bit_order(), bench.gates()]
        known = getattr(adapter, "truth", None) if truth is None else truth
        checks += bench.slot(None if known is None else np.array(known, dtype=float).ravel())
    except Exception as error:
        checks.append(Check("jobs" if checks else "capabilities", False, in_words(error)))
    return checks
