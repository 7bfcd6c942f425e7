"""Step 3 of the loop for one target: Bayes' rule, with the motion of θ and the model check.

Live runs, replays of a journal, recorded scans and the trials of cures all learn through
`Learner.update`, and nothing else changes a posterior by a reading.
"""

import copy
from enum import IntEnum
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from metroloop.backends.readings import Counts
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.design.budget import Clock
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.memory import Suspicion
from metroloop.controller.inference.bench_fitters import fitter_for
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.observation import Observation
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.renewal.start import first_particles
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.lessons import Lesson, Log
from metroloop.controller.rounds.tracking.motion import Track, motion_of, restarted

#: Points enough to call a kernel with.
_FEW = 16
#: The last fit takes a while, and a run may be asked for its result many times.
_CONCLUDED: WeakKeyDictionary[Posterior, Posterior] = WeakKeyDictionary()


class Stream(IntEnum):
    """Random numbers depend only on the seed, their use, the target and the step, so that a
    resumed run repeats them."""

    PRIOR = 0
    DECISION = 1
    UPDATE = 2
    DRIFT = 3
    RENEWAL = 4
    JUMP = 5
    PAUSE = 6
    BENCH = 7


class Update(NamedTuple):
    """What came of a lesson. `forecasts` has each observation with the belief from before it."""

    posterior: Posterior
    track: Track
    forecasts: list[tuple[Belief, Observation]]
    has_jumped: bool = False


class Learner:
    """It starts from `posterior`, by default the problem's prior. `number` is the target's.

    One with a `check` also keeps a `log`, on which cures for a misfit can be tried.
    """

    def __init__(
        self,
        problem: Problem,
        posterior: Posterior | None = None,
        *,
        number: int = 0,
        check: ModelCheck | None = None,
    ) -> None:
        self.problem = problem
        self.number = number
        self.check = check
        self.log = Log()
        self.track = Track()
        self.has_read = False
        if posterior is None:
            rng = np.random.default_rng(self.seed(Stream.PRIOR, 0))
            posterior = Posterior(*first_particles(problem, rng))
        self._fitter = fitter_for(problem)
        self.posterior = self._fitter.started(posterior)
        self._motion = motion_of(problem)
        self._prepared: Posterior | None = None

    def seed(self, stream: Stream, step: int) -> list[int]:
        return [self.problem.run.seed, stream, step, self.number]

    def update(self, lesson: Lesson) -> Update:
        """Move θ on to the time of the readings, apply Bayes' rule on the bench that fits best,
        and tell the check.

        If the readings show that θ has jumped, they are learned again from a posterior that allows
        for any jump. An error in a user's model leaves the learner as it was.
        """
        if lesson.is_own:
            self.end_waiting()
        clock = lesson.clock
        seed = self.seed(Stream.DRIFT, clock.steps)
        before, track = self._motion.arrived(
            self.prepare(clock), self.track, clock, lesson.at, seed
        )
        if not self.is_dated(lesson):  # The lab's experiments may have fringes that ours lack.
            before = before.keeping_fringes(is_prior=not self.has_read)
        bench_seed = self.seed(Stream.BENCH, clock.steps)
        before, rows = self._fitter.before(
            before, lesson.observations, bench_seed, is_designed=lesson.is_own
        )
        weighted = lesson._replace(observations=tuple(rows))
        update = self._bayes_rule(before, track, weighted)
        if update.has_jumped:
            seed = self.seed(Stream.JUMP, clock.steps)
            anywhere = restarted(before, update.track, clock, self.problem.run.particles, seed)
            update = self._bayes_rule(*anywhere, weighted)._replace(has_jumped=True)
        posterior = self._fitter.after(before, update.posterior, rows, bench_seed)
        update = update._replace(posterior=posterior)
        self._accept(lesson, update)
        return update

    @property
    def is_concluded(self) -> bool:
        """Whether the bench was fitted to all the readings, as a result needs."""
        return self._fitter.is_concluded(self.posterior)

    def conclude(self) -> None:
        """Fit the bench to all the readings. That changes later decisions, so a run that may go on
        does it on a copy."""
        if self.is_concluded:
            return
        if self.posterior not in _CONCLUDED:
            seed = self.seed(Stream.BENCH, 0)
            _CONCLUDED[self.posterior] = self._fitter.concluded(self.posterior, seed)
        self.posterior = _CONCLUDED[self.posterior]
        self._prepared = None

    def end_waiting(self) -> None:
        """Before the loop goes on from the lab's own experiments, which wait for a first fit."""
        if self.posterior.bench and self.posterior.bench.is_waiting:
            self.conclude()

    def is_dated(self, lesson: Lesson) -> bool:
        """Whether it comes in its order of time. The lab's experiments must only if θ drifts."""
        return lesson.is_own or self.problem.drifts

    def _bayes_rule(self, posterior: Posterior, track: Track, lesson: Lesson) -> Update:
        """For each observation in turn, until one shows that θ has jumped."""
        seed = self.seed(Stream.UPDATE, lesson.clock.steps)
        needs_forecasts = self.check is not None or self.is_dated(lesson)
        forecasts: list[tuple[Belief, Observation]] = []
        for place, observation in enumerate(lesson.observations):
            if place and posterior.is_worn:
                posterior = posterior.renewed([*seed, place])
            if needs_forecasts:
                plain = posterior.calibrated(observation)
                track = self._motion.watching(track, posterior.belief, plain)
                if track.has_jumped:
                    break
                forecasts.append((posterior.belief, plain))
            posterior = posterior.updated(observation, [*seed, place])
        return Update(posterior, track, forecasts, track.has_jumped)

    def _accept(self, lesson: Lesson, update: Update) -> None:
        self.posterior = update.posterior
        self.track = update.track
        self._prepared = None
        self.has_read |= bool(lesson.observations)
        if (check := self.check) is None:
            return
        if update.has_jumped:  # The readings since the jump are no fault of the model.
            check.catch_up()
            saved = self.track.saved_checks or (ModelCheck(self.problem).state,)
            check.state = copy.deepcopy(saved[0])
        self.log.add(lesson)
        is_dated = self.is_dated(lesson)
        for place, (belief, observation) in enumerate(update.forecasts, 1):
            is_last = place == len(update.forecasts)
            check.expect(belief, observation, is_dated=is_dated, ends_batch=is_last)
        self.track = self._motion.after_checking(self.track, check, lesson.clock)

    def wait(self, seconds: float, clock: Clock) -> None:
        """Let θ drift for so long with no reading."""
        seed = [*self.seed(Stream.PAUSE, clock.steps), round(1000 * seconds)]
        prepared = self.prepare(clock)
        self.posterior, self.track = self._motion.waited(prepared, self.track, seconds, seed)
        self._prepared = None

    # What is known.

    @property
    def belief(self) -> Belief:
        """As it is reported, with all that is not known of the bench."""
        return self.posterior.widened(self.belief_given_bench)

    @property
    def belief_given_bench(self) -> Belief:
        """It allows for a small jump before that is certain."""
        belief = self.posterior.belief
        rivals = self.track.rivals
        return rivals.widening(belief) if rivals else belief

    def foreseen(self, clock: Clock) -> Belief:
        """The belief that the next reading is expected to meet."""
        if not self.problem.drifts:
            return self.posterior.belief
        seed = self.seed(Stream.DRIFT, clock.steps)
        return self._motion.foreseen(self.prepare(clock), self.track, seed)

    def suspicion(self, belief: Belief) -> Suspicion | None:
        return self._motion.suspicion(self.track, belief)

    # Work that may be done early. That changes when it is done, and never what comes of it.

    def prepare(self, clock: Clock) -> Posterior:
        """The part of an update that needs no reading, so that it can run while the device does."""
        if self._prepared is None:
            posterior = self.posterior
            if posterior.is_worn:
                posterior = posterior.renewed(self.seed(Stream.RENEWAL, clock.steps))
            seed = self.seed(Stream.DRIFT, clock.steps)
            self._prepared = self._motion.prepared(posterior, clock, seed)
        return self._prepared

    @property
    def must_renew(self) -> bool:
        """Whether `prepare` still has its slow part to do."""
        return self.posterior.is_worn and self._prepared is None

    def load_kernels(self, experiment: Experiment) -> None:
        """Go through an update and a check on a few points, so that no later round waits."""
        self.posterior.load_kernels(experiment.observation(Counts({0: 1}), 1))
        check = ModelCheck(self.problem)
        check.expect(self.posterior.belief.thinned(_FEW), experiment.observation(Counts({0: 2}), 2))
        check.catch_up()

    def unchecked_copy(self) -> "Learner":
        twin = copy.copy(self)
        twin.check = None
        return twin

    def adopt(self, twin: "Learner", lesson: Lesson) -> None:
        """In place of `update`, for a single shot that a copy was given before it came."""
        (observation,) = lesson.observations
        forecast = self.prepare(lesson.clock).belief, observation
        self._accept(lesson, Update(twin.posterior, twin.track, [forecast]))

    # Checkpoints.

    def settle(self) -> None:
        """Finish the check's work, and free what only makes the next step quicker."""
        self.restore(self.to_state())

    def to_state(self) -> list[Any]:
        if self.check:
            self.check.catch_up()
        check = self.check and self.check.state
        return [self.posterior.to_state(), check, self.track, self.log, self.has_read]

    def restore(self, state: list[Any]) -> None:
        posterior, check, self.track, self.log, self.has_read = state
        self.posterior = self.posterior.restored(posterior)
        self._prepared = None
        if self.check:
            self.check.state = check
