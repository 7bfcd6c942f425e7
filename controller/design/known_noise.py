"""Which of a device's declared errors count as known, given what is being measured."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from metroloop.backends.readings import Detector
from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.noise import QUIET, Noise
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.problem.nuisance import PHOTONS, READOUT
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.design.lifetimes import measured_lifetime
from metroloop.controller.inference.bench.bench import bench_of
from metroloop.controller.inference.predictors.base import Predictor, misread
from metroloop.controller.inference.predictors.imperfect_noise import DeclaredNoise
from metroloop.controller.problem import Problem

#: In seconds: a lifetime that no wait can notice.
_FOREVER = 1e12
#: Points at which a prior's mean is taken.
_NODES = 64
#: No readout's contrast counts as less, so that nothing is divided by zero.
_LEAST_CONTRAST = 1e-6


class KnownNoise:
    """`noise` is what the likelihood has, or None if that is ideal. The design also reckons with
    `guessed_readout`, as P(1 given 0) and P(0 given 1), in the place of unknown errors."""

    def __init__(self, problem: Problem, target: Target, *, runs_circuits: bool) -> None:
        self.slots = problem.slots
        self.channel = problem.channel
        self.target = target
        self._modelled = modelled_device(problem, target) if runs_circuits else None
        self.noise = _noise_of(self._modelled)
        #: Whether the likelihood allows for errors of the pulses that nobody declared.
        self.has_imperfections = bench_of(problem) is not None
        self._declared: dict[tuple[frozenset[int], bool], DeclaredNoise] = {}
        self._guessed_photons = guessed_photons(problem)
        self.guessed_readout = guessed_readout(problem, target)
        self.is_noiseless = self.noise is None and not any(self.guessed_readout)
        self.has_gate_noise = self.noise is not None and not self.noise.is_readout_only
        declared = (self.noise or QUIET).of_qubit(target.layout[0]).readout
        contrast = (1 - sum(declared)) * (1 - sum(self.guessed_readout))
        #: Of the probe's readout.
        self.contrast = max(abs(contrast), _LEAST_CONTRAST)

    @cached_property
    def noise_before_readout(self) -> Noise | None:
        return _noise_of(self._modelled and _without_readout(self._modelled))

    def declared(self, circuit: Circuit, *, with_readout: bool) -> DeclaredNoise:
        """The noise of the circuit's own qubits."""
        qubits = frozenset(circuit.qubits)
        if (qubits, with_readout) not in self._declared:
            device = self._modelled
            if device and not with_readout:
                device = _without_readout(device)
            self._declared[qubits, with_readout] = DeclaredNoise.of(device, qubits)
        return self._declared[qubits, with_readout]

    def blur(self, outcomes: int) -> Array:
        """The guessed readout errors, as a mixing of outcomes."""
        return misread(np.eye(outcomes), *self.guessed_readout)

    def as_light(self, predictor: Predictor) -> Predictor:
        """With the readout errors at which a shot tells as much as its photons, if it has any."""
        if not self.detector().photons:
            return predictor
        errors = _as_light(self.detector().photons, 0.0, 0.0)
        return predictor.blurred(misread(np.eye(predictor.outcomes), *errors))

    def with_declared_readout(self, tester: Tester) -> Tester:
        """For the ideal tester of a circuit that reads the first qubits of the layout."""
        if self.noise is None:
            return tester
        qubits = self.target.layout[: qubits_for(tester.outcomes)]
        return replace(tester, confusion=self.noise.confusion(qubits))

    def detector(self, circuit: Circuit | None = None) -> Detector:
        """Of the first qubit that a circuit measures; by default, of the probe."""
        qubit = circuit.measured[0] if circuit else self.target.layout[0]
        return Detector(qubit, self._guessed_photons or self.target.noise.of_qubit(qubit).photons)


def _noise_of(device: Capabilities | None) -> Noise | None:
    if device is None:
        return None
    noise = Noise(device)
    return None if noise.is_absent else noise


def modelled_device(problem: Problem, target: Target) -> Capabilities | None:
    """The device as the likelihood sees it, or None if that is ideal.

    What the run is to learn is taken out of the calibration, so that it does not count twice.
    """
    if problem.run.likelihood == "ideal":
        return None
    device = target.capabilities
    if measured := measured_lifetime(problem, target):
        probes = []
        for qubit in target.layout[: problem.slots.probe_qubits]:
            known = target.noise.of_qubit(qubit)
            # 1 / T2 = 1 / (2 T1) + pure dephasing, which is still known while T1 is measured.
            pure_dephasing = 1 / (known.t2 or math.inf) - 0.5 / (known.t1 or math.inf)
            t2 = 1 / pure_dephasing if measured == "t1" and pure_dephasing > 0 else _FOREVER
            probes.append(known.changed(qubit=qubit, t1=_FOREVER, t2=t2))
        calibration = device.calibration.changed(qubits=(*device.calibration.qubits, *probes))
        device = device.changed(calibration=calibration)
    return _without_readout(device) if READOUT in problem.model.columns else device


def _without_readout(device: Capabilities) -> Capabilities:
    qubits = tuple(entry.changed(readout=(0.0, 0.0)) for entry in device.calibration.qubits)
    return device.changed(calibration=device.calibration.changed(qubits=qubits))


def guessed_readout(problem: Problem, target: Target) -> tuple[float, float]:
    """The readout errors that stand, in the design, for unknown ones and for counting photons."""
    up = down = 0.0
    if prior := problem.model.nuisance.keyed().get(READOUT):
        points, weights = prior.quadrature(_NODES)
        up, down = (weights @ points)[[0, -1]].tolist()
    photons = guessed_photons(problem) or target.noise.of_qubit(target.layout[0]).photons
    return _as_light(photons, up, down)


def guessed_photons(problem: Problem) -> tuple[float, float] | None:
    """Levels that stand in for unknown ones: as bright and as far apart as the prior expects."""
    if (prior := problem.model.nuisance.keyed().get(PHOTONS)) is None:
        return None
    points, weights = prior.particles(_NODES, np.random.default_rng(0))
    middle = float(weights @ points.mean(axis=1))
    gaps = points[:, 1] - points[:, 0]
    half = math.copysign(min(math.sqrt(weights @ gaps**2) / 2, middle), weights @ gaps)
    return middle - half, middle + half


def _as_light(means: tuple[float, float] | None, up: float, down: float) -> tuple[float, float]:
    if means:
        # The symmetric error at which a shot tells as much in the middle of a fringe.
        signal = (means[1] - means[0]) ** 2
        contrast = math.sqrt(signal / (signal + 2 * sum(means) + 1e-300))
        up, down = ((1 - contrast) / 2 + contrast * error for error in (up, down))
    return up, down
