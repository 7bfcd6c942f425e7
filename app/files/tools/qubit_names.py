"""Tools that log a channel for each qubit, and tell them apart only by the channels' names."""

import re
from collections.abc import Sequence
from dataclasses import replace

from metroloop.files.saved.grids import stacked
from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import UNIT_KEYS, Variable

QUBIT = re.compile(r"(?<![a-z\d])(qubit|qb|q)[ _]?\d+(?![a-z\d])", re.I)


def by_qubit(members: Sequence[Variable]) -> list[Variable]:
    """With a column `qubit`, if each measured channel is named after one of several qubits, as
    "Voltage, QB1" and "Voltage, QB2" are."""
    found = {each: QUBIT.search(each.name) for each in members}
    owners = {each: match[0] for each, match in found.items() if match}
    measured = [each for each in members if each.use is Use.MEASURED]
    qubits = dict.fromkeys(owners[each] for each in measured if each in owners)
    if len(qubits) < 2 or not all(each in owners for each in measured):
        return list(members)
    shared = [each for each in members if each not in measured]
    parts = [
        (qubit, [*shared, *(_bare(each) for each in measured if owners[each] == qubit)])
        for qubit in qubits
    ]
    return stacked(parts, members[0].group)


def _bare(variable: Variable) -> Variable:
    """Without its qubit's name."""
    name, *labels = (
        QUBIT.sub("", each).strip(" _,-") for each in (variable.name, *variable.labels)
    )
    attributes = {"long_name": labels, "units": variable.text(*UNIT_KEYS)}
    return replace(variable, name=name or "signal", attributes=attributes)
