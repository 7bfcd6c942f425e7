"""The work of a whole chip: a target at a time, here or on workers.

Each target is settled after its turn, since it would otherwise hold on to large arrays.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.controller.design.budget import Clock, Spent
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.executors.base import Executor
from metroloop.controller.workers import Workers

#: Targets that travel to a worker together: a second or so of work, and a few megabytes.
_TARGETS_A_TASK = 16
#: What is to be done for one target. It returns orders, if it makes any.
_Chore = Callable[[Estimator], Batch]


class ChipExecutor(Executor):
    """If `hire` gives no workers, all is done in this process."""

    def __init__(self, hire: Callable[[], Workers | None] = lambda: None) -> None:
        self._hire = hire

    def decide(
        self, targets: Sequence[Estimator], spent: Sequence[Spent], clock: Clock
    ) -> list[Batch]:
        """Targets that are alike in every way get one design between them."""
        first_alike: dict[Hashable, int] = {}
        models = [
            first_alike.setdefault((_likeness(target), own), place)
            for place, (target, own) in enumerate(zip(targets, spent, strict=True))
        ]
        chores = [(targets[n], partial(_decide, clock, spent[n])) for n in first_alike.values()]
        designed = dict(zip(first_alike.values(), self._done(chores), strict=True))
        wishes = []
        for target, model in zip(targets, models, strict=True):
            if target is targets[model]:
                wishes.append(designed[model])
            else:
                target.memory = targets[model].memory
                wishes.append(tuple(_moved(o, target) for o in designed[model]))
        return wishes

    def learn(self, targets: Sequence[Estimator]) -> None:
        self._done([(target, _learn) for target in targets])

    def _done(self, chores: Sequence[tuple[Estimator, _Chore]]) -> list[Batch]:
        if len(chores) <= _TARGETS_A_TASK or (workers := self._hire()) is None:
            return [_settled_after(chore, target) for target, chore in chores]
        starts = range(0, len(chores), _TARGETS_A_TASK)
        tasks = {n: partial(_elsewhere, chores[n : n + _TARGETS_A_TASK]) for n in starts}
        batches: list[Batch] = [()] * len(chores)
        for start, results in workers.finished(tasks):
            for place, (state, batch) in enumerate(results, start):
                chores[place][0].restore(state)
                batches[place] = batch
        return batches


def _decide(clock: Clock, spent: Spent, target: Estimator) -> Batch:
    return target.decide(clock, spent)


def _learn(target: Estimator) -> Batch:
    target.learn()
    return ()


def _settled_after(chore: _Chore, target: Estimator) -> Batch:
    batch = chore(target)
    target.settle()
    return batch


def _elsewhere(chores: Sequence[tuple[Estimator, _Chore]]) -> list[tuple[list[Any], Batch]]:
    """On a worker: each target's new state, and its orders."""
    batches = [_settled_after(chore, target) for target, chore in chores]
    return [(target.to_state(), batch) for (target, _), batch in zip(chores, batches, strict=True)]


def _likeness(target: Estimator) -> Hashable:
    """Equal for targets that may share a design: their priors, channels and devices are equal."""
    if target.learner.has_read or not target.problem.run.designs_batches:
        return target.number
    return target.problem.model, _without_numbers(target.apparatus.capabilities)


def _moved(order: Order, target: Estimator) -> Order:
    """Another target's order, on this one's qubits."""
    apparatus = target.apparatus
    experiment = order.experiment
    if experiment.logical is None:
        moved = replace(experiment, device=apparatus.device)
    else:
        moved = apparatus.of_circuit(experiment.logical, experiment.knobs)
    return Order(moved, order.shots, target.number)


def _without_numbers(device: Capabilities) -> Hashable:
    """All that a target's device says, with its qubits counted from 0."""
    place = {None: None} | {qubit: place for place, qubit in enumerate(device.probes)}
    qubits = [(place[q.qubit], q.readout, q.t1, q.t2, q.photons) for q in device.calibration.qubits]
    gates = [
        (gate.name, *map(place.get, gate.qubits), gate.error, gate.duration)
        for gate in device.calibration.gates
    ]
    coupling = [(place[a], place[b]) for a, b in device.coupling or ()]
    return tuple(qubits), tuple(gates), tuple(coupling)
