"""One target of a run: its posterior, its model check, and the memory of its design."""

import copy
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.controller.design.budget import Clock, Spent
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.experiment import Batch, Experiment
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.regions import spread_about
from metroloop.controller.inference.renewal.base import FixedPoints
from metroloop.controller.inference.renewal.start import first_particles
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.log import Log
from metroloop.controller.rounds.tracking.habits import Habits
from metroloop.controller.rounds.tracking.motion import Jump, Track, motion_of, restarted

#: The first round's quadrature stops at this many nodes, so that it comes within seconds.
_FIRST_NODES = 30_000
#: The plain attributes that a checkpoint holds.
_STATE = ("memory", "spent", "has_read", "is_silent", "log", "_track", "_habits")


class _Stream(IntEnum):
    """Random numbers depend only on the seed, their use, the target and the step, so that a
    resumed run repeats them."""

    PRIOR = 0
    DECISION = 1
    UPDATE = 2
    DRIFT = 3
    RENEWAL = 4
    JUMP = 5


class _Lesson(NamedTuple):
    """The observations of one batch, the clock before it, and the time of its readings."""

    observations: Sequence[Observation]
    clock: Clock
    at: float


class _Learned(NamedTuple):
    """`forecasts` has each observation with the belief from before it."""

    posterior: Posterior
    track: Track
    memory: Memory
    forecasts: list[tuple[Belief, Observation]]


class Estimator:
    """Bayes' rule is put off until the posterior is asked for, which a planned round never does.

    With `nodes`, the posterior lives on those points and is never renewed.
    """

    designer: Designer

    def __init__(
        self,
        problem: Problem,
        *,
        number: int = 0,
        nodes: Belief | None = None,
        check: ModelCheck | None = None,
    ) -> None:
        self.problem = problem
        self.number = number
        self.check = check
        self.spent = Spent()
        self.memory = Memory()
        if nodes is None:
            rng = np.random.default_rng(self._seed(_Stream.PRIOR, 0))
            self._posterior = Posterior(*first_particles(problem, rng))
        else:
            self._posterior = Posterior(nodes, FixedPoints())
        self._prepared: Posterior | None = None
        self._lessons: tuple[_Lesson, ...] = ()
        #: Whether it has had any reading, and whether it was given up for losing every shot.
        self.has_read = self.is_silent = False
        #: What it has observed, for trying other models on. Only a target with a check keeps that.
        self.log = Log()
        self.motion = motion_of(problem)
        self._track = Track()
        self._habits = Habits()
        self._glance: tuple[Posterior, list[float], list[float]] | None = None

    def _seed(self, stream: _Stream, step: int) -> list[int]:
        return [self.problem.run.seed, stream, step, self.number]

    @property
    def posterior(self) -> Posterior:
        """After every batch that was read."""
        while self._lessons:
            self._apply(self._lessons[0])
            self._lessons = self._lessons[1:]
        return self._posterior

    @property
    def belief(self) -> Belief:
        """As it is reported, which allows for a small jump before that is certain."""
        belief = self.posterior.belief
        rivals = self._track.rivals
        return rivals.widening(belief) if rivals else belief

    @property
    def glance(self) -> tuple[list[float], list[float]]:
        """The estimate and its error, which a job tells the device.

        For a user's own cost it is the posterior's mean, since the search for the best estimate
        can take a hundred times as long as the rest of a round.
        """
        if self._glance is None or self._glance[0] is not self.posterior:
            belief = self.belief
            centre = belief.centre
            self._glance = self.posterior, centre.tolist(), spread_about(belief, centre).tolist()
        return self._glance[1:]

    @property
    def jumps(self) -> tuple[Jump, ...]:
        _ = self.posterior
        return self._track.jumps

    @property
    def can_afford(self) -> bool:
        return self.designer.can_afford(self.memory, self.spent)

    def decide(self, clock: Clock, spent: Spent) -> Batch:
        problem = self.problem
        posterior = self.posterior
        belief = posterior.belief
        if problem.drifts:
            seed = self._seed(_Stream.DRIFT, clock.steps)
            belief = self.motion.foreseen(self._prepare(clock), self._track, seed)
        if not (self.has_read or posterior.renewal.points_are_exact or problem.has_choice):
            # Unlike particles, a quadrature rule keeps the prior's symmetries.
            uses = 2 * problem.slots.copies
            belief = integrate_prior(problem.model, uses, most=_FIRST_NODES).belief
        memory = self.memory
        seed = self._seed(_Stream.DECISION, clock.steps)
        if self._habits.values:
            belief = self._habits.applied_to(belief, self.glance[0][0])
            memory = self.designer.after_lab(memory)
        situation = Situation(
            belief, clock, spent, seed, self.motion.suspicion(self._track, belief)
        )
        batch, self.memory = self.designer.choose(situation, memory)
        return tuple(order._replace(target=self.number) for order in batch)

    def note_played(self, experiment: Experiment) -> None:
        """The device has run one of the loop's own experiments, whatever came back of it."""
        self.memory = self.designer.after_playing(self.memory, experiment)

    @property
    def has_unasked(self) -> bool:
        """Whether the device set keys in the last job that no job asked for."""
        return bool(self._habits.values)

    def note_unasked(self, values: Mapping[str, float], estimate: float) -> None:
        """The device was told this estimate, and set these keys that no job asked for."""
        self._habits = self._habits.after(values, estimate)

    def learn(self, observations: Sequence[Observation], clock: Clock, at: float) -> None:
        """From a batch of the loop's own. Short exposures go first, as their fringes are widest."""
        in_order = sorted(observations, key=lambda observation: observation.setting.exposure)
        self._lessons += (_Lesson(in_order, clock, at),)
        self.has_read |= bool(observations)

    def _apply(self, lesson: _Lesson) -> None:
        clock = lesson.clock
        motion = self.motion
        check = self.check
        seed = self._seed(_Stream.DRIFT, clock.steps)
        before, track = motion.arrived(self._prepare(clock), self._track, clock, lesson.at, seed)
        learned = self._learned(before, track, lesson)
        if has_jumped := learned.track.rivals is not None and learned.track.rivals.has_won:
            seed = self._seed(_Stream.JUMP, clock.steps)
            count = self.problem.run.particles
            learned = self._learned(*restarted(before, learned.track, clock, count, seed), lesson)
        # Nothing has changed until here, so an error in a user's model leaves the state whole.
        self._posterior, self._track, self.memory, forecasts = learned
        self._prepared = None
        if has_jumped:
            self.memory = self.designer.after_lab(self.memory)
        if check is None:
            return
        if has_jumped:  # The readings since the jump are no fault of the model.
            check.catch_up()
            saved = track.saved_checks or (ModelCheck(self.problem).state,)
            check.state = copy.deepcopy(saved[0])
            self.log = Log()
        self.log.add(lesson.observations, is_own=True, at=lesson.at)
        for place, (belief, observation) in enumerate(forecasts, 1):
            check.expect(belief, observation, ends_batch=place == len(forecasts))
        self._track = motion.after_checking(self._track, check, clock)

    def _learned(self, posterior: Posterior, track: Track, lesson: _Lesson) -> _Learned:
        """Bayes' rule for each observation in turn, unless they show that θ has jumped."""
        seed = self._seed(_Stream.UPDATE, lesson.clock.steps)
        step = lesson.clock.steps + 1
        memory = self.memory
        forecasts = []
        for place, observation in enumerate(lesson.observations):
            if place and posterior.is_worn:
                posterior = posterior.renewed([*seed, place])
            plain = posterior.calibrated(observation)
            track = self.motion.watching(track, posterior.belief, plain)
            if track.rivals and track.rivals.has_won:
                break
            forecasts.append((posterior.belief, plain))
            memory = self.designer.after_reading(memory, step, posterior.belief, plain)
            posterior = posterior.updated(observation, [*seed, place])
        return _Learned(posterior, track, memory, forecasts)

    def learn_from_lab(self, observation: Observation, clock: Clock, at: float) -> None:
        """The lab's experiments may have fringes that the loop's own lack, and any order."""
        if self.problem.drifts:  # Then they come in their order of time, as the loop's own do.
            self.learn([observation], clock, at)
            _ = self.posterior
            self.memory = self.designer.after_lab(self.memory)
            return
        posterior = self.prepare(clock).keeping_fringes(is_prior=not self.has_read)
        seed = self._seed(_Stream.UPDATE, clock.steps)
        self._posterior = posterior.updated(observation, [*seed, 0])
        self._prepared = None
        self.memory = self.designer.after_lab(self.memory)
        self.has_read = True
        if self.check:
            self.log.add([observation], is_own=False)
            self.check.expect(posterior.belief, posterior.calibrated(observation), is_dated=False)

    def prepare(self, clock: Clock) -> Posterior:
        """The part of an update that needs no reading, so that it can run while the device does."""
        _ = self.posterior
        return self._prepare(clock)

    def _prepare(self, clock: Clock) -> Posterior:
        if self._prepared is None:
            posterior = self._posterior
            if posterior.is_worn:
                posterior = posterior.renewed(self._seed(_Stream.RENEWAL, clock.steps))
            seed = self._seed(_Stream.DRIFT, clock.steps)
            self._prepared = self.motion.prepared(posterior, clock, seed)
        return self._prepared

    @property
    def must_renew(self) -> bool:
        """Whether `prepare` still has its slow part to do."""
        return self.posterior.is_worn and self._prepared is None

    def settle(self) -> None:
        """Do all that was put off, and free what only makes the next step quicker."""
        _ = self.posterior
        if self.check:
            self.check.catch_up()
        self._posterior = self._posterior.restored(self._posterior.to_state())
        self._prepared = self._glance = None

    def unchecked_copy(self) -> "Estimator":
        twin = copy.copy(self)
        twin.check = None
        return twin

    def adopt(self, other: "Estimator") -> None:
        """Take over the state of a copy."""
        vars(self).update(vars(other), check=self.check, log=self.log)

    def to_state(self) -> list[Any]:
        posterior = self.posterior.to_state()
        if self.check:
            self.check.catch_up()
        check = self.check and self.check.state
        return [posterior, check, *(getattr(self, name) for name in _STATE)]

    def restore(self, state: list[Any]) -> None:
        posterior, check, *plain = state
        vars(self).update(zip(_STATE, plain, strict=True))
        self._posterior = self._posterior.restored(posterior)
        self._prepared = None
        self._lessons = ()
        if self.check:
            self.check.state = check
