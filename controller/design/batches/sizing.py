"""How large a round is. `run.shots` picks one of the two classes here."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.controller.design.batches.aliases import Aliases
from metroloop.controller.design.batches.model_tests import ModelTests, Tested
from metroloop.controller.design.batches.risks import Risks
from metroloop.controller.design.batches.sharing.allocation import Allocation
from metroloop.controller.design.batches.sharing.allowances import (
    Allowance,
    AllThatIsLeft,
    FixedShots,
    JustEnough,
)
from metroloop.controller.design.batches.survey import Survey
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.purposes.base import DesignContext
from metroloop.controller.inference.regions import precision

#: Another round has to promise this share of the final cost, besides twice its latency's share.
_WORTH_A_ROUND = 0.06
#: With rounds to spare, each early one divides the cost by about this.
_NARROWING_A_ROUND = 100.0
#: An early round aims to divide the cost by at least this. `JustEnough` has no optimum below 4.
_LEAST_NARROWING = 5.0
#: A target has to be so many times the cost that the whole budget reaches, or it takes most of it.
_WITHIN_REACH = 2.0
#: A last round that would cost more than so many times the local cost leaves aliases open. That
#: speaks for another round, and must not make its target look out of reach.
_POOR_ROUND = 4.0
#: An early round leaves to later ones the aliases that take more than this share of the rest.
_EARLY_REACH = 0.1
#: The share of a ladder's price that climbing it in more rounds can save.
_LADDER_SAVING = 0.3
#: A round that can reach `run.precision` aims at this share of its square, so as not to miss it.
_PRECISION_MARGIN = 0.85


class _FullRound(NamedTuple):
    """A round that spends a whole allowance: the best allocation for the local cost alone, the
    best for the whole cost, and the parts of that cost."""

    narrowest: Allocation
    best: Allocation
    aliases: Aliases
    tests: ModelTests
    test_risks: Risks

    def test_value_and_gains(self, allocation: Allocation) -> tuple[float, Array]:
        """The part of an allocation's cost and gains that comes from the model's tests."""
        return self.test_risks.among(allocation.chosen).value_and_gains(allocation.shots)


class Sizing(ABC):
    """The size of one round, and the sharing of its shots."""

    def __init__(
        self, context: DesignContext, situation: Situation, survey: Survey, tested: Tested | None
    ):
        self._context = context
        self._situation = situation
        self._survey = survey
        self._tested = tested
        run = context.problem.run
        budget = context.budget
        self._rounds_left = max(run.last_round - situation.clock.rounds, 1)
        shots_left = [
            budget.shots_left(situation.spent, each.choice.knobs, each.proposal.predictor.uses)
            for each in survey.candidates
        ]
        #: The share of the rest of the budget that one shot of each candidate takes; 0 in a run
        #: that has no budget.
        self._prices = 1 / np.maximum(shots_left, 1e-9)

    @abstractmethod
    def allocation(self) -> tuple[Allocation, ModelTests]:
        """The round's shots, and the tests of the model that they were shared out with."""

    def _circuits_for(self, shots: float) -> int:
        """The different circuits that a round of so many shots may have, once jobs above the
        device's `max_shots` have been split."""
        most_a_job = self._context.apparatus.capabilities.max_shots
        return max(1, self._context.problem.run.circuits + 1 - math.ceil(shots / most_a_job))

    def _spending_all(self, allowance: Allowance) -> _FullRound:
        survey = self._survey
        narrowest = survey.narrowest(allowance)
        aliases = survey.aliases(narrowest.cost)
        tests = survey.model_tests(narrowest)
        effects = [survey.effect_of(rival, narrowest) for rival in tests.rivals]
        test_risks = tests.risks(narrowest.cost, self._tested, effects, allowance.most_shots)
        risks = aliases.risks(narrowest.cost).within_reach(allowance.most_shots)
        risks = risks.plus(test_risks).plus(survey.jumps(narrowest.cost))
        best = Allocation.best(survey.local, risks, allowance)
        return _FullRound(narrowest, best, aliases, tests, test_risks)


class StatedSize(Sizing):
    """Every round has `run.shots`, but for a last one that the budget cuts short."""

    def allocation(self) -> tuple[Allocation, ModelTests]:
        run = self._context.problem.run
        shots = run.most_shots
        prices = np.maximum(self._prices, 1 / (shots * self._rounds_left))
        spent_before = self._context.budget.spent_over_left(
            self._situation.spent, self._situation.clock
        )
        full = self._spending_all(FixedShots(prices, shots, spent_before))
        if run.has_budget and full.best.shots.dot(self._prices[full.best.chosen]) > 1:
            full = self._spending_all(AllThatIsLeft(np.maximum(self._prices, 1 / shots)))
        return full.best.pruned(self._circuits_for(shots)), full.tests


class AutomaticSize(Sizing):
    """The last round takes all that is left. Earlier ones take as little as prepares for it."""

    def allocation(self) -> tuple[Allocation, ModelTests]:
        context = self._context
        most_shots = context.apparatus.capabilities.max_shots
        most_shots *= max(1, context.problem.run.circuits // 2)
        prices = np.maximum(self._prices, 1 / min(most_shots, context.problem.run.most_shots))
        full = self._spending_all(AllThatIsLeft(prices))
        last = full.best
        circuits = self._circuits_for(1 / prices.min())
        target = 0.0
        reachable = last.cost
        if self._rounds_left > 1:
            reachable = min(reachable, _POOR_ROUND * full.narrowest.cost)
            # With room for every circuit, pruning changes too little to matter for the plan.
            planned = last.pruned(circuits) if len(last.shots) > 4 * circuits else last
            target = self._early_target(full, planned)
        target = max(target, self._precision_target())
        target = min(target, self._survey.present_cost / _LEAST_NARROWING)
        if target < _WITHIN_REACH * reachable:
            return last.pruned(circuits), full.tests
        risks = full.aliases.risks(target).within_reach(_EARLY_REACH / prices)
        early = Allocation.best(self._survey.local, risks, JustEnough(prices, target))
        return early.pruned(circuits), full.tests

    def _early_target(self, full: _FullRound, last: Allocation) -> float:
        """The cost for this round to reach, or 0 if it had better be the last. `last` is how the
        shots would be shared if it were."""
        survey = self._survey
        narrowest = full.narrowest
        latency = self._context.budget.latency_share(self._situation.spent)
        test_cost, test_gains = full.test_value_and_gains(last)
        final_cost = last.cost - test_cost
        # The shares of the round's price that go to the model's tests, and to ruling out aliases.
        for_tests = float(last.shots.dot(test_gains) / last.shots.dot(last.gains))
        for_the_ladder = max(1 - narrowest.cost / final_cost - for_tests, 0)
        if survey.unevenness(narrowest) + for_the_ladder < _WORTH_A_ROUND + 2 * latency:
            return 0.0
        # The last round needs to know where on its fringe the truth lies. What it loses for a rest
        # of doubt, and what earlier rounds pay to remove that, balance at the geometric mean of
        # the least cost and that of a radian.
        of_a_radian = min(narrowest.cost * survey.resolution(narrowest), survey.present_cost)
        before_last = math.sqrt(max(of_a_radian, narrowest.cost) * narrowest.cost)
        to_go = max(survey.present_cost / before_last, 1)
        rounds = min(self._rounds_left - 1, math.ceil(math.log(to_go, _NARROWING_A_ROUND)))
        if latency:
            rounds = min(rounds, 1 + int(_LADDER_SAVING * for_the_ladder / latency))
        return survey.present_cost / to_go ** (1 / rounds) if rounds else 0.0

    def _precision_target(self) -> float:
        """The cost at which `run.precision` is reached. No round spends more than that takes."""
        wanted = self._context.problem.run.precision or 0.0
        present = precision(self._survey.situation.belief)
        narrowing = 1.0 if present <= wanted else (wanted / present) ** 2
        return _PRECISION_MARGIN * narrowing * self._survey.present_cost
