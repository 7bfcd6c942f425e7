"""A posterior that is piled up against an end of its prior, beyond which the truth may lie."""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import DRIFT
from metroloop.compiler.problem.priors import LogUniform, Prior, Uniform
from metroloop.compiler.problem.spaces import Space
from metroloop.controller.inference.regions import spans_a_turn

#: The mean distance from the edge, in standard deviations, is 1.32 if the likelihood peaks just
#: there, and falls towards 1 if it peaks beyond.
_PRESSED = 1.25
#: A posterior that fills more of the prior's range than this has not been told much.
_NARROW = 0.1
#: The name that stands for θ.
THETA = ""


class Edge(NamedTuple):
    """The `end`, "low" or "high", of entry `place` in the prior of a nuisance, or of `THETA`."""

    key: str
    place: int
    end: str
    value: float

    @property
    def setting(self) -> str:
        """As `--set` names it."""
        return f"nuisance.{self.key}.{self.end}" if self.key else f"prior.{self.end}"


def pressed_edges(belief: Belief) -> list[Edge]:
    """θ's come first. An end at 0 is taken to be natural, as that of a readout error is."""
    model, found = belief.model, []
    if type(model.particle_space) is Space:
        found += _pressed(THETA, model.prior, belief.theta, belief.weights)
    for key, prior in model.nuisance.keyed().items():
        if not spans_a_turn(model, key):
            found += _pressed(key, prior, belief.points[:, model.columns[key]], belief.weights)
    # A qubit that is steadier than was thought possible does no harm.
    return [edge for edge in found if edge.value and (edge.key, edge.end) != (DRIFT, "low")]


def _pressed(key: str, prior: Prior, values: Array, weights: Array) -> list[Edge]:
    if not isinstance(prior, Uniform) and "low" not in prior.to_table():
        return []
    ends = np.array(prior.bounds())
    scaled, (low, high) = (
        np.log(x) if isinstance(prior, LogUniform) else x for x in (values, ends)
    )
    mean = weights @ scaled
    spread = np.sqrt(weights @ (scaled - mean) ** 2)
    is_pressed = (np.array([mean - low, high - mean]) <= _PRESSED * spread) & (
        spread < _NARROW * (high - low)
    )
    return [
        Edge(key, place, ("low", "high")[side], float(ends[side, place]))
        for side, place in np.argwhere(is_pressed).tolist()
    ]
