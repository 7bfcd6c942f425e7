"""A random walk of θ, which a simulated truth may take and a posterior may assume."""

from typing import Annotated

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.schema.keys import Numbers, each, within

#: The standard deviation of a random walk's step per round, for all parameters or for each.
Drift = Annotated[Numbers, each(within(0))]


def check_drift(key: str, drift: tuple[float, ...] | None, model: Model) -> None:
    if drift is not None and len(drift) not in (1, model.prior.size):
        raise InputError(f"{key}: expected 1 or {model.prior.size} values, got {len(drift)}")


def drifted(model: Model, points: Array, steps: Array) -> Array:
    """One step of a random walk that stays where it is rather than leave the prior's support."""
    theta = points[:, : model.size]
    moved = model.particle_space.step(theta, steps)
    moved = np.where(model.prior.contains(moved)[:, None], moved, theta)
    return np.hstack([moved, points[:, model.size :]])
