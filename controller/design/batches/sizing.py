"""How large a round is. `run.shots` picks one of the two classes here."""

import math
from abc import ABC, abstractmethod

import numpy as np

from metroloop.controller.design.batches.model_tests import ModelTests, Tested
from metroloop.controller.design.batches.sharing.allocation import Allocation
from metroloop.controller.design.batches.sharing.allowances import (
    Allowance,
    AllThatIsLeft,
    FixedShots,
    JustEnough,
)
from metroloop.controller.design.batches.survey import Survey
from metroloop.controller.design.memory import Turn
from metroloop.controller.design.purposes.base import Workshop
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


class Sizing(ABC):
    """For one decision. `tests` are those that its allocation was made with."""

    tests: ModelTests

    def __init__(self, workshop: Workshop, turn: Turn, survey: Survey, tested: Tested | None):
        self._workshop, self._turn = workshop, turn
        self._survey, self._tested = survey, tested
        run, budget = workshop.problem.run, workshop.budget
        self._rounds_left = max(run.last_round - turn.clock.rounds, 1)
        shots_left = [
            budget.shots_left(turn.spent, each.choice.knobs, each.proposal.uses)
            for each in survey.candidates
        ]
        #: As shares of the rest of the budget; 0 if there is none.
        self._prices = 1 / np.maximum(shots_left, 1e-9)

    @abstractmethod
    def allocation(self) -> Allocation: ...

    def _circuits_for(self, shots: float) -> int:
        """Those that are left once jobs above the device's `max_shots` have been split."""
        most_a_job = self._workshop.apparatus.capabilities.max_shots
        return max(1, self._workshop.problem.run.circuits + 1 - math.ceil(shots / most_a_job))

    def _spending_all(self, allowance: Allowance) -> tuple[Allocation, Allocation]:
        """The best for the local cost alone, and the best for the whole cost."""
        survey = self._survey
        narrowest = survey.narrowest(allowance)
        self._aliases = survey.aliases(narrowest.cost)
        self.tests = survey.model_tests(narrowest)
        effects = [survey.effect_of(rival, narrowest) for rival in self.tests.rivals]
        self._test_risks = self.tests.risks(
            narrowest.cost, self._tested, effects, allowance.most_shots
        )
        risks = self._aliases.risks(narrowest.cost).within_reach(allowance.most_shots)
        risks = risks.plus(self._test_risks).plus(survey.jumps(narrowest.cost))
        return narrowest, Allocation.best(survey.local, risks, allowance)


class StatedSize(Sizing):
    """Every round has `run.shots`, but for a last one that the budget cuts short."""

    def allocation(self) -> Allocation:
        run, shots = self._workshop.problem.run, self._workshop.problem.run.most_shots
        prices = np.maximum(self._prices, 1 / (shots * self._rounds_left))
        spent_before = self._workshop.budget.spent_over_left(self._turn.spent, self._turn.clock)
        _, found = self._spending_all(FixedShots(prices, shots, spent_before))
        if run.has_budget and found.shots.dot(self._prices[found.chosen]) > 1:
            _, found = self._spending_all(AllThatIsLeft(np.maximum(self._prices, 1 / shots)))
        return found.pruned(self._circuits_for(shots))


class AutomaticSize(Sizing):
    """The last round takes all that is left. Earlier ones take as little as prepares for it."""

    def allocation(self) -> Allocation:
        workshop = self._workshop
        most_shots = workshop.apparatus.capabilities.max_shots
        most_shots *= max(1, workshop.problem.run.circuits // 2)
        prices = np.maximum(self._prices, 1 / min(most_shots, workshop.problem.run.most_shots))
        narrowest, last = self._spending_all(AllThatIsLeft(prices))
        circuits = self._circuits_for(1 / prices.min())
        target, reachable = 0.0, last.cost
        if self._rounds_left > 1:
            reachable = min(reachable, _POOR_ROUND * narrowest.cost)
            # With room for every circuit, pruning changes too little to matter for the plan.
            planned = last.pruned(circuits) if len(last.shots) > 4 * circuits else last
            target = self._early_target(narrowest, planned)
        target = max(target, self._precision_target())
        target = min(target, self._survey.present_cost / _LEAST_NARROWING)
        if target < _WITHIN_REACH * reachable:
            return last.pruned(circuits)
        risks = self._aliases.risks(target).within_reach(_EARLY_REACH / prices)
        early = Allocation.best(self._survey.local, risks, JustEnough(prices, target))
        return early.pruned(circuits)

    def _early_target(self, narrowest: Allocation, last: Allocation) -> float:
        """The cost for this round to reach, or 0 if it had better be the last."""
        survey, budget = self._survey, self._workshop.budget
        latency = budget.latency_share(self._turn.spent)
        testing, _ = self._test_risks.among(last.chosen).value_and_gains(last.shots)
        final_cost = last.cost - testing
        for_the_ladder = max(1 - narrowest.cost / final_cost - self._testing_share(last), 0)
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

    def _testing_share(self, last: Allocation) -> float:
        """Of the round's price, what is spent for the sake of the model's tests."""
        _, for_tests = self._test_risks.among(last.chosen).value_and_gains(last.shots)
        return float(last.shots.dot(for_tests) / last.shots.dot(last.gains))

    def _precision_target(self) -> float:
        """The cost at which `run.precision` is reached. No round spends more than that takes."""
        wanted = self._workshop.problem.run.precision or 0.0
        narrowing = (wanted / precision(self._turn.belief)) ** 2
        return _PRECISION_MARGIN * min(narrowing, 1) * self._survey.present_cost
