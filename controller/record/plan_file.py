"""A plan on disk."""

from pathlib import Path
from typing import Any

import msgpack

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Circuit
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.schema.text import read_bytes
from metroloop.controller.design.plan import END, Node, Plan
from metroloop.controller.record.disk import pack, write_atomically

#: Format 2 may hold circuits in the short form, and in format 3 a node ends with its other knobs.
PLAN_FORMAT = 3
PLAN_FILE = "plan.msgpack"


def save_plan(plan: Plan, folder: Path) -> None:
    nodes = [
        [knobs.time, circuit.to_data(short=True), children, dict(knobs.others)]
        for knobs, circuit, children in plan.nodes
    ]
    write_atomically(
        folder / PLAN_FILE, pack({"format": PLAN_FORMAT} | vars(plan) | {"nodes": nodes})
    )


def _node(time: Any, circuit: Any, children: Any, other_knobs: Any = ()) -> Node:
    others = tuple((str(name), float(value)) for name, value in dict(other_knobs).items())
    return Node(Knobs(time and float(time), others), Circuit.from_data(circuit), tuple(children))


def load_plan(folder: Path) -> Plan:
    if not (path := folder / PLAN_FILE).is_file():
        raise InputError(f"{folder} holds no plan; make one with `compile --rounds N`")
    content = read_bytes(path, max_bytes=limits.PLAN_BYTES)
    try:
        data: Any = msgpack.unpackb(content)
        if data["format"] not in range(1, PLAN_FORMAT + 1):
            raise ValueError(
                f"it has format {data['format']}, and this release reads up to {PLAN_FORMAT}"
            )
        nodes = [_node(*fields) for fields in data["nodes"]]
        links = range(END, len(nodes))
        if not nodes or not all(
            len(node.children) == 2 ** len(node.circuit.measured)
            and all(type(child) is int and child in links for child in node.children)
            for node in nodes
        ):
            raise ValueError("its tree is broken")
        return Plan(
            dict(data["problem"]), [float(v) for v in data["signature"]], int(data["rounds"]), nodes
        )
    except (KeyError, TypeError, ValueError, msgpack.UnpackException) as error:
        raise InputError(f"{path} is not a usable plan: {error}") from None
