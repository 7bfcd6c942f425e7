"""The particles of a problem's prior, and the way of renewing them that suits the problem."""

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.renewal.base import FixedPoints, Renewal
from metroloop.controller.inference.renewal.grid import Grid
from metroloop.controller.inference.renewal.liu_west import LiuWest
from metroloop.controller.inference.renewal.metropolis import Metropolis
from metroloop.controller.problem import Problem


def first_particles(problem: Problem, rng: np.random.Generator) -> tuple[Belief, Renewal]:
    model = problem.model
    prior = problem.model.joint
    count = problem.run.particles
    if prior.size == 1 and not problem.drifts and (cells := prior.grid(count)):
        return Belief(model, *cells), Grid(count, count, follows_cost=problem.has_choice)
    belief = Belief(model, *prior.particles(count, rng))
    if prior.is_discrete:
        return belief, FixedPoints()
    # One use at one time has no fringes, and the past says little of a θ that drifts.
    if (problem.has_choice or model.parameters.nuisances) and not problem.drifts:
        return belief, Metropolis.starting_from(belief, count, is_prior=True)
    return belief, LiuWest(count, len(belief.points))
