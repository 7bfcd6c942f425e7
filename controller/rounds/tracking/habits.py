"""What a device does to its jobs unasked, so that the next can be designed for that.

A lab that corrects its drive reports a `shift` that no job asked for. A measurement that was chosen
without it would miss the middle of its fringe.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.storable import storable

#: The key with which a device cancels the estimate.
SHIFT = "shift"


def with_correction(knobs: Knobs, estimate: float) -> Knobs:
    """With the shift that cancels this estimate, unless they have a shift already."""
    others = {SHIFT: -estimate} | dict(knobs.others)
    return Knobs(knobs.time, tuple(sorted(others.items())))


@storable
@dataclass(frozen=True)
class Habits:
    """`values` are the keys that the last job had besides its knobs, and `estimate` is the θ that
    the device had been told. A shift that `follows` moves with that, and any other key stays."""

    values: dict[str, float] = field(default_factory=dict)
    estimate: float = 0.0
    follows: bool = False

    def after(self, values: Mapping[str, float], estimate: float) -> "Habits":
        """Once a job that told the device this estimate was run with these keys."""
        if not values:
            return Habits()
        moved = values.get(SHIFT, 0.0) - self.values.get(SHIFT, 0.0)
        if_following = abs(moved + estimate - self.estimate)
        follows = self.follows if if_following == abs(moved) else if_following < abs(moved)
        return Habits(dict(values), estimate, follows and SHIFT in values)

    def applied_to(self, belief: Belief, estimate: float) -> Belief:
        """With a channel that has the values which are expected once the device is told this."""
        if not self.values:
            return belief
        values = dict(self.values)
        if self.follows:
            values[SHIFT] -= estimate - self.estimate
        model = copy.copy(belief.model)  # It keeps all that was worked out about the prior.
        vars(model)["channel"] = model.channel.with_values(values)
        return Belief(model, belief.points, belief.weights)
