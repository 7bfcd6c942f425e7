"""A device as the controller sees it: what it can be asked, and what its answers mean."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Photons, Reading, Soft
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.compilation import compile_comb, verified_tester
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import QUIET, Noise
from metroloop.compiler.circuits.repetition import Gates, folded, lengthened, placed
from metroloop.compiler.circuits.simulation import ideal_tester, noise_is_tractable, noisy_tester
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array, hermitian_basis, qubits_for
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.setting import Link, Setting
from metroloop.compiler.testers.ansatz import Ansatz, ancilla_range, with_ancillas
from metroloop.compiler.testers.comb import NO_CIRCUIT, Comb, realise
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.design.known_noise import design_readout, modelled_device, without_readout
from metroloop.controller.inference.observation import (
    Observation,
    PhotonObservation,
    SoftObservation,
    misread,
)
from metroloop.controller.problem import Problem

#: About how many CX a round's circuit has, by its number of qubits.
_TYPICAL_CX = (0, 0, 3, 20, 100, 400, 1700)
#: Room for the link of every time, and for the controls of recent rounds.
_LINKS_KEPT = 2 * limits.TIMES


@dataclass(frozen=True, eq=False)
class Experiment:
    """One round's circuit as the device runs it, or its tester for a device that takes those."""

    apparatus: "Apparatus"
    time: float | None
    circuit: Circuit | None
    #: The ideal tester, if it is known. That of a repeated slot is the tester of one use.
    tester: Tester | None = None
    #: The circuit before it was fitted to the device.
    logical: Circuit | None = None
    #: The observations of single shots so far, which recur while the experiment stands.
    _single_shots: dict[object, Observation] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def uses(self) -> int:
        return self.circuit.uses if self.circuit else self.apparatus.slots.copies

    @property
    def two_qubit_gates(self) -> int:
        return self.circuit.two_qubit_gates if self.circuit else 0

    @cached_property
    def _folded(self) -> tuple[Circuit | None, Slots, Setting]:
        """The circuit with a single slot in place of any repeats, or of none."""
        circuit, slots = self.circuit, self.apparatus.slots
        if circuit is None or circuit.uses == slots.copies:
            return circuit, slots, Setting(self.time)
        slots = replace(slots, kind="parallel", copies=1)
        if not circuit.uses:
            slot = Gate(SENSE, self.apparatus.target.layout[: slots.probe_qubits])
            circuit = Circuit((slot, *circuit.gates), circuit.measured)
            return circuit, slots, Setting(self.time, empty=True)
        circuit, setting = folded(circuit, slots, self.apparatus.noise or QUIET, self.time)
        return circuit, slots, setting

    @cached_property
    def setting(self) -> Setting:
        return self._folded[2]

    def under(self, noise: Noise | None) -> Tester:
        """The effective tester."""
        circuit, slots, _ = self._folded
        if circuit is not None and noise is not None:
            return noisy_tester(circuit, slots, noise, self.time)
        if self.tester is not None:
            return self.tester
        assert circuit is not None
        return ideal_tester(circuit, slots)

    @cached_property
    def likelihood(self) -> Tester:
        """The tester for Bayes' rule: the effective one, unless the run ignores noise."""
        return self.under(self.apparatus.noise)

    @property
    def expected(self) -> Tester:
        """The tester to design with, which also has the readout that the likelihood leaves out."""
        tester, blur = self.likelihood, self.apparatus.blur(self.likelihood.outcomes)
        return replace(
            tester, confusion=blur if tester.confusion is None else blur @ tester.confusion
        )

    def observation(self, reading: Reading, shots: int, weight: float = 1.0) -> Observation:
        """What a reading of this many shots tells. Soft readings hold their own readout errors."""
        if isinstance(reading, Soft):
            tester = self.under(self.apparatus.noise_before_readout)
            return SoftObservation.of_bits(self.setting, tester, reading.likelihoods, weight)
        if isinstance(reading, Photons):
            light = np.array([*self.apparatus.photons(self.circuit), reading.total])
            return PhotonObservation(
                self.setting, self.likelihood, light, np.array([shots]), weight
            )
        if shots > 1 or weight != 1:
            return Observation.of(self.setting, self.likelihood, reading, weight)
        if (key := (*reading.items(),)) not in self._single_shots:
            self._single_shots[key] = Observation.of(self.setting, self.likelihood, reading, weight)
        return self._single_shots[key]

    def job(self, run: str, job_id: int, round_: int, shots: int) -> Job:
        tester = self.tester if self.circuit is None else None
        return Job(run, job_id, round_, shots, self.time, self.circuit, tester)


class Apparatus:
    """Raises an InputError if the device cannot run the problem."""

    def __init__(self, problem: Problem, capabilities: Capabilities) -> None:
        problem.slots.refuse_long("a run")
        self.slots, self.capabilities = problem.slots, capabilities
        repeats = problem.strategy.allowed_repeats[-1] > 1
        self.runs_circuits = capabilities.accepts == "circuits" or repeats
        if repeats and capabilities.accepts != "circuits" and not capabilities.repeat:
            raise InputError(
                "strategy.repeats: a repeat is a circuit, but the device takes testers"
            )
        if self.runs_circuits and self.slots.kind == "general":
            raise InputError(NO_CIRCUIT)
        if problem.run.shots > capabilities.max_shots:
            raise InputError(f"run.shots: the device takes at most {capabilities.max_shots} a job")
        self.target = Target(capabilities, self.slots.probe_qubits)
        modelled = modelled_device(problem, self.target)
        self._modelled = modelled if self.runs_circuits else None
        self.noise = _noise_of(self._modelled)
        self._errors = design_readout(problem, self.target)
        self.is_noiseless = self.noise is None and not any(self._errors)
        declared = (self.noise or QUIET).of_qubit(self.target.layout[0]).readout
        #: Of the probe's readout.
        self.contrast = max(abs((1 - sum(declared)) * (1 - sum(self._errors))), 1e-6)
        self._links: dict[tuple[Gates, float | None], bytes] = {}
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
        if self.target.noise.of_qubit(self.target.layout[0]).photons:
            most = 0  # Light that is summed over shots cannot show a correlation.
        with_ancillas(slots, most)
        if self.noise is not None and not self.noise.is_readout_only:
            while most > least and not noise_is_tractable(slots.probe_qubits + most, slots):
                most -= 1
        return {ancillas: with_ancillas(slots, ancillas) for ancillas in range(least, most + 1)}

    def confusion(self, ansatz: Ansatz) -> Array:
        """The noise as a mixing of outcomes, for the ascent: readout, and half the gate errors."""
        if self.noise is None:
            return np.empty((0, 0)) if self.is_noiseless else self.blur(ansatz.outcomes)
        if ansatz.outcomes not in self._confusions:
            qubits = self.target.layout[: qubits_for(ansatz.outcomes)]
            link = self.noise.of_gate(self.capabilities.two_qubit_gate, self.target.layout[:2])
            kept = (1 - link.error) ** (_TYPICAL_CX[min(len(qubits), limits.NOISY_QUBITS)] / 2)
            mixing = kept * np.eye(ansatz.outcomes) + (1 - kept) / ansatz.outcomes
            self._confusions[ansatz.outcomes] = (
                self.blur(ansatz.outcomes) @ self.noise.confusion(qubits) @ mixing
            )
        return self._confusions[ansatz.outcomes]

    def blur(self, outcomes: int) -> Array:
        """The readout errors that only the design assumes, as a mixing of outcomes."""
        return misread(np.eye(outcomes), *self._errors)

    @cached_property
    def noise_before_readout(self) -> Noise | None:
        return _noise_of(self._modelled and without_readout(self._modelled))

    def photons(self, circuit: Circuit | None) -> tuple[float, float]:
        """The mean counts a shot of the qubit that is measured, given 0 and given 1."""
        qubit = circuit.measured[0] if circuit else self.target.layout[0]
        means = self.target.noise.of_qubit(qubit).photons
        if means is None or means[0] == means[1]:
            raise InputError(
                f"photons need two different means for qubit {qubit}: set `photons` = [given 0, "
                "given 1] in its calibration, or in [device]"
            )
        return means

    def between(self, control: Gates, time: float | None) -> bytes:
        """A link's transfer matrix: the slot's own noise, then the control as it is played."""
        if (control, time) not in self._links:
            if len(self._links) > _LINKS_KEPT:
                self._links.clear()
            use = Gate(SENSE, tuple(range(self.slots.qubits_per_use)))
            twice = self.target.place(Circuit((use, *control, use), use.qubits), time)
            _, setting = folded(twice, self.slots, self.noise or QUIET, time)
            self._links[control, time] = setting.links[0].between
        return self._links[control, time]

    @cached_property
    def has_slot_noise(self) -> bool:
        is_noisy = self.noise is not None and not self.noise.is_readout_only
        return is_noisy and self.slots.output_dim == self.slots.input_dim

    def after_slot(self, chois: Array, time: float | None) -> Array:
        """(count, d, d) matrices on input ⊗ output, after the slot's own noise."""
        if not self.has_slot_noise:
            return chois
        dim = self.slots.output_dim
        basis = hermitian_basis(dim).reshape(dim**2, -1)
        noise = basis.conj().T @ np.frombuffer(self.between((), time)).reshape(dim**2, -1).T @ basis
        blocks = chois.reshape(-1, *[dim] * 4).swapaxes(2, 3).reshape(-1, dim**2) @ noise
        return blocks.reshape(-1, *[dim] * 4).swapaxes(2, 3).reshape(chois.shape)

    def setting(self, time: int, repeats: int, control: Gates) -> Setting:
        """For the index of one of `times`."""
        seconds = self.times[time]
        links = (Link(self.between(control, seconds), repeats - 1),) if repeats > 1 else ()
        return Setting(seconds, links)

    def of_comb(
        self, comb: Comb, time: float | None, repeats: int = 1, control: Gates = ()
    ) -> Experiment:
        """Compile, fit to the device, and check the result against the comb's tester."""
        if not self.runs_circuits:
            return Experiment(self, time, None, comb.tester())
        logical = compile_comb(comb)
        circuit = self.target.place(logical, time)
        tester = verified_tester(circuit, comb.tester())
        if repeats > 1:
            logical = lengthened(logical, repeats, control)
            circuit = placed(self.target, logical, time)
        return Experiment(self, time, circuit, tester, logical)

    def of_tester(
        self, tester: Tester, time: float | None, repeats: int = 1, control: Gates = ()
    ) -> Experiment:
        if self.runs_circuits:
            return self.of_comb(realise(tester), time, repeats, control)
        return Experiment(self, time, None, tester)

    def of_circuit(self, logical: Circuit, time: float | None) -> Experiment:
        """For a circuit that was compiled and checked earlier."""
        time = self.target.realised(time)
        if not self.runs_circuits:
            return Experiment(self, time, None, ideal_tester(logical, self.slots))
        place = (
            partial(placed, self.target) if logical.uses > self.slots.copies else self.target.place
        )
        return Experiment(self, time, place(logical, time), None, logical)

    def of_job(self, job: "Job | Experiment") -> Experiment:
        return Experiment(self, job.time, job.circuit, job.tester)

    def readout_circuit(self, excited: bool) -> Circuit:
        """Every qubit that a round may use, prepared in |0> or in |1> and measured."""
        count = self.slots.probe_qubits + max(self.ansatzes, default=0)
        flips = tuple(Gate("u", (q,), (np.pi, 0.0, np.pi)) for q in range(count) if excited)
        return self.target.place(Circuit(flips, tuple(range(count))), None)


def _noise_of(device: Capabilities | None) -> Noise | None:
    return None if device is None or (noise := Noise(device)).is_absent else noise
