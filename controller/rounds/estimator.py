"""One target of a run: its learner, its designer, and what it has spent."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.budget import Clock, Spent
from metroloop.controller.design.designer import Designer
from metroloop.controller.design.diligence import Diligence
from metroloop.controller.design.experiment import Batch, Experiment
from metroloop.controller.design.memory import Memory, Situation
from metroloop.controller.design.selection import designer_for
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.regions import spread_about
from metroloop.controller.rounds.learner import Learner, Stream
from metroloop.controller.rounds.lessons import Lesson
from metroloop.controller.rounds.tracking.habits import Habits

#: The first round's quadrature stops at this many nodes, so that it comes within seconds.
_FIRST_NODES = 30_000
#: The plain attributes that a checkpoint holds.
_STATE = ("memory", "spent", "lost_in_a_row", "habits")
#: A target is given up once it has lost so many jobs in a row while others were answered. One that
#: loses every second shot does that once in a billion jobs.
_SILENT_JOBS = math.ceil(math.log2(1e9))


class Estimator:
    """Readings wait in `lessons` until `learn` is called, which a planned round never needs."""

    #: Both are set by `use`.
    apparatus: Apparatus
    designer: Designer

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self.problem = learner.problem
        self.number = learner.number
        self.lessons: tuple[Lesson, ...] = ()
        self.spent = Spent()
        self.memory = Memory()
        self.habits = Habits()
        self.lost_in_a_row = 0
        self._glance: tuple[Posterior, list[float], list[float]] | None = None

    def use(self, apparatus: Apparatus, diligence: Diligence) -> None:
        """Design for this apparatus from now on."""
        self.designer = designer_for(self.problem, apparatus, diligence)
        self.apparatus = apparatus

    def decide(self, clock: Clock, spent: Spent) -> Batch:
        """The batch that the target wishes for, if it has `spent` so much."""
        problem = self.problem
        learner = self.learner
        learner.end_waiting()
        belief = learner.foreseen(clock)
        if not (learner.has_read or self.posterior.renewal.points_are_exact or problem.has_choice):
            # Unlike particles, a quadrature rule keeps the prior's symmetries.
            uses = 2 * problem.slots.copies
            belief = integrate_prior(belief.model, uses, most=_FIRST_NODES).belief
        memory = self.memory
        if self.habits.values:
            belief = self.habits.applied_to(belief, self.glance[0][0])
            memory = self.designer.after_lab(memory)
        seed = learner.seed(Stream.DECISION, clock.steps)
        bench = self.posterior.bench_knowledge
        situation = Situation(belief, clock, spent, seed, learner.suspicion(belief), bench)
        batch, self.memory = self.designer.choose(situation, memory)
        return tuple(order._replace(target=self.number) for order in batch)

    def learn(self) -> None:
        """Give the learner each lesson that waits, and let the design take note of it."""
        while self.lessons:
            lesson = self.lessons[0]
            update = self.learner.update(lesson)
            self.lessons = self.lessons[1:]
            if self.learner.is_dated(lesson):
                step = lesson.clock.steps + 1
                for belief, observation in update.forecasts:
                    self.memory = self.designer.after_reading(
                        self.memory, step, belief, observation
                    )
            if update.has_jumped or not lesson.is_own:
                self.memory = self.designer.after_lab(self.memory)

    def note_played(self, experiment: Experiment) -> None:
        """The device has run one of the loop's own experiments, whatever came back of it."""
        self.memory = self.designer.after_playing(self.memory, experiment)

    def note_unasked(self, values: Mapping[str, float], estimate: float) -> None:
        """The device was told this estimate, and set these keys that no job asked for."""
        if values or self.habits.values:
            self.habits = self.habits.after(values, estimate)

    # What is known, once no lesson waits.

    @property
    def posterior(self) -> Posterior:
        assert not self.lessons, "call learn() first"
        return self.learner.posterior

    @property
    def belief(self) -> Belief:
        """As it is reported."""
        assert not self.lessons, "call learn() first"
        return self.learner.belief

    @property
    def glance(self) -> tuple[list[float], list[float]]:
        """The estimate and its error, which a job tells the device.

        For a user's own cost it is the posterior's mean, since the search for the best estimate
        can take a hundred times as long as the rest of a round.
        """
        if self._glance is None or self._glance[0] is not self.posterior:
            belief = self.learner.belief_given_bench
            centre = belief.centre
            spread = spread_about(belief, centre)
            if bench := self.posterior.bench_knowledge:
                spread = np.sqrt(spread**2 + bench.variances[: len(spread)])
            self._glance = self.posterior, centre.tolist(), spread.tolist()
        return self._glance[1:]

    @property
    def can_afford(self) -> bool:
        return self.designer.can_afford(self.memory, self.spent)

    @property
    def is_silent(self) -> bool:
        """Whether it was given up for losing every shot."""
        return self.lost_in_a_row >= _SILENT_JOBS

    # Copies and checkpoints.

    def unchecked_copy(self) -> "Estimator":
        twin = copy.copy(self)
        twin.learner = self.learner.unchecked_copy()
        return twin

    def concluded(self) -> "Estimator":
        """For a result: itself, or a copy whose bench is fitted to all the readings."""
        if self.learner.is_concluded:
            return self
        twin = self.unchecked_copy()
        twin.learner.conclude()
        return twin

    def adopt(self, twin: "Estimator") -> None:
        """In place of `learn`, if a copy has learned the single shot that waits."""
        (lesson,) = self.lessons
        self.learner.adopt(twin.learner, lesson)
        self.lessons = ()
        self.memory = twin.memory
        self._glance = twin._glance

    def settle(self) -> None:
        """Free what only makes the next step quicker."""
        self.learner.settle()
        self._glance = None

    def to_state(self) -> list[Any]:
        assert not self.lessons, "call learn() first"
        return [self.learner.to_state(), *(getattr(self, name) for name in _STATE)]

    def restore(self, state: list[Any]) -> None:
        learner, *plain = state
        self.learner.restore(learner)
        vars(self).update(zip(_STATE, plain, strict=True))
        self.lessons = ()
