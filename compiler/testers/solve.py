"""The optimal protocol for one round."""

import time as clock
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.display import Shown
from metroloop.compiler.errors import InputError
from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.quadrature import Quadrature, integrate_round
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.testers.bound import Bound, NoBound, prove_bound
from metroloop.compiler.testers.classes import repaired
from metroloop.compiler.testers.codes.scaling import Scaling, scaling_of
from metroloop.compiler.testers.comb import Comb, realise
from metroloop.compiler.testers.objective import Objective, objective_for
from metroloop.compiler.testers.scoring import Scorer, earned, scorer_of
from metroloop.compiler.testers.search import LARGE_DIM, NEGLIGIBLE, Search
from metroloop.compiler.testers.seesaw import Seesaw
from metroloop.compiler.testers.strategy import Slots, Strategy
from metroloop.compiler.testers.tester import Tester

Report = Callable[[str], None]
#: A protocol counts as optimal if its gap is at most this share of the gain. Van Trees' bound is
#: itself loosened by a tenth of that.
_CLOSED_GAP = 1e-3
#: A gap below this share of the score is a rounding error, however little there is to gain.
_ROUNDING = 1e-12


def silent(text: str) -> None:
    """A progress report that shows nothing."""


@dataclass(frozen=True, eq=False)
class Solution(Shown):
    """A tester with its estimates, (outcomes, parameters), and what is proven about it.

    `gain` is |score - prior_score| and `gap` is |bound - score|, each with all its digits.
    A long comb or an ensemble has no `tester`, whose matrices would be too large.

    An ensemble has the `state` that meets the slot, by the number of ones; the scores of its
    `baselines`; and `gain_db`, by which its loss is below the coherent one. A probe of many levels
    with no ancilla has a `state` too.
    """

    score: float
    bound: float | None
    gap: float | None
    prior_score: float
    gain: float
    time: float | None
    seconds: float
    warnings: tuple[str, ...]
    tester: Tester | None = field(repr=False)
    estimates: Array = field(repr=False)
    _quadrature: Quadrature = field(repr=False)
    _protocol: object = field(default=None, repr=False)
    state: Array | None = field(default=None, repr=False)
    baselines: dict[str, float] | None = None
    gain_db: float | None = None

    @classmethod
    def _of(
        cls,
        quadrature: Quadrature,
        time: float | None,
        gain: float,
        estimates: Array,
        limit: float | None,
        started: float,
    ) -> Self:
        """From a gain on these nodes, any proven `limit` on it, and the clock at the start."""
        belief = quadrature.belief
        gain = max(gain, 0.0)
        if limit is not None and 0 < gain - limit < _ROUNDING * abs(belief.score):
            limit = gain
        return cls(
            score=belief.score_after(gain),
            bound=None if limit is None else belief.score_after(limit),
            gap=None if limit is None else limit - gain,
            prior_score=belief.score,
            gain=gain,
            time=time,
            seconds=clock.perf_counter() - started,
            warnings=(),
            tester=None,
            estimates=estimates,
            _quadrature=quadrature,
        )

    @property
    def _nodes(self) -> Belief:
        return self._quadrature.belief

    def _confirmed(self, scorer: Scorer) -> Self:
        """With the scores that nodes give which the search never saw.

        If those differ, the bound was proven on nodes that are as far off, and is loosened by that.
        """
        cost = self._nodes.model.cost
        guess = self._nodes.estimate
        score, warnings = earned(self._quadrature, self.score, scorer)
        prior_score = earned(
            self._quadrature,
            self.prior_score,
            lambda belief: float(belief.weights @ cost.value(belief.theta, guess)),
        ).score
        changed = replace(self, warnings=(*self.warnings, *warnings))
        if (score, prior_score) == (self.score, self.prior_score):
            return changed
        sign = 1 if cost.maximize else -1
        gain = max(sign * (score - prior_score), 0.0)
        changed = replace(changed, score=score, prior_score=prior_score, gain=gain)
        if self.bound is None:
            return changed
        bound = self.bound + sign * abs(score - self.score)
        return replace(changed, bound=bound, gap=max(sign * (bound - score), 0.0))

    @property
    def outcomes(self) -> int:
        return len(self.estimates)

    @property
    def gap_share(self) -> float | None:
        """The share of the gain at the bound that this protocol lacks."""
        if self.gap is None:
            return None
        if self.gap <= _ROUNDING * abs(self.score):
            return 0.0
        return self.gap / (self.gain + self.gap)

    @property
    def is_optimal(self) -> bool:
        """Whether the bound shows it to be, to within 0.1% of the gain."""
        return self.gap_share is not None and self.gap_share <= _CLOSED_GAP

    @property
    def optimality(self) -> str:
        """`is_optimal`, in words."""
        if self.is_optimal:
            return f"yes, to within {_CLOSED_GAP:.1%} of the gain"
        if self.gap_share is None:
            return "not shown: there is no bound to hold it against"
        return "not shown: either a better protocol exists, or the bound cannot be reached"

    @cached_property
    def scaling(self) -> Scaling | None:
        """Whether many uses of this channel can reach 1 / N². None for a discrete θ, and for
        an ensemble or a large probe, which are not used in a row."""
        model = self._nodes.model
        if model.prior.is_discrete or self.state is not None:
            return None
        with one_thread():
            return scaling_of(model, Knobs(self.time))

    @cached_property
    def comb(self) -> Comb:
        """The probe state, the channels between uses, and the POVM. A general tester has none."""
        if self.tester is None:
            raise InputError("so many copies have no matrices; `compile` gives their circuit")
        return realise(self.tester)


class _BestAtTime(NamedTuple):
    """The best tester at one interrogation time, with its bound if the search has proved one."""

    gain: float
    objective: Objective
    tester: Tester
    proof: Bound | NoBound | None


def _search(
    objective: Objective, strategy: Strategy, slots: Slots, prove: bool, report: Report
) -> tuple[Tester, Bound | NoBound | None]:
    if strategy.method == "auto":
        search = Search(objective, slots, strategy.ancillas, report)
        return search.run(prove=prove), search.proof
    tester = Seesaw(slots).search(
        objective,
        np.random.default_rng(0),
        report=lambda gain: report(f"seesaw: score {objective.score(gain):.8g}"),
    )
    return compacted(tester, objective), None


def solve_model(
    model: Model, strategy: Strategy, *, bound: bool = True, report: Report = silent
) -> Solution:
    """The best protocol under the model's prior, over all the channel's interrogation times."""
    slots = strategy.slots(model.dimensions)
    started = clock.perf_counter()
    with one_thread():
        quadrature = integrate_round(model, strategy.copies)
    belief = quadrature.belief
    warnings: tuple[str, ...] = ()
    found: list[_BestAtTime] = []
    # Only the largest problems gain from more threads.
    with one_thread() if slots.dim <= LARGE_DIM else nullcontext():
        for time in model.channel.times:
            objective = objective_for(belief, slots.copies, time)
            tester, proof = _search(objective, strategy, slots, bound, report)
            found.append(_BestAtTime(objective.respond(tester).gain, objective, tester, proof))
        chosen = max(found, key=lambda each: each.gain / strategy.price(each.objective.time))
        objective = chosen.objective
        limit = None
        if bound:
            # Per shot the bound covers every time; per unit of time, the chosen one.
            rivals = found if strategy.per == "shot" else [chosen]
            proofs = [
                each.proof or prove_bound(each.objective, slots, each.gain) for each in rivals
            ]
            warnings = tuple({each.reason for each in proofs if isinstance(each, NoBound)})
            if not warnings:
                limit = max(each.gain for each in proofs if isinstance(each, Bound))
        tester = _merged(chosen.tester, objective, resolution=1e-4)
        response = objective.respond(tester)
        time = objective.time
        solution = Solution._of(quadrature, time, response.gain, response.estimates, limit, started)
        solution = replace(solution, tester=tester, warnings=warnings)
        return solution._confirmed(scorer_of(tester, response.estimates, time))


def objective_of(solution: Solution, time: float | None) -> Objective:
    """What the solution was scored with, for a slot that really lasts `time`."""
    assert solution.tester is not None
    return objective_for(solution._nodes, solution.tester.slots.copies, time)


def compacted(tester: Tester, objective: Objective) -> Tester:
    """A semidefinite solver's tester without its repeated outcomes and its tiny eigenvalues."""
    merged = _merged(tester, objective, resolution=1e-3)
    return repaired(Tester.of_elements(tester.slots, merged.elements, cutoff=1e-6))


def _merged(tester: Tester, objective: Objective, resolution: float) -> Tester:
    """Join outcomes whose estimates agree, or that never occur, if that loses next to nothing.

    Estimates agree if their distance is below `resolution` times the spread of all estimates.
    """
    belief = objective.belief
    response = objective.respond(tester)
    chances = objective.chances(tester)
    offsets = belief.model.space.offsets(response.estimates, belief.estimate)
    spread = np.sqrt(np.abs(chances) @ np.sum(offsets**2, axis=1))
    spread = spread if response.gain > objective.floor else np.inf
    leaders: list[int] = []
    labels = np.zeros(tester.outcomes, dtype=int)
    for outcome in np.argsort(-chances, kind="stable"):
        distances = np.linalg.norm(offsets[leaders] - offsets[outcome], axis=1)
        if leaders and (distances.min() <= resolution * spread or chances[outcome] < 1e-12):
            labels[outcome] = distances.argmin()
        else:
            labels[outcome] = len(leaders)
            leaders.append(int(outcome))
    merged = Tester(tester.slots, tester.amplitudes, labels[tester.labels])
    allowed = max(NEGLIGIBLE / 10, resolution**2) * response.gain + objective.floor
    return merged if objective.respond(merged).gain >= response.gain - allowed else tester
