"""How much of θ's signal survives the doubt about the encoded parameters that have no cost.

Those are the *hindrances*. T2, for one, shows in the contrast of a fringe, which averages away
until the detuning is known. With D the slope of the slot's Choi matrix along θ, the *visibility* is

    ‖E D‖² / E ‖D‖²,

where the means run over the hindrances. For a fringe whose phase has the variance v, it is exp(−v).
It is taken at the setting that θ would get if the hindrances were known.
"""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.parameters import Role
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.settings.menu import Menu
from metroloop.controller.design.settings.questions import Losses
from metroloop.controller.design.settings.ranking import ranked
from metroloop.controller.design.settings.screening import screened

#: The points over which the means are taken. Random phases leave a visibility of 1 over this.
_POINTS = 96
#: In widths of the belief: the step over which a slope is taken.
_STEP = 1e-3


def hindrances_of(model: Model) -> list[int]:
    """Their columns in a point."""
    return [each.columns.start for each in model.parameters.nuisances if each.role is Role.ENCODED]


class Visibility:
    def __init__(
        self, situation: Situation, apparatus: Apparatus, menu: Menu, budget: Budget
    ) -> None:
        self._few = few = situation.belief.sampled(_POINTS)
        self._columns = hindrances_of(few.model)
        offsets = few.points - few.weights @ few.points
        self._widths = np.sqrt(few.weights @ offsets**2) + 1e-300
        # The mean of several fringes may lie on none of them.
        self._typical = few.points[np.square(offsets / self._widths).sum(axis=1).argmin()]

        known = few.points.copy()
        known[:, self._columns] = self._typical[self._columns]
        situation = situation._replace(belief=Belief(few.model, known, few.weights))
        question = Losses(situation.belief).of_theta(_POINTS)
        offers = menu.for_narrowing(question, situation, None, survey=True)
        removed = screened(question, offers, apparatus, 1)
        (best,) = ranked(offers, removed, removed.by_one_shot, budget, situation, 1)
        self._setting = apparatus.setting(best.choice)

    def if_narrowed(self, factor: float = 1.0) -> float:
        """The visibility once the hindrances' spread is multiplied by this factor. It is 0 for a θ
        that the channel does not depend on, such as an error of the readout."""
        model = self._few.model
        points = np.tile(self._typical, (len(self._few.points), 1))
        offsets = self._few.points - self._typical
        points[:, self._columns] += factor * offsets[:, self._columns]
        here = self._chois(points)
        of_mean = mean_of = 0.0
        for column in range(model.size):
            moved = points.copy()
            inwards = np.sign(model.joint.middle()[column] - self._typical[column]) or 1.0
            moved[:, column] += inwards * _STEP * self._widths[column]
            slopes = self._chois(moved) - here
            of_mean += float(np.sum(np.abs(self._few.weights @ slopes) ** 2))
            mean_of += float(np.sum(self._few.weights @ np.abs(slopes) ** 2))
        return of_mean / mean_of if mean_of else 0.0

    def _chois(self, points: Array) -> Array:
        belief = Belief(self._few.model, points, self._few.weights)
        return belief.expansion(self._setting).chois().reshape(len(points), -1)
