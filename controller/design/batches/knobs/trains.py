"""Settings at which a knob whose response may bend still says what θ is.

The steepest setting of such a knob is its largest, where a bend counts most. A train of uses is as
steep at a value where the bend counts least: near zero, or near the channel's pivot.
"""

import bisect

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.expansion import Expansion
from metroloop.controller.design.batches.scales import Scales, stratified
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.knobs.space import ManyKnobs
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.purposes.base import DesignContext
from metroloop.controller.inference.bench.bench import STEP, bench_of
from metroloop.controller.inference.bench.imperfections import Nonlinearity

#: Knobs are drawn this many times, which puts several on each flank of a train of thirty pulses.
_DRAWS = 1500
#: Trains have up to this many different lengths, and each is offered with so many of the draws.
_LENGTHS = 6
_FOR_A_LENGTH = 10
#: In rad²: a draw's chance of being offered falls once the usual bends turn its outcome by this.
_BEARABLE = 0.02


def trains_for(
    context: DesignContext,
    space: ManyKnobs,
    situation: Situation,
    scales: Scales,
    rng: np.random.Generator,
) -> dict[Choice, Array]:
    """The choices to offer, each with a point of the belief that it suits."""
    bench = bench_of(context.problem)
    if bench is None or situation.bench is None or not bench.bends_knobs:
        return {}
    belief = situation.belief
    truths = belief.points[rng.permutation(stratified(belief.weights, _DRAWS, rng))]
    places = space.drawn(_DRAWS, rng)
    setting = space.values_at(places)
    _, *benches = bench.nudged(Belief(belief.model, truths, np.empty(0)), situation.bench.scores)
    bent = [each for each, key in zip(benches, bench.keys, strict=True) if key == Nonlinearity.key]
    uses = [
        belief.model.expand(truths, *setting),
        belief.model.expand(scales.nudged(truths, 0, STEP)[0], *setting),
        *(each.model.expand(truths, *setting) for each in bent),
    ]
    trains = {}
    for repeats in _lengths(context):
        stated, *others = (_in_a_row(context, use, repeats) for use in uses)
        of_theta, *of_bends = (context.apparatus.distances(stated, each) for each in others)
        turned = np.sum(of_bends, axis=0) / STEP**2
        merits = of_theta / (1 + turned / _BEARABLE) ** 2
        # At the top of a fringe nothing shows, and so no bend either.
        merits = np.square(merits / merits.max(initial=np.finfo(float).tiny))
        picks = np.unique(stratified(merits, _FOR_A_LENGTH, rng))
        for knobs, truth in zip(space.knobs_at(places[picks]), truths[picks], strict=True):
            is_allowed = repeats in context.problem.strategy.rules.repeats_for(knobs)
            if is_allowed and context.budget.affords(situation.spent, knobs, repeats):
                trains[Choice(knobs, repeats)] = truth
    return trains


def _lengths(context: DesignContext) -> list[int]:
    allowed = context.problem.strategy.allowed_repeats
    wanted = np.geomspace(allowed[0], allowed[-1], _LENGTHS)
    return sorted({allowed[bisect.bisect_right(allowed, count + 0.5) - 1] for count in wanted})


def _in_a_row(context: DesignContext, use: Expansion, repeats: int) -> Expansion:
    if repeats == 1:
        return use
    knobs = context.shortest
    (coefficients,), basis = context.apparatus.plain.ladder(use, knobs, (), np.array([repeats]))
    return Expansion(coefficients, basis)
