"""The gates of a scan's cells, from words and into words."""

from collections.abc import Iterable
from math import pi, remainder

from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.schema.gate_words import count_gates, parse_turns

__all__ = ["count_gates", "gate_words", "parse_gates"]

#: Angles are written to this many decimals, far below what any pulse can resolve.
_DECIMALS = 9


def gate_words(gates: Iterable[Gate]) -> str:
    """Text for `u` gates that `parse_gates` reads. It has no comma, which a reader could take
    for the end of a cell or for a decimal mark."""
    turns = []
    for gate in gates:
        theta, phi, lam = gate.params
        is_about_z = not round(theta, _DECIMALS)
        turns += [("rz", lam + phi)] if is_about_z else [("rz", lam), ("ry", theta), ("rz", phi)]
    rounded = [(name, round(remainder(angle, 2 * pi), _DECIMALS)) for name, angle in turns]
    return " ".join(f"{name}({angle:.{_DECIMALS}f})" for name, angle in rounded if angle) or "none"


def parse_gates(text: str) -> tuple[Gate, ...]:
    """A `u` on qubit 0 for each gate, in time order."""
    return tuple(Gate("u", (0,), turn) for turn in parse_turns(text))
