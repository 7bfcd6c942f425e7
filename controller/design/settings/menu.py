"""The space of settings: it proposes the affordable ones that are worth screening.

There are too many to screen them all in every round, so each method here looks near a choice that
has served. Numbers of repeats are drawn anew each time, since a constant one cannot tell fringes
apart.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.design.choice import Choice, Offer
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.knobs.space import unknown_keys
from metroloop.controller.design.memory import Situation
from metroloop.controller.design.settings.controls import controls_for
from metroloop.controller.design.settings.questions import Question
from metroloop.controller.design.settings.ranking import narrowing
from metroloop.controller.design.settings.screening import screened
from metroloop.controller.problem import Problem

#: A ladder of repeats near the last round's has this many rungs.
_RUNGS = 8
#: A ladder that spans all the repeats has this many.
_WIDE_RUNGS = 20
#: The ladder near the last exposure reaches down to this factor below it.
_BELOW = 2.5
#: It reaches up by a factor of this plus √shots, which is the most by which a round can narrow the
#: posterior.
_ABOVE = 1.2
#: Ruling out a far fringe never needs more than this many times the repeats that narrow θ.
_BEYOND = 1.5
#: Repeats are tried with the last round's knobs, and with this many others.
_OTHER_KNOBS = 2
#: These are appended to a decision's seed, to set their random numbers apart from the solver's.
_NARROWING_STREAM = [0, 0, 0]
_FRINGES_STREAM = [0, 0, 1]
_KNOBS_STREAM = [0, 0, 2]


class Menu:
    def __init__(self, problem: Problem, apparatus: Apparatus, diligence: Diligence) -> None:
        self._apparatus = apparatus
        self._knobs = apparatus.knobs
        self._budget = Budget(problem)
        self._shots = problem.run.most_shots
        self._rules = problem.strategy.rules
        self._allowed = self._rules.repeats_for
        self._most = problem.strategy.allowed_repeats[-1]
        self._controls = controls_for(problem)
        self._reach = diligence.reach
        self._longest = max(self._knobs, key=lambda knobs: knobs.length)
        self._unlimited = dict.fromkeys(self._knobs, self._most)

    def for_narrowing(
        self, question: Question, situation: Situation, last: Choice | None, *, survey: bool
    ) -> list[Offer]:
        """Single uses, and then repeats that last about as long as the `last` choice.

        A `survey` has single uses with all the knobs, and repeats with every kind of control.
        """
        limits = self._limits(situation.spent, self._worth_trying(question, situation, last))
        shortest, longest = 0.0, math.inf
        if last and not survey:
            shortest, longest = last.exposure / self._reach, last.exposure * self._reach
        offers = self._single_uses(limits, shortest, longest)
        if max(limits.values()) == 1:
            return offers
        rng = np.random.default_rng([*situation.seed, *_NARROWING_STREAM])
        for knobs in self._knobs_to_repeat(limits, last, rng):
            if not (repeats := self._ladder_near(last, knobs, limits[knobs], rng)):
                continue
            held = last.control if last and last.knobs == knobs else ()
            if survey or last is None or last.knobs != knobs or last.repeats == 1:
                controls = [(), *self._controls.for_survey(question.belief, knobs, held, rng)]
            elif held:
                controls = self._controls.updated(question.belief, knobs, held)
            else:
                controls = [()]
            offers += [Offer(knobs, repeats, control) for control in controls]
        return offers

    def for_fringes(self, question: Question, situation: Situation, best: Choice) -> list[Offer]:
        """Exposures from the shortest to a little beyond that of the `best` choice to narrow θ."""
        limits = self._limits(situation.spent, self._worth_trying(question, situation, best))
        offers = self._single_uses(limits, 0.0, best.exposure * self._reach)
        if max(limits.values()) == 1:
            return offers
        rng = np.random.default_rng([*situation.seed, *_FRINGES_STREAM])
        for knobs in self._knobs_to_repeat(limits, best, rng):
            fewest = self._fewest_repeats(knobs)
            most = max(best.exposure / knobs.length, fewest) * _BEYOND
            rungs = _rungs(fewest, min(most, limits[knobs]), _WIDE_RUNGS, rng)
            if not (repeats := self._allowed_among(rungs, best, knobs, limits[knobs])):
                continue
            if knobs == best.knobs:
                controls = [best.control]
            else:
                controls = [(), *self._controls.for_survey(question.belief, knobs, (), rng)]
            offers += [Offer(knobs, repeats, control) for control in controls]
        return offers

    def _worth_trying(
        self, question: Question, situation: Situation, last: Choice | None
    ) -> Sequence[Knobs]:
        """Many knobs are searched for what a round of single uses is worth for its price."""

        def merit(knobs: Sequence[Knobs]) -> Array:
            offers = [Offer(each, (1,)) for each in knobs]
            removed = screened(question, offers, self._apparatus, self._shots).by_all_shots
            timed = knobs if self._rules.timing_names else [Knobs(each.time) for each in knobs]
            clock = situation.clock
            prices = {
                each: self._budget.price(situation.spent, clock, each, clock.copies)
                for each in set(timed)
            }
            merits: Array = (narrowing(removed) - 1) / [prices[each] for each in timed]
            return merits

        seed = [*situation.seed, *_KNOBS_STREAM]
        source = question.source
        theta = source.encoded[question.picks]
        keys = unknown_keys(source.model, source.points[question.picks])
        knobs = last.knobs if last else None
        return self._apparatus.space.worth_trying(merit, theta, knobs, seed, keys)

    def shortened(self, spent: Spent, choice: Choice, share: float) -> Choice:
        """The affordable choice nearest to this share of another's exposure."""
        wanted = max(share * choice.exposure, 1e-300)
        times = dict.fromkeys(knobs.time for knobs in self._knobs)
        alike = [choice.knobs._replace(time=time) for time in times]
        if self._rules.matter:  # Other knobs may have to change with the time.
            alike = [*filter(self._allowed, alike), choice.knobs, *self._knobs]
        candidates = [
            Choice(knobs, self.at_most(min(most, wanted / knobs.length + 0.5), knobs))
            for knobs, most in self._limits(spent, alike).items()
        ]
        nearest = min(candidates, key=lambda each: abs(math.log(each.exposure / wanted)))
        return nearest._replace(control=choice.control if nearest.knobs == choice.knobs else ())

    def at_most(self, repeats: float, knobs: Knobs) -> int:
        """The largest number that these knobs allow and is no more than this, or else the least."""
        allowed = self._allowed(knobs)
        return allowed[max(bisect.bisect_right(allowed, repeats) - 1, 0)]

    def _fewest_repeats(self, knobs: Knobs) -> int:
        """The fewest repeats of a slot that is repeated at all."""
        return max(self._allowed(knobs)[0], 2)

    def _limits(self, spent: Spent, among: Sequence[Knobs]) -> dict[Knobs, int]:
        """The most repeats with each of the knobs that the budget can still pay for."""
        budget = self._budget
        is_plain = not self._rules.matter
        if is_plain and budget.most_repeats(spent, self._longest, self._shots) >= self._most:
            return self._unlimited if among is self._knobs else dict.fromkeys(among, self._most)
        fewest = {knobs: self._allowed(knobs)[0] for knobs in among}
        most = {knobs: budget.most_repeats(spent, knobs, self._shots) for knobs in among}
        if whole_jobs := {k: self.at_most(n, k) for k, n in most.items() if n >= fewest[k]}:
            return whole_jobs
        # The last job has fewer shots, and so the fewest repeats.
        for_one_shot = [k for k in among if budget.most_repeats(spent, k, 1) >= fewest[k]]
        return {knobs: fewest[knobs] for knobs in for_one_shot or among[:1]}

    def _single_uses(
        self, limits: dict[Knobs, int], shortest: float, longest: float
    ) -> list[Offer]:
        """Single uses with the knobs whose length is in this range, or with all if none is."""
        possible = [knobs for knobs in limits if self._allowed(knobs)[0] == 1]
        near = [knobs for knobs in possible if shortest <= knobs.length <= longest]
        return [Offer(knobs, (1,)) for knobs in near or possible]

    def _knobs_to_repeat(
        self, limits: dict[Knobs, int], last: Choice | None, rng: np.random.Generator
    ) -> list[Knobs]:
        possible = [knobs for knobs, most in limits.items() if most > 1]
        if last is None or len(possible) <= 1 + _OTHER_KNOBS:
            return possible
        drawn = rng.choice(len(possible), _OTHER_KNOBS, replace=False).tolist()
        return [knobs for n, knobs in enumerate(possible) if knobs == last.knobs or n in drawn]

    def _ladder_near(
        self, last: Choice | None, knobs: Knobs, limit: int, rng: np.random.Generator
    ) -> list[int]:
        fewest = self._fewest_repeats(knobs)
        if last is None:
            rungs = _rungs(fewest, limit, _WIDE_RUNGS, rng)
        else:
            as_long = last.exposure / knobs.length
            most = min(max(as_long, fewest) * (_ABOVE + math.sqrt(self._shots)), limit)
            rungs = _rungs(max(fewest, int(min(as_long, most) / _BELOW)), most, _RUNGS, rng)
        return self._allowed_among(rungs, last, knobs, limit)

    def _allowed_among(
        self, rungs: list[float], last: Choice | None, knobs: Knobs, limit: int
    ) -> list[int]:
        """The rungs, rounded down to allowed numbers of repeats above 1. If those are a list, which
        may have wide gaps, the next one above the last choice's is added."""
        if last and isinstance(allowed := self._allowed(knobs), tuple):
            following = bisect.bisect_right(allowed, last.repeats)
            rungs = [*rungs, *allowed[following : following + 1]]
        return sorted({self.at_most(min(rung, limit), knobs) for rung in rungs} - {1})


def _rungs(low: float, high: float, count: int, rng: np.random.Generator) -> list[float]:
    """Both ends, and one number drawn from each of `count` even ratios between them."""
    exponents = (np.arange(count) + rng.random(count)) / count
    return [low, high, *(low * (high / low) ** exponents + 0.5).tolist()]
