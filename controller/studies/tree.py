"""The mean score after each round, from a walk over the tree of outcomes.

Trajectories that share a history share its node, so each distinct history is solved once.
"""

import hashlib
import math
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.display import Shown
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop
from metroloop.controller.studies.campaign import Campaign, piece_key
from metroloop.controller.studies.populations import Counts, Laboratory, Mass, Sample

#: The tree is cut into about this many pieces, however many workers there are.
_PIECES, _DEEPEST_CUT = 48, 6


class NotEnumerable(InputError):
    """An exact study is asked for where only trajectories will do."""


@dataclass(frozen=True)
class Study(Shown):
    """`scores` after each round, with standard `errors` (zero if exact).

    `solved` counts the distinct histories that were solved. `qubits` and `two_qubit_gates` are the
    most in any round's circuit, and 0 on the ideal device.
    """

    scores: list[float]
    errors: list[float]
    prior_score: float
    trajectories: int | None
    solved: int
    qubits: int
    two_qubit_gates: int
    warnings: list[str]
    seconds: float = field(compare=False)


class _Branch(NamedTuple):
    """An outcome that the loop has not yet been told of, and the truths that gave it."""

    loop: Loop
    experiment: Experiment
    counts: Counts
    population: Sample | Mass
    history: bytes


class _Walk:
    def __init__(self, most_nodes: float) -> None:
        #: For each round, of the runs that had it and of those whose budget ended with it: the
        #: weight, the mean score, and the sum of squared deviations.
        self.moments: list[Array] = []
        self.solved = self.qubits = self.two_qubit_gates = 0
        self._most_nodes = most_nodes

    def fork(self, loop: Loop, population: Sample | Mass, history: bytes) -> list[_Branch]:
        experiment = loop.decide()
        self.solved += 1
        if self.solved > self._most_nodes:
            raise NotEnumerable("the outcome tree is too large for --exact; use --trajectories N")
        if not loop.clock.jobs and isinstance(population, Mass):
            _check_size(loop.problem, experiment.likelihood.outcomes)
        if experiment.circuit:
            self.qubits = max(self.qubits, len(experiment.circuit.qubits))
            self.two_qubit_gates = max(self.two_qubit_gates, experiment.two_qubit_gates)
        rng, clock = np.random.default_rng([loop.problem.run.seed, *history]), loop.clock
        if clock.jobs and not clock.owed:
            population = population.drifted(rng)
        round_ = clock.after(loop.parts(experiment.uses)).rounds
        return [
            _Branch(loop, experiment, counts, part, _extended(history, counts))
            for counts, part in population.split(
                experiment, round_, loop.shots_for(experiment), rng
            )
        ]

    def follow(self, branch: _Branch) -> list[_Branch]:
        loop = branch.loop.branch(branch.experiment, branch.counts)
        clock = loop.clock
        finished = clock.has_reached(loop.problem.run.last_round) or loop.is_spent
        if finished or not clock.owed:
            self.moments += [np.zeros((2, 3)) for _ in range(len(self.moments), clock.rounds)]
            rows = self.moments[clock.rounds - 1][: 1 + finished]
            rows[:] = _pooled(rows, branch.population.tally(loop.posterior.belief.estimate))
        return [] if finished else self.fork(loop, branch.population, branch.history)

    def summary(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}


def _extended(history: bytes, counts: Counts) -> bytes:
    return hashlib.blake2b(history + repr(counts).encode(), digest_size=12).digest()


def _pooled(a: Array, b: Array) -> Array:
    """Chan's formula for the (weight, mean, squared deviations) of two groups together."""
    weight, shift = a[..., 0] + b[..., 0], b[..., 1] - a[..., 1]
    share = b[..., 0] / np.maximum(weight, 1e-300)
    squares = a[..., 2] + b[..., 2] + shift**2 * a[..., 0] * share
    return np.stack([weight, a[..., 1] + shift * share, squares], axis=-1)


def _by_round(parts: list[list[Array]]) -> Array:
    """The moments of all runs after each round. One that has ended keeps its last score."""
    moments = np.zeros((max(map(len, parts)), 2, 3))
    for part in filter(None, parts):
        moments[: len(part)] = _pooled(moments[: len(part)], np.array(part))
    ended = np.zeros(3)
    for row in moments:
        row[0], ended = _pooled(row[0], ended), _pooled(ended, row[1])
    return moments[:, 0]


def _walk_below(branches: list[_Branch], most_nodes: float) -> dict[str, Any]:
    walk, stack = _Walk(most_nodes), list(branches)
    while stack:
        stack += walk.follow(stack.pop())
    return walk.summary()


def _most_rounds(problem: Problem) -> int:
    run, uses = problem.run, problem.strategy.fewest_uses
    time = min(problem.channel.times, key=lambda t: t or 0)
    affordable = Budget(problem).shots_left(Spent(), time, uses) / run.shots
    return math.ceil(min(run.last_round, affordable))


def _check_size(problem: Problem, outcomes: int) -> None:
    branches = math.comb(problem.run.shots + outcomes - 1, outcomes - 1)
    fits = int(math.log(limits.STUDY_NODES, max(branches, 2)))
    if (rounds := _most_rounds(problem)) > fits:
        raise NotEnumerable(
            f"the outcome tree of {rounds} rounds, with {branches:,} or more branches "
            f"each, is above the limit of {limits.STUDY_NODES:,} leaves for --exact; use "
            f"--trajectories N, or at most {fits} rounds (--set run.rounds={fits})"
        )


def device_capabilities(problem: Problem) -> Capabilities:
    """Those of the problem's device when a truth is played into its slot."""
    device, model = problem.world(problem.run.seed)
    if device.is_simulated:
        device = device.replace(truth=problem.prior.example())
    return device.capabilities(model, problem.slots)


def run_study(
    problem: Problem,
    trajectories: int | None,
    campaign: Campaign,
    capabilities: Capabilities | None = None,
) -> Study:
    """Exact if `trajectories` is None. `capabilities` stands in for the device's own."""
    started, model, run = time.perf_counter(), problem.model, problem.run
    population: Sample | Mass
    unused = [key for key in ("calibration_shots", "precision") if getattr(run, key)]
    warnings = [f"run.{key} has no effect in a study" for key in unused]
    if capabilities is None and not problem.device.is_simulated:
        raise InputError("device: a study needs a simulated device, such as aer or ideal")
    if trajectories is None:
        _check_size(problem, 2)
        if problem.drifts or getattr(problem.device, "drift", None):
            raise NotEnumerable("--exact cannot follow a drift; use --trajectories N")
    elif not 2 <= trajectories <= limits.TRAJECTORIES:
        raise InputError(
            f"--trajectories: expected 2 to {limits.TRAJECTORIES:,}, got {trajectories}"
        )
    with one_thread():
        offer = capabilities or device_capabilities(problem)
        apparatus = Apparatus(problem, offer)
        if apparatus.target.noise.of_qubit(apparatus.target.layout[0]).photons:
            raise InputError("device.photons: a study follows outcomes that are bits; use `run`")
        if trajectories is None:
            # The test integrands of n uses have fringes like those of √n uses in a row.
            row = min(problem.strategy.allowed_repeats[-1], run.uses or limits.REPEATS) ** 2
            uses = _most_rounds(problem) * run.shots * problem.slots.copies * row
            quadrature = integrate_prior(model, uses)
            warnings += quadrature.warnings
            loop = Loop(problem, quadrature.belief)
            population = Mass(quadrature.belief, quadrature.belief.weights)
        else:
            loop = Loop(problem)
            truths = model.joint.draw(trajectories, np.random.default_rng([run.seed, 7]))
            population = Sample(Laboratory(problem), truths)
        loop.use(apparatus, thorough=True)
        most_nodes = limits.STUDY_NODES if trajectories is None else math.inf
        top, prior_score = _Walk(most_nodes), loop.posterior.belief.score
        frontier = top.fork(loop, population, b"")
        for depth in range(1, _DEEPEST_CUT):
            if 0 < len(frontier) < _PIECES // 2:
                campaign.report(f"round {depth + 1}")
                frontier = [child for branch in frontier for child in top.follow(branch)]
    name = piece_key(
        problem, "study", trajectories, problem.fingerprint("nuisance"), offer.model_dump_json()
    )
    tasks = [
        (f"{name}-{n}", partial(_walk_below, frontier[n::_PIECES], most_nodes))
        for n in range(min(_PIECES, len(frontier)))
    ]
    parts = [top.summary(), *campaign.map(tasks)]
    moments = _by_round([part["moments"] for part in parts])
    count = trajectories or 2
    return Study(
        scores=moments[:, 1].tolist(),
        errors=(np.sqrt(moments[:, 2] / (count * (count - 1))) * bool(trajectories)).tolist(),
        prior_score=prior_score,
        trajectories=trajectories,
        solved=sum(part["solved"] for part in parts),
        qubits=max(part["qubits"] for part in parts),
        two_qubit_gates=max(part["two_qubit_gates"] for part in parts),
        warnings=warnings,
        seconds=time.perf_counter() - started,
    )
