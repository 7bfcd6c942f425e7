"""Experiments as the lab says they were run, checked before anything is written."""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.readings import Reading
from metroloop.compiler import limits
from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import SENSE, SIGNATURES, Circuit, Gate
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.ledger import Ledger

#: The tester of a lab's own circuit holds a state of all its qubits.
_MOST_QUBITS = 10


def _of_qiskit(circuit: Any) -> Circuit:
    from qiskit.quantum_info import Operator

    gates, measured = [], dict[int, int]()
    for item in circuit.data:
        name, qubits = item.name, tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        if name == "barrier":
            continue
        if set(qubits) & set(measured.values()):
            raise InputError("circuit: a qubit is used after it was measured")
        if name == "measure":
            measured[circuit.find_bit(item.clbits[0]).index] = qubits[0]
        elif name == SENSE or (name in SIGNATURES and name != "delay"):
            gates.append(Gate(name, qubits, tuple(map(float, item.params))))
        elif len(qubits) == 1 and name != "delay":
            angles = euler_angles(*Operator(item.operation).data.ravel().tolist())
            gates.append(Gate("u", qubits, angles))
        else:
            raise InputError(f"circuit: write '{name}' with one-qubit gates, cx, cz and `{SENSE}`")
    return Circuit(tuple(gates), tuple(measured[bit] for bit in sorted(measured)))


def _well_formed(circuit: Any) -> Circuit:
    if hasattr(circuit, "find_bit"):
        circuit = _of_qiskit(circuit)
    if not isinstance(circuit, Circuit):
        raise InputError(f"circuit: expected a Circuit, or one of Qiskit's, got {circuit!r:.80}")
    checked = Circuit.from_data(circuit.to_data())
    plain = [gate._replace(params=tuple(map(float, gate.params))) for gate in checked.gates]
    return Circuit(tuple(plain), checked.measured)


def as_run(job: Job, **changes: Any) -> Job:
    """The job with the fields that are given and differ; the same object if none does."""
    changes = {k: v for k, v in changes.items() if v is not None and v is not getattr(job, k)}
    if not changes:
        return job
    if "circuit" in changes:
        changes["circuit"] = _well_formed(changes["circuit"])
    if "time" in changes:
        time = changes["time"]
        if not (isinstance(time, numbers.Real) and 0 <= float(time) < math.inf):
            raise InputError(f"time: expected seconds from 0 on, got {time!r:.40}")
        changes["time"] = float(time)
    if "shots" in changes:
        if not (isinstance(changes["shots"], numbers.Integral) and int(changes["shots"]) > 0):
            raise InputError(
                f"shots: expected a whole number from 1 on, got {changes['shots']!r:.40}"
            )
        changes["shots"] = int(changes["shots"])
    changes = {key: value for key, value in changes.items() if value != getattr(job, key)}
    return replace(job, **changes) if changes else job


def labs_own(problem: Problem, circuit: Any, time: float | None, shots: int | None) -> Job:
    """A job for an experiment that nobody asked for. Without `shots`, it takes any number."""
    times = problem.channel.times
    if time is None and len(times) > 1:
        raise InputError("time: the channel has several times, so say how long this slot was")
    job = Job("", 0, 1, limits.SHOTS * limits.ROUNDS, times[0], _well_formed(circuit))
    return as_run(job, time=time, shots=shots)


def checked_reading(ledger: Ledger, job: Job, outcomes: Outcomes, *, is_new: bool) -> Reading:
    """The job's reading, once it is seen to have a likelihood. Issued jobs are not `is_new`."""
    reading, problem = job.read(outcomes), ledger.problem
    if not (shots := reading.shots(job.shots)):
        return reading
    # Each of these two refuses a reading of a kind that it cannot use.
    if not job.round:
        reading.calibration_events(bit=0, prepared=0)
    reading.check_detector(ledger.apparatus.device.detector(job.circuit))
    if not (is_new and job.round):
        return reading
    if job.time is not None and problem.channel.times == (None,):
        raise InputError("time: this channel has none")
    if job.circuit:
        widths = {
            len(g.qubits) for block, _ in job.circuit.stretches for g in block if g.name == SENSE
        }
        if widths - {problem.slots.qubits_per_use} or len(job.circuit.qubits) > _MOST_QUBITS:
            raise InputError(
                f"circuit: `{SENSE}` acts on {problem.slots.qubits_per_use} qubit(s) here, and a "
                f"circuit may have {_MOST_QUBITS} in all"
            )
        if job.circuit.uses != problem.slots.copies and len(set(problem.model.dimensions)) > 1:
            raise InputError(
                "circuit: this channel's output does not fit its input, so use it once"
            )
    model = ledger.loop.problem.model
    example = Belief(model, model.joint.example()[None], np.ones(1))
    ledger.apparatus.of_job(job).observation(reading, shots).log_likelihood(example)
    return reading
