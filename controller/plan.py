"""The offline plan: the greedy decision tree, solved and compiled ahead of time."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgpack
import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import SENSE, Circuit
from metroloop.compiler.circuits.export import Compiled
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.compiler.problem.text import read_bytes
from metroloop.controller.apparatus import Apparatus, Experiment
from metroloop.controller.loop import Loop
from metroloop.controller.packing import pack, write_atomically
from metroloop.controller.posterior import likelihoods
from metroloop.controller.problem import Problem

PLAN_FORMAT = 1
PLAN_FILE = "plan.msgpack"
_SECTIONS = ("channel", "prior", "cost", "strategy")


class Node(NamedTuple):
    """`children[outcome]` is the next round's node, or -1 where the plan ends."""

    time: float | None
    circuit: Circuit
    children: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """Node 0 is the first round. `problem` has a fingerprint of each section it depends on."""

    problem: dict[str, str]
    signature: list[float]
    rounds: int
    nodes: list[Node]

    def check(self, problem: Problem) -> None:
        other = [name for name in _SECTIONS if self.problem.get(name) != problem.fingerprint(name)]
        found = problem.model.signature()
        same = len(found) == len(self.signature) and np.allclose(found, self.signature, 1e-6, 1e-9)
        if other := other or ([] if same else ["channel] or [cost"]):
            raise InputError(
                f"the plan was made for another problem: its [{'], ['.join(other)}] differs; "
                "compile it again"
            )
        check_plannable(problem)
        for node in self.nodes:
            if sum(gate.name == SENSE for gate in node.circuit.gates) != problem.slots.copies:
                raise InputError("the plan is damaged: a circuit has the wrong number of slots")

    def save(self, folder: Path) -> None:
        nodes = [[node.time, node.circuit.to_data(), node.children] for node in self.nodes]
        head = {
            "format": PLAN_FORMAT,
            "problem": self.problem,
            "signature": self.signature,
            "rounds": self.rounds,
        }
        write_atomically(folder / PLAN_FILE, pack(head | {"nodes": nodes}))

    @classmethod
    def load(cls, folder: Path) -> Self:
        if not (path := folder / PLAN_FILE).is_file():
            raise InputError(f"{folder} holds no plan; make one with `compile --rounds N`")
        content = read_bytes(path, max_bytes=limits.PLAN_BYTES)
        try:
            data: Any = msgpack.unpackb(content)
            if data["format"] != PLAN_FORMAT:
                raise ValueError(f"it has format {data['format']}, and this release reads 1")
            nodes = [
                Node(time and float(time), Circuit.from_data(circuit), tuple(children))
                for time, circuit, children in data["nodes"]
            ]
            links = range(-1, len(nodes))
            if not nodes or not all(
                len(node.children) == 2 ** len(node.circuit.measured)
                and all(type(child) is int and child in links for child in node.children)
                for node in nodes
            ):
                raise ValueError("its tree is broken")
            return cls(
                dict(data["problem"]),
                [float(v) for v in data["signature"]],
                int(data["rounds"]),
                nodes,
            )
        except (KeyError, TypeError, ValueError, msgpack.UnpackException) as error:
            raise InputError(f"{path} is not a usable plan: {error}") from None


def check_plannable(problem: Problem) -> None:
    if problem.run.shots > 1 or problem.run.policy != "greedy" or problem.run.drift:
        raise InputError('a plan needs run.shots = 1, run.policy = "greedy" and no run.drift')


def check_size(outcomes: int, gates: int, rounds: int) -> None:
    """Refuse a tree in which every node is like the first and the whole would be too large."""
    most = min(limits.PLAN_NODES, limits.PLAN_BYTES // (40 * gates))
    fits = max(n for n in range(1, 20) if sum(outcomes**i for i in range(n)) <= max(most, 1))
    if rounds > fits:
        raise InputError(
            f"--rounds: with {outcomes} outcomes a round, a plan of {rounds} rounds is above the "
            f"limit of {most:,} circuits; {fits} rounds fit, and a run goes on live after them"
        )


def make_plan(
    problem: Problem, first: Compiled, rounds: int, report: Callable[[str], None]
) -> Plan:
    """The tree below the compiled first round, for the noise of the problem's device."""
    check_size(len(first.estimates), len(first.circuit.gates), rounds)
    capabilities = problem.device.capabilities(problem.model, problem.slots)
    apparatus = Apparatus(problem, capabilities.changed(accepts="circuits"))
    root = Loop(problem, integrate_prior(problem.model, rounds * problem.slots.copies).belief)
    root.use(apparatus, thorough=True)
    nodes: list[Node] = []

    def grow(loop: Loop, experiment: Experiment) -> int:
        assert experiment.logical is not None
        if (number := len(nodes)) >= limits.PLAN_NODES:
            raise InputError(f"--rounds: the plan passed {limits.PLAN_NODES:,} circuits; use fewer")
        nodes.append(Node(experiment.time, experiment.logical, ()))
        report(f"planned {len(nodes)} circuits")
        children = [-1] * 2 ** len(experiment.logical.measured)
        if loop.rounds + 1 < rounds:
            belief, outcomes = loop.posterior.belief, range(len(children))
            table = likelihoods(belief, experiment.likelihood, experiment.time, outcomes)
            for outcome, chance in enumerate(table @ belief.weights):
                if chance > 1e-9:
                    child = loop.branch(experiment, {outcome: 1})
                    children[outcome] = grow(child, child.decide())
        nodes[number] = nodes[number]._replace(children=tuple(children))
        return number

    fits = first.qubits <= len(apparatus.target.layout)
    grow(root, apparatus.of_circuit(first.circuit, first.time) if fits else root.decide())
    return Plan(
        {name: problem.fingerprint(name) for name in _SECTIONS},
        problem.model.signature(),
        rounds,
        nodes,
    )
