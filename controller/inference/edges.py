"""A posterior that is piled up against an end of its prior, beyond which the truth may lie."""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import DRIFT
from metroloop.compiler.problem.priors import LogUniform, Prior, Uniform
from metroloop.compiler.problem.spaces import Space
from metroloop.controller.inference.regions import spans_a_turn

#: A posterior presses on an edge if its mean is within this many standard deviations of it. That
#: distance is 1.32 if the likelihood peaks at the edge, and falls towards 1 if it peaks beyond.
_PRESSED = 1.25
#: A posterior that fills more of the prior's range than this has not been told much.
_NARROW = 0.1
#: The key that stands for θ in an `Edge`. No nuisance can have it.
THETA = ""


class Edge(NamedTuple):
    """The `end`, "low" or "high", of entry `place` in the prior of a nuisance, or of `THETA`."""

    key: str
    place: int
    end: str
    value: float

    @property
    def problem_key(self) -> str:
        """The key of this end, as `--set` names it."""
        return f"prior.{self.end}" if self.key == THETA else f"nuisance.{self.key}.{self.end}"


def pressed_edges(belief: Belief) -> list[Edge]:
    """The ends of priors that the belief presses on, with those of θ first. An end at 0 is left
    out, since it is taken to be natural, as that of a readout error is."""
    model = belief.model
    found = []
    if type(model.particle_space) is Space:
        found += _pressed(THETA, model.prior, belief.encoded, belief.weights)
    for key, prior in model.nuisance.keyed().items():
        if not spans_a_turn(model, key):
            found += _pressed(key, prior, belief.points[:, model.columns[key]], belief.weights)
    # A qubit that is steadier than was thought possible does no harm.
    return [edge for edge in found if edge.value and (edge.key, edge.end) != (DRIFT, "low")]


def presses_on_prior(belief: Belief) -> bool:
    """Whether θ itself, and not only a nuisance, presses on an end of its prior."""
    return any(edge.key == THETA for edge in pressed_edges(belief))


def _pressed(key: str, prior: Prior, values: Array, weights: Array) -> list[Edge]:
    if not isinstance(prior, Uniform) and "low" not in prior.to_table():
        return []
    ends = np.array(prior.bounds())
    is_logarithmic = isinstance(prior, LogUniform)
    scaled = np.log(values) if is_logarithmic else values
    low, high = np.log(ends) if is_logarithmic else ends
    mean = weights @ scaled
    spread = np.sqrt(weights @ (scaled - mean) ** 2)
    is_near = np.array([mean - low, high - mean]) <= _PRESSED * spread
    is_pressed = is_near & (spread < _NARROW * (high - low))
    return [
        Edge(key, place, ("low", "high")[side], float(ends[side, place]))
        for side, place in np.argwhere(is_pressed).tolist()
    ]
