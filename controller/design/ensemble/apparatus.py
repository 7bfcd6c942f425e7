"""A device that holds an ensemble: with collective gates, or with ordinary ones on few qubits."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Counts, Reading
from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import QUIET
from metroloop.compiler.ensembles.collective import CollectiveCircuit, SpelledCircuit, in_cx
from metroloop.compiler.ensembles.fringes import AtomReadout
from metroloop.compiler.ensembles.rotation import rotation_of
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.nuisance import PHOTONS, READOUT
from metroloop.compiler.problem.setting import Knobs, Setting
from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.experiment import Experiment, knobs_of
from metroloop.controller.design.known_noise import KnownNoise
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.predictors.collective import CollectiveSpin
from metroloop.controller.problem import Problem


def misreading_on(device: KnownNoise) -> AtomReadout:
    """The declared readout errors, as their mean over the atoms."""
    noise = device.noise or QUIET
    atoms = device.target.layout[: device.slots.copies]
    return AtomReadout(*np.mean([noise.of_qubit(atom).readout for atom in atoms], axis=0).tolist())


@dataclass(frozen=True, eq=False)
class EnsembleExperiment(Experiment):
    """Only the number of ones counts, whether the device reads that or each bit."""

    @cached_property
    def setting(self) -> Setting:
        return Setting(self.knobs)

    @cached_property
    def predictor(self) -> CollectiveSpin:
        circuit = self.circuit
        circuit = circuit.source if isinstance(circuit, SpelledCircuit) else circuit
        if not isinstance(circuit, CollectiveCircuit):
            raise InputError("circuit: an ensemble learns only from the circuits of its own jobs")
        misreading = misreading_on(self.device)
        confusion = misreading.of_counts(circuit.uses) if any(misreading) else None
        return CollectiveSpin(self.setting, circuit, confusion)

    def observation(self, reading: Reading, shots: int, weight: float = 1.0) -> Observation:
        if not isinstance(reading, Counts):
            raise InputError(f"an ensemble is read by counts, got {type(reading).__name__}")
        if isinstance(self.circuit, SpelledCircuit):
            by_ones: Counter[int] = Counter()
            for outcome, count in reading.items():
                by_ones[outcome.bit_count()] += count
            reading = Counts(sorted(by_ones.items()))
        readout = reading.model(shots, self.predictor.outcomes, self.device.detector(self.circuit))
        return Observation(self.predictor, readout, weight)


class EnsembleApparatus(Apparatus):
    def _refuse_impossible(self, problem: Problem) -> None:
        self.runs_circuits = True
        self._refuse_too_many_shots(problem)
        check_runnable(problem)
        device = self.capabilities
        if device.collective:
            return
        if device.accepts != "circuits":
            raise InputError(
                "strategy.kind: an ensemble is a circuit, but the device takes testers"
            )
        jitter = getattr(problem.channel, "jitter", 0)
        if device.simulated and jitter:
            raise InputError(
                f"channel.jitter: device '{device.name}' would give each qubit a jitter of its "
                'own; use device.kind = "ideal"'
            )

    def _fitting_ansatzes(self, problem: Problem) -> dict[int, Ansatz]:
        if self.device.detector().photons:
            raise InputError("strategy.kind: an ensemble is read by counts, and not by photons")
        return {}

    def of_collective(self, circuit: CollectiveCircuit, knobs: Knobs) -> Experiment:
        if self.capabilities.collective:
            return EnsembleExperiment(self.device, knobs, circuit)
        placed = self.target.place(in_cx(circuit.spelled_out()), knobs.time)
        spelled = SpelledCircuit(placed.gates, placed.measured, circuit)
        return EnsembleExperiment(self.device, knobs, spelled)

    def of_job(self, job: Job) -> Experiment:
        return EnsembleExperiment(self.device, knobs_of(job), job.circuit)


def check_runnable(problem: Problem) -> None:
    """Raise an InputError if no device could run so many copies, or this ensemble."""
    if problem.slots.kind != "ensemble":
        problem.slots.require_tester("a run")
        return
    if problem.strategy.twists is None:
        raise InputError(
            "strategy.twists: a run of an ensemble plays circuits, so say how many twists come "
            "before and after the slot, such as strategy.twists = [1, 2]"
        )
    if problem.run.calibration_shots or {READOUT, PHOTONS} & problem.model.columns.keys():
        raise InputError(
            "strategy.kind: an ensemble takes its readout errors from the device's calibration; "
            "remove run.calibration_shots, and `readout` or `photons` under [nuisance]"
        )
    model = problem.model
    is_quiet = all(rotation_of(model, Knobs(time)).noise.is_absent for time in model.channel.times)
    if problem.strategy.copies > (most := limits.RUN_ATOMS if is_quiet else limits.NOISY_ATOMS):
        raise InputError(
            f"strategy.copies: a run of an ensemble takes at most {most} copies of this channel, "
            f"not {problem.strategy.copies}"
        )


def apparatus_for(problem: Problem, capabilities: Capabilities) -> Apparatus:
    kind = EnsembleApparatus if problem.slots.kind == "ensemble" else Apparatus
    return kind(problem, capabilities)
