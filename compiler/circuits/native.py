"""`u` and `cx` written in a device's own gates, so that the likelihood sees each gate played."""

import math
from collections.abc import Iterable, Iterator, Set
from typing import Literal

import numpy as np

from metroloop.compiler.circuits.builder import HADAMARD, Builder, euler_angles, rotation
from metroloop.compiler.circuits.circuit import RESET, SENSE, Gate
from metroloop.compiler.conventions import Array

#: A device's set of one-qubit gates, written as their names joined by underscores.
Basis = Literal["u", "rz_sx", "rz_rx", "rz_ry", "rx_ry", "r", "rz_h"]
#: The sets whose one pulse has a fixed angle, so that a general gate takes two of it.
FIXED_PULSES = ("rz_sx", "rz_h")
#: Angles closer than this are equal but for rounding.
_ROUNDING = 1e-12
#: The largest error in an entry of a recipe's product: well within a compiled circuit's tolerance.
RECIPE_TOLERANCE = 1e-11
_QUARTER = math.pi / 2


def turn(qubit: int, matrix: Array) -> Gate:
    """The `u` gate of this unitary."""
    return Gate("u", (qubit,), euler_angles(*matrix.ravel().tolist()))


#: A CX from qubit 0 to qubit 1, made of each two-qubit gate that has a name.
CX_RECIPES = {
    "cx": (Gate("cx", (0, 1)),),
    "cz": (turn(1, HADAMARD), Gate("cz", (0, 1)), turn(1, HADAMARD)),
    "ecr": (
        turn(0, rotation("y", np.pi) @ rotation("z", -_QUARTER)),
        turn(1, rotation("x", _QUARTER)),
        Gate("ecr", (0, 1)),
    ),
}


def miss_of_cx(recipe: Iterable[Gate]) -> Array:
    """The product of gates on qubits 0 and 1, less a CX of the nearest phase: (4, 4)."""
    product = np.eye(4, dtype=complex)
    wanted = CX_RECIPES["cx"][0].matrix()
    for gate in recipe:
        above, below = np.eye(2 - gate.qubits[-1]), np.eye(1 + gate.qubits[0])
        product = np.kron(above, np.kron(gate.matrix(), below)) @ product
    miss: Array = product - wanted * np.exp(1j * np.angle(np.vdot(wanted, product)))
    return miss


def in_u_and_cx(gates: Iterable[Gate]) -> Iterator[Gate]:
    """Any gates as `u` and `cx`. Slots, delays and resets stay."""
    for gate in gates:
        if gate.name in ("u", "cx", SENSE, RESET, "delay"):
            yield gate
        elif len(gate.qubits) == 1:
            yield turn(gate.qubits[0], gate.matrix())
        else:
            recipe = CX_RECIPES[gate.name]
            for name, ends, params in recipe:  # Each `u` is undone where it stands.
                qubits = tuple(gate.qubits[end] for end in ends)
                undone = (-params[0], -params[2], -params[1]) if params else ()
                yield Gate("u" if name == "u" else "cx", qubits, undone)


def in_native_gates(
    gates: Iterable[Gate],
    basis: Basis,
    recipe: Iterable[Gate],
    pairs: Set[tuple[int, int]] | None,
    *,
    has_x: bool = False,
) -> list[Gate]:
    """Rewrite `u` and `cx` gates, which act on coupled qubits, in a device's own gates.

    `recipe` is the device's CX. `pairs` holds the (control, target) directions that it allows, or
    is None if it allows all. A CX in another direction is reversed with Hadamard gates.
    """
    builder = Builder()
    for gate in gates:
        if gate.name != "cx":
            if gate.name == SENSE:
                builder.flush()
            builder.add(gate)
            continue
        turned = pairs is not None and gate.qubits not in pairs
        pair = gate.qubits[::-1] if turned else gate.qubits
        flips = [turn(end, HADAMARD) for end in (0, 1) if turned]
        for name, ends, params in (*flips, *recipe, *flips):
            builder.add(Gate(name, tuple(pair[end] for end in ends), params))
    return [part for gate in builder.gates() for part in _in_basis(gate, basis, has_x)]


def _in_basis(gate: Gate, basis: Basis, has_x: bool) -> list[Gate]:
    """A `u` gate in the gates of `basis`, up to a phase. Any other gate stays as it is."""
    if gate.name != "u" or basis == "u":
        return [gate]
    theta, phi, lam = gate.params
    qubits = gate.qubits
    if basis == "r":
        if abs(math.remainder(phi + lam, math.tau)) < _ROUNDING:
            return [Gate("r", qubits, (theta, phi + _QUARTER))]
        pulses = (theta - math.pi, _QUARTER - lam), (math.pi, (phi - lam + math.pi) / 2)
        return [Gate("r", qubits, pulse) for pulse in pulses if abs(pulse[0]) > _ROUNDING]
    if basis == "rx_ry":
        # A Hadamard on each side exchanges X with Z, and reverses Y.
        theta, phi, lam = turn(0, HADAMARD @ gate.matrix() @ HADAMARD).params
        return _rotations(("rx", "ry"), (lam, -theta, phi), qubits)
    if basis == "rz_ry":
        return _rotations(("rz", "ry"), (lam, theta, phi), qubits)
    if basis == "rz_rx":
        return _rotations(("rz", "rx"), (lam - _QUARTER, theta, phi + _QUARTER), qubits)
    fixed = Gate("sx" if basis == "rz_sx" else "h", qubits)
    is_quarter = abs(theta - _QUARTER) < _ROUNDING
    # The changes of frame, with the fixed pulse between each and the next.
    if theta < _ROUNDING:
        angles = [phi + lam]
    elif has_x and abs(theta - math.pi) < _ROUNDING:
        fixed = Gate("x", qubits)
        angles = [0.0, phi - lam + math.pi]
    elif basis == "rz_h":
        angles = [lam + math.pi, phi] if is_quarter else [lam - _QUARTER, theta, phi + _QUARTER]
    elif is_quarter:
        angles = [lam - _QUARTER, phi + _QUARTER]
    else:
        angles = [lam, theta + math.pi, phi + math.pi]
    played = [part for angle in angles for part in (fixed, Gate("rz", qubits, (angle,)))][1:]
    return [part for part in played if not _is_no_turn(part)]


def _is_no_turn(gate: Gate) -> bool:
    return gate.name == "rz" and abs(math.remainder(gate.params[0], math.tau)) < _ROUNDING


def fixed_pulses(polar: Array, *, has_x: bool) -> Array:
    """How many pulses a basis in `FIXED_PULSES` plays for each `u` gate of these first angles."""
    turned = np.abs(np.remainder(polar + math.pi, math.tau) - math.pi)
    pulses = np.full(turned.shape, 2)
    pulses[turned < _ROUNDING] = 0
    pulses[np.abs(turned - _QUARTER) < _ROUNDING] = 1
    if has_x:
        pulses[turned > math.pi - _ROUNDING] = 1
    return pulses


def _rotations(
    names: tuple[str, str], angles: tuple[float, ...], qubits: tuple[int, ...]
) -> list[Gate]:
    """Euler rotations about the first axis of `names`, the second, and the first again.

    Rotations by an angle of zero are left out.
    """
    outer, inner = names
    first, middle, last = angles
    steps = [(outer, first), (inner, middle), (outer, last)]
    if abs(middle) < _ROUNDING:
        steps = [(outer, first + last)]
    wrapped = [Gate(name, qubits, (math.remainder(angle, math.tau),)) for name, angle in steps]
    return [gate for gate in wrapped if abs(gate.params[0]) > _ROUNDING]
