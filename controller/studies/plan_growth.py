"""Solving and compiling the greedy decision tree ahead of time."""

from collections.abc import Callable

import numpy as np

from metroloop.backends.readings import Counts
from metroloop.compiler import limits
from metroloop.compiler.circuits.export import Compiled
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design import diligence
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.design.plan import END, Node, Plan
from metroloop.controller.design.policies.selection import needs_tuning
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop, answer_to, simulated_loop

#: An outcome less likely than this gets no branch.
_POSSIBLE = 1e-9
#: About what one gate takes in a plan's file.
_BYTES_A_GATE = 40


def check_least_size(rounds: int) -> None:
    """Refuse a tree that is too large whatever its circuits, before a slow solve for the first."""
    if rounds >= limits.PLAN_NODES.bit_length():
        raise InputError(
            f"--rounds: even with two outcomes a round, a plan of {rounds} rounds is above the "
            f"limit of {limits.PLAN_NODES:,} circuits; try --rounds 1"
        )


def check_size(outcomes: int, gates: int, rounds: int) -> None:
    """Refuse a tree in which every node is like the first and the whole would be too large."""
    most = min(limits.PLAN_NODES, limits.PLAN_BYTES // (_BYTES_A_GATE * gates))
    fits = max(n for n in range(1, 20) if sum(outcomes**i for i in range(n)) <= max(most, 1))
    if rounds > fits:
        raise InputError(
            f"--rounds: with {outcomes} outcomes a round, a plan of {rounds} rounds is above the "
            f"limit of {most:,} circuits; {fits} rounds fit, and a run goes on live after them"
        )


def make_plan(
    problem: Problem, first: Compiled, rounds: int, report: Callable[[str], None]
) -> Plan:
    """The tree below the compiled first round, for the noise of the problem's device."""
    capabilities = problem.capabilities()
    apparatus = Apparatus(problem, capabilities.changed(accepts="circuits"))
    # An exact circuit is no way to start a run that tunes its circuits.
    retuned = needs_tuning(problem, apparatus) and first.noisy_score is None
    check_size(len(first.estimates), len(first.circuit.gates), rounds)
    # No quadrature rule that is fixed beforehand could follow many repeats, or a knob's line.
    is_fine = problem.strategy.may_repeat or bool(problem.knobs.keyed())
    uses = rounds * problem.slots.copies
    rule = None if is_fine else integrate_prior(problem.model, uses).belief
    root = simulated_loop(problem, apparatus, diligence.offline(problem), nodes=rule)
    nodes: list[Node] = []

    def grow(loop: Loop, order: Order) -> int:
        experiment = order.experiment
        assert experiment.logical is not None
        if (number := len(nodes)) >= limits.PLAN_NODES:
            raise InputError(f"--rounds: the plan passed {limits.PLAN_NODES:,} circuits; use fewer")
        nodes.append(Node(experiment.knobs, experiment.logical, ()))
        report(f"planned {len(nodes)} circuits")
        children = [END] * 2 ** len(experiment.logical.measured)
        if loop.clock.steps + 1 < rounds:
            belief = loop.targets[0].belief
            outcomes = range(len(children))
            table = experiment.predictor.chances(belief, outcomes)
            for outcome in np.flatnonzero(table @ belief.weights > _POSSIBLE).tolist():
                child = loop.branch([answer_to(order, Counts({outcome: 1}))])
                if not child.is_spent:
                    children[outcome] = grow(child, *child.decide())
        nodes[number] = nodes[number]._replace(children=tuple(children))
        return number

    batch: Batch = ()
    if first.qubits <= len(apparatus.target.layout) and not (is_fine or retuned):
        batch = root.affordable([Order(apparatus.of_circuit(first.circuit, Knobs(first.time)), 1)])
    grow(root, *(batch or root.decide()))
    return Plan.of(problem, rounds, nodes)
