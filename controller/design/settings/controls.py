"""The gates that may be played between two repeats. Each value of `strategy.control` is a class."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np

from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.circuits.correction.teeth import is_tooth, tooth_of, uses_of
from metroloop.compiler.circuits.repetition import Gates
from metroloop.compiler.conventions import Array, dagger, kraus_from_choi
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.codes.code import useful_codes
from metroloop.compiler.testers.codes.local import local_tangent
from metroloop.compiler.testers.tester import nearest_isometry
from metroloop.controller.problem import Problem

#: Frame changes that make a gate's repeats add up an error of its axis rather than of its angle.
_TURNS = (np.pi, np.pi / 2, -np.pi / 2)
#: The uses between two corrections that a survey tries. Under noisy gates the best number is about
#: 0.6 over the chance of an error. Other rounds try half and twice as many as have served.
_USES_IN_A_TOOTH = (1, 4, 16, 64)
#: On more qubits, a simulator cannot multiply a tooth out, and its gates are far too many to pay.
_TOOTH_QUBITS = 4


def _undoing(belief: Belief, knobs: Knobs) -> Array:
    """The unitary that best undoes the mean channel, so that only its error adds up."""
    main_kraus = kraus_from_choi(belief.mean_choi(knobs, 1), belief.model.dimensions[0])[0]
    return dagger(nearest_isometry(main_kraus))


def _frame_change(angle: float, qubit: int) -> Gates:
    return (Gate("u", (qubit,), (0.0, 0.0, angle)),)


class Controls(ABC):
    """Playing nothing is always allowed, and is not among what these methods return."""

    @abstractmethod
    def for_survey(
        self, belief: Belief, knobs: Knobs, held: Gates, rng: np.random.Generator
    ) -> list[Gates]:
        """The controls of every kind that are worth screening for one circuit. `held` is the last
        round's control if that round had these knobs, and is otherwise empty."""

    def updated(self, belief: Belief, knobs: Knobs, held: Gates) -> list[Gates]:
        """The controls that are worth screening in the place of one that has served."""
        return []

    def for_batch(self, belief: Belief, knobs: Knobs) -> list[Gates]:
        """All the controls that could be worth trying, since a batch has room for them."""
        return self.updated(belief, knobs, ())


class NoControl(Controls):
    def for_survey(
        self, belief: Belief, knobs: Knobs, held: Gates, rng: np.random.Generator
    ) -> list[Gates]:
        return []


class AnyGate(Controls):
    """Any one-qubit gate, of which the one that undoes the mean channel is offered."""

    def for_survey(
        self, belief: Belief, knobs: Knobs, held: Gates, rng: np.random.Generator
    ) -> list[Gates]:
        return self.updated(belief, knobs, held)

    def updated(self, belief: Belief, knobs: Knobs, held: Gates) -> list[Gates]:
        angles = euler_angles(*_undoing(belief, knobs).ravel().tolist())
        return [(Gate("u", (0,), angles),)]


class FrameChanges(Controls):
    """Rotations about z, on each of the probe's qubits."""

    def __init__(self, qubits: int) -> None:
        self._qubits = range(qubits)
        self._turns = [_frame_change(angle, qubit) for qubit in self._qubits for angle in _TURNS]

    def for_survey(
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

    def for_batch(self, belief: Belief, knobs: Knobs) -> list[Gates]:
        return [*self.updated(belief, knobs, ()), *self._turns]


class WithTeeth(Controls):
    """The `gates` that need no ancilla, and the teeth of any codes that suit the channel.

    How many uses a tooth should have depends on the noise of its gates, which the screening knows.
    """

    def __init__(self, gates: Controls, ancillas: int) -> None:
        self._gates = gates
        self._ancillas = ancillas

    def for_survey(
        self, belief: Belief, knobs: Knobs, held: Gates, rng: np.random.Generator
    ) -> list[Gates]:
        gates = self._gates.for_survey(belief, knobs, () if is_tooth(held) else held, rng)
        lengths = {*_USES_IN_A_TOOTH, uses_of(held) or 1}
        return [*gates, *self._teeth(belief, knobs, lengths)]

    def updated(self, belief: Belief, knobs: Knobs, held: Gates) -> list[Gates]:
        if not is_tooth(held):
            return [*self._gates.updated(belief, knobs, held), *self._teeth(belief, knobs, {1})]
        uses = uses_of(held)
        lengths = {max(uses // 2, 1), uses, min(2 * uses, _USES_IN_A_TOOTH[-1])}
        return self._teeth(belief, knobs, lengths) or [held]

    def for_batch(self, belief: Belief, knobs: Knobs) -> list[Gates]:
        return [
            *self._gates.for_batch(belief, knobs),
            *self._teeth(belief, knobs, _USES_IN_A_TOOTH),
        ]

    def _teeth(self, belief: Belief, knobs: Knobs, lengths: Collection[int]) -> list[Gates]:
        if (tangent := local_tangent(belief, knobs)) is None:
            return []
        teeth = []
        for code in useful_codes(tangent, self._ancillas):
            is_pair = tangent.probe_qubits + code.ancillas == 2
            teeth += [
                tooth_of(code, tangent, uses) for uses in (sorted(lengths) if is_pair else [1])
            ]
        return teeth


def ancillas_for_teeth(problem: Problem) -> int:
    """The most that the problem's own keys leave for a tooth."""
    room = _TOOTH_QUBITS - problem.slots.probe_qubits
    most = problem.strategy.ancillas
    return max(room if most is None else min(room, most), 0)


def why_no_teeth(problem: Problem) -> str | None:
    """What in a problem rules out teeth, whatever its channel and its device can do."""
    strategy = problem.strategy
    if not strategy.may_repeat:
        return "strategy.repeats is 1"
    if not ancillas_for_teeth(problem):
        return "no ancilla is allowed" if strategy.ancillas == 0 else "the probe is too large"
    if problem.run.targets:
        return "each of run.targets keeps to its own qubits; run one alone to give it ancillas"
    if strategy.gates is not None:
        return "strategy.gates limits the two-qubit gates, and each tooth has some"
    if strategy.limits_pulses:
        return "strategy.prepare and strategy.measure list pulses for the probe alone"
    if strategy.method == "seesaw":
        return 'method = "seesaw" cannot keep a tester to one qubit'
    if problem.device.slot_is_native_gate:
        return "a tooth would be made of the very gate that is being measured"
    return None


def controls_for(problem: Problem) -> Controls:
    gates = _gates_for(problem)
    if problem.strategy.allowed_control == "comb" and not why_no_teeth(problem):
        return WithTeeth(gates, ancillas_for_teeth(problem))
    return gates


def _gates_for(problem: Problem) -> Controls:
    allowed = problem.strategy.allowed_control
    slots = problem.slots
    if allowed == "none" or slots.input_dim not in (2, 4):
        return NoControl()
    # If the unknown is a native gate, any other control would be made of that faulty gate itself.
    # And one-qubit gates cannot undo the channel of a pair.
    if allowed == "z" or problem.device.slot_is_native_gate or slots.input_dim > 2:
        return FrameChanges(slots.qubits_per_use)
    return AnyGate()
