"""A compiled decision tree, its file, and the problems that it fits."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgpack
import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import SENSE, Circuit
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.text import read_bytes
from metroloop.controller.problem import Problem
from metroloop.controller.record.disk import write_atomically
from metroloop.controller.record.packing import pack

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

    @classmethod
    def of(cls, problem: Problem, rounds: int, nodes: list[Node]) -> Self:
        fingerprints = {name: problem.fingerprint(name) for name in _SECTIONS}
        return cls(fingerprints, problem.model.signature(), rounds, nodes)

    def check(self, problem: Problem) -> None:
        other = [f"[{s}]" for s in _SECTIONS if self.problem.get(s) != problem.fingerprint(s)]
        found = problem.model.signature()
        same = len(found) == len(self.signature) and np.allclose(found, self.signature, 1e-6, 1e-9)
        if other or not same:
            sections = ", ".join(other) or "[channel] or [cost]"
            raise InputError(
                f"the plan was made for another problem: its {sections} differs; compile it again"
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
