"""How a target's θ moves between readings: not at all, by the round, or by the clock.

A motion has no state of its own. What it must remember is in a `Track`, which checkpoints hold.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.drift import Walk
from metroloop.compiler.storable import storable
from metroloop.controller.design.budget import Clock
from metroloop.controller.design.memory import Suspicion
from metroloop.controller.inference.check.model_check import CheckState, ModelCheck
from metroloop.controller.inference.jumps import CHANCE_A_STEP, Rivals, after_a_jump
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.renewal.liu_west import LiuWest
from metroloop.controller.problem import Problem

#: New rivals are drawn once in about so many shots, since fewer could not tell them apart.
_SHOTS_A_DRAW = 30
#: The model check is saved once in so many draws, and a jump takes it back one or two saves.
_DRAWS_A_SAVE = 8
#: The latest so many jumps are remembered.
_MOST_JUMPS = 10_000


@storable
class Jump(NamedTuple):
    """Its likeliest round and time, the round in which it was noticed, and θ before it."""

    round: int
    at: float
    noticed: int
    before: list[float]


@storable
@dataclass(frozen=True)
class Track:
    """`at` is the time that the posterior is for: that of the latest reading, or of the end of a
    pause since. `intervals` are the last two between readings, without the pauses."""

    at: float | None = None
    intervals: tuple[float, ...] = ()
    rivals: Rivals | None = None
    jumps: tuple[Jump, ...] = ()
    saved_checks: tuple[CheckState, ...] = ()

    @property
    def has_jumped(self) -> bool:
        return self.rivals is not None and self.rivals.has_won


class Motion:
    """A θ that stays where it is."""

    def prepared(self, posterior: Posterior, clock: Clock, seed: list[int]) -> Posterior:
        """As far towards the next reading as can be done before it has come."""
        return posterior

    def foreseen(self, prepared: Posterior, track: Track, seed: list[int]) -> Belief:
        """The belief that the next reading is expected to meet."""
        return prepared.belief

    def arrived(
        self, prepared: Posterior, track: Track, clock: Clock, at: float, seed: list[int]
    ) -> tuple[Posterior, Track]:
        """The rest of the way, to a reading at this time."""
        return prepared, track

    def waited(
        self, prepared: Posterior, track: Track, seconds: float, seed: list[int]
    ) -> tuple[Posterior, Track]:
        """After a pause, which `arrived` then need not cover."""
        return prepared, track

    def watching(self, track: Track, belief: Belief, observation: Observation) -> Track:
        return track

    def suspicion(self, track: Track, belief: Belief) -> Suspicion | None:
        return None

    def after_checking(self, track: Track, check: ModelCheck, clock: Clock) -> Track:
        return track


class ByTheRound(Motion):
    """A random walk of a step a round, with rare jumps."""

    def __init__(self, problem: Problem, walk: Walk) -> None:
        self._walk = walk
        self._steps_a_draw = math.ceil(_SHOTS_A_DRAW / problem.run.most_shots)

    def _walked(self, belief: Belief, steps: float, seed: list[int]) -> Belief:
        points = self._walk.after(belief.points, steps, np.random.default_rng(seed))
        return Belief(belief.model, points, belief.weights)

    def prepared(self, posterior: Posterior, clock: Clock, seed: list[int]) -> Posterior:
        if not clock.steps or clock.is_mid_round:
            return posterior
        return posterior.moved_to(self._walked(posterior.belief, 1, seed))

    def arrived(
        self, prepared: Posterior, track: Track, clock: Clock, at: float, seed: list[int]
    ) -> tuple[Posterior, Track]:
        rivals = track.rivals
        if clock.steps and clock.steps % self._steps_a_draw == 0:
            rivals = rivals or Rivals.none(prepared.belief.points.shape[1])
            rng = np.random.default_rng([*seed, 1])
            rivals = rivals.with_new(prepared.belief, (clock.whole_rounds + 1, at), rng)
        return prepared, replace(track, at=at, rivals=rivals)

    def watching(self, track: Track, belief: Belief, observation: Observation) -> Track:
        return replace(track, rivals=track.rivals and track.rivals.after(belief, observation))

    def suspicion(self, track: Track, belief: Belief) -> Suspicion | None:
        if (rivals := track.rivals) is None:
            return None
        return Suspicion(Belief(belief.model, rivals.points, rivals.weights), rivals.urgency)

    def after_checking(self, track: Track, check: ModelCheck, clock: Clock) -> Track:
        is_due = clock.steps % (_DRAWS_A_SAVE * self._steps_a_draw) == 0
        if not is_due or (track.rivals and track.rivals.urgency > 1):
            return track
        check.catch_up()
        return replace(track, saved_checks=(*track.saved_checks[-1:], copy.deepcopy(check.state)))


class ByTheClock(ByTheRound):
    """The same with a step in each `run.drift_time`."""

    def __init__(self, problem: Problem, walk: Walk, seconds: float) -> None:
        super().__init__(problem, walk)
        self._seconds = seconds

    def prepared(self, posterior: Posterior, clock: Clock, seed: list[int]) -> Posterior:
        return posterior

    def foreseen(self, prepared: Posterior, track: Track, seed: list[int]) -> Belief:
        """One pause does not make the next interval long."""
        return self._walked(prepared.belief, min(track.intervals, default=0) / self._seconds, seed)

    def arrived(
        self, prepared: Posterior, track: Track, clock: Clock, at: float, seed: list[int]
    ) -> tuple[Posterior, Track]:
        if track.at is not None:
            interval = max(at - track.at, 0.0)  # The clock may have stood still in a pause.
            prepared = prepared.moved_to(
                self._walked(prepared.belief, interval / self._seconds, seed)
            )
            track = replace(track, intervals=(*track.intervals[-1:], interval))
        return super().arrived(prepared, track, clock, at, seed)

    def waited(
        self, prepared: Posterior, track: Track, seconds: float, seed: list[int]
    ) -> tuple[Posterior, Track]:
        if track.at is None:
            return prepared, track
        moved = prepared.moved_to(self._walked(prepared.belief, seconds / self._seconds, seed))
        return moved, replace(track, at=track.at + seconds)


def motion_of(problem: Problem) -> Motion:
    if problem.walk is None:
        return Motion()
    seconds = problem.run.drift_time
    return (
        ByTheClock(problem, problem.walk, seconds) if seconds else ByTheRound(problem, problem.walk)
    )


def restarted(
    before: Posterior, track: Track, clock: Clock, count: int, seed: list[int]
) -> tuple[Posterior, Track]:
    """Once the track's rivals have won: θ may be anywhere again, and the jump is recorded."""
    assert track.rivals is not None
    belief = before.belief
    points = after_a_jump(belief, count, np.random.default_rng(seed))
    fresh = Belief(belief.model, points, np.full(len(points), 1 / len(points)))
    jump = Jump(*track.rivals.likeliest_birth, clock.whole_rounds + 1, belief.estimate.tolist())
    anew = replace(before.moved_to(fresh), renewal=LiuWest(count, len(points)), thinnest=math.inf)
    return (
        # A model that needs a jump to explain the readings is that much less likely.
        replace(anew, log_marginal=before.log_marginal + math.log(CHANCE_A_STEP)),
        replace(track, rivals=None, jumps=(*track.jumps[1 - _MOST_JUMPS :], jump)),
    )
