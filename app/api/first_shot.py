"""The offline stage of a problem with knobs or listed pulses, which only a run chooses among."""

from dataclasses import replace

import numpy as np

from metroloop.compiler.circuits.export import Compiled, by_bit_string
from metroloop.compiler.circuits.simulation import ideal_tester
from metroloop.compiler.jit import one_thread
from metroloop.compiler.testers.scoring import earned, scorer_of
from metroloop.compiler.testers.solve import objective_of
from metroloop.controller.design import diligence
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.loop import simulated_loop

#: An outcome that is less likely than this has no estimate of its own.
_POSSIBLE = 1e-13


def _first_experiment(problem: Problem) -> Experiment:
    """What a run would play first, with one shot and one use a round, on a noiseless device."""
    from metroloop.compiler.circuits.hardware import Capabilities

    single: dict[str, object] = {"run.shots": 1, "run.circuits": 1, "run.policy": "greedy"}
    if problem.slots.kind == "ensemble":
        single |= {"strategy.kind": "parallel", "strategy.twists": None}
    problem = problem.alone.changed(single | {"strategy.repeats": 1, "strategy.copies": 1})
    with one_thread():
        apparatus = Apparatus(problem, Capabilities())
        (order,) = simulated_loop(problem, apparatus, diligence.offline(problem)).decide()
    return order.experiment


def at_first_knobs(problem: Problem) -> tuple[Problem, dict[str, float]]:
    """The problem with the knobs that a run would start with, and those knobs."""
    if not problem.knobs.keyed():
        return problem, {}
    knobs = _first_experiment(problem).knobs
    channel = problem.channel.with_values(dict(knobs.others))
    if knobs.time is not None:
        channel = channel.replace(time=knobs.time)
    return replace(problem, channel=channel, knobs=type(problem.knobs)()), dict(knobs.others)


def with_own_pulses(compiled: Compiled, problem: Problem) -> Compiled:
    """The best of the lab's own sequences, in the place of the best circuit."""
    experiment = _first_experiment(problem)
    assert experiment.logical is not None
    objective = objective_of(compiled.solution, experiment.time)
    tester = ideal_tester(experiment.logical, problem.slots)
    response = objective.respond(tester)
    occurs = objective.chances(tester) > _POSSIBLE
    estimates = np.where(occurs[:, None], response.estimates, objective.belief.estimate)
    scorer = scorer_of(tester, estimates, experiment.time)
    return replace(
        compiled,
        score=earned(compiled.solution._quadrature, objective.score(response.gain), scorer).score,
        time=experiment.time,
        circuit=experiment.logical,
        estimates=by_bit_string(estimates),
    )
