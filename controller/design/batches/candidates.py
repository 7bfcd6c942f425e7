"""The experiments among which a batch shares its shots.

Every setting on a coarse ladder of exposures gets the testers that would be best if θ were known
to be near one of a few *centres*, drawn from the belief. The policy adds their mirror images, and
the testers whose outcome is most nearly certain there. Over a broad belief those are the other
quadrature; over a narrow one they pin down the nuisances and test the model.

Even at the shortest exposure such testers may have several fringes, as N00N states do. So the one
that is best for the whole belief is a candidate too.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from metroloop.compiler.circuits.correction.teeth import is_tooth
from metroloop.compiler.circuits.repetition import Gates
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import MSE
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.batches.knobs.search import knobs_for_batch
from metroloop.controller.design.batches.knobs.trains import trains_for
from metroloop.controller.design.batches.scales import Scales, stratified
from metroloop.controller.design.choice import Choice, Offer
from metroloop.controller.design.knobs.space import ManyKnobs
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.policies.base import Proposal
from metroloop.controller.design.purposes.base import DesignContext
from metroloop.controller.design.settings.controls import controls_for
from metroloop.controller.design.settings.questions import Question
from metroloop.controller.design.settings.screening import screened

#: Exposures on the ladder are at least this factor apart. The best one is then missed by at most
#: 12%, which costs 1.5% in variance at the top of a parabola.
_RATIO = 1.25
#: The ladder has at most this many exposures.
_RUNGS = 20
#: A control has to tell this many times as much as the first one, which is the plainest.
_CONTROL_ADVANTAGE = 1.25
#: Repeats are tried with at most so many of the knobs.
_REPEATED_KNOBS = 3
#: The fewest and the most centres for each setting.
_FEWEST_CENTRES = 1
_MOST_CENTRES = 16
#: A centre's neighbours lie this share of a width away at the shortest exposure, and nearer in
#: proportion at longer ones: near enough for a fringe to be straight, and far above rounding.
_NEIGHBOURS = 1e-2
#: The points that stand for the whole belief.
_WHOLE_BELIEF = 256


class Candidate(NamedTuple):
    """An experiment that a batch may take, and the belief `near` that it was solved for."""

    choice: Choice
    proposal: Proposal
    near: Belief


def _ladder(values: Sequence[float], most: int) -> list[int]:
    """The places of the first and last of some rising values, and of those at even ratios."""
    span = math.log(values[-1] / values[0])
    count = min(most, 1 + math.ceil(span / math.log(_RATIO)))
    wanted = np.geomspace(values[0], values[-1], count)
    places = np.abs(np.log(np.asarray(values)[:, None] / wanted)).argmin(axis=0)
    return list(np.unique(places).tolist())


def _spread_knobs(knobs: Sequence[Knobs], most: int) -> list[Knobs]:
    rising = sorted(knobs, key=lambda each: each.length)
    if len(rising) <= most:
        return rising
    return [rising[place] for place in _ladder([each.length for each in rising], most)]


def choices_for(
    context: DesignContext, situation: Situation, scales: Scales, offered: Sequence[Knobs]
) -> list[Choice]:
    """The settings on the ladder of exposures, as far as the budget pays for one shot of them."""
    problem = context.problem
    budget = context.budget
    allowed_with = problem.strategy.rules.repeats_for
    rungs = min(_RUNGS, context.policy.batch_solves)
    copies = problem.strategy.copies
    knobs = [k for k in offered if budget.affords(situation.spent, k, copies * allowed_with(k)[0])]
    knobs = knobs or [context.shortest]
    if offered is context.apparatus.knobs and not problem.knobs.keyed():
        single = _spread_knobs(knobs, rungs)
        repeated = _spread_knobs(knobs, _REPEATED_KNOBS)
    else:  # With other knobs than the time, their lengths do not say which are alike.
        single = knobs
        repeated = knobs[:: math.ceil(len(knobs) / (2 * _REPEATED_KNOBS))]
    choices = [Choice(each) for each in single if allowed_with(each)[0] == 1]
    for each in repeated if problem.strategy.may_repeat else ():
        allowed = allowed_with(each)
        most = max(budget.most_repeats(situation.spent, each, 1), allowed[0])
        wanted = np.geomspace(allowed[0], min(most, allowed[-1]), rungs)
        affordable = sorted({context.menu.at_most(count + 0.5, each) for count in wanted} - {1})
        if not affordable:
            continue
        ladder = [affordable[place] for place in _ladder(affordable, rungs)]
        for control in _controls(context, situation, scales, each, ladder):
            choices += [Choice(each, repeats, control) for repeats in ladder]
    return choices


def _controls(
    context: DesignContext, situation: Situation, scales: Scales, knobs: Knobs, ladder: list[int]
) -> list[Gates]:
    """The controls to offer between repeats with these knobs.

    Each gate makes another direction of the error add up, so one parameter needs only the best
    gate. The best tooth joins the gates if it is better still, and the shots are then shared
    between them.
    """
    belief = situation.belief
    controls = [(), *controls_for(context.problem).for_batch(belief.sampled(_MOST_CENTRES), knobs)]
    teeth = [control for control in controls if is_tooth(control)]
    gates = [control for control in controls if not is_tooth(control)]
    if belief.model.size == 1 and len(gates) > 1:
        gates = [_best_control(context, scales, knobs, ladder, gates)]
    if teeth and is_tooth(best := _best_control(context, scales, knobs, ladder, gates + teeth)):
        return [*gates, best]
    return gates


def _best_control(
    context: DesignContext, scales: Scales, knobs: Knobs, ladder: list[int], controls: list[Gates]
) -> Gates:
    """The control with which one shot tells most about the first parameter. Any but the first may
    have errors that nobody declared, so it has to be clearly better."""
    belief = scales.belief
    centre = belief.points[[belief.weights.argmax()]]
    neighbour, _ = scales.nudged(centre, 0, _NEIGHBOURS / ladder[-1])
    pair = Belief(belief.model, np.vstack([centre, neighbour]), np.full(2, 0.5))
    question = Question(pair, np.arange(2), pair.weights, np.array([[-1.0, 1.0]]))
    offers = [Offer(knobs, ladder, control) for control in controls]
    by_control = screened(question, offers, context.apparatus, 1).by_one_shot
    merits = by_control.reshape(len(controls), -1).max(axis=1)
    merits[0] *= _CONTROL_ADVANTAGE
    return controls[int(merits.argmax())]


def _neighbourhood(scales: Scales, centre: Array, directions: Array, distance: float) -> Belief:
    """The centre and a neighbour in each direction, with the offsets as what is to be estimated."""
    model = scales.belief.model
    offsets = np.vstack([np.zeros(model.size), distance * directions])
    points = scales.moved(np.tile(centre, (len(offsets), 1)), offsets)
    if not model.joint.contains(points).all():
        opposite = scales.moved(np.tile(centre, (len(offsets), 1)), -offsets)
        points = np.clip(opposite, *model.joint.bounds())
    weights = np.full(len(points), 1 / len(points))
    return Belief(model, points, weights).scored_by(MSE().lift(offsets, weights))


def candidates_for(
    context: DesignContext, situation: Situation, scales: Scales, rng: np.random.Generator
) -> Iterator[Candidate]:
    belief = situation.belief
    policy = context.policy
    size = situation.belief.model.size
    space = context.apparatus.space
    suited = {}
    trains = {}
    if isinstance(space, ManyKnobs):
        suited = knobs_for_batch(context, space, situation, scales, rng)
        trains = trains_for(context, space, situation, scales, rng)
    choices = choices_for(context, situation, scales, [*suited] or context.apparatus.knobs)
    choices += trains
    shortest = min(choice.exposure for choice in choices)
    # With several parameters, a tester that cannot see them all needs company.
    wanted = policy.batch_solves * size // len(choices)
    count = int(np.clip(wanted, _FEWEST_CENTRES if size == 1 else 2, _MOST_CENTRES))
    for choice in choices:
        centres = belief.points[stratified(belief.weights, count, rng)]
        centres[0] = trains.get(choice, suited.get(choice.knobs, centres[0]))
        distance = _NEIGHBOURS * shortest / choice.exposure
        neighbourhoods = [_neighbourhood(scales, centres[0], np.eye(size), distance)]
        for centre in centres[1:]:
            direction = rng.standard_normal((1, size))
            direction /= np.linalg.norm(direction)
            neighbourhoods.append(_neighbourhood(scales, centre, direction, distance))
        if choice.exposure == shortest and (choice is choices[0] or not suited):
            neighbourhoods.append(belief.sampled(_WHOLE_BELIEF))
        for near, proposal in policy.proposals(situation, choice, neighbourhoods, rng):
            yield Candidate(choice, proposal, near)
