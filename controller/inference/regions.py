"""Error bars: standard deviations and 95% credible regions, in the geometry of the cost."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.discrimination import Discrimination
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.spaces import Rotations, Space
from metroloop.controller.inference.kernels import fill_gate_variances

LEVEL = 0.95
#: A belief is at the prior's edge if its estimate is within this many standard deviations of it.
_EDGE_WIDTHS = 3.5
#: Its standard deviation must also be below this share of the prior's range.
_NARROW = 0.1
#: A prior from -3.1 to 3.1 is meant to go all the way round.
_NEARLY_A_TURN = 6.19
PHASE = "phase"


@dataclass(frozen=True)
class Region:
    """A set that holds θ with posterior probability `level`.

    An "interval" is the shortest one, from `low` to `high`; on the circle it may run past the
    seam. A "ball" on SU(2) is all gates with arccos |q·q_centre| ≤ `radius`. An "ellipsoid" is
    all θ whose Mahalanobis distance from `centre` under `covariance` is at most `radius`. For
    those two, `low` and `high` are each parameter's own interval.
    """

    kind: Literal["interval", "ball", "ellipsoid"]
    level: float
    centre: list[float]
    _space: Space = field(repr=False, compare=False)
    low: list[float]
    high: list[float]
    radius: float | None = None
    covariance: list[list[float]] | None = None

    def contains(self, theta: ArrayLike) -> bool:
        point = np.asarray(theta, dtype=float).reshape(1, -1)
        offsets = self._space.offsets(point, np.array(self.centre))
        if self.radius is None:
            half = (self.high[0] - self.low[0]) / 2
            return bool(abs(offsets[0, 0]) <= half + 4 * np.spacing(abs(self.centre[0]) + half))
        return bool(_distances(offsets, self.covariance)[0] <= self.radius * (1 + 1e-9))

    def to_data(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if v is not None and not k.startswith("_")}


def _near(belief: Belief, points: Array, centre: Array) -> Array:
    """The points' coordinates, chosen so that none jumps at a seam next to `centre`."""
    return type(belief.model.space)(centre).canonical(points)


def uncertainty(belief: Belief) -> Array:
    """The root-mean-square error of each parameter's estimate."""
    return spread_about(belief, belief.estimate)


def spread_about(belief: Belief, centre: Array) -> Array:
    """The root-mean-square distance of each parameter from its value in `centre`."""
    if isinstance(belief.model.space, Rotations):
        variances = np.empty(Rotations.size)
        fill_gate_variances(variances, belief.theta.ravel(), belief.weights, centre)
    else:
        # Every job carries this, and NumPy is five times as fast along whole columns.
        offsets = _near(belief, np.asfortranarray(belief.theta), centre) - centre
        variances = belief.weights @ offsets**2
    deviations: Array = np.sqrt(variances)
    return deviations


def encoded_widths(belief: Belief) -> Array:
    """The error bar of each parameter that the channel encodes, whether it is in θ or not."""
    if belief.model.parameters.theta_is_encoded:
        return uncertainty(belief)
    offsets = belief.encoded - belief.weights @ belief.encoded
    widths: Array = np.sqrt(belief.weights @ offsets**2)
    return widths


def precision(belief: Belief) -> float:
    """The root-mean-square error over all the parameters that have a cost. Where hypotheses
    are told apart, it is the chance that the likeliest is wrong."""
    if isinstance(belief.model.cost, Discrimination):
        return float(belief.weights @ (1 - belief.model.cost.value(belief.theta, belief.estimate)))
    has_cost = np.array(belief.model.cost.parameter_weights or 1.0) > 0
    return float(np.linalg.norm(uncertainty(belief) * has_cost))


def spans_a_turn(model: Model, key: str) -> bool:
    """Whether it is an angle whose prior goes all the way round, so that its ends are no edges."""
    prior = model.nuisance.keyed().get(key)
    if prior is None or model.channel.unit_of(key) != "rad":
        return False
    return bool(np.ptp(prior.bounds()) > _NEARLY_A_TURN)


def nuisances(belief: Belief) -> dict[str, dict[str, list[float]]]:
    """The mean and the standard deviation of each nuisance."""
    means = belief.weights @ belief.points
    offsets = belief.points - means
    if spans_a_turn(belief.model, PHASE):
        column = belief.model.columns[PHASE].start
        turns = np.exp(1j * belief.points[:, column])
        middle = belief.model.joint.middle()[column]
        means[column] = middle + np.angle(belief.weights @ turns * np.exp(-1j * middle))
        offsets[:, column] = np.angle(turns * np.exp(-1j * means[column]))
    spreads = np.sqrt(belief.weights @ offsets**2)
    return {
        name: {"estimate": means[columns].tolist(), "uncertainty": spreads[columns].tolist()}
        for name, _, _, columns in belief.model.parameters.nuisances
    }


def credible_region(belief: Belief) -> Region:
    space = belief.model.space
    weights = belief.weights
    estimate = belief.estimate
    offsets = space.offsets(belief.theta, estimate)
    axes = _near(belief, belief.theta, estimate).T
    low, high = np.array([_shortest(axis, weights) for axis in axes]).T.tolist()
    if isinstance(space, Rotations):
        radius = _quantile(_distances(offsets, None), weights)
        return Region("ball", LEVEL, estimate.tolist(), space, low, high, radius)
    if len(low) == 1:
        return Region("interval", LEVEL, [(low[0] + high[0]) / 2], space, low, high)
    covariance = ((offsets.T * weights) @ offsets).tolist()
    radius = _quantile(_distances(offsets, covariance), weights)
    return Region("ellipsoid", LEVEL, estimate.tolist(), space, low, high, radius, covariance)


def _distances(offsets: Array, covariance: list[list[float]] | None) -> Array:
    """Mahalanobis distances, through the correlations so that the units do not matter."""
    matrix = np.eye(offsets.shape[1]) if covariance is None else np.array(covariance)
    scales = np.sqrt(np.diag(matrix)) + 1e-100
    correlation = matrix / np.outer(scales, scales) + 1e-12 * np.eye(len(scales))
    whitened = np.linalg.solve(np.linalg.cholesky(correlation), (offsets / scales).T)
    distances: Array = np.linalg.norm(whitened, axis=0)
    return distances


def _quantile(values: Array, weights: Array) -> float:
    return float(np.quantile(values, LEVEL, weights=weights, method="inverted_cdf"))


def _shortest(values: Array, weights: Array) -> tuple[float, float]:
    """The shortest interval that holds the share `LEVEL` of the weight."""
    order = np.argsort(values)
    values = values[order]
    weights = weights[order]
    cumulated = np.cumsum(weights)
    ends = np.searchsorted(cumulated, cumulated - weights + LEVEL)
    starts = np.flatnonzero(ends < len(values))
    best = starts[np.argmin(values[ends[starts]] - values[starts])]
    return float(values[best]), float(values[ends[best]])


def is_at_edge(belief: Belief) -> bool:
    """Whether a narrow belief presses against the end of the prior."""
    if type(belief.model.particle_space) is not Space or not belief.is_of_theta:
        return False
    low, high = belief.model.parameters.theta_bounds()
    room = np.minimum(belief.estimate - low, high - belief.estimate)
    spread = uncertainty(belief)
    return bool(np.any((room < _EDGE_WIDTHS * spread) & (spread < _NARROW * (high - low))))
