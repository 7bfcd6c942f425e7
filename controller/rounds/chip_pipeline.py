"""The loop of a whole chip. Its work is done a target at a time, here or on workers.

Nothing is put off, since each target would hold on to large arrays meanwhile. Where a target's work
is done does not change what comes of it.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Clock, Spent
from metroloop.controller.design.chip.layout import Layout
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.loop import Answer
from metroloop.controller.rounds.pipeline import Pipeline
from metroloop.controller.workers import Workers

#: Targets that travel to a worker together: a second or so of work, and a few megabytes.
_TARGETS_A_TASK = 16
#: What is to be done for one target. It returns orders, if it makes any.
_Chore = Callable[[Estimator], Batch]


class ChipPipeline(Pipeline):
    """If `hire` gives no workers, all is done in this process."""

    def __init__(
        self,
        problem: Problem,
        assumed: Sequence[Problem],
        layout: Layout,
        hire: Callable[[], Workers | None],
    ) -> None:
        super().__init__(problem, assumed, layout)
        self._hire = hire

    def use(self, apparatuses: Sequence[Apparatus]) -> None:
        super().use(apparatuses)
        self._apparatuses = apparatuses

    def load_kernels(self, order: Order) -> None:
        """Loading takes little time beside the round of a chip."""

    def decide(self) -> Batch:
        return self.loop.decide(self._wishes)

    def _wishes(
        self, targets: Sequence[Estimator], spent: Sequence[Spent], clock: Clock
    ) -> list[Batch]:
        """Targets that are alike in every way get one design between them."""
        first_alike: dict[Hashable, int] = {}
        models = [
            first_alike.setdefault((self._likeness(target), own), place)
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
                wishes.append(tuple(self._moved(o, target.number) for o in designed[model]))
        return wishes

    def _likeness(self, target: Estimator) -> Hashable:
        if target.has_read or not target.problem.run.designs_batches:
            return target.number
        return _without_numbers(self._apparatuses[target.number].capabilities)

    def _moved(self, order: Order, number: int) -> Order:
        apparatus = self._apparatuses[number]
        experiment = order.experiment
        if experiment.logical is None:
            moved = replace(experiment, device=apparatus.device)
        else:
            moved = apparatus.of_circuit(experiment.logical, experiment.knobs)
        return Order(moved, order.shots, number)

    def update(self, answers: Sequence[Answer]) -> None:
        self.loop.update(answers)
        self._done([(target, _no_orders) for target in self.loop.targets])

    def observe(self, answer: Answer) -> None:
        self.loop.observe(answer)
        self.loop.targets[answer.order.target].settle()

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

    # There is nothing to catch up with, and nothing is done early.

    def catch_up(self, has_time: Callable[[], bool] = lambda: True) -> None:
        pass

    def keep_up(self, *, in_bursts: bool) -> None:
        pass

    @property
    def must_renew(self) -> bool:
        return False

    def preparations(self, out: Order | None) -> Iterator[Callable[[], object]]:
        return iter(())

    def branches(self, out: Order | None) -> Iterator[tuple[int, Callable[[], None]]]:
        return iter(())


def _decide(clock: Clock, spent: Spent, target: Estimator) -> Batch:
    return target.decide(clock, spent)


def _no_orders(target: Estimator) -> Batch:
    return ()


def _settled_after(chore: _Chore, target: Estimator) -> Batch:
    batch = chore(target)
    target.settle()
    return batch


def _elsewhere(chores: Sequence[tuple[Estimator, _Chore]]) -> list[tuple[list[Any], Batch]]:
    """On a worker: each target's new state, and its orders."""
    batches = [_settled_after(chore, target) for target, chore in chores]
    return [(target.to_state(), batch) for (target, _), batch in zip(chores, batches, strict=True)]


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
