"""What a measurement gains for one parameter, and the best measurement of a given state.

Under a built-in cost, an outcome's gain depends on two *moments*, its slope s and its curvature c.
Each is the belief's mean of the outcome's probability times a function of θ. With an estimate z in
the belief's `Frame`, the gain is 2 z₀ z₁ s + z₁² c. The same means of a state are two operators.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.testers.kernels import best_response
from metroloop.compiler.testers.objective import form_layout
from metroloop.compiler.tuning.payoff import Earnings, centred

#: Added to the probability of every outcome, so that rounding errors in rare ones earn nothing.
_FLOOR = 1e-15
#: The same for counts, whose probabilities are long sums with both signs.
_FLOOR_OF_COUNTS = 1e-14


class BestMeasurement(NamedTuple):
    """The best measurement's gain. With the same measurement and estimates, any other (2, n, n)
    moments would gain Σ_a Tr(duals[a] moments[a])."""

    gain: float
    duals: Array


def has_two_moments(belief: Belief) -> bool:
    return belief.frame is not None and belief.frame.lift.size == 2


class Stakes:
    """`features` is (2, points): the two functions of θ, times the weights."""

    def __init__(self, belief: Belief) -> None:
        if belief.frame is None or not has_two_moments(belief):
            raise InputError(
                "cost.kind: an ensemble or a probe of many levels takes a built-in cost for one "
                "parameter, or the discrimination of two hypotheses"
            )
        self.belief = belief
        self._frame = belief.frame
        lift = self._frame.lift
        self._curved = lift.curved
        self._unit = lift.unit
        self.loss = self._frame.loss
        self.features = centred(self._frame, lift.products * belief.weights)

    def of_outcomes(self, moments: Array) -> tuple[float, Array]:
        """The gain of (outcomes, 2) moments, and its gradient."""
        return self._response(moments)[:2]

    def answer(self, moments: Array) -> Earnings:
        gain, _, vectors = self._response(moments)
        return Earnings(gain, self.belief.model.space.canonical(self._frame.decode(vectors)))

    def _response(self, moments: Array) -> tuple[float, Array, Array]:
        floored = np.array(moments, order="C")
        if not self._curved:
            floored[:, 1] = np.minimum(floored[:, 1], 0)
        floored[:, 1] -= self._unit * _FLOOR_OF_COUNTS
        vectors, payoffs = best_response(floored, form_layout(2, self._curved)[0], self._curved)
        return float(np.vdot(payoffs, floored)), payoffs, vectors

    def measured(self, moments: Array) -> BestMeasurement:
        """The best measurement of (2, n, n) operators.

        For a flat cost its estimates are the eigenvalues of L in c L + L c + 2 s = 0 (Personick).
        For a curved one they are the phases of the unitary part of i s − c / 2 (Holevo).
        """
        if self._curved:
            left, sizes, right = self._polar(moments)
            unitary = left @ right
            real = (unitary + dagger(unitary)) / 2
            duals = np.array([1j * (real - unitary), (np.eye(len(sizes)) - real) / 2])
            duals = duals if np.iscomplexobj(moments) else duals.real
        else:
            estimator = self._estimator(moments)
            duals = np.array([2 * estimator, estimator @ dagger(estimator)])
        return BestMeasurement(float(np.vdot(duals, moments).real), duals)

    def _estimator(self, moments: Array) -> Array:
        slope, curvature = moments
        chances, axes = scipy.linalg.eigh(-curvature, driver="evd", check_finite=False)
        chances = np.maximum(chances, 0) + self._unit * _FLOOR
        inner = dagger(axes) @ slope @ axes * (2 / (chances[:, None] + chances))
        estimator: Array = axes @ inner @ dagger(axes)
        return estimator

    def _polar(self, moments: Array) -> tuple[Array, Array, Array]:
        slope, curvature = moments
        return np.linalg.svd(1j * slope - curvature / 2 + _FLOOR * np.eye(len(slope)))

    def axes(self, moments: Array) -> Array:
        """The states onto which the best measurement projects, as columns."""
        axes: Array
        if self._curved:
            left, _, right = self._polar(moments)
            axes = scipy.linalg.schur(left @ right)[1]
        else:
            axes = np.linalg.eigh(self._estimator(moments))[1]
        return axes

    def ceilings(self, means: Array, amplitudes: Array) -> Array:
        """(n,) numbers u such that every state a gains at most Σ u |a|², if its moments are `means`
        times a a†, entry by entry. They are tight at the positive `amplitudes`.

        Write A for diag(a), and s and c for the two means. If c Y + Y† c + 2 s = 0, a flat cost
        gains at most −Tr(A Y† c Y A†). If i s − c / 2 = X Y†, a curved one gains at most
        (‖A X‖² + ‖A Y‖² + Tr A c A†) / 2. What rounding leaves of either equation is paid for.
        """
        slope, curvature = means
        moments = means * np.outer(amplitudes, amplitudes)
        ceilings: Array
        if self._curved:
            left, sizes, right = self._polar(moments)
            x, y = (axes * np.sqrt(sizes) / amplitudes[:, None] for axes in (left, dagger(right)))
            rest = 1j * slope - curvature / 2 - x @ dagger(y)
            ceilings = (np.sum(abs(x) ** 2 + abs(y) ** 2, axis=1) + curvature.diagonal().real) / 2
            reach = 1.0
        else:
            y = amplitudes[:, None] * self._estimator(moments) / amplitudes
            product = curvature @ y
            rest = product + dagger(product) + 2 * slope
            ceilings = -np.sum(y.conj() * product, axis=0).real
            # No best estimate lies beyond the furthest point.
            slopes, curvatures = self.features[:, self.features[1] < 0]
            reach = float(np.abs(slopes / curvatures).max())
        # ‖A rest A†‖₁ is at most Σ |a|² times each row's sum, and no estimate exceeds `reach`.
        paid: Array = ceilings + reach * (abs(rest).sum(axis=0) + abs(rest).sum(axis=1)) / 2
        return paid
