"""What adaptive runs would claim if the model were true at one point: a yardstick for reports."""

import time
from collections.abc import Iterator

import numpy as np

from metroloop.backends.readings import Photons, Reading
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.inference.observation import likelihoods
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop

#: Enough runs for a median, and no more rounds, particles and seconds than a report can wait for.
_RUNS, _ROUNDS, _PARTICLES, _SECONDS = 5, 400, 2000, 8.0
#: Larger testers are rehearsed once.
_SMALL_DIMENSION = 16
#: A scan is matched by adaptive rounds of this share of its shots.
_SHARE_A_ROUND = 1 / 200


def _rehearsed(problem: Problem, device: Capabilities, point: Array) -> Iterator[list[Loop]]:
    """A few greedy runs side by side, after each round."""
    few = {"run.particles": min(problem.run.particles, _PARTICLES * problem.model.joint.size)}
    problem = problem.changed(few | {"run.policy": "greedy", "strategy.method": "auto"})
    runs = _RUNS if problem.slots.dim <= _SMALL_DIMENSION else 1
    loops = [Loop(problem.changed({"run.seed": seed})) for seed in range(runs)]
    apparatus, rng = Apparatus(problem, device), np.random.default_rng(0)
    truth, deadline = Belief(problem.model, point[None], np.ones(1)), time.monotonic() + _SECONDS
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
        if time.monotonic() > deadline or any(loop.is_spent for loop in loops):
            return
        with one_thread():
            loops = [advanced(loop) for loop in loops]
        yield loops


def ideal_curve(problem: Problem, point: Array, rounds: int) -> Array:
    """The median expected score on a noiseless device, for as many rounds as is quick."""
    runs = _rehearsed(problem, Capabilities(accepts="testers", repeat=True), point)
    scores = ([loop.posterior.belief.score for loop in loops] for loops in runs)
    return np.array([np.median(row) for _, row in zip(range(rounds), scores, strict=False)])


def shots_to_match(
    problem: Problem, device: Capabilities, point: Array, score: float, shots: int
) -> int | None:
    """The shots that adaptive runs need for the score of a scan of `shots`, in the median.

    None if they do not get there in the time allowed.
    """
    batch = int(np.clip(shots * _SHARE_A_ROUND, 1, device.max_shots))
    problem = problem.changed({"run.shots": batch, "run.uses": None, "run.duration": None})
    for loops in _rehearsed(problem, device, point):
        reached = np.median([loop.posterior.belief.score for loop in loops])
        if reached >= score if problem.cost.maximize else reached <= score:
            return loops[0].spent.shots
    return None
