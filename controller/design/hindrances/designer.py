"""A designer for θ that lends rounds to one for the encoded parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.costs import MSE
from metroloop.compiler.storable import storable
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.hindrances.visibility import Visibility
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.purposes.base import Decision
from metroloop.controller.design.settings.menu import Menu
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.regions import precision
from metroloop.controller.problem import Problem

#: θ gets the round from this visibility on: a phase that is known to 0.6 rad. The rounds for θ
#: then narrow the hindrances further as they go.
_CLEAR = 0.7
#: A round whose size is free aims at this visibility, so that one is enough.
_AIM = 0.9
#: The factors by which it may narrow the hindrances to get there.
_NARROWINGS = 0.5 ** np.arange(1, 24)
#: Once θ is in view, the next look waits for one part in this many of the steps so far, and for at
#: most so many steps. A look takes as long as two decisions of single shots.
_PAUSE = 16
#: If a submission's latency takes more than this share of the time that is left, none is lent.
_MOST_LATENCY = 1 / 3
#: Draws from which the widths of the prior are taken.
_DRAWS = 256


@storable
class Lent(NamedTuple):
    """The other designer's memory, the steps that it has had, and whether it had the last one.
    Until the step `next_look`, θ is taken to stay in view."""

    memory: Memory
    steps: int = 0
    had_last: bool = False
    next_look: int = 0


class PastHindrances(Designer):
    """While θ is hidden, a round is designed as if the cost rated all the encoded parameters.

    Some can never be learned, so beyond the middle of a run they get at most every other round, and
    never the last. `designer_of` makes the designer of a problem.
    """

    def __init__(
        self,
        problem: Problem,
        apparatus: Apparatus,
        diligence: Diligence,
        designer_of: Callable[[Problem], Designer],
    ) -> None:
        self._apparatus = apparatus
        self._menu = Menu(problem.changed({"run.shots": 1}), apparatus, diligence)
        self._budget = Budget(problem)
        self._shortest = apparatus.space.quickest
        self._fewest_uses = problem.strategy.fewest_uses
        self._designer_of = designer_of
        self._for_theta = designer_of(problem)
        variances = problem.prior.draw(_DRAWS, np.random.default_rng(0)).var(axis=0)
        weights = 1 / np.where(variances > 0, variances, 1.0)
        self._encoded = problem.changed({"cost": MSE(weights=weights), "run.precision": None})
        self._for_encoded = designer_of(self._encoded)
        declared = problem.model.parameters.declared
        self._order = [column for each in declared for column in each.places]

    def choose(self, situation: Situation, memory: Memory) -> Decision:
        lent = memory.get(Lent) or Lent(Memory())
        if self._may_lend(situation, lent):
            visibility = Visibility(situation, self._apparatus, self._menu, self._budget)
            if visibility.if_narrowed() < _CLEAR:
                batch, own = self._for_hindrances(situation, lent.memory, visibility)
                return Decision(batch, memory.holding(Lent(own, lent.steps + 1, had_last=True)))
            pause = min(situation.step // _PAUSE, _PAUSE)
            lent = lent._replace(next_look=situation.step + pause)
        if lent.had_last:
            memory = self._for_theta.after_lab(memory)
        return self._for_theta.choose(situation, memory.holding(lent._replace(had_last=False)))

    def _may_lend(self, situation: Situation, lent: Lent) -> bool:
        clock = situation.clock
        if clock.is_mid_round:
            return lent.had_last
        if situation.step < lent.next_look or self._may_be_last(situation):
            return False
        is_early = self._budget.spent_over_left(situation.spent, clock) < 1
        return is_early or 2 * lent.steps < clock.steps

    def _may_be_last(self, situation: Situation) -> bool:
        run = self._encoded.run
        spent = situation.spent
        shots = 1 if run.shots == "auto" else run.shots
        return (
            situation.clock.rounds + 1 >= run.last_round
            or self._budget.shots_left(spent, self._shortest, self._fewest_uses) < 2 * shots
            or self._budget.latency_share(spent) > _MOST_LATENCY
        )

    def _for_hindrances(
        self, situation: Situation, memory: Memory, visibility: Visibility
    ) -> Decision:
        situation = situation._replace(belief=self._as_encoded(situation.belief))
        if bench := situation.bench:
            in_order = bench.sensitivities[self._order]
            situation = situation._replace(bench=replace(bench, sensitivities=in_order))
        if suspicion := situation.suspicion:
            rivals = self._as_encoded(suspicion.rivals)
            situation = situation._replace(suspicion=suspicion._replace(rivals=rivals))
        designer = self._for_encoded
        if self._encoded.run.shots == "auto":
            designer = self._designer_of(self._shorter_run(situation, visibility))
        return designer.choose(situation, memory)

    def _shorter_run(self, situation: Situation, visibility: Visibility) -> Problem:
        """A run that ends once θ is in plain view, and leaves it a round and half the budget."""
        run = self._encoded.run
        enough = (each for each in _NARROWINGS if visibility.if_narrowed(each) >= _AIM)
        factor = next(enough, _NARROWINGS[0])
        changes: dict[str, Any] = {
            "run.precision": factor * precision(situation.belief) or None,
            "run.rounds": run.last_round - 1,
        }
        for key, used in zip(("total_shots", "uses", "duration"), situation.spent, strict=True):
            if budget := getattr(run, key):
                half = (budget + used) / 2
                changes[f"run.{key}"] = half if key == "duration" else int(np.ceil(half))
        return self._encoded.changed(changes)

    def _as_encoded(self, belief: Belief) -> Belief:
        """The same belief, as the other designer's problem has it."""
        model = self._encoded.model.with_errors(belief.model.errors)
        vars(model)["channel"] = belief.model.channel  # A device's habits may have changed it.
        return Belief(model, belief.points.take(self._order, axis=1), belief.weights)

    def can_afford(self, memory: Memory, spent: Spent) -> bool:
        return self._for_theta.can_afford(memory, spent)

    def after_reading(
        self, memory: Memory, step: int, belief: Belief, observation: Observation
    ) -> Memory:
        lent = memory.get(Lent)
        if not (lent and lent.had_last):
            return self._for_theta.after_reading(memory, step, belief, observation)
        own = self._for_encoded.after_reading(
            lent.memory, step, self._as_encoded(belief), observation
        )
        return memory.holding(lent._replace(memory=own))

    def after_lab(self, memory: Memory) -> Memory:
        if lent := memory.get(Lent):
            memory = memory.holding(lent._replace(memory=self._for_encoded.after_lab(lent.memory)))
        return self._for_theta.after_lab(memory)
