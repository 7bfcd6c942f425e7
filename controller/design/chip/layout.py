"""Which qubits each of a run's targets has. A target's *number* is its place among them."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import rustworkx

from metroloop.backends.chip import Parts, Qubits, name_of, targets_on
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.controller.design.budget import Spent
from metroloop.controller.design.chip.layers import Layering
from metroloop.controller.design.experiment import Batch
from metroloop.controller.problem import Problem


class Layout(ABC):
    targets: tuple[Qubits, ...]

    @abstractmethod
    def on(self, device: Capabilities) -> "Layout":
        """The same targets on a device that has been described anew."""

    @abstractmethod
    def devices(self, device: Capabilities) -> list[Capabilities]:
        """What each target may use of the device."""

    @abstractmethod
    def number_of(self, target: Qubits) -> int:
        """For a job's target, or an InputError."""

    @abstractmethod
    def turns(self, active: list[int]) -> int:
        """In how many turns these targets have to be played."""

    @abstractmethod
    def scheduled(self, wishes: Mapping[int, Batch], spent: list[Spent]) -> Batch:
        """One batch that comes as near as it can to the one that each target wishes for."""


class LoneProbe(Layout):
    """A run with no `run.targets`: one target, which may use any qubit."""

    targets = ((),)

    def on(self, device: Capabilities) -> Layout:
        return self

    def devices(self, device: Capabilities) -> list[Capabilities]:
        return [device]

    def number_of(self, target: Qubits) -> int:
        if target:
            raise InputError("target: this run has none; set run.targets")
        return 0

    def turns(self, active: list[int]) -> int:
        return 1

    def scheduled(self, wishes: Mapping[int, Batch], spent: list[Spent]) -> Batch:
        return tuple(order for batch in wishes.values() for order in batch)


class Chip(Layout):
    """Targets of the same *colour* may be played at the same time."""

    def __init__(self, problem: Problem, device: Capabilities, targets: tuple[Qubits, ...]) -> None:
        self._problem = problem
        self.targets = targets
        self._numbers = {target: number for number, target in enumerate(targets)}
        self._colours = _colours(targets, device, apart=problem.run.apart)
        self._device = device

    def on(self, device: Capabilities) -> Layout:
        return Chip(self._problem, device, self.targets)

    def devices(self, device: Capabilities) -> list[Capabilities]:
        return [*map(Parts(device).of, self.targets)]

    def number_of(self, target: Qubits) -> int:
        if target not in self._numbers:
            named = f"{name_of(target)} is" if target else "its qubits are"
            raise InputError(f"target: {named} not among run.targets")
        return self._numbers[target]

    def turns(self, active: list[int]) -> int:
        return len({self._colours[number] for number in active})

    def scheduled(self, wishes: Mapping[int, Batch], spent: list[Spent]) -> Batch:
        by_colour: dict[int, dict[int, Batch]] = {}
        for number, batch in wishes.items():
            by_colour.setdefault(self._colours[number], {})[number] = batch
        return Layering(self._problem, spent, self._device).of([*by_colour.values()])


def layout_for(problem: Problem, device: Capabilities) -> Layout:
    if device.corrects and "shift" not in problem.channel.settable():
        raise InputError("the device corrects its drive, but this channel has no `shift`")
    if not problem.run.targets:
        return LoneProbe()
    targets = targets_on(device, problem.run.targets, problem.slots.probe_qubits)
    problem.run.check_particles(len(targets))
    return Chip(problem, device, targets)


def _colours(targets: tuple[Qubits, ...], device: Capabilities, *, apart: bool) -> list[int]:
    """Targets that share a qubit get different colours; with `apart`, so do coupled ones."""
    if apart and device.coupling is None:  # Every qubit is coupled to every other.
        return [*range(len(targets))]
    users: dict[int, list[int]] = {}
    for number, target in enumerate(targets):
        for qubit in target:
            users.setdefault(qubit, []).append(number)
    meetings = [(qubit, qubit) for qubit in users]
    meetings += (device.coupling or ()) if apart else ()
    clashes = {(a, b) for p, q in meetings for a in users.get(p, ()) for b in users.get(q, ())}
    graph: rustworkx.PyGraph[None, None] = rustworkx.PyGraph(multigraph=False)
    graph.add_nodes_from([None] * len(targets))
    graph.add_edges_from_no_data(sorted((a, b) for a, b in clashes if a != b))
    # Brélaz's rule needs the fewest colours for every chip whose qubits form a bipartite graph.
    colours = rustworkx.graph_greedy_color(graph, strategy=rustworkx.ColoringStrategy.Saturation)
    return [colours[number] for number in range(len(targets))]
