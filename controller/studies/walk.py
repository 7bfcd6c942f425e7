"""A walk over the tree of outcomes, which pools the score after each round.

Trajectories that share a history share its node, so each distinct history is solved once.
"""

import hashlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from metroloop.backends.readings import Counts
from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop, answer_to
from metroloop.controller.studies.populations import Mass, Sample


class NotEnumerable(InputError):
    """An exact study is asked for where only trajectories will do."""


class Branch(NamedTuple):
    """The readings of a batch that the loop has not yet been told of, and the truths that gave
    them. `history` is a hash of all readings up to here."""

    loop: Loop
    batch: Batch
    readings: tuple[Counts, ...]
    population: Sample | Mass
    history: bytes


class TreeWalk:
    def __init__(self, most_nodes: float) -> None:
        #: For each round, of the runs that had it and of those that ended with it: the weight, the
        #: mean score, and the sum of squared deviations.
        self.moments: list[Array] = []
        self.solved = self.qubits = self.two_qubit_gates = 0
        self._most_nodes = most_nodes

    def fork(self, loop: Loop, population: Sample | Mass, history: bytes) -> list[Branch]:
        """Decide the next batch, and split the population by what it reads."""
        batch = loop.decide()
        clock = loop.clock
        self.solved += 1
        if self.solved > self._most_nodes:
            raise NotEnumerable("the outcome tree is too large for --exact; use --trajectories N")
        if not clock.steps and isinstance(population, Mass):
            check_tree_size(loop.problem, batch[0].experiment.predictor.outcomes)
        if clock.steps and not clock.is_mid_round:
            period = loop.problem.run.drift_time
            steps = (loop.duration_after(batch) - loop.duration) / period if period else 1.0
            population = population.drifted(steps, _generator(loop, history + b"drift"))
        branches = [Branch(loop, batch, (), population, history)]
        for order in batch:
            if circuit := order.experiment.circuit:
                self.qubits = max(self.qubits, len(circuit.qubits))
                self.two_qubit_gates = max(self.two_qubit_gates, circuit.two_qubit_gates)
            branches = [child for branch in branches for child in _split(branch, order)]
        return branches

    def follow(self, branch: Branch) -> list[Branch]:
        """Tell the loop a branch's readings, record its score if a round ends, and fork again."""
        loop = branch.loop.branch([*map(answer_to, branch.batch, branch.readings)])
        clock = loop.clock
        is_finished = loop.has_ended()
        if is_finished or not clock.is_mid_round:
            self.moments += [np.zeros((2, 3)) for _ in range(len(self.moments), clock.rounds)]
            rows = self.moments[clock.rounds - 1][: 2 if is_finished else 1]
            rows[:] = _pooled(rows, branch.population.tally(loop.targets[0].belief.estimate))
        return [] if is_finished else self.fork(loop, branch.population, branch.history)

    def summary(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}


def _generator(loop: Loop, history: bytes) -> np.random.Generator:
    return np.random.default_rng([loop.problem.run.seed, *history])


def _split(branch: Branch, order: Order) -> Iterator[Branch]:
    """The branch's children, one for each reading of the next job of its batch."""
    rng = _generator(branch.loop, branch.history)
    round_number = branch.loop.clock.after(branch.batch).rounds
    for counts, part in branch.population.split(order, round_number, rng):
        readings = (*branch.readings, counts)
        history = _extended(branch.history, counts)
        yield branch._replace(readings=readings, population=part, history=history)


def _extended(history: bytes, counts: Counts) -> bytes:
    return hashlib.blake2b(history + repr(counts).encode(), digest_size=12).digest()


def _pooled(a: Array, b: Array) -> Array:
    """Chan's formula for the (weight, mean, squared deviations) of two groups together."""
    weight = a[..., 0] + b[..., 0]
    shift = b[..., 1] - a[..., 1]
    share = b[..., 0] / np.maximum(weight, 1e-300)
    squares = a[..., 2] + b[..., 2] + shift**2 * a[..., 0] * share
    return np.stack([weight, a[..., 1] + shift * share, squares], axis=-1)


def moments_by_round(parts: list[list[Array]]) -> Array:
    """The moments of all runs after each round. One that has ended keeps its last score."""
    moments = np.zeros((max(map(len, parts)), 2, 3))
    for part in filter(None, parts):
        moments[: len(part)] = _pooled(moments[: len(part)], np.array(part))
    ended = np.zeros(3)
    for in_this_round, ending in moments:
        in_this_round[:] = _pooled(in_this_round, ended)
        ended = _pooled(ended, ending)
    return moments[:, 0]


def walk_below(branches: list[Branch], most_nodes: float) -> dict[str, Any]:
    walk = TreeWalk(most_nodes)
    stack = list(branches)
    while stack:
        stack += walk.follow(stack.pop())
    return walk.summary()


def most_rounds(problem: Problem) -> int:
    run = problem.run
    uses = problem.strategy.fewest_uses
    affordable = Budget(problem).shots_left(Spent(), problem.quickest_knobs, uses) / run.most_shots
    return math.ceil(min(run.last_round, affordable))


def check_tree_size(problem: Problem, outcomes: int | None) -> None:
    """If the `outcomes` of a shot are not known yet, refuse only what two would be too many for."""
    least = outcomes or 2
    branches = math.comb(problem.run.most_shots + least - 1, least - 1)
    fits = int(math.log(limits.STUDY_NODES, max(branches, 2)))
    if (rounds := most_rounds(problem)) <= fits:
        return
    advice = "use --trajectories N"
    if outcomes and fits:
        advice += f", or at most {fits} rounds (--set run.rounds={fits})"
    elif fits:
        advice += ", or far fewer run.rounds"
    raise NotEnumerable(
        f"the outcome tree of {rounds} rounds, with {branches:,} or more branches each, is above "
        f"the limit of {limits.STUDY_NODES:,} leaves for --exact; {advice}"
    )
