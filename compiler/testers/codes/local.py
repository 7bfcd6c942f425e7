"""The channel as a belief sees it: at its estimate, along the direction that is least known."""

import numpy as np

from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.codes.tangent import Tangent, prior_widths


def local_tangent(belief: Belief, knobs: Knobs) -> Tangent | None:
    """The channel's tangent at the belief's centre, along the belief's widest direction.

    None if the channel has no derivative there, as when it is defined for a few values only.
    """
    model = belief.model
    point = belief.weights @ belief.points
    point[: model.size] = np.clip(belief.centre, *model.parameters.theta_bounds())
    widths = prior_widths(model)
    if not widths.all():
        return None
    offsets = model.space.offsets(belief.theta, belief.centre) / widths
    widest = np.linalg.eigh((offsets.T * belief.weights) @ offsets)[1][:, -1]
    try:
        return Tangent.of(model, knobs, point, widest * widths)
    except InputError:
        return None
