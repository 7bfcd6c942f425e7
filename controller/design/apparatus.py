"""A device as the controller sees it: what it can be asked, and what its answers mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.circuits.compilation import compile_comb, verified_tester
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.simulation import ideal_tester, noise_is_tractable, noisy_tester
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.errors import InputError
from metroloop.compiler.testers.ansatz import Ansatz, ancilla_range, with_ancillas
from metroloop.compiler.testers.comb import NO_CIRCUIT, Comb, realise
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.problem import Problem

#: About how many CX a round's circuit has, by its number of qubits.
_TYPICAL_CX = (0, 0, 3, 20, 100, 400, 1700)


@dataclass(frozen=True, eq=False)
class Experiment:
    """One round's circuit as the device runs it, or its tester for a device that takes those."""

    apparatus: "Apparatus"
    time: float | None
    circuit: Circuit | None
    tester: Tester | None = None
    #: The circuit before it was fitted to the device.
    logical: Circuit | None = None

    @cached_property
    def likelihood(self) -> Tester:
        """The tester for Bayes' rule: the effective one, unless the run ignores noise."""
        slots, noise = self.apparatus.slots, self.apparatus.noise
        if self.circuit is not None and noise is not None:
            return noisy_tester(self.circuit, slots, noise, self.time)
        if self.tester is not None:
            return self.tester
        assert self.circuit is not None
        return ideal_tester(self.circuit, slots)

    def job(self, run: str, job_id: int, round_: int, shots: int) -> Job:
        tester = self.tester if self.circuit is None else None
        return Job(run, job_id, round_, shots, self.time, self.circuit, tester)


class Apparatus:
    """Raises an InputError if the device cannot run the problem."""

    def __init__(self, problem: Problem, capabilities: Capabilities) -> None:
        self.slots, self.capabilities = problem.slots, capabilities
        self.runs_circuits = capabilities.accepts == "circuits"
        if self.runs_circuits and self.slots.kind == "general":
            raise InputError(NO_CIRCUIT)
        if problem.run.shots > capabilities.max_shots:
            raise InputError(f"run.shots: the device takes at most {capabilities.max_shots} a job")
        self.target = Target(capabilities, self.slots.probe_qubits)
        modelled = problem.run.likelihood == "calibrated" and not self.target.noise.is_absent
        self.noise = self.target.noise if modelled and self.runs_circuits else None
        self.times = tuple(dict.fromkeys(map(self.target.realised, problem.channel.times)))
        self.ansatzes = {} if self.slots.kind == "general" else self._affordable(problem)
        self._confusions: dict[int, Array] = {}

    def _affordable(self, problem: Problem) -> dict[int, Ansatz]:
        """The candidates by their ancillas, within the user's budget and the device's qubits."""
        slots, (least, full) = self.slots, ancilla_range(self.slots)
        # Only with several parameters can more outcomes than dimensions help.
        most = full + (slots.copies == 1 and problem.prior.size > 1)
        budget = problem.strategy.ancillas
        most = min(
            most, len(self.target.layout) - slots.probe_qubits, most if budget is None else budget
        )
        with_ancillas(slots, most)
        if self.noise is not None and not self.noise.is_readout_only:
            while most > least and not noise_is_tractable(slots.probe_qubits + most, slots):
                most -= 1
        return {ancillas: with_ancillas(slots, ancillas) for ancillas in range(least, most + 1)}

    def confusion(self, ansatz: Ansatz) -> Array:
        """The noise as a mixing of outcomes, for the ascent: readout, and half the gate errors."""
        if self.noise is None:
            return np.empty((0, 0))
        if ansatz.outcomes not in self._confusions:
            qubits = self.target.layout[: qubits_for(ansatz.outcomes)]
            link = self.noise.of_gate(self.capabilities.two_qubit_gate, self.target.layout[:2])
            kept = (1 - link.error) ** (_TYPICAL_CX[min(len(qubits), limits.NOISY_QUBITS)] / 2)
            mixing = kept * np.eye(ansatz.outcomes) + (1 - kept) / ansatz.outcomes
            self._confusions[ansatz.outcomes] = self.noise.confusion(qubits) @ mixing
        return self._confusions[ansatz.outcomes]

    def of_comb(self, comb: Comb, time: float | None) -> Experiment:
        """Compile, fit to the device, and check the result against the comb's tester."""
        if not self.runs_circuits:
            return Experiment(self, time, None, comb.tester())
        logical = compile_comb(comb)
        circuit = self.target.place(logical, time)
        return Experiment(self, time, circuit, verified_tester(circuit, comb.tester()), logical)

    def of_tester(self, tester: Tester, time: float | None) -> Experiment:
        if self.runs_circuits:
            return self.of_comb(realise(tester), time)
        return Experiment(self, time, None, tester)

    def of_circuit(self, logical: Circuit, time: float | None) -> Experiment:
        """For a circuit that was compiled and checked earlier."""
        time = self.target.realised(time)
        if self.runs_circuits:
            return Experiment(self, time, self.target.place(logical, time), None, logical)
        return Experiment(self, time, None, ideal_tester(logical, self.slots))

    def of_job(self, job: "Job | Experiment") -> Experiment:
        return Experiment(self, job.time, job.circuit, job.tester)

    def readout_circuit(self, excited: bool) -> Circuit:
        """Every qubit that a round may use, prepared in |0> or in |1> and measured."""
        count = self.slots.probe_qubits + max(self.ansatzes, default=0)
        qubits = self.target.layout[:count]
        flip = ("u", (np.pi, 0.0, np.pi)) if self.capabilities.one_qubit_gates == "u" else ("x", ())
        return Circuit(tuple(Gate(flip[0], (q,), flip[1]) for q in qubits if excited), qubits)
