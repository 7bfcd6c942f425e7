"""A compiled decision tree, and the problems that it fits."""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.problem import Problem

_SECTIONS = ("channel", "prior", "cost", "strategy", "nuisance", "knobs")
#: The fingerprint of a section that has no keys, which older plans do not list.
_EMPTY = hashlib.sha256(b"{}").hexdigest()
#: In the place of a node, where the plan ends. Plan files hold this number.
END = -1


class Node(NamedTuple):
    """`children[outcome]` is the next round's node, or `END`."""

    knobs: Knobs
    circuit: Circuit
    children: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """Node 0 is the first round. `problem` has a fingerprint of each section it depends on."""

    problem: dict[str, str]
    signature: list[float]
    rounds: int
    nodes: list[Node]

    @classmethod
    def of(cls, problem: Problem, rounds: int, nodes: list[Node]) -> Self:
        fingerprints = {name: problem.fingerprint(name) for name in _SECTIONS}
        return cls(fingerprints, problem.model.signature(), rounds, nodes)

    def check(self, problem: Problem) -> None:
        other = [
            f"[{s}]" for s in _SECTIONS if self.problem.get(s, _EMPTY) != problem.fingerprint(s)
        ]
        found = problem.model.signature()
        same = len(found) == len(self.signature) and np.allclose(found, self.signature, 1e-6, 1e-9)
        if other or not same:
            sections = ", ".join(other) or "[channel] or [cost]"
            raise InputError(
                f"the plan was made for another problem: its {sections} differs; compile it again"
            )
        check_plannable(problem)
        copies = problem.slots.copies
        for node in self.nodes:
            # A tuned round may make its uses one at a time.
            uses = copies if node.circuit.uses == 1 else node.circuit.uses
            if uses % copies or uses // copies not in problem.strategy.allowed_repeats:
                raise InputError("the plan is damaged: a circuit has the wrong number of slots")


class PlanWalk:
    """Where a run is in its plan. With no plan, the walk has ended before it began."""

    def __init__(self, plan: Plan | None) -> None:
        self.nodes = plan.nodes if plan else []
        self.node = 0 if plan else END

    @property
    def ended(self) -> bool:
        return self.node == END or not self.nodes

    def next(self, apparatus: Apparatus) -> Experiment | None:
        if self.ended:
            return None
        return apparatus.of_circuit(self.nodes[self.node].circuit, self.nodes[self.node].knobs)

    def follow(self, outcome: int | None) -> None:
        """With no single outcome, the run leaves the plan."""
        children = () if self.ended else self.nodes[self.node].children
        self.node = children[outcome] if outcome is not None and outcome < len(children) else END


def check_plannable(problem: Problem) -> None:
    if problem.run.targets:
        raise InputError("a plan follows one qubit's outcomes, so it takes no run.targets")
    if problem.run.most_shots > 1 or problem.run.policy != "greedy" or problem.drifts:
        raise InputError('a plan needs run.shots = 1, run.policy = "greedy" and no run.drift')
