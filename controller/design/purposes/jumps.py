"""Rounds that would show a jump of θ, in a run that follows a drift.

The best experiment for a narrow belief has many fringes, and sees nothing of a jump by a whole
number of them. So its setting keeps changing, and now and then a round goes to the rivals that the
rounds so far have not ruled out.
"""

from typing import NamedTuple

from metroloop.compiler.storable import storable
from metroloop.controller.design.memory import Situation, Suspicion
from metroloop.controller.design.purposes.base import Decision, Outlook, Purpose
from metroloop.controller.design.purposes.narrowing import NarrowTheta
from metroloop.controller.design.settings.questions import either_or
from metroloop.controller.design.settings.ranking import Ranked, ranked
from metroloop.controller.design.settings.screening import screened
from metroloop.controller.inference.jumps import jump_lengths

#: One step in this many looks for a jump. Each share of the rounds that does so costs about half as
#: much in variance.
_CYCLE = 5
#: A round needs this many shots to be sure of a jump.
_ENOUGH_SHOTS = 30
#: With fewer shots a round, one step in this many looks for a jump.
_CYCLE_OF_FEW_SHOTS = 12
#: A rival that is nearer than this many error bars is left to the rounds that narrow θ.
_FAR_SIGMAS = 12.0
#: This many steps after a round that watched for jumps, a round changes the setting.
_OTHER_TURN = 3
#: The other setting has to be worth this share of the best one.
_NEARLY = 0.7


@storable
class Watch(NamedTuple):
    """The step of the last such round."""

    step: int


def far_rivals(situation: Situation) -> Suspicion | None:
    """The suspicion of a jump, narrowed to the rivals far from the estimate; None if there
    are none."""
    if situation.suspicion is None:
        return None
    belief = situation.belief
    rivals, urgency = situation.suspicion
    sigmas = jump_lengths(belief, rivals.points)
    weights = rivals.weights * (sigmas > _FAR_SIGMAS)
    share = float(weights.sum())
    return Suspicion(rivals.reweighted(weights / share), urgency * share) if share else None


class WatchForJumps(Purpose):
    def propose(self, outlook: Outlook) -> Decision | None:
        context = self._context
        situation = outlook.situation
        course = outlook.course
        if not (situation.suspicion and course and outlook.is_under_way):
            return None
        last = outlook.memory.get(Watch) or Watch(0)
        shots = context.problem.run.most_shots
        cycle = _CYCLE if shots >= _ENOUGH_SHOTS else _CYCLE_OF_FEW_SHOTS
        is_due = situation.step >= last.step + cycle
        far = far_rivals(situation) if is_due or situation.suspicion.urgency > 1 else None
        if far is None or not (is_due or far.urgency > 1):
            return None
        question = either_or(situation.belief, far.rivals)
        offers = context.menu.for_fringes(question, situation, course.choice)
        removed = screened(question, offers, context.apparatus, 1)
        (best,) = ranked(offers, removed, removed.by_one_shot, context.budget, situation, 1)
        memory = outlook.memory.holding(Watch(situation.step))
        return context.whole_round(outlook.solve_for(question, best), memory)


class FollowTheta(NarrowTheta):
    """In the place of the best setting, a shorter one that is nearly as good.

    Its fringes lie elsewhere, and it has more contrast. It comes once between two rounds that watch
    for jumps.
    """

    def _entries(self, outlook: Outlook) -> list[Ranked]:
        best, *others = outlook.shortlist
        nearly = [entry for entry in others if entry.worth >= _NEARLY * best.worth]
        watch = outlook.memory.get(Watch)
        if not (nearly and watch and outlook.situation.step == watch.step + _OTHER_TURN):
            return super()._entries(outlook)
        return [min(nearly, key=lambda entry: entry.choice.exposure)]
