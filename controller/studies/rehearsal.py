"""What adaptive runs would claim if the model were true at one point: a yardstick for reports."""

import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from metroloop.backends.adapter import Job
from metroloop.backends.readings import Counts, Photons
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import FormCost
from metroloop.compiler.testers.strategy import Strategy
from metroloop.controller.design import diligence
from metroloop.controller.design.ensemble.apparatus import apparatus_for
from metroloop.controller.design.experiment import Order
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.loop import Answer, answer_to, simulated_loop

#: This many runs are enough for a median.
_RUNS = 3
#: They take no more rounds, particles and seconds than a report can wait for.
_ROUNDS = 400
_PARTICLES = 2000
_SECONDS = 4.0
#: With many unknowns, each needs this many particles.
_PARTICLES_EACH = 600
#: Larger testers are rehearsed once.
_SMALL_DIMENSION = 16
#: A scan is matched by adaptive rounds that each have this share of its shots.
_SHARE_A_ROUND = 1 / 200
#: They choose among at most this many of its times, and of its numbers of repeats.
_SETTINGS = 24


def _rehearsed(problem: Problem, device: Capabilities, point: Array) -> Iterator[list[Estimator]]:
    """A few greedy runs side by side, after each round."""
    problem = problem.alone
    most = max(_PARTICLES, _PARTICLES_EACH * problem.model.joint.size)
    problem = problem.changed({"run.particles": min(problem.run.particles, most)})
    if not problem.run.designs_batches:  # A batch is designed for the run's own end.
        unending = {"run.rounds": _ROUNDS, "run.precision": None, "run.policy": "greedy"}
        problem = problem.changed(unending | {"strategy.method": "auto"})
    apparatus = apparatus_for(problem, device)
    rng = np.random.default_rng(0)
    truth = Belief(problem.model, point[None], np.ones(1))
    light = apparatus.device.detector().photons

    def answered(order: Order) -> Answer:
        chances = order.experiment.predictor.chances(truth)[:, 0]
        counts = rng.multinomial(order.shots, chances / chances.sum())
        if light:
            return answer_to(order, Photons(int(rng.poisson(counts @ light))))
        return answer_to(order, Counts({i: int(n) for i, n in enumerate(counts) if n}))

    loops = [
        simulated_loop(problem.changed({"run.seed": seed}), apparatus, diligence.live(problem))
        for seed in range(_RUNS if problem.slots.dim <= _SMALL_DIMENSION else 1)
    ]
    deadline = math.inf
    while time.process_time() < deadline and not any(loop.has_ended() for loop in loops):
        with one_thread():
            for loop in loops:
                batch = loop.decide()
                loop.charge(batch)
                loop.update([answered(order) for order in batch])
                loop.learn()
        # The clock starts after the first round, which may have had to compile kernels.
        deadline = min(deadline, time.process_time() + _SECONDS)
        yield [loop.targets[0] for loop in loops]


def ideal_curve(problem: Problem, point: Array, rounds: int) -> Array:
    """The median expected score on a noiseless device, for as many rounds as is quick."""
    device = Capabilities(
        accepts="testers", repeat=True, collective=problem.slots.kind == "ensemble"
    )
    runs = _rehearsed(problem, device, point)
    scores = ([target.belief.score for target in targets] for targets in runs)
    return np.array([np.median(row) for _, row in zip(range(rounds), scores, strict=False)])


def shots_to_match(
    problem: Problem, device: Capabilities, point: Array, score: float, scan: Sequence[Job]
) -> float | None:
    """The shots after which adaptive runs that choose among a scan's settings have its `score`.

    If time is up first, their loss is continued as 1 / shots. None for a cost that has no such law.
    """
    batch = int(np.clip(sum(job.shots for job in scan) * _SHARE_A_ROUND, 1, device.max_shots))
    repeats = _spread({job.circuit.uses for job in scan if job.circuit}) or [1]
    changes: dict[str, Any] = {"run.shots": batch, "run.uses": None, "run.duration": None}
    changes |= {"run.total_shots": None, "run.circuits": 1}
    changes |= {"strategy": Strategy(per="shot", repeats=repeats, control="z", ancillas=0)}
    if times := _spread({job.time for job in scan}):
        changes |= {"channel.time": times}
    cost = problem.cost
    shots = 0
    reached = score
    for targets in _rehearsed(problem.changed(changes), device, point):
        reached = float(np.median([target.belief.score for target in targets]))
        shots = targets[0].spent.shots
        is_matched = reached >= score if cost.maximize else reached <= score
        if is_matched:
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
