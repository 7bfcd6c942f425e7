"""What a run would have claimed, round by round, on the ideal device."""

import time

import numpy as np

from metroloop.backends.devices.ideal import IdealDevice
from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import one_thread
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import Loop

_RUNS, _ROUNDS, _PARTICLES, _SECONDS = 5, 400, 2000, 8.0


def ideal_curve(problem: Problem, truth: list[float], rounds: int) -> Array:
    """The median expected score of a few greedy runs at `truth`, for as many rounds as is quick."""
    device = IdealDevice(truth=tuple(truth))
    settings = {"run.policy": "greedy", "run.particles": min(problem.run.particles, _PARTICLES)}
    benches = []
    for seed in range(_RUNS if problem.slots.dim <= 16 else 1):
        adapter = device.open(problem.model, problem.slots, seed)
        loop = Loop(problem.changed(settings | {"run.seed": seed, "strategy.method": "auto"}))
        loop.use(Apparatus(problem, adapter.capabilities()))
        benches.append((adapter, loop))
    scores, deadline = [], time.monotonic() + _SECONDS
    with one_thread():
        for number in range(1, min(rounds, _ROUNDS) + 1):
            for adapter, loop in benches:
                experiment = loop.decide()
                job = experiment.job("ideal", number, number, problem.run.shots)
                loop.update(experiment, job.count(adapter.run(job)))
            scores.append(np.median([loop.posterior.belief.score for _, loop in benches]))
            if time.monotonic() > deadline:
                break
    return np.array(scores)
