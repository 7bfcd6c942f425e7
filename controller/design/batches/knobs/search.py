"""The knobs that a batch may choose among, where there are too many to offer them all.

Each of some truths gets the knobs that would tell most about it. Over a belief that is wider than a
line those make a sweep, and over a narrow one they are the line's two flanks. Others are drawn from
all over the space, and at all distances from those, to rule out aliases.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.parameters import Role
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.batches.scales import Scales, stratified
from metroloop.controller.design.knobs.space import ManyKnobs, unknown_keys
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.purposes.base import DesignContext

#: This many settings of the knobs are offered for each circuit that the round may have.
_FOR_A_CIRCUIT = 2
#: Their number stays within these limits.
_FEWEST = 40
_MOST = 1000
#: The search for each truth has this many stages.
_STAGES = 4
#: Each stage tries this many settings.
_TRIALS = 24
#: One truth in this many is searched for the sake of a nuisance.
_FOR_A_NUISANCE = 4
#: This share of the settings is searched for. The rest are drawn, to rule out aliases.
_SEARCHED_SHARE = 5 / 8
#: In widths of the belief: the step over which a slope is taken.
_STEP = 1e-6


def knobs_for_batch(
    context: DesignContext,
    space: ManyKnobs,
    situation: Situation,
    scales: Scales,
    rng: np.random.Generator,
) -> dict[Knobs, Array]:
    """The knobs to offer, each with a point of the belief that it suits."""
    belief = situation.belief
    model = situation.belief.model
    count = int(np.clip(_FOR_A_CIRCUIT * context.problem.run.circuits, _FEWEST, _MOST))
    truths = belief.points[stratified(belief.weights, int(_SEARCHED_SHARE * count), rng)]
    columns = np.arange(len(truths)) % model.size
    of_channel = Role.ENCODED, Role.KEY
    learned = [each.columns.start for each in model.parameters.nuisances if each.role in of_channel]
    if learned:
        columns[::_FOR_A_NUISANCE] = np.resize(learned, len(columns[::_FOR_A_NUISANCE]))
    nudged = truths.copy()
    for column in np.unique(columns).tolist():
        nudged[columns == column] = scales.nudged(truths[columns == column], column, _STEP)[0]
    best = _searched(context, space, situation, truths, nudged, rng)

    some = rng.permutation(len(truths))[: count - len(truths)]
    near, anywhere = np.array_split(some, 2)
    places = [best, space.stepped(best[near], rng), space.drawn(len(anywhere), rng)]
    points = np.vstack([truths, truths[near], truths[anywhere]])
    return dict(zip(space.knobs_at(np.vstack(places)), points, strict=True))


def _searched(
    context: DesignContext,
    space: ManyKnobs,
    situation: Situation,
    truths: Array,
    nudged: Array,
    rng: np.random.Generator,
) -> Array:
    """For each truth, the place where it differs most from its `nudged` twin, for the price."""
    count = len(truths)
    own = np.arange(len(truths))
    pairs = truths.repeat(_TRIALS, axis=0), nudged.repeat(_TRIALS, axis=0)
    places = space.drawn(count * _TRIALS, rng)
    resonant = space.at_theta(places, pairs[0][:, situation.belief.model.parameters.encoded])
    places[::2] = space.stepped(resonant, rng)[::2]
    keys = unknown_keys(situation.belief.model, pairs[0])
    for _ in range(_STAGES):
        places[1::2] = space.on_resonance(places, keys)[1::2]
        merits = _merits(context, space, situation, pairs, places).reshape(count, _TRIALS)
        best: Array = places.reshape(count, _TRIALS, -1)[own, merits.argmax(axis=1)]
        places = space.stepped(best.repeat(_TRIALS, axis=0), rng)
        places[::_TRIALS] = best
    return best


def _merits(
    context: DesignContext,
    space: ManyKnobs,
    situation: Situation,
    pairs: tuple[Array, Array],
    places: Array,
) -> Array:
    times, others = space.values_at(places)
    first, second = (situation.belief.model.expand(points, times, others) for points in pairs)
    merits = context.apparatus.distances(first, second)
    strategy = context.problem.strategy
    if not context.problem.run.duration or (times is None and strategy.slot_time is None):
        return merits
    for_the_time: Array = merits / (
        strategy.rules.seconds(times, others, 1) + strategy.overhead + 1e-300
    )
    return for_the_time
