"""The mean score after each round, from a walk over the tree of outcomes.

Trajectories that share a history share its node, so each distinct history is solved once.
"""

import hashlib
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from metroloop.backends.readings import Counts
from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.display import Shown
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design import diligence
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.design.experiment import Batch, Order
from metroloop.controller.design.known_noise import KnownNoise
from metroloop.controller.design.unused_keys import unused_keys
from metroloop.controller.inference.renewal.start import first_particles
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop, answer_to, simulated_loop
from metroloop.controller.studies.campaign import Campaign, piece_key
from metroloop.controller.studies.populations import Laboratory, Mass, Sample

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
    """The readings of a batch that the loop has not yet been told of, and the truths that gave
    them. `history` is a hash of all readings up to here."""

    loop: Loop
    batch: Batch
    readings: tuple[Counts, ...]
    population: Sample | Mass
    history: bytes


class _Walk:
    def __init__(self, most_nodes: float) -> None:
        #: For each round, of the runs that had it and of those that ended with it: the weight, the
        #: mean score, and the sum of squared deviations.
        self.moments: list[Array] = []
        self.solved = self.qubits = self.two_qubit_gates = 0
        self._most_nodes = most_nodes

    def fork(self, loop: Loop, population: Sample | Mass, history: bytes) -> list[_Branch]:
        batch, clock = loop.decide(), loop.clock
        self.solved += 1
        if self.solved > self._most_nodes:
            raise NotEnumerable("the outcome tree is too large for --exact; use --trajectories N")
        if not clock.steps and isinstance(population, Mass):
            _check_size(loop.problem, batch[0].experiment.effective.outcomes)
        if clock.steps and not clock.is_mid_round:
            period = loop.problem.run.drift_time
            steps = (loop.duration_after(batch) - loop.duration) / period if period else 1.0
            population = population.drifted(steps, _generator(loop, history + b"drift"))
        branches = [_Branch(loop, batch, (), population, history)]
        for order in batch:
            if circuit := order.experiment.circuit:
                self.qubits = max(self.qubits, len(circuit.qubits))
                self.two_qubit_gates = max(self.two_qubit_gates, circuit.two_qubit_gates)
            branches = [child for branch in branches for child in _split(branch, order)]
        return branches

    def follow(self, branch: _Branch) -> list[_Branch]:
        loop = branch.loop.branch([*map(answer_to, branch.batch, branch.readings)])
        clock, is_finished = loop.clock, loop.is_finished
        if is_finished or not clock.is_mid_round:
            self.moments += [np.zeros((2, 3)) for _ in range(len(self.moments), clock.rounds)]
            rows = self.moments[clock.rounds - 1][: 2 if is_finished else 1]
            rows[:] = _pooled(rows, branch.population.tally(loop.targets[0].belief.estimate))
        return [] if is_finished else self.fork(loop, branch.population, branch.history)

    def summary(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}


def _generator(loop: Loop, history: bytes) -> np.random.Generator:
    return np.random.default_rng([loop.problem.run.seed, *history])


def _split(branch: _Branch, order: Order) -> Iterator[_Branch]:
    """By the reading of one more of its batch's jobs."""
    rng = _generator(branch.loop, branch.history)
    round_number = branch.loop.clock.after(branch.batch).rounds
    for counts, part in branch.population.split(order, round_number, rng):
        readings, history = (*branch.readings, counts), _extended(branch.history, counts)
        yield branch._replace(readings=readings, population=part, history=history)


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
    affordable = Budget(problem).shots_left(Spent(), Knobs(time), uses) / run.most_shots
    return math.ceil(min(run.last_round, affordable))


def _check_size(problem: Problem, outcomes: int) -> None:
    branches = math.comb(problem.run.most_shots + outcomes - 1, outcomes - 1)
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


def _ignored_noise(problem: Problem, apparatus: Apparatus) -> KnownNoise | None:
    """What the device really does, for a controller whose likelihood is ideal."""
    if problem.run.likelihood != "ideal":
        return None
    calibrated = problem.changed({"run.likelihood": "calibrated"})
    return KnownNoise(calibrated, apparatus.target, runs_circuits=apparatus.runs_circuits)


def run_study(
    problem: Problem,
    trajectories: int | None,
    campaign: Campaign,
    capabilities: Capabilities | None = None,
) -> Study:
    """Exact if `trajectories` is None. `capabilities` stands in for the device's own."""
    warnings = ["this is a study of one of run.targets by itself"] if problem.run.targets else []
    problem = problem.alone
    started, model, run = time.perf_counter(), problem.model, problem.run
    population: Sample | Mass
    warnings += ["run.calibration_shots has no effect in a study"] if run.calibration_shots else []
    if capabilities is None and not problem.device.is_simulated:
        raise InputError("device: a study needs a simulated device, such as aer or ideal")
    if trajectories is None:
        if run.designs_batches:
            raise NotEnumerable(
                "--exact cannot follow rounds of many circuits; use --trajectories N"
            )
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
        warnings += unused_keys(problem.changed({"run.calibration_shots": 0}), apparatus)
        if apparatus.device.detector().photons:
            raise InputError("device.photons: a study follows outcomes that are bits; use `run`")
        if trajectories is None:
            # The test integrands of n uses have fringes like those of √n uses in a row.
            row = min(problem.strategy.allowed_repeats[-1], run.uses or limits.REPEATS) ** 2
            uses = _most_rounds(problem) * run.most_shots * problem.slots.copies * row
            if problem.knobs.keyed():  # No rule that is fixed beforehand suits all their values.
                nodes = first_particles(problem, np.random.default_rng(run.seed))[0]
            else:
                quadrature = integrate_prior(model, uses)
                warnings += quadrature.warnings
                nodes = quadrature.belief
            population = Mass(nodes, nodes.weights, _ignored_noise(problem, apparatus))
        else:
            nodes = None
            truths = model.joint.draw(trajectories, np.random.default_rng([run.seed, 7]))
            population = Sample(Laboratory(problem), truths)
        loop = simulated_loop(problem, apparatus, diligence.offline(problem), nodes=nodes)
        most_nodes = limits.STUDY_NODES if trajectories is None else math.inf
        top, prior_score = _Walk(most_nodes), loop.targets[0].belief.score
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
