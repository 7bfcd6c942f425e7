"""A device as the controller sees it: what it can be asked, and how testers become circuits."""

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Circuit, Gate
from metroloop.compiler.circuits.correction.teeth import (
    has_teeth,
    is_tooth,
    placed_teeth,
    qubits_of,
)
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.repetition import placed
from metroloop.compiler.circuits.simulation import ideal_tester, noise_is_tractable
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.setting import Knobs, Setting
from metroloop.compiler.testers.ansatz import Ansatz, ancilla_range, with_ancillas
from metroloop.compiler.testers.comb import NO_CIRCUIT, Comb, realise
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.experiment import Experiment, knobs_of
from metroloop.controller.design.knobs.pulses import Pulses
from metroloop.controller.design.knobs.space import knob_space
from metroloop.controller.design.known_noise import KnownNoise
from metroloop.controller.design.repeats import (
    CorrectedRepeats,
    PlainRepeats,
    Repeats,
    WithoutTeeth,
)
from metroloop.controller.problem import Problem

#: About how many CX a round's circuit has, by its number of qubits.
_TYPICAL_CX = (0, 0, 3, 20, 100, 400, 1700)
#: Added to each chance, so that no search ends on an outcome that hardly ever occurs.
_CUSHION = 0.01
#: As a mixing of outcomes, this stands for none.
NO_CONFUSION = np.empty((0, 0))


class Apparatus:
    """Raises an InputError if the device cannot run the problem.

    `space` has the problem's knobs as the device can realise them, and `knobs` those that it
    lists. `ansatzes` are the families of
    testers that fit, by their number of ancillas.
    """

    def __init__(self, problem: Problem, capabilities: Capabilities) -> None:
        self.slots = problem.slots
        self.capabilities = capabilities
        needs_circuits = problem.strategy.may_repeat or problem.strategy.limits_pulses
        self.runs_circuits = capabilities.accepts == "circuits" or needs_circuits
        self._refuse_impossible(problem)
        self.target = Target(capabilities, self.slots.probe_qubits)
        self.device = KnownNoise(problem, self.target, runs_circuits=self.runs_circuits)
        self.space = knob_space(problem, self.target)
        self.knobs = self.space.listed
        #: The lab's own, if it lists them.
        self.pulses = (
            Pulses(problem.strategy, self.slots) if problem.strategy.limits_pulses else None
        )
        self.ansatzes = {} if self.slots.kind == "general" else self._fitting_ansatzes(problem)
        self.plain = PlainRepeats(self.device)
        self._corrected = CorrectedRepeats(self.device)
        self._toothless = WithoutTeeth(self.device)
        self._room: dict[int, bool] = {}
        self._confusions: dict[int, Array] = {}

    def _refuse_impossible(self, problem: Problem) -> None:
        device = self.capabilities
        problem.slots.require_tester("this task")
        if problem.strategy.may_repeat and device.accepts != "circuits" and not device.repeat:
            raise InputError(
                "strategy.repeats: a repeat is a circuit, but the device takes testers"
            )
        if problem.strategy.limits_pulses and device.accepts != "circuits" and not device.repeat:
            raise InputError(
                "strategy.prepare: pulses make a circuit, but the device takes testers"
            )
        if self.runs_circuits and self.slots.kind == "general":
            raise InputError(NO_CIRCUIT)
        self._refuse_too_many_shots(problem)

    def _refuse_too_many_shots(self, problem: Problem) -> None:
        device = self.capabilities
        run = problem.run
        if run.shots != "auto" and run.shots > run.circuits * device.max_shots:
            raise InputError(f"run.shots: the device takes at most {device.max_shots} a job")

    def _fitting_ansatzes(self, problem: Problem) -> dict[int, Ansatz]:
        slots = self.slots
        strategy = problem.strategy
        least, full = ancilla_range(slots)
        # Only with several parameters can more outcomes than dimensions help.
        most = full + 1 if slots.copies == 1 and problem.model.size > 1 else full
        most = min(most, len(self.target.layout) - slots.probe_qubits)
        if strategy.ancillas is not None:
            most = min(most, strategy.ancillas)
        if self.device.detector().photons:
            most = 0  # Light that is summed over shots cannot show a correlation.
        if (
            (strategy.gates == 0 or strategy.limits_pulses)
            and slots.copies == 1
            and self.runs_circuits
        ):
            most = min(most, least)  # No gate could join an ancilla to the probe.
        with_ancillas(slots, most)  # Refuses too few.
        if self.device.has_gate_noise:
            while most > least and not noise_is_tractable(slots.probe_qubits + most, slots):
                most -= 1
        return {ancillas: with_ancillas(slots, ancillas) for ancillas in range(least, most + 1)}

    # The device's noise, in the forms that the design needs.

    def confusion(self, ansatz: Ansatz) -> Array:
        """The noise as a mixing of outcomes, for the ascent: readout, and half the gate errors."""
        device = self.device
        outcomes = ansatz.outcomes
        if device.noise is None:
            return NO_CONFUSION if device.is_noiseless else device.blur(outcomes)
        if outcomes not in self._confusions:
            qubits = self.target.layout[: qubits_for(outcomes)]
            link = device.noise.of_gate(self.capabilities.two_qubit_gate, self.target.layout[:2])
            kept = (1 - link.error) ** (_TYPICAL_CX[min(len(qubits), limits.NOISY_QUBITS)] / 2)
            of_gates = kept * np.eye(outcomes) + (1 - kept) / outcomes
            of_readout = device.blur(outcomes) @ device.noise.confusion(qubits)
            self._confusions[outcomes] = of_readout @ of_gates
        return self._confusions[outcomes]

    def as_read(self, chances: Array) -> Array:
        """(..., outcomes, columns) of the probe alone, after the errors of its readout."""
        device = self.device
        outcomes = chances.shape[-2]
        if device.is_noiseless:
            return chances
        confusion = device.blur(outcomes)
        if device.noise is not None:
            confusion = confusion @ device.noise.confusion(
                self.target.layout[: qubits_for(outcomes)]
            )
        read: Array = confusion @ chances
        return read

    def distances(self, first: Expansion, second: Expansion) -> Array:
        """How well one use tells two channels apart, at each point: the χ² distance under the
        lab's best sequence, or with any pulses the squared distance of the Choi matrices."""
        change = second.coefficients - first.coefficients
        if self.pulses is None:
            flat = first.basis.reshape(len(first.basis), -1)
            squares: Array = np.sum(change * ((flat @ flat.conj().T).real @ change), axis=0)
            return squares
        forms = self.as_read(self.pulses.traces(self.pulses.sample, first.basis))
        chances = (forms @ first.coefficients).clip(0) + _CUSHION
        best: Array = np.sum((forms @ change) ** 2 / chances, axis=1).max(axis=0)
        return best

    def repeats(self, choice: Choice) -> Repeats:
        """The way in which this choice fills the slot."""
        if choice.repeats == 1 or not is_tooth(choice.control):
            return self.plain
        return self._corrected if self.has_room(qubits_of(choice.control)) else self._toothless

    def has_room(self, qubits: int) -> bool:
        """Whether the device can play a tooth on so many qubits."""
        if qubits not in self._room:
            can_reset = self.capabilities.reset and not self.device.detector().photons
            self._room[qubits] = can_reset and self.target.are_connected(qubits)
        return self._room[qubits]

    def setting(self, choice: Choice) -> Setting:
        """The whole slot, with the noise of its controls."""
        return self.repeats(choice).setting(choice)

    # Experiments, from each form that one may come in.

    def of_comb(self, comb: Comb, choice: Choice) -> Experiment:
        """Compile, fit to the device, and check the result against the comb's tester."""
        if not self.runs_circuits:
            return Experiment(self.device, choice.knobs, None, comb.tester())
        return self.repeats(choice).experiment(comb, choice)

    def of_tester(self, tester: Tester, choice: Choice) -> Experiment:
        if self.runs_circuits:
            return self.of_comb(realise(tester), choice)
        return Experiment(self.device, choice.knobs, None, tester)

    def of_circuit(self, logical: Circuit, knobs: Knobs) -> Experiment:
        """For a circuit that was compiled and checked earlier."""
        knobs = knobs._replace(time=self.target.realised(knobs.time))
        if not self.runs_circuits:
            return Experiment(self.device, knobs, None, ideal_tester(logical, self.slots))
        if logical.uses > self.slots.copies and has_teeth(logical):
            circuit = placed_teeth(self.target, logical, knobs.time)
        elif logical.uses > self.slots.copies:
            circuit = placed(self.target, logical, knobs.time)
        else:
            circuit = self.target.place(logical, knobs.time)
        return Experiment(self.device, knobs, circuit, None, logical)

    def of_job(self, job: Job) -> Experiment:
        return Experiment(self.device, knobs_of(job), job.circuit, job.tester)

    def readout_circuit(self, excited: bool) -> Circuit:
        """Every qubit that a round may use, prepared in |0> or in |1> and measured."""
        count = self.slots.probe_qubits + max(self.ansatzes, default=0)
        flips = tuple(Gate("u", (q,), (np.pi, 0.0, np.pi)) for q in range(count) if excited)
        return self.target.place(Circuit(flips, tuple(range(count))), None)
