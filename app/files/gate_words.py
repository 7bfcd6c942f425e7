"""One-qubit gates as a table or an option spells them: `rz(pi/2) sx`."""

import re
from collections.abc import Callable, Iterable
from itertools import islice
from math import pi, remainder

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.schema.text import parse_number

#: Qiskit's gates, each as the angles of `u` up to a global phase.
_ANGLES: dict[str, Callable[..., tuple[float, float, float]]] = {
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
#: Angles are written to this many decimals, far below what any pulse can resolve.
_DECIMALS = 9


def gate_words(gates: Iterable[Gate]) -> str:
    """Text for `u` gates that `parse_gates` reads. It has no comma, to be mistaken for another."""
    turns = []
    for gate in gates:
        theta, phi, lam = gate.params
        is_about_z = not round(theta, _DECIMALS)
        turns += [("rz", lam + phi)] if is_about_z else [("rz", lam), ("ry", theta), ("rz", phi)]
    rounded = [(name, round(remainder(angle, 2 * pi), _DECIMALS)) for name, angle in turns]
    return " ".join(f"{name}({angle:.{_DECIMALS}f})" for name, angle in rounded if angle) or "none"


def count_gates(text: str) -> int:
    """How many gates the text holds, found without parsing them. Too many are an InputError."""
    words = islice(_WORD.finditer(text.lower()), limits.CELL_GATES + 1)
    if (count := sum(1 for _ in words)) > limits.CELL_GATES:
        raise InputError(f"it has more than the limit of {limits.CELL_GATES:,} gates")
    return count


def parse_gates(text: str) -> tuple[Gate, ...]:
    """A `u` on qubit 0 for each gate, in time order. Angles are radians."""
    count_gates(text)
    words = text.strip().lower()
    gates, place = [], len(words) if words in _NO_GATE else 0
    while place < len(words):
        if (match := _WORD.match(words, place)) is None:
            raise InputError(f"expected gates such as 'rz(pi/2) sx', got {text!r:.80}")
        name, place = match[1], match.end()
        if name not in _ANGLES:
            raise InputError(f"unknown gate {name!r:.40}; {expected_names(name, _ANGLES)}")
        count, written = _ANGLES[name].__code__.co_argcount, (match[2] or "").strip()
        # A gate of one angle leaves a comma nothing to be but a decimal mark.
        mark = ";" if count == 1 or ";" in written else ","
        angles = [angle.replace(",", ".") for angle in written.split(mark)] if written else []
        if len(angles) != count:
            raise InputError(f"{name} takes {count} angle{'s' * (count != 1)}, got {len(angles)}")
        gates.append(Gate("u", (0,), _ANGLES[name](*map(parse_number, angles))))
    return tuple(gates)
