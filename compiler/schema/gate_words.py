"""One-qubit gates as a table, an option or a key spells them: `rz(pi/2) sx`."""

import re
from collections.abc import Callable
from itertools import islice
from math import pi

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.schema.text import parse_number

#: The angles of a `u` gate.
Turn = tuple[float, float, float]
#: Qiskit's gates, each as the angles of `u` up to a global phase.
_ANGLES: dict[str, Callable[..., Turn]] = {
    "id": lambda: (0.0, 0.0, 0.0),
    "i": lambda: (0.0, 0.0, 0.0),
    "x": lambda: (pi, 0.0, pi),
    "y": lambda: (pi, pi / 2, pi / 2),
    "z": lambda: (0.0, 0.0, pi),
    "h": lambda: (pi / 2, 0.0, pi),
    "s": lambda: (0.0, 0.0, pi / 2),
    "sdg": lambda: (0.0, 0.0, -pi / 2),
    "t": lambda: (0.0, 0.0, pi / 4),
    "tdg": lambda: (0.0, 0.0, -pi / 4),
    "sx": lambda: (pi / 2, -pi / 2, pi / 2),
    "sxdg": lambda: (-pi / 2, -pi / 2, pi / 2),
    "rx": lambda angle: (angle, -pi / 2, pi / 2),
    "ry": lambda angle: (angle, 0.0, 0.0),
    "rz": lambda angle: (0.0, 0.0, angle),
    "p": lambda angle: (0.0, 0.0, angle),
    "r": lambda angle, axis: (angle, axis - pi / 2, pi / 2 - axis),
    "u": lambda theta, phi, lam: (theta, phi, lam),
}
_NO_GATE = ("", "-", "none", "nothing")
_WORD = re.compile(r"([a-z]\w*) *(?:\(((?:[^()]|\([^()]*\))*)\))?[\s,;]*")


def count_gates(text: str) -> int:
    """How many gates the text holds, found without parsing them. Too many are an InputError."""
    words = islice(_WORD.finditer(text.lower()), limits.CELL_GATES + 1)
    if (count := sum(1 for _ in words)) > limits.CELL_GATES:
        raise InputError(f"it has more than the limit of {limits.CELL_GATES:,} gates")
    return count


def parse_turns(text: str) -> tuple[Turn, ...]:
    """The angles of the `u` gate for each gate of the text, in time order and in radians."""
    count_gates(text)
    words = text.strip().lower()
    gates = []
    place = len(words) if words in _NO_GATE else 0
    while place < len(words):
        if (match := _WORD.match(words, place)) is None:
            raise InputError(f"expected gates such as 'rz(pi/2) sx', got {text!r:.80}")
        name = match[1]
        place = match.end()
        if name not in _ANGLES:
            raise InputError(f"unknown gate {name!r:.40}; {expected_names(name, _ANGLES)}")
        count = _ANGLES[name].__code__.co_argcount
        written = (match[2] or "").strip()
        # In a gate that takes one angle, a comma can only be a decimal mark.
        mark = ";" if count == 1 or ";" in written else ","
        angles = [angle.replace(",", ".") for angle in written.split(mark)] if written else []
        if len(angles) != count:
            noun = "angle" if count == 1 else "angles"
            raise InputError(f"{name} takes {count} {noun}, got {len(angles)}")
        gates.append(_ANGLES[name](*map(parse_number, angles)))
    return tuple(gates)
