"""The gates that may be played between two repeats. Each value of `strategy.control` is a class."""

from abc import ABC, abstractmethod

import numpy as np

from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.circuits.repetition import Gates
from metroloop.compiler.conventions import Array, dagger, kraus_from_choi
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.tester import nearest_isometry
from metroloop.controller.problem import Problem

#: Frame changes that make a gate's repeats add up an error of its axis rather than of its angle.
_TURNS = (np.pi, np.pi / 2, -np.pi / 2)


def _undoing(belief: Belief, knobs: Knobs) -> Array:
    """The unitary that best undoes the mean channel, so that only its error adds up."""
    main_kraus = kraus_from_choi(belief.mean_choi(knobs, 1), belief.model.dimensions[0])[0]
    return dagger(nearest_isometry(main_kraus))


def _frame_change(angle: float, qubit: int) -> Gates:
    return (Gate("u", (qubit,), (0.0, 0.0, angle)),)


class Controls(ABC):
    """Playing nothing is always allowed, and is not among what these methods return."""

    @abstractmethod
    def all(
        self, belief: Belief, knobs: Knobs, held: Gates, rng: np.random.Generator
    ) -> list[Gates]:
        """Those worth trying. `held` is the last round's, if that had these knobs."""

    def updated(self, belief: Belief, knobs: Knobs, held: Gates) -> list[Gates]:
        """Those worth trying in the place of one that has served."""
        return []

    def every(self, belief: Belief, knobs: Knobs) -> list[Gates]:
        """For a batch, which has room for all that could be worth trying."""
        return self.updated(belief, knobs, ())


class NoControl(Controls):
    def all(
        self, belief: Belief, knobs: Knobs, held: Gates, rng: np.random.Generator
    ) -> list[Gates]:
        return []


class AnyGate(Controls):
    def all(
        self, belief: Belief, knobs: Knobs, held: Gates, rng: np.random.Generator
    ) -> list[Gates]:
        return self.updated(belief, knobs, held)

    def updated(self, belief: Belief, knobs: Knobs, held: Gates) -> list[Gates]:
        angles = euler_angles(*_undoing(belief, knobs).ravel().tolist())
        return [(Gate("u", (0,), angles),)]


class FrameChanges(Controls):
    """On each of the probe's qubits."""

    def __init__(self, qubits: int) -> None:
        self._qubits = range(qubits)
        self._turns = [_frame_change(angle, qubit) for qubit in self._qubits for angle in _TURNS]

    def all(
        self, belief: Belief, knobs: Knobs, held: Gates, rng: np.random.Generator
    ) -> list[Gates]:
        drawn = self._turns[rng.integers(len(self._turns))]
        return [*self.updated(belief, knobs, held), drawn]

    def updated(self, belief: Belief, knobs: Knobs, held: Gates) -> list[Gates]:
        """A frame change that has served is kept, since it may not be drawn again."""
        diagonal = _undoing(belief, knobs).diagonal()
        angles = np.angle(diagonal * diagonal[0].conjugate()).tolist()
        nearest = tuple(g for q in self._qubits for g in _frame_change(angles[2**q], q))
        return [nearest, held] if held else [nearest]

    def every(self, belief: Belief, knobs: Knobs) -> list[Gates]:
        return [*self.updated(belief, knobs, ()), *self._turns]


def controls_for(problem: Problem) -> Controls:
    allowed, slots = problem.strategy.allowed_control, problem.slots
    if allowed == "none" or slots.input_dim not in (2, 4):
        return NoControl()
    # If the unknown is a native gate, any other control would be made of that faulty gate itself.
    # And one-qubit gates cannot undo the channel of a pair.
    if allowed == "z" or problem.device.slot_is_native_gate or slots.input_dim > 2:
        return FrameChanges(slots.qubits_per_use)
    return AnyGate()
