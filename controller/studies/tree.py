"""A study: the mean score after each round, from a tree of outcomes that is walked in pieces."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.display import Shown
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.controller.design import diligence
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.ensemble.apparatus import apparatus_for
from metroloop.controller.design.known_noise import KnownNoise
from metroloop.controller.design.unused_keys import unused_keys
from metroloop.controller.inference.renewal.start import first_particles
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import simulated_loop
from metroloop.controller.studies.pieces import PieceRunner, piece_key
from metroloop.controller.studies.populations import Laboratory, Mass, Sample
from metroloop.controller.studies.walk import (
    NotEnumerable,
    TreeWalk,
    check_tree_size,
    moments_by_round,
    most_rounds,
    walk_below,
)

#: The tree is cut into about this many pieces, however many workers there are.
_PIECES = 48
#: The cut is no more than this many rounds deep.
_DEEPEST_CUT = 6
#: Appended to the run's seed, to set the draws of the truths apart from the controller's.
_TRUTHS_STREAM = 7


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


def device_capabilities(problem: Problem) -> Capabilities:
    """The capabilities of the problem's device when a truth is played into its slot."""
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


def _check_enumerable(problem: Problem) -> None:
    """Refuse an exact study that is out of reach even if each shot has only two outcomes."""
    if problem.slots.kind == "ensemble":
        raise NotEnumerable("--exact cannot follow an ensemble; use --trajectories N")
    if problem.run.designs_batches:
        raise NotEnumerable("--exact cannot follow rounds of many circuits; use --trajectories N")
    check_tree_size(problem, None)
    if problem.drifts or getattr(problem.device, "drift", None):
        raise NotEnumerable("--exact cannot follow a drift; use --trajectories N")


def _exact_nodes(problem: Problem) -> tuple[Belief, Sequence[str]]:
    """The points over which an exact study integrates the prior, and any warnings about them."""
    run = problem.run
    if problem.knobs.keyed():  # No rule that is fixed beforehand suits all their values.
        return first_particles(problem, np.random.default_rng(run.seed))[0], []
    # The test integrands of n uses have fringes like those of √n uses in a row.
    in_a_row = min(problem.strategy.allowed_repeats[-1], run.uses or limits.REPEATS)
    uses = most_rounds(problem) * run.most_shots * problem.slots.copies * in_a_row**2
    quadrature = integrate_prior(problem.model, uses)
    return quadrature.belief, quadrature.warnings


def run_study(
    problem: Problem,
    trajectories: int | None,
    runner: PieceRunner,
    capabilities: Capabilities | None = None,
) -> Study:
    """The study over so many `trajectories`, or an exact one if that is None. Any `capabilities`
    stand in for the device's own."""
    warnings = ["this is a study of one of run.targets by itself"] if problem.run.targets else []
    problem = problem.alone
    started = time.perf_counter()
    model = problem.model
    run = problem.run
    population: Sample | Mass
    if run.calibration_shots:
        warnings.append("run.calibration_shots has no effect in a study")
    if capabilities is None and not problem.device.is_simulated:
        raise InputError("device: a study needs a simulated device, such as aer or ideal")
    if trajectories is None:
        _check_enumerable(problem)
    elif not 2 <= trajectories <= limits.TRAJECTORIES:
        raise InputError(
            f"--trajectories: expected 2 to {limits.TRAJECTORIES:,}, got {trajectories}"
        )
    with one_thread():
        offer = capabilities or device_capabilities(problem)
        apparatus = apparatus_for(problem, offer)
        warnings += unused_keys(problem.changed({"run.calibration_shots": 0}), apparatus)
        if apparatus.device.detector().photons:
            raise InputError("device.photons: a study follows outcomes that are bits; use `run`")
        if trajectories is None:
            nodes, of_quadrature = _exact_nodes(problem)
            warnings += of_quadrature
            population = Mass(nodes, nodes.weights, _ignored_noise(problem, apparatus))
        else:
            nodes = None
            truths = model.joint.draw(
                trajectories, np.random.default_rng([run.seed, _TRUTHS_STREAM])
            )
            population = Sample(Laboratory(problem), truths)
        loop = simulated_loop(problem, apparatus, diligence.offline(problem), nodes=nodes)
        most_nodes = limits.STUDY_NODES if trajectories is None else math.inf
        top = TreeWalk(most_nodes)
        prior_score = loop.targets[0].belief.score
        frontier = top.fork(loop, population, b"")
        for depth in range(1, _DEEPEST_CUT):
            if 0 < len(frontier) < _PIECES // 2:
                runner.report(f"round {depth + 1}")
                frontier = [child for branch in frontier for child in top.follow(branch)]
    name = piece_key(
        problem, "study", trajectories, problem.fingerprint("nuisance"), offer.model_dump_json()
    )
    tasks = [
        (f"{name}-{n}", partial(walk_below, frontier[n::_PIECES], most_nodes))
        for n in range(min(_PIECES, len(frontier)))
    ]
    parts = [top.summary(), *runner.map(tasks)]
    moments = moments_by_round([part["moments"] for part in parts])
    errors = np.zeros(len(moments))
    if trajectories is not None:
        errors = np.sqrt(moments[:, 2] / (trajectories * (trajectories - 1)))
    return Study(
        scores=moments[:, 1].tolist(),
        errors=errors.tolist(),
        prior_score=prior_score,
        trajectories=trajectories,
        solved=sum(part["solved"] for part in parts),
        qubits=max(part["qubits"] for part in parts),
        two_qubit_gates=max(part["two_qubit_gates"] for part in parts),
        warnings=warnings,
        seconds=time.perf_counter() - started,
    )
