"""Policies that solve every round from nothing, and so keep no state."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from metroloop.compiler.testers.objective import FormObjective, Objective
from metroloop.compiler.testers.quick_general import quick_general
from metroloop.compiler.testers.search import Search
from metroloop.compiler.testers.seesaw import Seesaw
from metroloop.compiler.testers.solve import compacted, silent
from metroloop.compiler.testers.tester import Tester
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.policies.base import Option, Policy, Solved


class _SolvingAnew(Policy):
    @abstractmethod
    def _best_tester(self, objective: Objective, rng: np.random.Generator) -> Tester: ...

    def solve(
        self, situation: Situation, options: Sequence[Option], state: Any, solves: int
    ) -> Solved:
        rng = np.random.default_rng(situation.seed)
        objectives = self._objectives(situation.belief, options)
        testers = {option: self._best_tester(objectives[option], rng) for option in options}
        best = max(options, key=lambda each: each.scale * objectives[each].gain(testers[each]))
        return Solved(self._apparatus.of_tester(testers[best], best.choice), best.choice, None)


class SeesawPolicy(_SolvingAnew):
    """The paper's own algorithm."""

    def _best_tester(self, objective: Objective, rng: np.random.Generator) -> Tester:
        # Built anew, since CVXPY keeps state that a checkpoint would not hold.
        seesaw = Seesaw(self._apparatus.slots)
        return compacted(seesaw.search(objective, rng), objective)


class SearchPolicy(_SolvingAnew):
    """For general testers, which no chain of isometries covers."""

    def _best_tester(self, objective: Objective, rng: np.random.Generator) -> Tester:
        if isinstance(objective, FormObjective):
            return quick_general(objective, self._apparatus.slots, rng)
        return Search(objective, self._apparatus.slots, None, silent).run(prove=False)
