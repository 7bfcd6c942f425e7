"""The frequentist link, for one parameter: a class's quantum Fisher information and van Trees."""

from dataclasses import dataclass

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import MSE
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.objective import objective_for
from metroloop.compiler.testers.search import Search
from metroloop.compiler.testers.solve import silent
from metroloop.compiler.testers.strategy import Slots

#: How much the Choi matrix changes over the finite difference; the relative error is its square.
_CHANGE = 4e-3
#: The first finite difference and the longest, in standard deviations of the prior.
_FIRST_STEP = 1e-3
_LONGEST_STEP = 0.03
#: The order of the rule from which the prior's mean and width are taken.
_PRIOR_ORDER = 480
#: The information counts as constant if it changes by less than the share `_CONSTANT` over
#: `_TRIAL_OFFSET` standard deviations, an offset that no symmetry is likely to single out.
_CONSTANT = 1e-4
_TRIAL_OFFSET = 0.73
#: Otherwise it is averaged on this many nodes, each of which takes a search for the best tester.
_NODES = 7


@dataclass(frozen=True)
class Fisher:
    """`qfi` is the most Fisher information that a round of the class has at the prior's mean.

    `van_trees` = 1 / (`prior_information` + the prior's mean of that information) is a lower
    limit on the mean squared error. Both are None unless the prior vanishes smoothly at its ends.
    """

    qfi: float
    prior_information: float | None
    van_trees: float | None


def has_van_trees(model: Model) -> bool:
    return model.joint.size == 1 and model.prior.information() is not None


def fisher_of(model: Model, slots: Slots) -> Fisher:
    if model.prior.size != 1:
        raise InputError("the Fisher information is given for problems with one parameter")
    if model.columns:
        raise InputError(
            "the Fisher information is given for problems with no [nuisance]; give "
            f"{', '.join(model.columns)} a fixed value instead"
        )
    slots.require_tester("the Fisher information")
    points, weights = model.prior.quadrature(_PRIOR_ORDER)
    mean = float(weights @ points[:, 0])
    width = float(np.sqrt(weights @ (points[:, 0] - mean) ** 2)) or 1.0
    squared = Model(model.channel, model.prior, MSE())

    def information(theta: float) -> float:
        with one_thread():
            times = model.channel.times
            return max(_information(squared, slots, time, theta, width) for time in times)

    average = qfi = information(mean)
    if (prior_information := model.prior.information()) is None:
        return Fisher(qfi, None, None)
    if abs(information(mean + _TRIAL_OFFSET * width) - qfi) > _CONSTANT * qfi:
        nodes, shares = gauss_rule((points[:, 0] - mean) / width, weights)
        average = float(shares @ [information(mean + width * node) for node in nodes])
    return Fisher(qfi, prior_information, 1 / (prior_information + average))


def _information(
    model: Model, slots: Slots, time: float | None, theta: float, width: float
) -> float:
    """On the two points θ ± h, a tester's gain in squared error is h⁴ times its information."""
    step = _FIRST_STEP * width
    for _ in range(2):
        points = np.array([[theta - step], [theta + step]])
        change = np.linalg.norm(np.diff(model.channel.expand(points, time).chois(), axis=0))
        step = min(step * _CHANGE / max(float(change), 1e-12), _LONGEST_STEP * width)
    points = np.array([[theta - step], [theta + step]])
    objective = objective_for(Belief(model, points, np.full(2, 0.5)), slots.copies, time)
    gain = objective.gain(Search(objective, slots, None, silent).run(prove=False))
    return float(max(gain, 0) / (np.ptp(points) / 2) ** 4)


def gauss_rule(x: Array, weights: Array) -> tuple[Array, Array]:
    """A short Gauss rule for a weighted set, from its orthogonal polynomials (Golub-Welsch)."""
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * np.vander(x, _NODES, increasing=True))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
    return nodes, vectors[0] ** 2
