"""A posterior in the form in which another run can start from it."""

import numpy as np

from metroloop.compiler.problem.parameters import Role
from metroloop.compiler.problem.parameters.snapshot import Snapshot, StoredUnknown
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.renewal.grid import Grid


def snapshot_of(posterior: Posterior, target: tuple[int, ...], name: str) -> Snapshot:
    belief = posterior.widened(posterior.belief)
    parameters = belief.model.parameters
    low, high = parameters.prior.bounds()
    discrete = {
        column for part in parameters.parts if part.prior.is_discrete for column in part.columns
    }
    unknowns = tuple(
        StoredUnknown(
            each.name,
            each.unit,
            is_encoded=each.role is Role.ENCODED,
            is_discrete=each.columns.start in discrete,
            columns=each.places,
            low=low[each.columns].tolist(),
            high=high[each.columns].tolist(),
        )
        for each in parameters.declared
    )
    is_grid = isinstance(posterior.renewal, Grid)
    order = np.argsort(belief.points[:, 0], kind="stable") if is_grid else slice(None)
    return Snapshot(target, name, unknowns, is_grid, belief.points[order], belief.weights[order])
