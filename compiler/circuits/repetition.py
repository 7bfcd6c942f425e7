"""Circuits in which one probe meets the channel many times in a row.

With nothing entangling between them, the uses and their controls are again one channel on the
probe. So such a circuit is a circuit of one use, whose slot has a `Setting`.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate, Stretch
from metroloop.compiler.circuits.dilation import leak_kraus
from metroloop.compiler.circuits.noise import Noise, superoperator
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.setting import Knobs, Link, Setting
from metroloop.compiler.problem.transfer import of_superoperator
from metroloop.compiler.testers.strategy import Slots

Gates = tuple[Gate, ...]


def _parts(circuit: Circuit) -> tuple[Gates, Gate, list[Stretch], Gates]:
    """The gates before the first use, a use, what comes between uses, and the gates after."""
    runs: list[tuple[list[Gate], int]] = [([], 1)]
    uses = {gate for block, _ in circuit.stretches for gate in block if gate.name == SENSE}
    if len(uses) != 1:
        raise InputError(f"the circuit's `{SENSE}` gates must all act on the same probe")
    for block, times in circuit.stretches:
        if times > 1 and block[0].name == SENSE:
            runs.append((list(block[1:]), times - 1))
            times = 1
        for gate in block * times:
            if gate.name == SENSE:
                runs.append(([], 1))
            else:
                runs[-1][0].append(gate)
    between: list[Stretch] = []
    for gates, times in runs[1:-1]:
        earlier = between.pop().times if between and between[-1].gates == tuple(gates) else 0
        between.append(Stretch(tuple(gates), earlier + times))
    return tuple(runs[0][0]), uses.pop(), between, tuple(runs[-1][0])


def lengthened(circuit: Circuit, repeats: int, control: Gates | None = None) -> Circuit:
    """The circuit with this many uses, and between them `control` or else what it has there."""
    head, use, between, tail = _parts(circuit)
    block = (use, *(between[0].gates if control is None else control))
    stretches = Stretch(head), Stretch(block, repeats - 1), Stretch((use, *tail))
    return Circuit.of_stretches(stretches, circuit.measured)


def placed(target: Target, circuit: Circuit, time: float | None) -> Circuit:
    """`Target.place` for a circuit with the same control between all its uses.

    Only two uses are fitted to the device, so the time taken does not grow with their number.
    """
    twice = lengthened(circuit, 2)
    fitted = target.place(twice, time)
    return circuit if fitted is twice else lengthened(fitted, circuit.uses)


def folded(
    circuit: Circuit, slots: Slots, noise: Noise, time: float | None
) -> tuple[Circuit, Setting]:
    """The same experiment as a circuit of one use, and the `Setting` of that use's slot.

    The noise of the last use is not part of the setting, since the circuit's own slot brings it.
    """
    head, use, between, tail = _parts(circuit)
    links = []
    beside = []
    probe = set(use.qubits)
    for gates, times in between:
        own = [gate for gate in gates if probe.issuperset(gate.qubits)]
        others = [gate for gate in gates if probe.isdisjoint(gate.qubits)]
        if len(own) + len(others) < len(gates):
            raise InputError(
                "no gate may join the probe to another qubit between two repeats, "
                "unless the probe is then reset"
            )
        links.append(Link(link_matrix(own, use.qubits, slots, noise, time), times))
        if all(gate.name == "delay" for gate in others):
            beside += [gate._replace(params=(gate.params[0] * times,)) for gate in others]
        else:
            beside += others * times
    one_use = Circuit((*head, use, *beside, *tail), circuit.measured)
    return one_use, Setting(Knobs(time), tuple(links))


def controls_of(circuit: Circuit) -> tuple[Gates, ...]:
    """The probe's own gates in each link of the `folded` circuit's setting."""
    _, use, between, _ = _parts(circuit)
    probe = set(use.qubits)
    return tuple(tuple(g for g in gates if probe.issuperset(g.qubits)) for gates, _ in between)


def link_matrix(
    gates: Iterable[Gate], probe: tuple[int, ...], slots: Slots, noise: Noise, time: float | None
) -> bytes:
    """The transfer matrix of all that the probe meets between the end of one use and the next."""
    steps = noise.slot(probe, time)
    steps += [(noise.gate(gate), gate.qubits) for gate in gates]
    total = reduce(np.dot, [_widened(matrix, qubits, probe) for matrix, qubits in steps[::-1]])
    size = 2 ** len(probe)
    dim = slots.input_dim
    if dim < size:
        total = (superoperator(leak_kraus(slots)) @ total).reshape((size,) * 4)
        total = total[:dim, :dim, :dim, :dim].reshape(dim**2, dim**2)
    return of_superoperator(total).tobytes()


def _widened(matrix: Array, qubits: tuple[int, ...], probe: tuple[int, ...]) -> Array:
    """A superoperator on some of the probe's qubits, as one on all of them."""
    if qubits == probe:
        return matrix
    count = len(probe)
    rows = [count - 1 - probe.index(qubit) for qubit in reversed(qubits)]
    axes = [*rows, *(row + count for row in rows)]
    identity = np.eye(4**count).reshape((2,) * 2 * count + (-1,))
    inputs = list(range(len(axes), 2 * len(axes)))
    applied = np.tensordot(matrix.reshape((2,) * 2 * len(axes)), identity, (inputs, axes))
    return np.moveaxis(applied, range(len(axes)), axes).reshape(4**count, -1)
