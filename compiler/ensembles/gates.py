"""Between an interferometer, which is given in a channel's working frame, and the lab's gates."""

import itertools
from collections.abc import Iterable

import numpy as np

from metroloop.compiler.circuits.circuit import SENSE, Gate
from metroloop.compiler.conventions import Array
from metroloop.compiler.ensembles.collective import TURNS, CollectiveCircuit
from metroloop.compiler.ensembles.rotation import Euler, NoisyRotation
from metroloop.compiler.ensembles.twists import Interferometer

#: A gate whose angle is smaller than this is left out.
_NO_ANGLE = 1e-13

#: A gate's name and its angle.
_Turn = tuple[str, float]


def _turns(layers: Array) -> list[_Turn]:
    return [turn for layer in layers.tolist() for turn in zip(TURNS, layer, strict=True)]


def _playing(frame: Array) -> list[_Turn]:
    return [*zip(("rz", "rx", "rz"), Euler.of(frame), strict=True)]


def _merged(turns: list[_Turn]) -> Iterable[_Turn]:
    """With neighbours of one kind joined."""
    played = (turn for turn in turns if abs(turn[1]) > _NO_ANGLE)
    for name, run in itertools.groupby(played, key=lambda turn: turn[0]):
        yield name, sum(angle for _, angle in run)


def in_the_lab(circuit: Interferometer, rotation: NoisyRotation) -> CollectiveCircuit:
    qubits = tuple(range(circuit.atoms))

    def gates(turns: list[_Turn]) -> list[Gate]:
        return [Gate(name, qubits, (angle,)) for name, angle in _merged(turns)]

    before = gates(_turns(circuit.before) + _playing(rotation.entering.T))
    after = gates(_playing(rotation.leaving.T) + _turns(circuit.after))
    return CollectiveCircuit((*before, Gate(SENSE, qubits), *after), qubits)


def _layers(turns: list[_Turn]) -> Array:
    """A first layer with no twist, and a new one wherever a gate does not fit into the last."""
    layers = [[0.0] * len(TURNS)]
    filled = 0
    for name, angle in _merged(turns):
        if (column := TURNS.index(name)) <= filled:
            layers.append([0.0] * len(TURNS))
        layers[-1][column] = angle
        filled = column
    return np.array(layers)


def in_the_working_frame(circuit: CollectiveCircuit, rotation: NoisyRotation) -> Interferometer:
    """The inverse of `in_the_lab`, for simulating: it may have more layers than twists."""
    slot = [gate.name for gate in circuit.gates].index(SENSE)
    before, after = (
        [(gate.name, gate.params[0]) for gate in gates]
        for gates in (circuit.gates[:slot], circuit.gates[slot + 1 :])
    )
    return Interferometer(
        len(circuit.measured),
        _layers(before + _playing(rotation.entering)),
        _layers(_playing(rotation.leaving) + after),
    )
