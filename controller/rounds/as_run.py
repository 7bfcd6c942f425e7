"""Experiments as the lab says they were run, checked before anything is written."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.chip import name_of
from metroloop.backends.readings import Reading
from metroloop.compiler import limits
from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import SENSE, SIGNATURES, Circuit, Gate
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.run import Run

#: The tester of a lab's own circuit holds a state of all its qubits.
_MOST_QUBITS = 10


def _of_qiskit(circuit: Any) -> Circuit:
    from qiskit.quantum_info import Operator

    gates = []
    measured = dict[int, int]()
    for item in circuit.data:
        name = item.name
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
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


def _checked_knobs(knobs: Any, problem: Problem) -> dict[str, float]:
    if not isinstance(knobs, Mapping):
        raise InputError(f"knobs: expected a dict of numbers by name, got {knobs!r:.80}")
    try:
        checked = problem.channel.checked(knobs)
    except InputError as error:
        raise InputError(str(error).replace("channel.", "knobs.", 1)) from None
    if learned := sorted(checked.keys() & problem.model.columns.keys()):
        raise InputError(f"knobs.{learned[0]}: it is a nuisance, so no job can set it")
    return checked


def checked_time(at: Any) -> float | None:
    if at is not None and not (isinstance(at, numbers.Real) and math.isfinite(at)):
        raise InputError(f"at: expected a number of seconds, got {at!r:.40}")
    return None if at is None else float(at)


def as_run(job: Job, problem: Problem, **changes: Any) -> Job:
    """The job with the fields that are given and differ; the same object if none does.

    A knob that the given `knobs` leave out was set as the job asked.
    """
    changes = {k: v for k, v in changes.items() if v is not None and v is not getattr(job, k)}
    if not changes:
        return job
    if "circuit" in changes:
        changes["circuit"] = _well_formed(changes["circuit"])
    if "knobs" in changes:
        changes["knobs"] = {
            **job.knobs,
            **_checked_knobs(changes["knobs"], problem.of_target(job.target)),
        }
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


def labs_own(
    problem: Problem, circuit: Any, time: float | None, shots: int | None, knobs: Any
) -> Job:
    """A job for an experiment that nobody asked for. Without `shots`, it takes any number."""
    circuit = _well_formed(circuit)
    # On a chip, the qubits of the slot say which target it is.
    slot = next((gate.qubits for gate in circuit.gates if gate.name == SENSE), circuit.measured)
    target = slot if problem.run.targets else ()
    problem = problem.of_target(target)
    times = problem.channel.times
    if time is None and len(times) > 1:
        raise InputError("time: the channel has several times, so say how long this slot was")
    job = Job("", 0, 1, limits.SHOTS * limits.ROUNDS, times[0], circuit, target=target)
    job = as_run(job, problem, time=time, shots=shots, knobs=knobs)
    if unset := [name for name in problem.knobs.keyed() if name not in job.knobs]:
        raise InputError(f"knobs: say which {' and '.join(unset)} this experiment had")
    return job


def checked_reading(run: Run, job: Job, outcomes: Outcomes, *, is_new: bool) -> Reading:
    """The job's reading, once it is seen to have a likelihood. Issued jobs are not `is_new`."""
    reading = job.read(outcomes)
    problem = run.problem
    if not (shots := reading.shots(job.shots)):
        return reading
    # Each of these two refuses a reading of a kind that it cannot use.
    if not job.round:
        reading.calibration_events(bit=0, prepared=0)
    number = run.equipment.number_of(job)
    apparatus = run.loop.targets[number].apparatus
    reading.check_detector(apparatus.device.detector(job.circuit))
    if not (is_new and job.round):
        return reading
    if job.time is not None and problem.channel.times == (None,):
        raise InputError("time: this channel has none")
    if job.circuit:
        if job.target and not set(job.target).issuperset(job.circuit.qubits):
            raise InputError(f"circuit: a job of {name_of(job.target)} may use no other qubit")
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
    model = run.loop.targets[number].problem.model
    example = Belief(model, model.joint.example()[None], np.ones(1))
    apparatus.of_job(job).observation(reading, shots).log_likelihood(example)
    return reading
