"""What a round is spent on: narrowing θ, ruling out a far fringe, or challenging the model.

The aim is the least expected cost when the run ends. Repeats make 1 / error grow in proportion to
what is spent, so a round is worth what it adds to that, over its price. A faint fringe of weight w
at distance d costs w d², yet one shot moves the estimate so little that no gain sees it. So a
round goes to such fringes whenever it would remove more of their cost, for its price, than the best
round would remove of the variance.
"""

from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.testers.comb import Comb
from metroloop.controller.design import challenges, tuned
from metroloop.controller.design.apparatus import Apparatus, Experiment
from metroloop.controller.design.budget import Budget, Spent, Turn
from metroloop.controller.design.memory import Memory
from metroloop.controller.design.menu import Choice, Menu, Offer
from metroloop.controller.design.policy import Option, Policy
from metroloop.controller.design.screening import Errors, screened
from metroloop.controller.design.tuned import TunedPolicy
from metroloop.controller.problem import Problem

#: Testers are solved for offers within this share of the best one's worth.
_CLOSE = 0.8
#: A control must earn this much more than none, since it may have errors that nobody declared.
_CONTROL_HANDICAP = 0.97
#: Far fringes are left alone while they make up less than this share of the expected cost.
_FAR_ENOUGH = 0.05
#: How much more a cost removed from far fringes counts than one removed from the variance,
#: most of which later rounds would remove anyway. From 1 to 8, this did best on a phase.
_FAR_WORTH = 3.0
#: A run is still growing while a round narrows the posterior by this factor.
_GROWING = 1.04
#: The last few rounds are sized so that the longest of them ends on the budget.
_LAST_ROUNDS = 4


class _Care(NamedTuple):
    """How much work goes into choosing among settings."""

    #: The offers that testers may be solved for, and the points on which offers are screened.
    finalists: int
    points: int
    #: All times and controls are tried once in so many choices.
    thorough: int
    #: A choice stands until its rounds have removed this share of the cost, or for so many rounds.
    stale: float
    longest: int
    #: A tester with this share of the gain that the screening promised needs no rival.
    enough: float


#: A batch leaves time to think. Single shots with repeats leave little, but each may be costly.
#: Single uses are so cheap that haste, which costs a Ramsey run about 1% in variance, pays.
_BATCHES = _Care(finalists=3, points=256, thorough=1, stale=0.1, longest=8, enough=np.inf)
_SHOTS = _BATCHES._replace(thorough=4)
_SINGLE_USES = _Care(finalists=1, points=128, thorough=4, stale=0.25, longest=16, enough=0.9)


class _Ranked(NamedTuple):
    """A choice with its price, its worth for that, and the shares that a shot and a job remove."""

    worth: float
    choice: Choice
    price: float
    single: float
    removed: float


class Designer:
    """With `thorough`, early rounds are solved as carefully as the first: for studies and plans."""

    def __init__(self, problem: Problem, apparatus: Apparatus, *, thorough: bool) -> None:
        self._problem, self._apparatus = problem, apparatus
        self._menu, self._budget = Menu(problem, apparatus), Budget(problem)
        self.policy = Policy(problem, apparatus, thorough=thorough)
        single_uses = problem.strategy.allowed_repeats[-1] == problem.slots.copies == 1
        for_shots = _SINGLE_USES if single_uses and not thorough else _SHOTS
        self._care = _BATCHES if problem.run.shots > 1 else for_shots
        self._tuned = TunedPolicy(problem, apparatus) if tuned.applies(problem, apparatus) else None

    def choose(self, belief: Belief, memory: Memory, turn: Turn) -> tuple[Experiment, Memory]:
        number, spent = turn.number, turn.spent
        share = memory.tally.exposure_due(number, spent.shots, growing=memory.growing)
        if share is not None and (challenge := self._challenge(belief, memory, share, spent)):
            tally = memory.tally._replace(made=memory.tally.made + 1, last=number)
            return challenge, memory._replace(tally=tally)
        if number < memory.stale_at and (standing := self._standing(memory, spent)):
            return standing, memory
        options, removed = [Option(Choice())], None
        # Copies that act together have fringes too.
        if self._problem.has_choice or self._tuned:
            errors = Errors(belief)
            ranked = self._narrowing(errors, memory, turn)
            has_solved = memory.warm or memory.tuned
            if far := has_solved and self._ruling_out(errors, ranked[0], turn):
                start = memory._replace(warm=memory.far_warm or memory.warm)
                experiment, after = self._solved(far[0], [self._option(far[1])], start, turn)
                return experiment, memory._replace(far_warm=after.warm)
            close = [r for r in ranked if r.worth >= _CLOSE * ranked[0].worth]
            # The screening ranks controls well enough, and times less so.
            best = {(r.choice.time, r.choice.repeats > 1): r for r in reversed(close)}
            options = [self._option(r) for r in reversed(best.values())]
            removed = ranked[0].removed
        experiment, memory = self._solved(belief, options, memory, turn)
        growing = removed is not None and bool(_narrowed(removed) > _GROWING)
        stand = min(self._care.stale / removed, self._care.longest) if removed else 0
        stale_at, choices = number + int(stand), memory.choices + 1
        return experiment, memory._replace(growing=growing, stale_at=stale_at, choices=choices)

    def _option(self, entry: _Ranked) -> Option:
        return Option(entry.choice, entry.worth / entry.single, self._care.enough * entry.single)

    def _solved(
        self, belief: Belief, options: list[Option], memory: Memory, turn: Turn
    ) -> tuple[Experiment, Memory]:
        if self._tuned:
            experiment, last, state = self._tuned.choose(belief, options, memory.tuned, turn)
            return experiment, memory._replace(last=last, warm=None, tuned=state)
        experiment, last, warm = self.policy.choose(
            belief, options, memory.warm, memory.choices + 1, turn.seed
        )
        return experiment, memory._replace(last=last, warm=warm, tuned=None)

    def _last(self, memory: Memory) -> Choice | None:
        """The last choice made to narrow θ, if the present device can play its circuit."""
        warm, last, apparatus = memory.warm, memory.last, self._apparatus
        fits = memory.tuned if self._tuned else warm and warm.chosen[1] in apparatus.ansatzes
        if not (fits and last):
            return None
        return last._replace(time=min(last.time, len(apparatus.times) - 1))

    def _standing(self, memory: Memory, spent: Spent) -> Experiment | None:
        """The last experiment again, unless the budget is about to end."""
        if not (memory.warm and (last := self._last(memory))):
            return None
        experiment = self.policy.again(memory.warm, last)
        shots = self._budget.shots_left(spent, experiment.time, experiment.uses)
        return experiment if shots >= 2 * self._problem.run.shots else None

    def _ranked(
        self, offers: list[Offer], shares: tuple[Array, Array], merit: Array, turn: Turn
    ) -> list[_Ranked]:
        """The choice with the most merit for its price in each of the best offers, in order."""
        times, spent, rounds = self._apparatus.times, turn.spent, turn.clock.rounds
        price_of, gains, entries = self._budget.price, enumerate(merit.tolist()), []
        for offer, (time, repeats, control) in enumerate(offers):
            bonus = _CONTROL_HANDICAP if control else 1
            for count in repeats:
                (row, gain), price = next(gains), price_of(spent, rounds, times[time], count)
                entries.append((-bonus * gain / price - 1e-300, offer, count, price, row))
        ranked: dict[int, _Ranked] = {}
        for less, offer, count, price, row in sorted(entries):
            if len(ranked) == self._care.finalists:
                break
            if offer not in ranked:
                choice = Choice(offers[offer].time, count, offers[offer].control)
                ranked[offer] = _Ranked(-less, choice, price, *(s.item(row) for s in shares))
        return [*ranked.values()]

    def _narrowing(self, errors: Errors, memory: Memory, turn: Turn) -> list[_Ranked]:
        question = errors.of_theta(self._care.points)
        thorough = memory.choices % self._care.thorough == 0
        offers = self._menu.offers(
            lambda: question.belief, turn.spent, memory.last, turn.seed, thorough=thorough
        )
        shares = screened(question, offers, self._apparatus, self._problem.run.shots)
        ranked = self._ranked(offers, shares, _narrowed(shares[1]) - 1, turn)
        return [self._landing(entry, turn.spent) for entry in ranked]

    def _landing(self, entry: _Ranked, spent: Spent) -> _Ranked:
        """Shortened so that a few ever longer rounds end on the budget, with no useless rest."""
        if entry.choice.repeats == 1:
            return entry
        (time, repeats, _), growth = entry.choice, float(_narrowed(entry.removed))
        shots = self._budget.shots_left(spent, self._apparatus.times[time], repeats)
        rounds = shots / self._problem.run.shots
        needs = np.cumsum(growth ** np.arange(_LAST_ROUNDS))
        if (
            growth <= _GROWING
            or rounds > needs[-1]
            or self._menu.at_most(repeats * growth) == repeats
        ):
            return entry
        shorter = self._menu.at_most(repeats * min(rounds / needs[needs >= rounds][0], 1) + 0.5)
        return entry._replace(choice=entry.choice._replace(repeats=shorter))

    def _ruling_out(
        self, errors: Errors, best: _Ranked, turn: Turn
    ) -> tuple[Belief, _Ranked] | None:
        if errors.far < _FAR_ENOUGH:
            return None
        question = errors.near_or_far()
        offers = self._menu.offers(
            lambda: question.belief, turn.spent, best.choice, turn.seed, wide=True
        )
        shares = screened(question, offers, self._apparatus, 1)
        # A fringe's expected weight falls by its Bhattacharyya overlap with the core in each shot.
        removed = 1 - np.maximum(1 - shares[0], 0) ** (self._problem.run.shots / 2)
        far = self._ranked(offers, shares, errors.far * removed, turn)[0]
        pays = _FAR_WORTH * far.worth > best.removed / best.price
        return (question.scored, far) if pays else None

    def _challenge(
        self, belief: Belief, memory: Memory, share: float, spent: Spent
    ) -> Experiment | None:
        if not (last := self._last(memory)):
            return None
        if memory.growing and self._problem.run.shots == 1:
            return None  # Ruling out fringes then makes sharp predictions already.
        if share and not (self._problem.has_choice or self._tuned) and self._is_noiseless(belief):
            return None  # Lopsided testers are then as good as any, and the policy prefers them.
        apparatus, choice = self._apparatus, self._menu.affordable(spent, share, last)
        comb = self._tuned.probe(memory.tuned) if self._tuned else self.policy.probe(memory.warm)
        setting, slots = apparatus.setting(*choice), comb.slots
        if not self._budget.shots_for(spent, setting.time, slots.copies * choice.repeats, 1):
            return None
        mean, flipped = belief.mean_choi(setting, slots.copies), memory.tally.made % 2 == 1

        def sharpest(probe: Comb) -> Experiment:
            sharp = challenges.sharpest(probe, mean, flipped=flipped)
            return apparatus.of_comb(sharp, setting.time, choice.repeats, choice.control)

        if share or slots.layers > 1:
            experiment, most = sharpest(comb), self._problem.strategy.gates
            if not (self._tuned and most is not None and experiment.two_qubit_gates > most):
                return experiment
        return sharpest(challenges.from_ground(slots))

    def _is_noiseless(self, belief: Belief) -> bool:
        one = belief.expansion(self._apparatus.times[0]).select(np.array([belief.weights.argmax()]))
        return self._apparatus.is_noiseless and np.linalg.matrix_rank(one.chois()[0]) == 1


def _narrowed(removed: Array | float) -> Array:
    """The factor by which the error shrinks when this share of its square is removed."""
    factor: Array = np.maximum(1 - removed, 1e-6) ** -0.5
    return factor
