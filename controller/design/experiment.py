"""One job's circuit with its knobs, and what its outcomes mean on a device."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Reading
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.correction.folding import Corrected
from metroloop.compiler.circuits.correction.teeth import has_teeth
from metroloop.compiler.circuits.noise import QUIET, Noise
from metroloop.compiler.circuits.repetition import controls_of, folded
from metroloop.compiler.circuits.simulation import ideal_tester, noisy_tester
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.channels.classical import ClassicalModel
from metroloop.compiler.problem.setting import Knobs, Setting
from metroloop.compiler.testers.strategy import Slots
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.design.known_noise import KnownNoise
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.predictors.base import Predictor
from metroloop.controller.inference.predictors.born import BornRule
from metroloop.controller.inference.predictors.formula import Formula
from metroloop.controller.inference.predictors.pulsed import PulsedBornRule, follows_pulses


def knobs_of(job: Job) -> Knobs:
    return Knobs(job.time, tuple(sorted(job.knobs.items())))


class _OneUse(NamedTuple):
    """A circuit with a single slot in the place of any repeats, or of none."""

    circuit: Circuit
    slots: Slots
    setting: Setting

    def tester(self, noise: Noise | None) -> Tester:
        if noise is None:
            return ideal_tester(self.circuit, self.slots)
        return noisy_tester(self.circuit, self.slots, noise, self.setting.time)


@dataclass(frozen=True, eq=False)
class Experiment:
    """The circuit as the device runs it, or else the tester, for a device that takes those."""

    device: KnownNoise
    knobs: Knobs
    circuit: Circuit | None
    #: The ideal tester, if it is known. That of a repeated slot is the tester of one use.
    tester: Tester | None = None
    #: The circuit before it was fitted to the device.
    logical: Circuit | None = None
    #: The observations of single shots so far, which recur while the experiment stands.
    _single_shots: dict[int, Observation] = field(default_factory=dict, init=False, repr=False)

    @property
    def time(self) -> float | None:
        return self.knobs.time

    @cached_property
    def uses(self) -> int:
        """Of the channel, in each shot."""
        return self.circuit.uses if self.circuit else self.device.slots.copies

    @property
    def two_qubit_gates(self) -> int:
        return self.circuit.two_qubit_gates if self.circuit else 0

    @cached_property
    def _folded(self) -> _OneUse | Corrected:
        circuit = self.circuit
        slots = self.device.slots
        noise = self.device.noise or QUIET
        assert circuit is not None
        if circuit.uses == slots.copies:
            return _OneUse(circuit, slots, Setting(self.knobs))
        one_use = replace(slots, kind="parallel", copies=1)
        if not circuit.uses:
            slot = Gate(SENSE, self.device.target.layout[: one_use.probe_qubits])
            circuit = Circuit((slot, *circuit.gates), circuit.measured)
            return _OneUse(circuit, one_use, Setting(self.knobs, empty=True))
        if has_teeth(circuit):
            return Corrected.of(circuit, one_use, noise, self.knobs)
        circuit, setting = folded(circuit, one_use, noise, self.time)
        return _OneUse(circuit, one_use, setting._replace(knobs=self.knobs))

    @cached_property
    def setting(self) -> Setting:
        return self._folded.setting if self.circuit else Setting(self.knobs)

    def under(self, noise: Noise | None) -> Tester:
        """The effective tester: that of the circuit together with this noise."""
        if self.tester is not None and (noise is None or self.circuit is None):
            return self.tester
        return self._folded.tester(noise)

    @cached_property
    def effective(self) -> Tester:
        """The tester with all the noise that counts as known."""
        return self.under(self.device.noise)

    @property
    def expected(self) -> Tester:
        """The tester to design with, which also has the readout errors that are only guessed."""
        return self.effective.blurred(self.device.blur(self.effective.outcomes))

    def _predictor(self, *, with_readout: bool) -> Predictor:
        device = self.device
        noise = device.noise if with_readout else device.noise_before_readout
        if isinstance(device.channel, ClassicalModel):
            return self._formula(noise or QUIET)
        tester = self.effective if with_readout else self.under(noise)
        circuit = self.circuit
        if not (circuit and device.has_imperfections and isinstance(self._folded, _OneUse)):
            return BornRule(self.setting, tester)
        one_use, slots, setting = self._folded
        if not follows_pulses(one_use, slots):
            return BornRule(setting, tester)
        controls = controls_of(circuit) if setting.links else ()
        declared = device.declared(one_use, with_readout=with_readout)
        return PulsedBornRule(setting, tester, one_use, controls, declared)

    def _formula(self, noise: Noise) -> Formula:
        circuit = self.circuit
        if circuit is None or [gate.name for gate in circuit.gates] != [SENSE]:
            raise InputError(f"circuit: this model takes one `{SENSE}`, and no other gate")
        outcomes = self.device.slots.output_dim
        return Formula(self.setting, noise.confusion(circuit.measured)[:, :outcomes])

    @cached_property
    def predictor(self) -> Predictor:
        """For Bayes' rule, with all the noise that counts as known."""
        return self._predictor(with_readout=True)

    @cached_property
    def predictor_before_readout(self) -> Predictor:
        """For readings that have their own account of the readout errors."""
        return self._predictor(with_readout=False)

    def observation(self, reading: Reading, shots: int, weight: float = 1.0) -> Observation:
        """What a reading of this many shots tells."""
        if reading.holds_readout_errors:
            predictor = self.predictor_before_readout
        else:
            predictor = self.predictor
        readout = reading.model(shots, predictor.outcomes, self.device.detector(self.circuit))
        observation = Observation(predictor, readout, weight)
        if observation.outcome is None:
            return observation
        return self._single_shots.setdefault(observation.outcome, observation)

    def job(self, run: str, job_id: int, round_number: int, shots: int, **fields: Any) -> Job:
        """`fields` are any further ones of `Job`, which the experiment does not settle."""
        tester = self.tester if self.circuit is None else None
        knobs = dict(self.knobs.others)
        return Job(
            run, job_id, round_number, shots, self.time, self.circuit, tester, knobs, **fields
        )


class Order(NamedTuple):
    """So many shots of an experiment, on the target of this number.

    Orders of one batch with the same `layer` are played at once.
    """

    experiment: Experiment
    shots: int
    target: int = 0
    layer: int | None = None


#: What a round sends to the device: experiments that were all chosen before any was answered.
Batch = tuple[Order, ...]
