"""All that one decision knows of its candidates: what each would do to every part of the cost."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.controller.design.batches.aliases import Aliases
from metroloop.controller.design.batches.candidates import Candidate, candidates_for
from metroloop.controller.design.batches.imperfections import BenchSlopes, with_uneven_readout
from metroloop.controller.design.batches.local import LocalCost, Unknowns, amplitude_slopes
from metroloop.controller.design.batches.model_tests import Effect, ModelTests, safe_from_relaxation
from metroloop.controller.design.batches.risks import Risks, angles_between, distances_of
from metroloop.controller.design.batches.scales import Scales, stratified
from metroloop.controller.design.batches.sharing.allocation import Allocation
from metroloop.controller.design.batches.sharing.allowances import Allowance
from metroloop.controller.design.batches.tables import chance_tables
from metroloop.controller.design.batches.twins import twins_of
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.purposes.base import DesignContext
from metroloop.controller.design.purposes.jumps import far_rivals
from metroloop.controller.inference.bench.bench import bench_of
from metroloop.controller.inference.bench.fit import Anchor

#: The truths over which the local cost is averaged.
_TRUTHS = 48
#: There are at least this many truths for each setting of the knobs besides the time.
_TRUTHS_A_KNOB = 1
#: For each such setting, this many random pairs of truths have to be told apart.
_PAIRS_A_KNOB = 4
#: Slopes are taken over this share of a width, times the ratio of the shortest exposure to the
#: longest, so that the step lies well within the finest fringe.
_STEP = 1e-4
#: The step is no shorter than this, or rounding would decide the slopes.
_LEAST_STEP = 1e-9
#: A nuisance has fringes if one width of it turns some candidate's outcomes through this angle.
_FRINGE_ANGLE = 0.5
#: What a jump that goes unnoticed is expected to cost, in units of the round's own cost.
_JUMP_STAKE = 1.0
#: A jump shows only as far as it exceeds this many standard deviations of the prediction.
_SIGMAS = 2.0
#: Candidates of one setting whose chances agree to so many digits at every truth are the same.
_DIGITS = 3


class Survey:
    def __init__(self, context: DesignContext, situation: Situation) -> None:
        self._context = context
        given_bench = situation.belief
        self.situation = situation = situation.widened()
        self._rng = rng = np.random.default_rng(situation.seed)
        belief = situation.belief
        self._scales = scales = Scales(belief)
        proposed = safe_from_relaxation([*candidates_for(context, situation, scales, rng)], belief)
        exposures = [candidate.choice.exposure for candidate in proposed]
        self._step = max(_STEP * min(exposures) / max(exposures), _LEAST_STEP)
        self._knob_values = len({candidate.choice.knobs.others for candidate in proposed})
        count = max(_TRUTHS, _TRUTHS_A_KNOB * self._knob_values)
        self._truths = truths = belief.points[stratified(belief.weights, count, rng)]
        chances, slopes = amplitude_slopes(scales, proposed, truths, truths.shape[1], self._step)
        self.candidates = proposed
        self._chances = chances
        self._slopes = slopes
        self._keep(_distinct(proposed, chances, slopes))
        self._bench_turns = np.zeros(len(self.candidates))
        self.local = LocalCost.of(scales, truths, self._unknowns(given_bench))

    def _keep(self, places: Sequence[int] | Array) -> None:
        self.candidates = [self.candidates[place] for place in places]
        self._chances = self._chances[places]
        self._slopes = self._slopes[:, places]

    def _unknowns(self, given_bench: Belief) -> Unknowns:
        """The belief's own and the bench's. Candidates that the bench makes unsafe are dropped."""
        model = given_bench.model
        bench = bench_of(self._context.problem)
        if bench is None or self.situation.bench is None:
            own = Unknowns(self._slopes, self._scales.precision)
            is_learned = READOUT in model.columns
            return own if is_learned else with_uneven_readout(own, self.candidates, self._chances)
        anchor = Anchor.of(given_bench, self.situation.bench)
        truths = Belief(model, self._truths, np.empty(0))
        of_bench = BenchSlopes.of(bench, anchor, self.candidates, truths)
        trusted = of_bench.trusted()
        self._keep(trusted)
        self._bench_turns = of_bench.turns[trusted]
        return of_bench.among(trusted).joined_to(self._slopes, self._scales.widths)

    @cached_property
    def present_cost(self) -> float:
        """The local cost with no further shot."""
        return float(self.local.value_of(np.zeros(self.local.fisher.shape[1:])))

    def narrowest(self, allowance: Allowance) -> Allocation:
        """The best for the local cost alone, as if the fringe were known and the model sure."""
        return Allocation.best(self.local, Risks.none(len(self.candidates)), allowance)

    def aliases(self, final_cost: float) -> Aliases:
        speeds = np.sqrt(np.square(self._slopes).sum(axis=2).mean(axis=2)).max(axis=1) / 2
        spanned = speeds > _FRINGE_ANGLE
        spanned[: self._scales.belief.model.size] = True
        found = Aliases.of(
            self._scales,
            self.candidates,
            final_cost,
            self._step,
            spanned,
            self._bench_turns,
            self._rng,
        )
        if self._knob_values == 1:
            return found
        pairs = _PAIRS_A_KNOB * self._knob_values
        return found.with_pairs(self._scales, self.candidates, pairs, self._rng)

    def jumps(self, cost: float) -> Risks:
        """The risk that θ has jumped unnoticed, for a round that ends with this cost."""
        if (far := far_rivals(self.situation)) is None:
            return Risks.none(len(self.candidates))
        belief = self.situation.belief
        rivals = far.rivals
        points = rivals.points[stratified(rivals.weights, len(self._truths), self._rng)]
        roots = np.sqrt(chance_tables(belief.model, self.candidates, points))
        mean_root = np.sqrt(self._chances.mean(axis=2, keepdims=True))
        # The belief's own scatter could pass for that much.
        scatter = np.square(angles_between(np.sqrt(self._chances), mean_root)).mean(axis=1) ** 0.5
        angles = angles_between(roots, mean_root) - _SIGMAS * scatter[:, None]
        return Risks(np.full(len(points), _JUMP_STAKE * cost / len(points)), distances_of(angles))

    def twins(self, candidate: Candidate, most: int) -> list[Candidate]:
        return twins_of(candidate, most, self._context, self.situation, self._truths, self._rng)

    def model_tests(self, narrowest: Allocation) -> ModelTests:
        exposures = np.array([self.candidates[place].choice.exposure for place in narrowest.chosen])
        best = float(np.exp(narrowest.allowance.shares(narrowest.shots) @ np.log(exposures)))
        return ModelTests(self.candidates, self._chances, best)

    def effect_of(self, rival: Array, allocation: Allocation) -> Effect:
        """The effect of a rival that has these (candidates, outcomes, truths) chances p. A shift of
        the unknowns takes up part of its change of 2√p, and only the rest shows."""
        chosen = allocation.chosen
        shots = allocation.shots
        local = allocation.local
        unknowns = len(self._slopes)
        change = 2 * (np.sqrt(rival[chosen].clip(0)) - np.sqrt(self._chances[chosen]))
        pulls = np.einsum("e,aeij,eij->ja", shots, self._slopes[:, chosen], change)
        precision = (local.precision + local.information(shots))[:, :unknowns, :unknowns]
        shifts = np.linalg.solve(precision, pulls[..., None])[..., 0]
        bias = np.sqrt(np.sum(local.weights[:, :unknowns] * shifts**2) / allocation.cost)
        left_over = np.einsum("e,eij->j", shots, change**2) - np.sum(pulls * shifts, axis=1)
        # A Bhattacharyya distance is an eighth of the squared distance in 2√p.
        return Effect(float(bias), float(np.mean(np.exp(-np.maximum(left_over, 0) / 8))))

    def unevenness(self, allocation: Allocation) -> float:
        """The share of its information that the allocation loses by not knowing the truth.

        That is how far the candidates' information, averaged over the truths, falls short of what
        each has at the truth that suits it best.
        """
        size = self._scales.belief.model.size
        weights = self.local.weights[:, :size]
        costs_something = weights.any(axis=0)
        fisher = allocation.local.fisher.diagonal(axis1=2, axis2=3)[..., :size]
        telling = (fisher[..., costs_something] / weights[:, costs_something]).sum(axis=2)
        best = allocation.shots.dot(telling.max(axis=1))
        return float(1 - allocation.shots.dot(telling.mean(axis=1)) / (best + 1e-300))

    def resolution(self, allocation: Allocation) -> float:
        """Twice the χ² by which the truths' chances scatter under the allocation's shots.

        That is the square of the number of parts into which the shots cut a radian of their fringe,
        or the belief if that is narrower.
        """
        chances = self._chances[allocation.chosen]
        scatter = np.sum(chances.var(axis=2) / chances.mean(axis=2), axis=1)
        return 2 * float(allocation.shots.dot(scatter))


def _distinct(candidates: list[Candidate], chances: Array, slopes: Array) -> list[int]:
    """The places of the candidates that are not the same as an earlier one. Over a narrow belief,
    two testers with the same chances may still differ in their slopes."""
    first: dict[object, int] = {}
    along_theta = slopes.swapaxes(0, 1)[..., 0]
    directions = along_theta / (np.abs(along_theta).max(axis=(1, 2), keepdims=True) + 1e-300)
    for place, candidate in enumerate(candidates):
        # Adding zero turns -0.0 into 0.0, whose bytes differ.
        rounded = (np.round(each[place], _DIGITS) + 0.0 for each in (chances, directions))
        first.setdefault((candidate.choice, *(each.tobytes() for each in rounded)), place)
    return [*first.values()]
