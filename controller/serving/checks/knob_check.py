"""The settings at which a device's check can see whether each knob is really turned."""

from collections.abc import Sequence

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.channels.rotations import Rabi
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.apparatus import Apparatus

#: As a share of the prior's range: the step over which the slope along θ is taken.
_STEP = 1e-7
#: The values that are tried between a knob's own and an end of its range that a rule forbids.
_STOPS = 33
#: Up to this many turns, a real pulse's angle is nearly proportional to its amplitude.
_TRUSTED_TURNS = 0.6


def telling_knobs(apparatus: Apparatus, truth: Belief, name: str) -> list[Knobs]:
    """Three settings at which to check the knob `name`, for a `truth` that has one point.

    The first two differ only in this knob, and as much as can be in their outcomes. The third is on
    the steepest slope, where a wrong scale or an offset shows.
    """
    model = truth.model
    axis = truth.model.knobs.keyed()[name]
    low, high = model.prior.bounds()
    step = _STEP * np.where(np.isfinite(high - low), high - low, 1.0)
    nudged = truth.points.copy()
    is_low = truth.encoded < model.prior.middle()
    nudged[:, model.parameters.encoded] += np.where(is_low, step, -step)

    def channels(knobs: Sequence[Knobs], belief: Belief = truth) -> Expansion:
        return belief.at_knobs(np.zeros(1, dtype=int), knobs)

    def turned_to(value: float, knobs: Knobs) -> Knobs:
        """As far towards this value as the rules allow."""
        others = dict(knobs.others)
        way = axis.nearest(np.linspace(value, others[name], _STOPS)).tolist()
        turned = (knobs._replace(others=tuple((others | {name: v}).items())) for v in way)
        return next(filter(apparatus.space.allows, turned), knobs)

    def is_trusted(knobs: Sequence[Knobs]) -> Array:
        if (
            apparatus.capabilities.exact
            or not isinstance(model.channel, Rabi)
            or name != "amplitude"
        ):
            return np.ones(len(knobs))
        areas = np.array([each.length * dict(each.others)[name] for each in knobs])
        is_weak: Array = np.abs(areas * truth.encoded[0, 0]) <= _TRUSTED_TURNS
        return is_weak

    def from_ends(knobs: Sequence[Knobs]) -> Array:
        """(2, knobs): the distances from the same with this knob at either end."""
        ends = ([turned_to(end, each) for each in knobs] for end in (axis.low, axis.high))
        return np.array(
            [apparatus.distances(channels(end), channels(knobs)) * is_trusted(end) for end in ends]
        )

    def slopes(knobs: Sequence[Knobs]) -> Array:
        beside = Belief(model, nudged, truth.weights)
        steepness: Array = apparatus.distances(channels(knobs), channels(knobs, beside))
        steepness *= is_trusted(knobs)
        return steepness

    def contrasts(knobs: Sequence[Knobs]) -> Array:
        largest: Array = from_ends(knobs).max(axis=0) * is_trusted(knobs)
        return largest

    best = []
    for merit in (contrasts, slopes):
        found = apparatus.space.worth_trying(merit, truth.encoded, None, [0])
        best.append(found[int(merit(found).argmax())])
    end = (axis.low, axis.high)[int(from_ends(best[:1]).argmax())]
    return [turned_to(end, best[0]), *best]
