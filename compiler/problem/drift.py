"""A random walk of the encoded parameters, which a truth may take and a posterior may assume."""

from typing import Annotated, NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.nuisance import DRIFT
from metroloop.compiler.schema.keys import each, within
from metroloop.compiler.schema.text import parse_number

#: A prior with no upper end counts as ending at this quantile.
_TOP = 0.9999
#: No step in ln θ counts as more, so that nothing overflows.
_MOST_LOG_STEP = 50.0
#: A pause of up to this many steps is walked in one go, and a longer one in `_STAGES` stages.
_SHORT_PAUSE = 100
_STAGES = 16
#: If one more stage would take this share of the points out of the prior's support, the walk has
#: forgotten where it began, and the points are drawn from the prior again.
_STUCK_SHARE = 0.4


def _step(value: object) -> float | str:
    is_share = isinstance(value, str) and value.strip().endswith("%")
    size = within(0)(parse_number(str(value).strip()[:-1] if is_share else value))
    return f"{size!r}%" if is_share else float(size)


#: The standard deviation of a random walk's step, for all parameters or for each: in θ's unit, or
#: as a share of θ, such as "5%".
Drift = Annotated[tuple[float | str, ...], each(_step)]


def check_drift(key: str, drift: tuple[float | str, ...] | None, model: Model) -> None:
    if drift is None:
        return
    if len(drift) not in (1, model.prior.size):
        raise InputError(f"{key}: expected 1 or {model.prior.size} values, got {len(drift)}")
    if np.any(Walk.stated(drift, model).by_factors & (model.prior.bounds()[0] < 0)):
        raise InputError(f"{key}: a step in per cent needs a prior that is not negative")


class Walk(NamedTuple):
    """A parameter that moves `by_factors` takes its steps in ln θ.

    The `sizes` are one for each parameter, or None if each point has its own as a nuisance.
    """

    model: Model
    sizes: Array | None
    by_factors: Array

    @classmethod
    def stated(cls, drift: tuple[float | str, ...], model: Model) -> Self:
        sizes = np.array([float(s[:-1]) / 100 if isinstance(s, str) else s for s in drift])
        is_share = np.array([isinstance(size, str) for size in drift])
        return cls(model, sizes, is_share | _can_only_be_a_share(sizes, model))

    @classmethod
    def of(cls, drift: tuple[float | str, ...] | None, model: Model) -> Self | None:
        """The stated walk, or else that of a nuisance `drift`, if there is one."""
        if drift:
            return cls.stated(drift, model)
        if (prior := model.nuisance.keyed().get(DRIFT)) is None:
            return None
        return cls(model, None, _can_only_be_a_share(prior.middle(), model))

    def moved(self, points: Array, normals: Array) -> Array:
        """Move each point by `normals`, (count, parameters), in standard deviations of one step.

        A point that would leave the prior's support stays where it is.
        """
        model = self.model
        theta = points[:, model.parameters.encoded]
        sizes = points[:, model.columns[DRIFT]] if self.sizes is None else self.sizes
        steps = normals * sizes
        if self.by_factors.any():
            factors = np.expm1(np.clip(steps, -_MOST_LOG_STEP, _MOST_LOG_STEP))
            steps = np.where(self.by_factors, theta * factors, steps)
        moved = model.particle_space.step(theta, steps)
        moved = np.where(model.prior.contains(moved)[:, None], moved, theta)
        return model.parameters.with_encoded(points, moved)

    def after(self, points: Array, steps: float, rng: "np.random.Generator") -> Array:
        """The points after so many random steps, which need not be a whole number.

        In a long pause many points would leave the support, so they go in stages.
        """
        model = self.model
        shape = (len(points), model.prior.size)
        if steps <= _SHORT_PAUSE:
            return self.moved(points, steps**0.5 * rng.standard_normal(shape))
        for _ in range(_STAGES):
            points = self.moved(points, (steps / _STAGES) ** 0.5 * rng.standard_normal(shape))
        trial = self.moved(points, (steps / _STAGES) ** 0.5 * rng.standard_normal(shape))
        is_stuck = np.all(trial == points, axis=1)
        if is_stuck.mean() > _STUCK_SHARE:
            points[:, model.parameters.encoded] = model.prior.draw(len(points), rng)
        return points


def _can_only_be_a_share(sizes: Array, model: Model) -> Array:
    """Which steps must be meant as a share of θ, because they exceed every value that θ can have.

    A step of 0.05, for example, cannot be in seconds for a lifetime of at most a millisecond.
    """
    top = model.prior.transform(np.full((1, model.prior.size), _TOP))[0]
    found: Array = (model.prior.bounds()[0] >= 0) & (sizes > top) & (sizes <= 1)
    return found
