"""Rounds that rule out a far fringe.

A faint fringe of weight w at distance d costs w d², yet one shot moves the estimate so little that
no gain sees it. So a round goes to such fringes whenever it would remove more of their cost, for
its price, than the best round would remove of the variance.
"""

import numpy as np

from metroloop.controller.design.purposes.base import Decision, Outlook, Purpose
from metroloop.controller.design.settings.ranking import ranked
from metroloop.controller.design.settings.screening import screened

#: Far fringes are left alone while they make up less than this share of the expected cost.
#: If they always are, a phase from 1000 uses ends with 1.31 times the loss.
_FAR_ENOUGH = 0.05
#: How much more a cost removed from far fringes counts than one removed from the variance,
#: most of which later rounds would remove anyway. From 1 to 8, this did best on a phase.
_FAR_WORTH = 3.0


class RuleOutFringes(Purpose):
    def propose(self, outlook: Outlook) -> Decision | None:
        context = self._context
        situation = outlook.situation
        course = outlook.course
        if not (course and outlook.is_under_way and context.policy.leaves_fringes):
            return None
        far_share = outlook.losses.far_share
        if far_share < _FAR_ENOUGH:
            return None
        question = outlook.losses.near_or_far()
        narrowest = outlook.shortlist[0]
        offers = context.menu.for_fringes(question, situation, narrowest.choice)
        removed = screened(question, offers, context.apparatus, 1)
        # In each shot, a fringe's expected weight falls by its Bhattacharyya overlap with the core,
        # which is about the root of the share of the question's variance that is left.
        overlaps = np.sqrt(np.maximum(1 - removed.by_one_shot, 0))
        merits = far_share * (1 - overlaps**context.problem.run.most_shots)
        (best,) = ranked(offers, removed, merits, context.budget, situation, 1)
        if _FAR_WORTH * best.worth <= narrowest.removed_by_round / narrowest.price:
            return None
        return context.whole_round(outlook.solve_for(question, best), outlook.memory)
