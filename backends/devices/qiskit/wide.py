"""The jobs of a layer as one circuit, in which all qubits are measured at the same moment.

A qubit that finished early would decay while it waited for the others. So each does its waiting
first, while it is still in |0>.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from metroloop.backends.devices.qiskit.waits import Timebase

_MEASURE = "measure"
#: An operation and its qubits.
_Step = tuple[Any, tuple[int, ...]]


def side_by_side(circuits: Sequence[Any], target: Any) -> Any:
    """For Qiskit circuits of the backend's width, on disjoint qubits, that end by measuring.

    The first circuit's bits are the lowest.
    """
    from qiskit.circuit import QuantumCircuit

    if len(circuits) == 1:
        return circuits[0]
    played = [*map(_steps, circuits)]
    bodies = [[step for step in steps if step[0].name != _MEASURE] for steps in played]
    measured = [qubits[0] for steps in played for op, qubits in steps if op.name == _MEASURE]
    wide = QuantumCircuit(target.num_qubits, len(measured))
    ends = [_ends(body, target) for body in bodies]
    finish = max(max(own.values(), default=0) for own in ends)
    for body, own in zip(bodies, ends, strict=True):
        _append_late(wide, body, own, finish, target)
    wide.barrier(measured)
    wide.measure(measured, range(len(measured)))
    return wide


def _steps(circuit: Any) -> list[_Step]:
    return [
        (item.operation, tuple(circuit.find_bit(qubit).index for qubit in item.qubits))
        for item in circuit.data
    ]


def _samples(step: _Step, target: Any) -> int:
    operation, qubits = step
    timebase = Timebase.of(target)
    if operation.name not in target:
        return 0
    if operation.name == "delay":
        return timebase.samples_of(operation)
    properties = target[operation.name].get(qubits)
    return timebase.samples_in(getattr(properties, "duration", None) or 0)


def _ends(body: list[_Step], target: Any) -> dict[int, int]:
    """When each qubit is done, in samples, if every step starts as soon as it can."""
    clock: dict[int, int] = defaultdict(int)
    for step in body:
        end = max(clock[qubit] for qubit in step[1]) + _samples(step, target)
        clock |= dict.fromkeys(step[1], end)
    return clock


def _append_late(
    wide: Any, body: list[_Step], ends: dict[int, int], finish: int, target: Any
) -> None:
    """So that each qubit is done at `finish`. If one of a pair has less to do after their last
    joint step, it waits there."""
    timebase = Timebase.of(target)

    def wait(qubit: int, samples: int) -> None:
        step = timebase.samples_a_step
        if step and samples >= step:
            timebase.wait(wide, qubit, samples // step * step)

    latest = max(ends.values(), default=0)
    joint = [place for place, (_, qubits) in enumerate(body, 1) if len(qubits) > 1]
    shared = max(joint, default=0)
    for qubit in ends:
        wait(qubit, finish - latest)
    for operation, qubits in body[:shared]:
        wide.append(operation, qubits, copy=False)
    for qubit, end in ends.items():
        wait(qubit, latest - end)
    for operation, qubits in body[shared:]:
        wide.append(operation, qubits, copy=False)
