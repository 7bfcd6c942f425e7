"""The Born rule for a circuit whose pulses have the errors of a belief's bench."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

from metroloop.compiler.circuits.circuit import SENSE, Circuit
from metroloop.compiler.circuits.repetition import Gates, link_matrix
from metroloop.compiler.circuits.simulation import noisy_elements
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.bench.errors import PulseErrors
from metroloop.compiler.problem.setting import Setting
from metroloop.compiler.storable import storable
from metroloop.compiler.testers.strategy import Slots
from metroloop.controller.inference.predictors.born import BornRule
from metroloop.controller.inference.predictors.imperfect_noise import (
    DeclaredNoise,
    imperfect,
    is_driven,
)

#: Pulses are followed through testers up to this size, which is that of a pair or of two copies,
#: and circuits of up to so many qubits. Larger ones would take seconds for each fit.
_MOST_DIMENSION = 16
_MOST_QUBITS = 4
#: Room for the circuits of a batch on one bench, or those of a scan on all the benches of a fit.
_KEPT = 512


def follows_pulses(circuit: Circuit, slots: Slots) -> bool:
    return slots.dim <= _MOST_DIMENSION and len(circuit.qubits) <= _MOST_QUBITS


@storable
@dataclass(frozen=True, eq=False)
class PulsedBornRule(BornRule):
    """`tester` is that of the `circuit` with perfect pulses. A slot with repeats stands in that
    circuit once, and `controls` has the gates of each link of its setting."""

    circuit: Circuit
    controls: tuple[Gates, ...]
    noise: DeclaredNoise
    #: A further mixing of the outcomes.
    blur: Array | None = None

    @cached_property
    def sequence(self) -> Hashable:
        return self.circuit, self.noise

    def _chances(self, belief: Belief) -> Array:
        errors = belief.model.errors.pulses
        if not errors:
            return super()._chances(belief)
        slots = self.tester.slots
        time = self.setting.time if imperfect(self.noise, 0, errors).waits_for_real else None
        elements = _elements(self.circuit, slots, self.noise, time, errors)
        chances = belief.expansion(self._setting_with(errors)).probabilities(elements, slots.copies)
        return chances if self.blur is None else self.blur @ chances

    def _chances_of(self, belief: Belief, outcomes: list[int]) -> Array:
        return self._chances(belief).take(outcomes, axis=0)

    @cached_property
    def _has_driven_controls(self) -> bool:
        return any(is_driven(gate) for gates in self.controls for gate in gates)

    def _setting_with(self, errors: tuple[PulseErrors, ...]) -> Setting:
        setting = self.setting
        if not self._has_driven_controls:
            return setting
        noise = imperfect(self.noise, self.circuit.measured[0], errors)
        probe = next(gate.qubits for gate in self.circuit.gates if gate.name == SENSE)
        links = (
            link._replace(between=link_matrix(gates, probe, self.tester.slots, noise, setting.time))
            for link, gates in zip(setting.links, self.controls, strict=True)
        )
        return setting._replace(links=tuple(links))

    def blurred(self, confusion: Array) -> Self:
        blur = confusion if self.blur is None else confusion @ self.blur
        return replace(super().blurred(confusion), blur=blur)


@lru_cache(maxsize=_KEPT)
def _elements(
    circuit: Circuit,
    slots: Slots,
    declared: DeclaredNoise,
    time: float | None,
    errors: tuple[PulseErrors, ...],
) -> Array:
    return noisy_elements(circuit, slots, imperfect(declared, circuit.measured[0], errors), time)
