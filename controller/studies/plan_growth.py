"""Solving and compiling the greedy decision tree ahead of time."""

from collections.abc import Callable

from metroloop.compiler import limits
from metroloop.compiler.circuits.export import Compiled
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.controller.design import tuned
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.plan import Node, Plan
from metroloop.controller.inference.observation import likelihoods
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop

#: An outcome less likely than this gets no branch.
_POSSIBLE = 1e-9


def check_size(outcomes: int, gates: int, rounds: int) -> None:
    """Refuse a tree in which every node is like the first and the whole would be too large."""
    most = min(limits.PLAN_NODES, limits.PLAN_BYTES // (40 * gates))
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
    retuned = tuned.applies(problem, apparatus) and first.noisy_score is None
    check_size(len(first.estimates), len(first.circuit.gates), rounds)
    # No quadrature rule that is fixed beforehand could follow the fringes of many repeats.
    repeats = problem.strategy.allowed_repeats[-1] > 1
    uses = rounds * problem.slots.copies
    root = Loop(problem, None if repeats else integrate_prior(problem.model, uses).belief)
    root.use(apparatus, thorough=True)
    nodes: list[Node] = []

    def grow(loop: Loop, experiment: Experiment) -> int:
        assert experiment.logical is not None
        if (number := len(nodes)) >= limits.PLAN_NODES:
            raise InputError(f"--rounds: the plan passed {limits.PLAN_NODES:,} circuits; use fewer")
        nodes.append(Node(experiment.time, experiment.logical, ()))
        report(f"planned {len(nodes)} circuits")
        children = [-1] * 2 ** len(experiment.logical.measured)
        if loop.clock.jobs + 1 < rounds:
            belief, outcomes = loop.posterior.belief, range(len(children))
            table = likelihoods(belief, experiment.likelihood, experiment.setting, outcomes)
            for outcome, chance in enumerate(table @ belief.weights):
                if (
                    chance > _POSSIBLE
                    and not (child := loop.branch(experiment, {outcome: 1})).is_spent
                ):
                    children[outcome] = grow(child, child.decide())
        nodes[number] = nodes[number]._replace(children=tuple(children))
        return number

    fits = first.qubits <= len(apparatus.target.layout) and not (repeats or retuned)
    solved = apparatus.of_circuit(first.circuit, first.time) if fits else None
    grow(root, solved if solved and root.shots_for(solved) else root.decide())
    return Plan.of(problem, rounds, nodes)
