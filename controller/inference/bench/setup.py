"""What a problem and its device say about which imperfections can occur."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import GOLDEN, PAULI, Array
from metroloop.compiler.problem.knobs import Axis
from metroloop.compiler.problem.nuisance import PHOTONS
from metroloop.controller.problem import Problem

#: The first so many qubits have errors of their own, which is enough for a pair.
_OWN_QUBITS = 2
#: The points at which the slot's axis is sought.
_POINTS = 24
#: The slot has one axis if its turns about any other are below this share of those about that one.
_OFF_AXIS = 0.3
#: An axis with a larger component along z is that of a free precession.
_ALONG_Z = 0.9
#: A turn by less than this is rounding.
_NO_TURN = 1e-6
#: A knob whose name has one of these is set by a synthesiser or a clock, which do not bend.
_EXACT_KNOBS = ("freq", "detun", "shift", "phase", "angle", "azimuth", "time", "tau", "delay")
#: The keys of built-in channels that are set through an amplifier or a flux line.
_ANALOGUE_KEYS = ("amplitude", "rabi")


@dataclass(frozen=True, eq=False)
class Setup:
    """One target's problem on its device."""

    problem: Problem
    device: Capabilities

    @cached_property
    def _target(self) -> Target:
        return Target(self.device, self.problem.slots.probe_qubits)

    @cached_property
    def qubits(self) -> tuple[int, ...]:
        """The device's qubits that have errors of their own."""
        strategy = self.problem.strategy
        has_ancillas = strategy.ancillas != 0 and not strategy.limits_pulses
        count = _OWN_QUBITS if has_ancillas else min(self.problem.slots.probe_qubits, _OWN_QUBITS)
        return self._target.layout[:count]

    @property
    def pulsed_qubits(self) -> tuple[int, ...]:
        """Those qubits, if jobs are circuits, which say what pulses are played on them."""
        strategy = self.problem.strategy
        needs_circuits = strategy.may_repeat or strategy.limits_pulses
        has_circuits = self.device.accepts == "circuits" or needs_circuits
        return self.qubits if has_circuits and not self.problem.channel.is_bare else ()

    def declared_readout(self, qubit: int) -> tuple[float, float] | None:
        """The readout errors that the likelihood has already, or None if nothing is known."""
        known = self._target.noise.of_qubit(qubit)
        run = self.problem.run
        is_light = known.photons is not None or PHOTONS in self.problem.model.columns
        is_declared = any(known.readout) and run.likelihood != "ideal"
        return known.readout if is_declared or is_light or run.calibration_shots else None

    @property
    def pulse_length(self) -> float | None:
        """In seconds, if the device reports it."""
        return self._target.noise.pulse_time(self._target.layout[0])

    @cached_property
    def _chois(self) -> Array | None:
        """Of one use at some values of θ and the knobs, if it is a channel on a qubit."""
        model = self.problem.model
        if model.dimensions != (2, 2) or model.channel.is_bare:
            return None
        points, _ = model.joint.particles(_POINTS, np.random.default_rng(0))
        points = points[:_POINTS]
        typical = np.tile(model.joint.example(), (len(points), 1))
        points = model.parameters.with_encoded(typical, points[:, model.parameters.encoded])
        places = GOLDEN * np.arange(len(points)) % 1
        knobs = {name: axis.at(places) for name, axis in model.knobs.keyed().items()}
        return model.expand(points, model.channel.times[0], knobs).chois()

    @property
    def is_free_precession(self) -> bool:
        """Whether the slot is a wait of several lengths, in which the model keeps populations."""
        channel = self.problem.channel
        if self._chois is None or len(channel.times) == 1 or channel.is_refocused:
            return False
        return bool(np.abs(self._chois[:, [1, 2], [1, 2]]).max() < _NO_TURN**2)

    @cached_property
    def driven_axis(self) -> Array | None:
        """The axis about which the slot turns a qubit whatever θ is, unless that is z."""
        if self._chois is None:
            return None
        _, sizes, axes = np.linalg.svd(_turns(self._chois), full_matrices=False)
        has_one_axis = sizes[0] > _NO_TURN and (sizes[1:] < _OFF_AXIS * sizes[0]).all()
        axis: Array = axes[0]
        return axis if has_one_axis and abs(axis[2]) < _ALONG_Z else None

    @cached_property
    def analogue_knobs(self) -> dict[str, float]:
        """The largest size of each knob whose response may bend."""
        channel = self.problem.channel
        axes = self.problem.knobs.keyed()
        own_names = [name for name in axes if name not in channel.numeric_keys()]
        names = [name for name in axes if name in _ANALOGUE_KEYS]
        names += [name for name in own_names if _is_analogue(name, axes[name])]
        reaches = {name: max(abs(axes[name].low), abs(axes[name].high)) for name in names}
        if "amplitude" in channel.numeric_keys():  # A recorded scan may set it unannounced.
            reaches.setdefault("amplitude", 1.0)
        return {name: reach for name, reach in reaches.items() if reach}


def _turns(chois: Array) -> Array:
    """(count, 3): the axis of each qubit channel's rotation, times the sine of its angle."""
    paulis = np.array([PAULI[name] for name in "XYZ"])
    blocks = chois.reshape(-1, 2, 2, 2, 2)
    bloch = np.einsum("bij,nikjl,alk->nab", paulis, blocks, paulis).real
    skew = (bloch - bloch.swapaxes(1, 2)) / 4
    return np.column_stack([skew[:, 2, 1], skew[:, 0, 2], skew[:, 1, 0]])


def _is_analogue(name: str, axis: Axis) -> bool:
    """Whether a knob of a user's model looks like a level: it starts near zero, and is no count."""
    starts_near_zero = min(abs(axis.low), abs(axis.high)) <= (axis.high - axis.low) / 2
    some = axis.at(GOLDEN * np.arange(_POINTS) % 1)
    is_count = bool(np.all(some == np.round(some)))
    is_exact = any(word in name for word in _EXACT_KNOBS)
    return starts_near_zero and not (is_count or is_exact)
