"""Cheap limits on the score of any sequential protocol, where no semidefinite programme fits."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.optimize

from metroloop.compiler.conventions import Array, dagger, hermitian_basis
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.channels.rotations import SU2, Phase
from metroloop.compiler.problem.costs import MSE, Cosine, Fidelity
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.priors import Haar, Uniform
from metroloop.compiler.testers.codes.tangent import Tangent
from metroloop.compiler.testers.fisher import gauss_rule
from metroloop.compiler.testers.strategy import Slots

#: The finite difference of the channel, as a share of the prior's width.
_STEP = 1e-3
#: A bound rests on that difference and on a short quadrature, so it is loosened by this share.
_MARGIN = 1e-4
#: The order of the norm that stands in for the largest singular value while it is minimised.
_SMOOTH = 200
#: Keeps ln t where its exponential is finite.
_LOG_RANGE = 30


def closed_form(model: Model, copies: int, time: float | None) -> float | None:
    """The best score without noise, for a flat prior. Noise after each use cannot raise it."""
    kinds = type(model.channel), type(model.prior), type(model.cost)
    if not model.parameters.theta_is_encoded:
        return None
    if set(model.columns) - {"damping", "dephasing", "depolarizing", "readout", "drift"}:
        return None
    if kinds == (SU2, Haar, Fidelity):
        return math.cos(math.pi / (copies + 3)) ** 2
    if kinds == (Phase, Uniform, Cosine) and time == 1:
        low, high = model.prior.bounds()
        if abs(high[0] - low[0] - math.tau) < 1e-9:
            return math.cos(math.pi / (2 * (copies + 2))) ** 2
    return None


def bound_on_score(belief: Belief, slots: Slots, times: Sequence[float | None]) -> float | None:
    """The closed form, or van Trees' inequality for a squared error; else None."""
    model = belief.model
    if len(times) == 1 and (best := closed_form(model, slots.copies, times[0])):
        return best
    if type(model.cost) is not MSE or model.joint.size != 1:
        return None
    if (known := model.prior.information()) is None:
        return None
    mean = float(belief.weights @ belief.points[:, 0])
    width = float(np.sqrt(belief.weights @ (belief.points[:, 0] - mean) ** 2))
    nodes, shares = gauss_rule((belief.points[:, 0] - mean) / width, belief.weights)

    def average(time: float | None) -> float:
        def at(node: float) -> float:
            return information_bound(model, slots, time, mean + width * node, _STEP * width)

        ends = at(nodes[1]), at(nodes[-3])
        is_even = abs(ends[0] - ends[1]) <= _MARGIN / 10 * ends[0]
        return max(ends) if is_even else float(shares @ [at(node) for node in nodes])

    weight = (model.cost.parameter_weights or (1.0,))[0]
    return weight / (known + (1 + _MARGIN) * max(map(average, times)))


def _kraus_and_slopes(
    model: Model, slots: Slots, time: float | None, theta: float, step: float
) -> tuple[Array, Array]:
    """Kraus operators K and their derivatives, each (rank, d_out, d_in)."""
    for _ in range(3):  # Until the step is short beside the channel's own fringes, too.
        points = theta + step * np.array([[0.0], [-1], [1]])
        choi, below, above = model.channel.expand(points, time).chois()
        slope = (above - below) / (2 * step)
        step = min(step, _STEP / max(float(np.linalg.norm(slope)), 1e-300))
    return Tangent(choi, slope, slots.input_dim).kraus_and_slopes


def information_bound(
    model: Model, slots: Slots, time: float | None, theta: float, step: float
) -> float:
    """The most Fisher information of `slots.copies` uses with any control and any ancillas.

    With α = Σ dK† dK and β = Σ dK† K, a use adds ⟨α⟩ + √(F ⟨β β†⟩) at most to F / 4 (after
    Kurdziałek, Górecki, Albarelli and Demkowicz-Dobrzański, 2023), and so no more than
    t F / 4 + ‖α + β β† / t‖. That holds for any Kraus operators and any t > 0, so the bound is
    valid however well the search for the best ones does.
    """
    kraus, slopes = _kraus_and_slopes(model, slots, time, theta, step)
    scale = float(np.linalg.norm(slopes)) or 1.0
    tall = kraus.reshape(-1, slots.input_dim)
    turns = np.tensordot(-1j * hermitian_basis(len(kraus)), kraus, 1).reshape(-1, *tall.shape)

    def added(x: Array, quarter: float, order: float) -> float:
        moved = slopes.reshape(tall.shape) / scale + np.tensordot(x[1:], turns, 1)
        beta = dagger(moved) @ tall
        t = math.exp(np.clip(x[0], -_LOG_RANGE, _LOG_RANGE))
        values = np.linalg.eigvalsh(dagger(moved) @ moved + beta @ dagger(beta) / t) + 1e-300
        return float(t * quarter + values[-1] * np.linalg.norm(values / values[-1], order))

    quarter = 0.0
    x = np.zeros(1 + len(turns))
    for use in range(slots.copies):
        x[0] = x[0] if use > 1 else 0
        x = scipy.optimize.minimize(added, x, (quarter, _SMOOTH), options={"maxiter": 40}).x
        quarter += added(x, quarter, np.inf)
    return 4 * quarter * scale**2
