"""What a round is worth under a belief, as a function of its tester.

Everything is measured as the *gain*: how much better the score is than with no measurement.
A sharp belief's gain is far below the rounding error of its score, so it is never a difference.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.problem.belief import Belief, Frame
from metroloop.compiler.problem.costs import pair_index
from metroloop.compiler.problem.discrimination import Discrimination
from metroloop.compiler.problem.kernels import recombine
from metroloop.compiler.problem.setting import SettingLike, as_setting
from metroloop.compiler.testers import kernels
from metroloop.compiler.testers.ansatz import Ansatz
from metroloop.compiler.testers.tester import Tester, nearest_isometry

#: Stands for no confusion, or no fixed payoffs, where a kernel needs an array.
_NONE = np.empty((0, 0))
#: Added to every outcome's probability, so that rounding errors in rare outcomes earn nothing.
_PROBABILITY_FLOOR = 1e-14
#: With a built-in cost, a gain below this share of the belief's loss is a rounding error.
ROUNDING_OF_GAIN = 1e-15
#: The same for a user's cost, as a share of its mean size. There the gain is a difference.
ROUNDING_OF_USER_GAIN = 1e-11
#: A table of rewards loses its singular values below this share of the largest.
_RANK_CUTOFF = 1e-9
#: With a user's cost, a climb alternates between the estimates and the tester: once for so many of
#: the steps that it was granted, and at most so many times.
_STEPS_PER_ALTERNATION = 20
_MOST_ALTERNATIONS = 60
#: The most steps of the ascent in one such alternation.
_ASCENT_STEPS = 100
#: The alternation ends once it adds less than this share of the gain, even if less was asked.
_FINEST_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Effort:
    """When a climb stops, and the history of the climb that it continues: see `kernels.ascend`."""

    iterations: int
    tolerance: float
    target: float = np.inf
    history: kernels.History | None = None


@dataclass(frozen=True, eq=False)
class Climb:
    """A point of an ansatz with its gain; `ended` is False if the iterations ran out first."""

    ansatz: Ansatz
    x: Array
    gain: float
    ended: bool
    start_gain: float

    @cached_property
    def tester(self) -> Tester:
        return self.ansatz.tester(self.x)


@dataclass(frozen=True, eq=False)
class Response:
    """A tester's best estimates (outcomes, parameters) and their gain.

    With these estimates any tester gains Σ_ia payoffs[i, a] Tr(T_i operators[a]).
    """

    gain: float
    estimates: Array
    payoffs: Array
    operators: Array


class Objective(ABC):
    """`belief` and `copies` uses at one interrogation `time`, or in one setting."""

    #: Gains smaller than this are rounding errors.
    floor: float
    #: About the most that could be gained.
    loss: float

    def __init__(self, belief: Belief, copies: int, time: SettingLike) -> None:
        self.belief = belief
        self.copies = copies
        self.setting = as_setting(time)
        self.time = self.setting.time

    def score(self, gain: float) -> float:
        return self.belief.score_after(gain)

    def chances(self, tester: Tester) -> Array:
        """The probability of each outcome under the belief."""
        return tester.traces(self.belief.mean_choi(self.setting, self.copies)[None])[:, 0]

    def gain(self, tester: Tester) -> float:
        return self.respond(tester).gain

    @abstractmethod
    def respond(self, tester: Tester) -> Response:
        """The best estimate for each outcome."""

    @abstractmethod
    def climb(self, ansatz: Ansatz, x: Array, effort: Effort, confusion: Array = _NONE) -> Climb:
        """Improve a point, for outcomes that are recorded through `confusion` if that is given."""

    def _ascend(
        self, ansatz: Ansatz, x: Array, effort: Effort, landscape: kernels.Landscape
    ) -> Climb:
        stops = effort.iterations, effort.tolerance, float(effort.target), self.floor / 100
        history = effort.history or kernels.new_history(len(x))
        found = kernels.ascend(
            x, ansatz.shapes, ansatz.frozen, ansatz.order, landscape, history, *stops
        )
        return Climb(ansatz, *found)


@cache
def form_layout(size: int, curved: bool) -> tuple[Array, Array]:
    """Which operator each H[a, b] is, and each operator as a combination of moments M[a, b].

    Centred on the belief's estimate, z gains z·H z with H[0, 0] = 0 and H[0, a] = M[0, a].
    The rest is M[a, b] - δ_ab M[0, 0] if curved, and -δ_ab M[0, 0] if not.
    """
    index = pair_index(size) - 1
    index[0, 0] = kernels.ZERO_ENTRY
    if not curved:
        index[1:, 1:] = np.where(np.eye(size - 1), size - 1, kernels.ZERO_ENTRY)
    recipe = np.zeros((index.max() + 1, size, size))
    for a, b in zip(*np.triu_indices(size), strict=True):
        if index[a, b] != kernels.ZERO_ENTRY and (curved or a == 0):
            recipe[index[a, b], a, b] = 1
        if a == b > 0:
            recipe[index[a, b], 0, 0] = -1
    return index.astype(np.int64), recipe


class FormObjective(Objective):
    """For the built-in costs. After one matrix product nothing depends on the number of points.

    `operators` (count, dim, dim), `index` (its layout) and `curved` make a `kernels.Landscape`.
    """

    def __init__(self, belief: Belief, frame: Frame, copies: int, time: SettingLike) -> None:
        super().__init__(belief, copies, time)
        lift = frame.lift
        expansion = belief.expansion(time)
        self.frame = frame
        self.curved = lift.curved
        self.floor = ROUNDING_OF_GAIN * frame.loss
        self.loss = frame.loss
        self.index, recipe = form_layout(lift.size, lift.curved)
        moments = belief.moments(lift.products, time, copies)
        moments = recombine(recipe, frame.forward, pair_index(lift.size), lift.unit, moments)
        self.operators = expansion.operators(moments, copies)
        if not self.curved:
            last = self.operators[-1]
            last.flat[:: len(last) + 1] -= lift.unit * _PROBABILITY_FLOOR

    @property
    def is_discrimination(self) -> bool:
        return self.belief.is_of_theta and isinstance(self.belief.model.cost, Discrimination)

    def best_measurement(self, root: Array) -> Array:
        """For one parameter, the amplitudes of the best tester with W = root† root.

        The ascent is slow to find it when some outcomes are very rare. For a flat cost it is the
        eigenbasis of X in ρX + Xρ = 2B, and for a curved one that of the unitary part of ρ/2 + iB.
        """
        slope, curvature = root @ self.operators @ dagger(root)
        if self.curved:
            unitary = nearest_isometry(1j * slope - curvature / 2)
            # A generic Hermitian combination has the unitary's eigenvectors, and tells them apart.
            axes = np.linalg.eigh((0.3 - 1j) * unitary + (0.3 + 1j) * dagger(unitary))[1]
        else:
            chances, axes = np.linalg.eigh(-curvature)
            sums = np.maximum(chances[:, None] + chances, 1e-16 * chances.max() + 1e-300)
            axes = axes @ np.linalg.eigh(dagger(axes) @ slope @ axes / sums)[1]
        amplitudes: Array = dagger(axes) @ root
        return amplitudes

    def gain(self, tester: Tester) -> float:
        moments = tester.traces(self.operators)
        return float(np.vdot(kernels.best_response(moments, self.index, self.curved)[1], moments))

    def respond(self, tester: Tester) -> Response:
        moments = tester.traces(self.operators)
        vectors, payoffs = kernels.best_response(moments, self.index, self.curved)
        estimates = self.belief.model.space.canonical(self.frame.decode(vectors))
        return Response(float(np.sum(payoffs * moments)), estimates, payoffs, self.operators)

    def climb(self, ansatz: Ansatz, x: Array, effort: Effort, confusion: Array = _NONE) -> Climb:
        landscape = kernels.Landscape(self.operators, self.index, self.curved, _NONE, confusion)
        return self._ascend(ansatz, x, effort, landscape)


def numerical_rank(singular_values: Array) -> int:
    """How many singular values of a table of rewards count, given in falling order. At least 1."""
    return max(1, int(np.sum(singular_values > _RANK_CUTOFF * singular_values[0])))


class PointObjective(Objective):
    """For a user's cost: alternate between estimates found on the points, and the ascent."""

    def __init__(self, belief: Belief, copies: int, time: SettingLike) -> None:
        super().__init__(belief, copies, time)
        self._baseline = belief.search.reward(belief.estimate)
        self.loss = float(belief.weights @ np.abs(self._baseline - self._baseline.max()))
        self.floor = ROUNDING_OF_USER_GAIN * float(belief.weights @ np.abs(self._baseline))

    def respond(self, tester: Tester) -> Response:
        return self._respond(tester, None, _NONE, steps=30)

    def _respond(
        self, tester: Tester, starts: Array | None, confusion: Array, steps: int
    ) -> Response:
        """The estimates after `steps` steps of their search, from `starts` if those are given."""
        belief = self.belief
        search = self.belief.search
        expansion = belief.expansion(self.setting)
        joint = expansion.probabilities(tester.elements, self.copies) * belief.weights
        joint = confusion @ joint if len(confusion) else joint
        guesses = [None] * len(joint) if starts is None else starts
        estimates = np.array(
            [search.best(row, start, steps) for row, start in zip(joint, guesses, strict=True)]
        )
        rewards = np.array([search.reward(estimate) for estimate in estimates]) - self._baseline
        # Most costs have a low rank, which keeps the number of operators small.
        left, sizes, right = np.linalg.svd(rewards * np.sqrt(belief.weights), full_matrices=False)
        rank = numerical_rank(sizes)
        moments = expansion.moments(right[:rank] * np.sqrt(belief.weights), self.copies)
        payoffs = np.ascontiguousarray(left[:, :rank] * sizes[:rank])
        operators = expansion.operators(moments, self.copies)
        return Response(float(np.sum(joint * rewards)), estimates, payoffs, operators)

    def climb(self, ansatz: Ansatz, x: Array, effort: Effort, confusion: Array = _NONE) -> Climb:
        index, _ = form_layout(2, False)  # The kernel needs a layout, but fixed payoffs ignore it.
        response = self._respond(ansatz.tester(x), None, confusion, steps=3)
        start_gain = response.gain
        for _ in range(min(_MOST_ALTERNATIONS, 1 + effort.iterations // _STEPS_PER_ALTERNATION)):
            operators, payoffs = response.operators, response.payoffs
            landscape = kernels.Landscape(operators, index, False, payoffs, confusion)
            x = self._ascend(ansatz, x, Effort(_ASCENT_STEPS, effort.tolerance), landscape).x
            before = response.gain
            response = self._respond(ansatz.tester(x), response.estimates, confusion, steps=1)
            enough = max(effort.tolerance, _FINEST_TOLERANCE) * response.gain + self.floor
            if response.gain >= effort.target or response.gain - before <= enough:
                break
        return Climb(ansatz, x, response.gain, True, start_gain)


def objective_for(belief: Belief, copies: int, time: SettingLike) -> Objective:
    if belief.frame is None:
        return PointObjective(belief, copies, time)
    return FormObjective(belief, belief.frame, copies, time)
