"""The settings that a round chooses among: a time, a number of repeats, and a control."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from metroloop.compiler.circuits.builder import euler_angles
from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.circuits.repetition import Gates
from metroloop.compiler.conventions import dagger, kraus_from_choi
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.testers.tester import nearest_isometry
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Budget, Spent
from metroloop.controller.problem import Problem

#: A round looks at this many numbers of repeats, from this far below the last round's to at least
#: this far above. They are drawn anew each round, since a constant one cannot tell fringes apart.
_RUNGS, _BELOW, _ABOVE = 8, 2.5, 1.2
#: And at this many when it looks at all that are allowed.
_WIDE_RUNGS = 20
#: No fringe that is far needs more repeats than this many times those that narrow θ.
_BEYOND = 1.5
#: Single shots, which leave little time, mostly look at times within this factor of the last.
_NEAR = 2.8
#: Repeats are tried at the last round's time, and at this many others.
_OTHER_TIMES = 2
#: Frame changes that make a gate's repeats add up an error of its axis rather than of its angle.
_TURNS = (np.pi, np.pi / 2, -np.pi / 2)


class Choice(NamedTuple):
    """The index of one of the apparatus's times, and the uses with the gates between them."""

    time: int = 0
    repeats: int = 1
    control: Gates = ()


class Offer(NamedTuple):
    """Choices that differ only in their repeats."""

    time: int
    repeats: Sequence[int]
    control: Gates


class Menu:
    def __init__(self, problem: Problem, apparatus: Apparatus) -> None:
        self._apparatus, self._budget, self._shots = apparatus, Budget(problem), problem.run.shots
        self._allowed, self._control = problem.strategy.allowed_repeats, problem.strategy.control
        self._longest = max(apparatus.times, key=lambda time: time or 0)
        self._unlimited = dict.fromkeys(range(len(apparatus.times)), self._allowed[-1])
        self._lengths = [time or 1 for time in apparatus.times]
        if problem.slots.input_dim != 2:
            self._control = "none"  # One-qubit gates cannot undo a larger probe's channel.
        elif problem.device.slot_is_native_gate and self._control == "any":
            self._control = "z"  # Any other control would be made of the faulty gate itself.

    def at_most(self, repeats: float) -> int:
        """The largest allowed number that is no more than this, or else the smallest."""
        return self._allowed[max(bisect.bisect_right(self._allowed, repeats) - 1, 0)]

    def _limits(self, spent: Spent) -> dict[int, int]:
        """The most repeats at each affordable time. If a whole job is not, one shot's."""
        longest, most = self._longest, self._allowed[-1]
        if self._budget.most_repeats(spent, longest, self._shots) >= most:
            return self._unlimited
        for shots, cap in ((self._shots, math.inf), (1, self._allowed[0])):
            each = [self._budget.most_repeats(spent, t, shots) for t in self._apparatus.times]
            found = {
                n: self.at_most(min(k, cap)) for n, k in enumerate(each) if k >= self._allowed[0]
            }
            if found:
                break
        return found or {0: self._allowed[0]}  # A `Controller` may go on past its rounds.

    def offers(
        self,
        question: Callable[[], Belief],
        spent: Spent,
        near: Choice | None,
        seed: list[int],
        *,
        wide: bool = False,
        thorough: bool = False,
    ) -> list[Offer]:
        """Affordable choices `near` another, with its kind of control.

        If `wide`, shorter ones too, with its very control. If `thorough`, every time and control.
        """
        curious = thorough or not near or near.repeats == 1
        limits, least = self._limits(spent), self._allowed[0]
        once = [time for time in limits if least == 1]
        if near and self._shots == 1 and not thorough:
            once = self._near(near, once, wide=wide) or once
        offers = [Offer(time, (1,), ()) for time in once]
        times = [time for time, most in limits.items() if most > 1]
        if not times:
            return offers
        rng = np.random.default_rng([*seed, 0, 0, wide])
        if near and len(times) > 1 + _OTHER_TIMES:
            others = rng.choice(times, _OTHER_TIMES, replace=False).tolist()
            times = [time for time in times if time == near.time or time in others]
        for time in times:
            low, high, rungs = max(least, 2), float(limits[time]), _WIDE_RUNGS
            if near and wide:
                high = min(high, max(self._alike(near, time), low) * _BEYOND)
            elif near:
                same = self._alike(near, time)
                # The more shots a round has, the more it narrows the posterior.
                high, rungs = min(high, max(same, low) * (_ABOVE + math.sqrt(self._shots))), _RUNGS
                low = max(low, int(min(same, high) / _BELOW))
            steps = (np.arange(rungs) + rng.random(rungs)) / rungs
            wanted = [low, high, *(low * (high / low) ** steps + 0.5).tolist()]
            if near and isinstance(self._allowed, tuple):  # A list may have wide gaps.
                wanted.append(
                    self._allowed[
                        min(self._allowed.index(near.repeats) + 1, len(self._allowed) - 1)
                    ]
                )
            repeats = sorted({self.at_most(min(k, limits[time])) for k in wanted} - {1})
            controls = [near.control] if near and near.time == time else []
            if repeats and not (controls and (wide or not (curious or controls[0]))):
                every = self._controls(question(), time, rng)
                # A frame change that has served may not be drawn again.
                held = [c for c in controls if c and self._control == "z"]
                controls = [*(every if curious or not controls else every[1:2]), *held]
            for control in controls if repeats else ():
                offers.append(Offer(time, repeats, control))
        return offers

    def _near(self, choice: Choice, times: list[int], *, wide: bool) -> list[int]:
        """The times for which one use lasts about as long, or if `wide` no longer."""
        exposure, lengths = choice.repeats * self._lengths[choice.time], self._lengths
        low, high = 0 if wide else exposure / _NEAR, exposure * _NEAR
        return [time for time in times if low <= lengths[time] <= high]

    def _alike(self, choice: Choice, time: int) -> float:
        """The repeats at another time that last as long."""
        return choice.repeats * self._lengths[choice.time] / self._lengths[time]

    def _controls(self, belief: Belief, time: int, rng: np.random.Generator) -> list[Gates]:
        """None, and the allowed gate that best undoes a use, so that only its error adds up."""
        if self._control == "none":
            return [()]
        mean = belief.mean_choi(self._apparatus.times[time], 1)
        (a, b), (c, d) = dagger(nearest_isometry(kraus_from_choi(mean, 2)[0])).tolist()
        if self._control == "any":
            return [(), (Gate("u", (0,), euler_angles(a, b, c, d)),)]
        turns = [float(np.angle(d * a.conjugate())), _TURNS[rng.integers(len(_TURNS))]]
        return [(), *((Gate("u", (0,), (0.0, 0.0, turn)),) for turn in turns)]

    def affordable(self, spent: Spent, exposure: float, like: Choice) -> Choice:
        """The affordable choice nearest to this share of another's exposure."""
        times, limits = self._apparatus.times, self._limits(spent)
        choices = [
            Choice(time, self.at_most(min(most, exposure * self._alike(like, time) + 0.5)))
            for time, most in limits.items()
        ]
        wanted = max(exposure * like.repeats * (times[like.time] or 1), 1e-300)
        best = min(choices, key=lambda c: abs(math.log(c.repeats * (times[c.time] or 1) / wanted)))
        return best._replace(control=like.control if best.time == like.time else ())
