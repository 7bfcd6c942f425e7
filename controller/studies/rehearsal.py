"""What adaptive runs would claim if the model were true at one point: a yardstick for reports."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Photons, Reading
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.testers.strategy import Strategy
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.inference.observation import likelihoods
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop

#: Enough runs for a median, and no more rounds, particles and seconds than a report can wait for.
_RUNS, _ROUNDS, _PARTICLES, _SECONDS = 3, 400, 2000, 4.0
#: With many unknowns, each needs this many particles.
_PARTICLES_EACH = 600
#: Larger testers are rehearsed once.
_SMALL_DIMENSION = 16
#: A scan is matched by adaptive rounds of this share of its shots, at this many of its settings.
_SHARE_A_ROUND, _SETTINGS = 1 / 200, 24


def _rehearsed(problem: Problem, device: Capabilities, point: Array) -> Iterator[list[Loop]]:
    """A few greedy runs side by side, after each round."""
    most = max(_PARTICLES, _PARTICLES_EACH * problem.model.joint.size)
    few = {"run.particles": min(problem.run.particles, most)}
    problem = problem.changed(few | {"run.policy": "greedy", "strategy.method": "auto"})
    runs = _RUNS if problem.slots.dim <= _SMALL_DIMENSION else 1
    loops = [Loop(problem.changed({"run.seed": seed})) for seed in range(runs)]
    apparatus, rng = Apparatus(problem, device), np.random.default_rng(0)
    truth, deadline = Belief(problem.model, point[None], np.ones(1)), math.inf
    light = apparatus.target.noise.of_qubit(apparatus.target.layout[0]).photons

    def advanced(loop: Loop) -> Loop:
        experiment = loop.decide()
        chances = likelihoods(truth, experiment.likelihood, experiment.setting)[:, 0]
        counts = rng.multinomial(loop.shots_for(experiment), chances / chances.sum())
        reading: Reading = {outcome: int(n) for outcome, n in enumerate(counts) if n}
        return loop.branch(
            experiment, Photons(int(rng.poisson(counts @ light))) if light else reading
        )

    for loop in loops:
        loop.use(apparatus)
    for _ in range(_ROUNDS):
        if time.process_time() > deadline or any(loop.is_spent for loop in loops):
            return
        with one_thread():
            loops = [advanced(loop) for loop in loops]
        # The clock starts after the first round, which may have had to compile kernels.
        deadline = min(deadline, time.process_time() + _SECONDS)
        yield loops


def ideal_curve(problem: Problem, point: Array, rounds: int) -> Array:
    """The median expected score on a noiseless device, for as many rounds as is quick."""
    runs = _rehearsed(problem, Capabilities(accepts="testers", repeat=True), point)
    scores = ([loop.posterior.belief.score for loop in loops] for loops in runs)
    return np.array([np.median(row) for _, row in zip(range(rounds), scores, strict=False)])


def shots_to_match(
    problem: Problem, device: Capabilities, point: Array, score: float, scan: Sequence[Job]
) -> float | None:
    """The shots after which adaptive runs that choose among a scan's settings have its `score`.

    If time is up first, their loss is continued as 1 / shots. None for a cost that has no such law.
    """
    batch = int(np.clip(sum(job.shots for job in scan) * _SHARE_A_ROUND, 1, device.max_shots))
    repeats = _spread({job.circuit.uses for job in scan if job.circuit}) or [1]
    changes: dict[str, Any] = {
        "run.shots": batch,
        "run.uses": None,
        "run.duration": None,
        "run.rounds": _ROUNDS,
    }
    changes |= {"strategy": Strategy(per="shot", repeats=repeats, control="z", ancillas=0)}
    if times := _spread({job.time for job in scan}):
        changes |= {"channel.time": times}
    cost, shots, reached = problem.cost, 0, score
    for loops in _rehearsed(problem.changed(changes), device, point):
        reached = float(np.median([loop.posterior.belief.score for loop in loops]))
        shots = loops[0].spent.shots
        if reached >= score if cost.maximize else reached <= score:
            return shots
    if not (shots and isinstance(cost, FormCost)):
        return None
    return shots * ((1 - reached) / (1 - score) if cost.maximize else reached / score)


def _spread(values: set[Any]) -> list[Any]:
    """A few of those above 0, from the least to the greatest in even ratios."""
    known = np.array(sorted(value for value in values if value))
    if len(known) <= _SETTINGS:
        return list(known.tolist())
    wanted = np.geomspace(known[0], known[-1], _SETTINGS)
    return list(np.unique(known[np.abs(known - wanted[:, None]).argmin(axis=1)]).tolist())
